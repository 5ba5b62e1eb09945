"""The compiled twin of the first looks in clipping.py.

A large frame has pushed NumPy's own code out of the processor's cache, so that those
few rows would take half as long as the whole frame.
"""

import numpy as np

from skcal._frames.blocks import Frame
from skcal._frames.clipping import (
    FEWEST_PIXELS,
    FLANKS,
    NEAR,
    PIXELS_BELOW_PEAK,
    QUIETER,
)
from skcal._frames.compiled import jit

# So many ties are never a pile-up if the pixels below lie within so many counts.
_BY_CHANCE_TIED, _CLOSE = 9, 64


@jit
def in_range(
    frame: Frame, left: int, right: int, peaks: Frame, brightest: tuple[int, int]
) -> bool:
    """Say whether `clipping.find_overflow` would see no reason for a closer look."""
    (row, x), peak, tied, close = brightest, peaks.max(), 0, 0
    first = top = floor = frame[row, left:right].min()
    for value in frame[row : row + 2, left:right][:, x : x + 4].flat:
        first, top = max(first, value), max(top, min(first, value))
    for index in range(len(peaks)):
        if peaks[index] == peak and tied <= _BY_CHANCE_TIED:
            for value in frame[index, left:right]:
                tied += value == peak
                close += peak - _CLOSE < value < peak
        elif top < NEAR * peak < peaks[index]:
            return False
    near = frame[max(row - 1, 0) : row + 3, left:right][:, max(x - 4, 0) : x + 8]
    level = 0
    for value in near.flat:
        level += value == top
    height = float(top) - floor
    piled = tied > _BY_CHANCE_TIED or (
        tied >= FEWEST_PIXELS and close < PIXELS_BELOW_PEAK
    )
    if piled or level > _BY_CHANCE_TIED or top - near.min() > height / 2:
        return False

    rough, count = np.zeros(2), np.zeros(2)  # On the flanks, and on top.
    for line in frame[row : row + 2]:
        for at in range(left + 1, right - 1, 2):
            a, b, c = float(line[at - 1]), float(line[at]), float(line[at + 1])
            if max(abs(b - a), abs(c - b)) > height / 2:
                return False
            if b > floor + FLANKS[0] * height:
                part = int((a + b + c) / 3 > floor + FLANKS[1] * height)
                rough[part] += np.log(abs(a - 2 * b + c) + 0.5)
                count[part] += 1
    return not rough[0] / count[0] - rough[1] / count[1] > np.log(QUIETER)
