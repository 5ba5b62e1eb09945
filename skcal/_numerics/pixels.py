"""Signs in one frame that its pixels do not measure light: clipping, and constant fill.

Both rest on noise. Noisy pixels neither pile up at their highest value nor repeat for
long, so a frame without noise is never faulted.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from skcal._numerics.blocks import Window, kernels_for, read_only

Frame = NDArray[Any]
Runs = NDArray[np.int64]
"""Start and stop of each run, ``(runs, 2)``. Pixels are counted along the rows, and
then once more down the columns."""

# How often noise alone may do in one frame what counts as a fault.
_BY_CHANCE = 1e-8
# White noise zigzags in 5 of 12 places. Smooth profiles and fringes never do.
_NOISY_ZIGZAGS = 0.05

_FEWEST_CLIPPED = 4
# A pile-up is this many times as high as any of the levels just below it.
_PILE_UP = 3
_PIXELS_BELOW_PEAK = 32
_ROWS_SAMPLED = 16

SHORTEST_RUN = 16
_FLANK = 32
# A fill is a value that the pixels on either side of it seldom take.
_COMMON_SHARE = 0.2
# A frame is sampled so sparsely that a line gives about this many pixels.
_SAMPLES_A_LINE = 64
_MOST_EXPLAINED = 64

NO_RUNS: Runs = np.empty((0, 2), dtype=np.int64)


class Inspection(NamedTuple):
    """What one frame shows."""

    peak: float
    clipped: int = 0  # Pixels in a pile-up at the peak.
    fills: Runs = NO_RUNS  # Constant runs that the noise around them cannot explain.
    explained: Runs = NO_RUNS  # The longest of those that it may.
    flat_share: float = 0.0  # The share of the frame in all of those.


Scan = tuple[Frame, NDArray[np.intp], NDArray[np.intp]]
"""Each row's peak, and the rows and the columns that may hold a constant run."""


class RowScanner(list[Scan]):
    """A `blocks.AddRows` that collects the `Scan` of each frame while it is binned."""

    def __call__(
        self, kernels: Any, frame: Frame, window: Window, step: int, bands: Frame
    ) -> None:
        top, bottom, left, right = window
        peaks, flat = np.empty(bottom - top, frame.dtype), np.empty(bottom - top, bool)
        stride = (3 * _stride(right - left) - 1) // 2
        frame, columns = read_only(frame), np.zeros(right - left, bool)
        kernels.add_and_scan_rows(frame, top, left, step, stride, bands, peaks, flat)
        kernels.scan_columns(frame, top, bottom, left, _stride(bottom - top), columns)
        self.append((peaks, flat.nonzero()[0], columns.nonzero()[0]))


def inspect_frame(whole: Frame, window: Window, scan: Scan | None = None) -> Inspection:
    """Look for clipping and for constant fill within the window."""
    top, bottom, left, right = window
    frame = whole[top:bottom, left:right]
    if frame.dtype.kind == "b":
        return Inspection(float(frame.max()), flat_share=1.0)
    # The kernel goes through memory in order, along whichever axis that is.
    turned = whole.flags.f_contiguous and not whole.flags.c_contiguous
    if turned:
        whole, window = whole.T, (left, right, top, bottom)
    stored = frame.T if turned else frame
    peaks, flat, flat_columns = scan or _scan(whole, window)
    peak = peaks.max()
    if not np.isfinite(peak):  # Whoever sums the frame refuses it.
        return Inspection(float(peak))
    if len(flat) > len(peaks) / 2 and not _is_noisy(_some_rows(stored)):
        if _is_blank(frame, peak):
            return Inspection(float(peak), fills=np.array([[0, 2 * frame.size]]))
        if not _is_noisy(_some_rows(stored, np.delete(np.arange(len(peaks)), flat))):
            return Inspection(float(peak), flat_share=len(flat) / len(peaks))
    clipped = _count_clipped(stored, peaks, peak)
    lines = [flat, flat_columns][:: -1 if turned else 1]
    if not (len(lines[0]) or len(lines[1])):
        return Inspection(float(peak), clipped)
    plateau = peak if clipped else None
    return Inspection(float(peak), clipped, *_find_fills(frame, lines, plateau))


def _is_blank(frame: Frame, peak: Any) -> bool:
    """Say whether all bits are 0, or all 1. Other constant frames are made up."""
    full = 0 if frame.dtype.kind == "f" else np.iinfo(frame.dtype).max
    return bool(peak in (0, full) and frame.min() == peak)


def _stride(length: int) -> int:
    """Return the step between samples. A run of three steps is always found."""
    return min(max(length // _SAMPLES_A_LINE, SHORTEST_RUN // 3), 32)


def _scan(whole: Frame, window: Window) -> Scan:
    top, bottom, left, right = window
    if whole.dtype.kind != "f" and (kernels := kernels_for(whole)):
        scanner, unused = RowScanner(), np.zeros((1, right - left), np.int32)
        scanner(kernels, whole, window, bottom - top, unused)
        return scanner[0]
    frame = whole[top:bottom, left:right]
    return frame.max(axis=1), _lines_with_runs(frame), _lines_with_runs(frame.T)


def _lines_with_runs(frame: Frame) -> NDArray[np.intp]:
    """Return the rows that may hold a constant run, from a sample of their pixels."""
    stride = _stride(frame.shape[1])
    samples = frame[:, ::stride].copy("K")  # Neighbours compare many times quicker.
    equal = samples[:, 1:] == samples[:, :-1]
    equal = equal[:, 1:] & equal[:, :-1]
    if not equal.any():
        return NO_RUNS[:, 0]
    # Searching in the order of the memory is many times quicker.
    order: Any = "C" if equal.flags.c_contiguous else "F"
    hits = np.flatnonzero(equal.ravel(order))
    rows, columns = np.unravel_index(hits, equal.shape, order)
    if len(hits) < equal.size / 2:
        values, columns = samples[rows, columns], columns * stride
        for step in (1, 2, 3, 4, stride + 1, stride + 2, stride + 3, stride + 4):
            same = frame[rows, columns + step] == values
            rows, columns, values = rows[same], columns[same], values[same]
            if not len(rows):
                return rows
    return np.flatnonzero(np.bincount(rows))


def _some_rows(frame: Frame, rows: NDArray[np.intp] | None = None) -> Frame:
    """Return a few of the frame's rows, or of these rows, evenly spaced."""
    step = -(-len(frame if rows is None else rows) // _ROWS_SAMPLED) or 1
    return frame[::step] if rows is None else frame[rows[::step]]


def _is_noisy(lines: Frame) -> bool:
    """Say whether these lines zigzag, where they change at all."""
    up, down = lines[:, 1:] > lines[:, :-1], lines[:, 1:] < lines[:, :-1]
    moves = up | down
    changing = moves[:, :-2] & moves[:, 1:-1] & moves[:, 2:]
    turns = up[:, 1:] ^ up[:, :-1]
    zigzags = np.count_nonzero(changing & turns[:, 1:] & turns[:, :-1])
    return bool(zigzags > max(_NOISY_ZIGZAGS * np.count_nonzero(changing), 1))


def _count_clipped(frame: Frame, peaks: Frame, peak: Any) -> int:
    """Return the number of pixels at the peak if they pile up there, or else 0."""
    (rows,) = (peaks == peak).nonzero()
    sample = _some_rows(frame, rows)
    tied = int(np.count_nonzero(sample == peak))
    if tied < _FEWEST_CLIPPED:
        return 0
    # An estimate of the next level's pixels spares the rest at low counts.
    lowest = min(sample.min(), peaks.min())
    second = max(np.where(part < peak, part, lowest).max() for part in (sample, peaks))
    if second < peak and tied < _PILE_UP * (
        np.count_nonzero(sample == second)
        + np.count_nonzero(peaks == second) * len(sample) / len(rows)
    ):
        return 0
    spread = _some_rows(frame)
    if not (_is_noisy(spread) or _is_noisy(sample)):
        return 0

    near = frame[max(rows[0] - 1, 0) : rows[-1] + 2]
    at_peak = near == peak
    tied = int(np.count_nonzero(at_peak))
    halfway = (float(peak) + float(spread.min())) / 2
    bright = near > halfway
    bright &= ~at_peak
    # A stuck pixel stands alone in the dark. Light rises towards a clipped one.
    beside = bright.copy()
    beside[1:] |= bright[:-1]
    beside[:-1] |= bright[1:]
    beside[:, 1:] |= bright[:, :-1]
    beside[:, :-1] |= bright[:, 1:]
    if np.count_nonzero(beside & at_peak) < _FEWEST_CLIPPED:
        return 0
    below = frame[(frame > halfway) & (frame < peak)]
    if len(below) < _PIXELS_BELOW_PEAK:
        below = frame[frame < peak]
    return tied if _piles_up(tied, float(peak), below) else 0


def _piles_up(tied: int, peak: float, below: Frame) -> bool:
    """Say whether ``tied`` pixels at the peak are too many for the pixels below it."""
    wanted = min(max(_PIXELS_BELOW_PEAK, 2 * tied), len(below))
    lowest = np.partition(below, len(below) - wanted)[len(below) - wanted]
    levels, counts = np.unique(below[below >= lowest], return_counts=True)
    # The levels that hold the brightest pixels, and at least three.
    reach = int(np.searchsorted(np.cumsum(counts[::-1]), _PIXELS_BELOW_PEAK)) + 1
    levels, counts = levels[-max(reach, 3) :].astype(float), counts[-max(reach, 3) :]
    step = np.diff(levels).min() if len(levels) > 1 else np.inf
    step = min(step, 1.0) if below.dtype.kind != "f" else step
    span = levels[-1] - levels[0]
    if step == np.inf or peak - levels[-1] > 1.5 * step + span / 2:
        return False  # Nothing leads up to the peak: stuck pixels, or a fill.
    # Were the peak a level like these, each pixel would fall on it this often.
    share = step / (peak - levels[0] + step)
    chance = special.bdtrc(tied - 2, tied - 1 + counts.sum(), share)
    return bool(chance < _BY_CHANCE and tied >= _PILE_UP * np.median(counts))


def _find_fills(
    frame: Frame, lines: list[NDArray[np.intp]], plateau: Any
) -> tuple[Runs, Runs, float]:
    """Return the fills in these rows and columns, then other runs and their share."""
    fills, others, share = [NO_RUNS], [NO_RUNS], 0.0
    for axis, (image, rows) in enumerate(zip([frame, frame.T], lines, strict=True)):
        if not len(rows):
            continue
        # With the lines next to them, which hold the flanks and the ends of runs.
        rows = np.unique(np.clip([rows - 1, rows, rows + 1], 0, len(image) - 1))
        pixels, width = image[rows].ravel(), image.shape[1]
        runs = _long_runs(pixels, width)
        is_fill = _are_fills(pixels, runs, frame.size)
        is_fill &= _is_noisy(_some_rows(frame)) or _is_noisy(pixels[None])
        is_fill &= pixels[runs[:, 0]] != plateau
        lengths = np.diff(runs[~is_fill]).ravel()
        share = max(share, lengths.sum() / frame.size)
        line, place = np.divmod(runs - [0, 1], width)
        runs = rows[line] * width + place + [0, 1] + axis * frame.size
        fills.append(runs[is_fill])
        others.append(runs[~is_fill][np.sort(np.argsort(lengths)[-_MOST_EXPLAINED:])])
    return np.concatenate(fills), np.concatenate(others), float(share)


def _long_runs(pixels: Frame, width: int) -> Runs:
    """Return the runs that no sample of their lines can miss, so that none flickers."""
    repeats = np.concatenate([[False], pixels[1:] == pixels[:-1], [False]])
    runs = np.flatnonzero(repeats[1:] != repeats[:-1]).reshape(-1, 2) + np.array([0, 1])
    shortest = max(3 * _stride(width), SHORTEST_RUN)
    runs = runs[runs[:, 1] - runs[:, 0] >= shortest]
    length, to_end = runs[:, 1] - runs[:, 0], width - runs[:, 0] % width
    return runs[np.maximum(to_end, length - to_end) >= shortest]


def _are_fills(pixels: Frame, runs: Runs, n_pixels: int) -> NDArray[np.bool_]:
    """Mark the runs whose flanks seldom take the run's value, or repeat another."""
    is_fill = np.zeros(len(runs), dtype=bool)
    starts, stops = runs.T
    # The flanks before and after each run reach no further than the next run.
    room = np.append(starts, len(pixels)) - np.append(0, stops)
    steps = np.arange(_FLANK)
    places = np.stack([starts[:, None] - 1 - steps, stops[:, None] + steps], axis=1)
    free = steps < np.column_stack([room[:-1], room[1:]])[..., None]
    flanks = np.where(free, pixels.take(places, mode="clip"), np.nan)
    roomy = free.sum(axis=2).max(axis=1, initial=0) >= SHORTEST_RUN // 2
    values, counts = np.unique(pixels[starts], return_counts=True)
    for value in values[np.argsort(-counts)[:_ROWS_SAMPLED]]:
        own = pixels[starts] == value
        around = flanks[own].reshape(-1, _FLANK)
        seen = np.count_nonzero(free[own])
        repeats = (around == value).sum(), (around[:, 1:] == around[:, :-1]).sum()
        share = (max(repeats) + 1) / (seen + 2)
        if share < _COMMON_SHARE:
            chance = n_pixels * share ** (stops - starts - 1.0)
            is_fill |= own & roomy & (chance < _BY_CHANCE)
    return is_fill


def longest_uncovered(runs: Runs, cover: Runs) -> int:
    """Return the length of the longest run, less what lies under ``cover``."""
    if not len(runs):
        return 0
    lengths = np.diff(runs).ravel()
    if len(cover):
        before = np.cumsum(np.diff(cover).ravel())
        ramp = np.column_stack([np.append(0, before[:-1]), before]).ravel()
        lengths = lengths - np.diff(np.interp(runs, cover.ravel(), ramp)).ravel()
    return int(lengths.max())


def shared_runs(each: list[Runs], needed: int) -> Runs:
    """Return the pixels that lie in at least ``needed`` of these sets of runs."""
    edges = np.concatenate(each)
    places, where = np.unique(edges.ravel(), return_inverse=True)
    depth = np.cumsum(np.bincount(where, np.tile([1, -1], len(edges))))
    return places[np.diff(depth >= needed, prepend=False)].reshape(-1, 2)
