"""One pass over the pixels: exact sums in blocks, and what the camera's checks need."""

from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from skcal._frames import compiled
from skcal._statistics import Floats

Frame = NDArray[Any]

Block = tuple[int, int]
"""Height and width, in pixels."""

Window = tuple[int, int, int, int]
"""Top, bottom, left and right edge; bottom and right are excluded."""

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Smaller frames are done before numba would have finished loading.
_COMPILE_ABOVE_PIXELS = 100_000
# So many values of 16 bits can be summed in 32, which is twice as quick as in 64.
_SHORT_SUM = 2**15
_MOST_STRIPS = 24


class Grid(NamedTuple):
    """Blocks that tile a window, with smaller ones at the bottom and on the right."""

    window: Window
    block: Block

    @classmethod
    def whole(cls, shape: tuple[int, ...], size: int) -> "Grid":
        """Return square blocks over all pixels of frames of this shape."""
        return cls((0, shape[-2], 0, shape[-1]), (size, size))

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and the columns of blocks."""
        (top, bottom, left, right), (height, width) = self
        return -((top - bottom) // height), -((left - right) // width)

    @property
    def edges(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Those of the rows and of the columns, from the first to the last."""
        (top, bottom, left, right), (height, width) = self
        down, across = np.arange(top, bottom, height), np.arange(left, right, width)
        return np.append(down, bottom), np.append(across, right)

    @property
    def areas(self) -> Floats:
        """The number of pixels in each block."""
        return np.outer(*map(np.diff, self.edges)).astype(np.float64)

    def crop(self, frames: Frame) -> Frame:
        """Return the pixels within the window."""
        return frames[..., slice(*self.window[:2]), slice(*self.window[2:])]


class Survey(NamedTuple):
    """What one pass over some frames gives. The axes of the frames come first."""

    sums: Frame  # (..., rows, cols) of blocks. Those of integers are exact integers.
    peaks: Frame  # (..., strips, width): each column's maximum in each strip of rows.
    runs: Frame  # (..., height): what `count_runs` gives.


def has_compiled_twin(plain: _Function) -> _Function:
    """Call numba's version instead, if the first argument holds large frames."""

    @wraps(plain)
    def choose(frames: Frame, *others: Any) -> Any:
        if twin := suits_numba(frames) and compiled._twin(plain):
            result = twin(compiled.read_only(frames), *others)
            if result is None or not np.isnan(result).any():
                return result
        return plain(frames, *others)

    return cast(_Function, choose)


def suits_numba(frames: Frame) -> bool:
    """Say whether these frames are large, and lie in memory as the loops expect."""
    large = frames.shape[-2] * frames.shape[-1] > _COMPILE_ABOVE_PIXELS
    usual = frames.flags.c_contiguous and frames.flags.aligned and frames.dtype.isnative
    return large and usual and frames.dtype.char in "bBhHiIfd"


def is_short(dtype: np.dtype[Any]) -> bool:
    """Say whether this is an integer of 16 bits at most."""
    return dtype.kind != "f" and dtype.itemsize <= 2


def strip_height(height: int) -> int:
    """Return the number of rows that share a row of `Survey.peaks`."""
    return 4 * -(-height // (4 * _MOST_STRIPS))


def block_sums(frames: Frame, grid: Grid) -> Floats:
    """Sum a frame, or each of several, in blocks."""
    return survey(frames, grid).sums.astype(np.float64, copy=False)


def survey(frames: Frame, grid: Grid, shortest_run: int = 0) -> Survey:
    """Sum frames in blocks. Without ``shortest_run``, take no peaks and no runs."""
    *others, height, width = grid.crop(frames).shape
    frames, (rows, columns) = frames.reshape(-1, *frames.shape[-2:]), grid.block
    total: Any = np.result_type(frames, np.float64)
    if frames.dtype.kind != "f":
        wide = frames.itemsize > 4 and max(int(frames.max()), -int(frames.min()))
        total = object if wide * height * width * 2 > np.iinfo(np.int64).max else "i8"
    narrow = is_short(frames.dtype) and rows < _SHORT_SUM
    bands = np.empty((len(frames), grid.shape[0], width), np.int32 if narrow else total)
    strips = -(-height // strip_height(height)) if shortest_run else 0
    peaks = np.empty((len(frames), strips, width), frames.dtype.newbyteorder("="))
    runs = np.zeros((len(frames), height), np.intp)
    with np.errstate(invalid="ignore", over="ignore"):  # The caller reports NaN.
        heights = rows, strip_height(height)
        add_rows(frames, grid.window, heights, shortest_run, bands, peaks, runs)
        across = bands.dtype if rows * columns < _SHORT_SUM else total
        if columns <= 4:  # reduceat crawls over such narrow blocks.
            sums = bands[..., ::columns].astype(across)
            for x in range(1, columns):
                sums[..., : -((x - width) // columns)] += bands[..., x::columns]
        else:
            sums = np.add.reduceat(bands, np.arange(0, width, columns), 2, across)
    return Survey(*(a.reshape(*others, *a.shape[1:]) for a in (sums, peaks, runs)))


@has_compiled_twin
def add_rows(
    frames: Frame,
    window: Window,
    heights: tuple[int, int],
    shortest_run: int,
    bands: Frame,
    peaks: Frame,
    runs: Frame,
) -> None:
    """Write each column's sums in bands of rows, its maxima in strips, and the runs."""
    inside = frames[:, window[0] : window[1], window[2] : window[3]]
    _reduce_rows(np.add, inside, heights[0], bands)
    if shortest_run:
        _reduce_rows(np.maximum, inside, heights[1], peaks)
        runs[:] = count_runs(inside, shortest_run)


def _reduce_rows(operation: np.ufunc, frames: Frame, step: int, out: Frame) -> None:
    full, kind = frames.shape[1] // step, out.dtype.type
    body = frames[:, : full * step].reshape(len(frames), full, step, frames.shape[2])
    operation.reduce(body, 2, kind, out[:, :full])
    if full < out.shape[1]:
        operation.reduce(frames[:, full * step :], 1, kind, out[:, -1])


def count_runs(frames: Frame, length: int) -> NDArray[np.intp]:
    """Count, in each row, the pixels that begin ``length`` equal ones.

    A run of n ≥ ``length`` ≥ 8 equal pixels counts n − ``length`` + 1 times.
    """
    lines, width = frames.reshape(-1, frames.shape[-1]), frames.shape[-1]
    tied = lines.ravel()[1:] == lines.ravel()[:-1]
    counts = np.zeros(len(lines), np.intp)
    # Such a run fills a whole word with ties, and most rows have no such word.
    size = 8 if length >= 16 else 4
    words = tied[: len(tied) // size * size].view(f"u{size}")
    full = np.flatnonzero(words == np.ones(size, bool).view(words.dtype))
    if len(full):
        rows = np.flatnonzero(np.bincount(full * size // width))
        ties = np.zeros((len(rows), width), bool)
        np.equal(lines[rows, 1:], lines[rows, :-1], out=ties[:, :-1])
        begins, known = ties.ravel(), 2
        while known < length:  # Two runs that overlap are a longer one.
            shift = min(known - 1, length - known)
            begins, known = begins[shift:] & begins[:-shift], known + shift
        np.add.at(counts, rows[np.flatnonzero(begins) // width], 1)
    return counts.reshape(frames.shape[:-1])


@has_compiled_twin
def compose(
    means: Frame, weights: Frame, coarse: Frame, factor: int, out: Frame
) -> None:
    """Write the two weighted ``means``, plus ``coarse`` enlarged by this factor."""
    out[:] = coarse.repeat(factor, 1)[:, : out.shape[1]].repeat(factor, 0)[: len(out)]
    for weight, mean in zip(weights, means, strict=True):
        out += np.multiply(weight, mean, dtype=out.dtype)


def enlarged_block_sums(images: Floats, factor: int, grid: Grid) -> Floats:
    """Return the block sums of images whose every value covers ``factor``² pixels."""
    down, across = (
        np.diff(np.clip(edges[:, None] - factor * np.arange(n), 0.0, factor), axis=0)
        for edges, n in zip(grid.edges, images.shape[-2:], strict=True)
    )
    return down @ images @ across.T  # type: ignore[no-any-return]
