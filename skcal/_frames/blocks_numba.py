"""The compiled twins of the loops in blocks.py."""

import numpy as np

from skcal._frames.blocks import Frame, Window
from skcal._frames.compiled import jit


@jit
def add_rows(frame: Frame, window: Window, step: int, bands: Frame) -> None:
    """Four rows at a time keep the memory busier. Floats still round as in NumPy."""
    top, bottom, left, _ = window
    for index in range(len(bands)):
        band, start = bands[index], top + index * step
        stop = min(start + step, bottom)
        gap = (stop - start) // 4 if frame.dtype.kind != "f" else 0
        for row in range(start, start + gap):
            a, b = frame[row, left:], frame[row + gap, left:]
            c, d = frame[row + 2 * gap, left:], frame[row + 3 * gap, left:]
            for x in range(len(band)):
                band[x] = band[x] + a[x] + b[x] + c[x] + d[x]
        for row in range(start + 4 * gap, stop):
            line = frame[row, left:]
            for x in range(len(band)):
                band[x] += line[x]


@jit(fastmath={"contract"})
def compose(
    means: Frame, weights: Frame, coarse: Frame, factor: int, out: Frame
) -> None:
    wide, first, second = np.empty(coarse.shape[1] * factor), weights[0], weights[1]
    for row in range(len(out)):
        for block in range(0 if row % factor else coarse.shape[1]):
            for x in range(block * factor, (block + 1) * factor):
                wide[x] = coarse[row // factor, block]
        line, a, b = out[row], means[0, row], means[1, row]
        for x in range(len(line)):
            line[x] = wide[x] + first * a[x] + second * b[x]
