"""Exact sums over rectangular blocks of pixels."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skcal._frames.compiled import has_compiled_twin

Frame = NDArray[Any]

Block = tuple[int, int]
"""Height and width, in pixels."""

Window = tuple[int, int, int, int]
"""Top, bottom, left and right edge; bottom and right are excluded."""


class Grid(NamedTuple):
    """Blocks that tile a window, with smaller ones at the bottom and on the right."""

    window: Window
    block: Block

    @property
    def edges(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Those of the rows and of the columns, from the first to the last."""
        (top, bottom, left, right), (height, width) = self
        down, across = np.arange(top, bottom, height), np.arange(left, right, width)
        return np.append(down, bottom), np.append(across, right)


@has_compiled_twin("bBhHiIf")  # NumPy adds doubles as quickly as the memory allows.
def add_rows(frame: Frame, window: Window, step: int, bands: Frame) -> None:
    """Add each band of ``step`` rows of the window to a row of ``bands``."""
    top, bottom, left, right = window
    full = (bottom - top) // step
    edge = top + full * step
    body = frame[top:edge, left:right].reshape(full, step, right - left)
    body.sum(axis=1, dtype=bands.dtype, out=bands[:full])
    if full < len(bands):
        bands[-1] = frame[edge:bottom, left:right].sum(0, dtype=bands.dtype)


AddRows = Callable[[Frame, Window, int, Frame], None]
"""`add_rows`, or something that does more in the same pass."""


def whole_frame(shape: tuple[int, ...]) -> Window:
    """Return the window that holds all pixels of frames of this shape."""
    return 0, shape[-2], 0, shape[-1]


def is_short(dtype: np.dtype[Any]) -> bool:
    """Say whether 2**15 values of this type can be summed in 32 bits."""
    return dtype.kind != "f" and dtype.itemsize <= 2


def grid_shape(window: Window, block: Block) -> tuple[int, int]:
    """Return the rows and columns of blocks, counting partial ones at the edges."""
    top, bottom, left, right = window
    return -((top - bottom) // block[0]), -((left - right) // block[1])


def block_sums(
    shot: NDArray[Any],
    window: Window,
    block: Block,
    *,
    subtract: bool = False,
    add_rows: AddRows = add_rows,
) -> NDArray[np.float64]:
    """Sum a frame, or each of several exposures, in blocks.

    With ``subtract``, return the first exposure's sums minus the second's. Integers
    are summed and subtracted exactly, and rounded to float64 only at the end.
    """
    if shot.dtype.kind in "iu" and shot.dtype.itemsize == 8:
        # No wider integer exists, so the two halves of each word are summed apart.
        high = block_sums((shot >> 32).astype(float), window, block, subtract=subtract)
        low = (shot & 0xFFFFFFFF).astype(np.uint32)
        return high * 2.0**32 + block_sums(low, window, block, subtract=subtract)
    if shot.ndim == 2:
        return _frame_sums(shot, window, block, add_rows).astype(np.float64, copy=False)
    sums = np.stack([_frame_sums(frame, window, block, add_rows) for frame in shot])
    with np.errstate(invalid="ignore"):  # The caller reports infinite pixels.
        return (sums[0] - sums[1] if subtract else sums).astype(np.float64, copy=False)


def block_areas(window: Window, block: Block) -> NDArray[np.float64]:
    """Return the number of pixels in each block."""
    down, across = map(np.diff, Grid(window, block).edges)
    return np.outer(down, across).astype(np.float64)


@has_compiled_twin()
def compose(
    means: Frame, weights: Frame, coarse: Frame, factor: int, out: Frame
) -> None:
    """Write the two weighted ``means``, plus ``coarse`` enlarged by this factor."""
    out[:] = coarse.repeat(factor, 1)[:, : out.shape[1]].repeat(factor, 0)[: len(out)]
    for weight, mean in zip(weights, means, strict=True):
        out += np.multiply(weight, mean, dtype=out.dtype)


def enlarged_block_sums(
    images: NDArray[np.float64], factor: int, window: Window, block: Block
) -> NDArray[np.float64]:
    """Return the block sums of images whose every value covers ``factor``² pixels."""
    down, across = (
        np.diff(np.clip(edges[:, None] - factor * np.arange(n), 0.0, factor), axis=0)
        for edges, n in zip(Grid(window, block).edges, images.shape[1:], strict=True)
    )
    return down @ images @ across.T  # type: ignore[no-any-return]


def _frame_sums(
    frame: NDArray[Any], window: Window, block: Block, add_rows: AddRows
) -> NDArray[Any]:
    top, bottom, left, right = window
    if frame.flags.f_contiguous and not frame.flags.c_contiguous:
        return _frame_sums(frame.T, (left, right, top, bottom), block[::-1], add_rows).T

    total = np.result_type(frame, np.float64 if frame.dtype.kind == "f" else np.int64)
    # Narrow accumulators double the speed.
    narrow = is_short(frame.dtype) and block[0] < 2**15
    n_bands = grid_shape(window, block)[0]
    bands = np.zeros((n_bands, right - left), dtype=np.int32 if narrow else total)

    with np.errstate(invalid="ignore", over="ignore"):
        add_rows(frame, window, block[0], bands)
        starts = np.arange(0, right - left, block[1])
        across = bands.dtype if block[0] * block[1] < 2**15 else total
        if narrow and block[1] <= 8 and bands.size > 10_000:  # reduceat crawls here.
            sums = bands[:, :: block[1]].astype(across)
            for x in range(1, block[1]):
                part = bands[:, x :: block[1]]
                sums[:, : part.shape[1]] += part
            return sums.astype(total)
        return np.add.reduceat(bands, starts, 1, across).astype(total, copy=False)
