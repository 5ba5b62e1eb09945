"""The compiled inner loop of binning. Importing this module imports numba."""

from typing import Any

import numba
from numpy.typing import NDArray


def _add_rows(
    frame: NDArray[Any], top: int, bottom: int, left: int, step: int, out: NDArray[Any]
) -> None:
    """Add each band of ``step`` rows, from ``top`` and ``left``, to a row of out."""
    width = out.shape[1]
    for row in range(top, bottom):
        band = out[(row - top) // step]
        line = frame[row, left : left + width]
        for column in range(width):
            band[column] += line[column]


try:
    add_rows = numba.njit(nogil=True, cache=True)(_add_rows)
except RuntimeError:  # No folder is writable, so the compiled code cannot be kept.
    add_rows = numba.njit(nogil=True)(_add_rows)
