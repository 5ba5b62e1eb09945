"""The compiled twin of the loop in blocks.py."""

from skcal._numerics.blocks import Frame, Window
from skcal._numerics.compiled import jit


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
