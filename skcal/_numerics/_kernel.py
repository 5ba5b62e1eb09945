"""The compiled loops over pixels. Importing this module imports numba.

Each has a NumPy twin, in the module that calls it.
"""

from collections.abc import Callable
from typing import Any

import numba
from numpy.typing import NDArray

Array = NDArray[Any]


def _compiled(**options: Any) -> Callable[[Any], Any]:
    def compile_lazily(function: Any) -> Any:
        jit = {"nogil": True, "error_model": "numpy", **options}
        try:
            return numba.njit(cache=True, **jit)(function)
        except RuntimeError:  # No folder is writable, so the code cannot be kept.
            return numba.njit(**jit)(function)

    return compile_lazily


@_compiled()
def add_rows(
    frame: Array,
    top: int,
    bottom: int,
    left: int,
    step: int,
    any_order: bool,
    out: Array,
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


@_compiled()
def scan_rows(
    frame: Array,
    top: int,
    left: int,
    right: int,
    stride: int,
    peaks: Array,
    flat: Array,
) -> None:
    """Give each row of integers its peak, and mark it if it may hold a constant run."""
    for row in range(len(peaks)):
        line = frame[top + row, left:right]
        peak = line[0]
        for x in range(len(line)):
            peak = max(peak, line[x])
        peaks[row] = peak
        for x in range(0, len(line) - stride, stride):
            value, end = line[x], line[x + stride]
            if (value ^ end) | (value ^ line[x + 1]) | (value ^ line[x + 2]) == 0:
                length = 3
                while length < stride and line[x + length] == value:
                    length += 1
                if length >= stride:
                    flat[row] = True
                    break
