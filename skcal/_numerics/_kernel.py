"""The compiled inner loop of binning. Importing this module imports numba."""

from typing import Any

import numba
from numpy.typing import NDArray


def _add_rows(
    frame: NDArray[Any],
    top: int,
    bottom: int,
    left: int,
    step: int,
    any_order: bool,
    out: NDArray[Any],
) -> None:
    """Add each band of ``step`` rows, from ``top`` and ``left``, to a row of out.

    Four distant rows at a time keep the memory busier. Floats go row by row instead,
    so that they round exactly as in NumPy.
    """
    for index in range(out.shape[0]):
        band, start = out[index], top + index * step
        stop = min(start + step, bottom)
        gap = (stop - start) // 4 if any_order else 0
        for row in range(start, start + gap):
            a, b = frame[row, left:], frame[row + gap, left:]
            c, d = frame[row + 2 * gap, left:], frame[row + 3 * gap, left:]
            for x in range(len(band)):
                band[x] = band[x] + a[x] + b[x] + c[x] + d[x]
        for row in range(start + 4 * gap, stop):
            line = frame[row, left:]
            for x in range(len(band)):
                band[x] += line[x]


try:
    add_rows = numba.njit(nogil=True, cache=True)(_add_rows)
except RuntimeError:  # No folder is writable, so the compiled code cannot be kept.
    add_rows = numba.njit(nogil=True)(_add_rows)
