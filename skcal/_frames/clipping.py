"""Counts beyond the camera's range: clipped at some level, or wrapped around."""

from typing import Any

import numpy as np
from scipy import special

from skcal._frames.absorption import is_set_value
from skcal._frames.blocks import Frame
from skcal._frames.one_look import is_noisy, some_rows
from skcal._statistics import MAD_TO_SIGMA, median

# How often noise alone may do in one frame what counts as a fault.
BY_CHANCE = 1e-8
FEWEST_PIXELS = 4
# A pile-up is this many times as high as any of the levels just below it.
_PILE_UP = 3
PIXELS_BELOW_PEAK = 32
# No camera has fewer than 8 bits, so what spans much less is not near its limit.
_LEAST_RANGE = 180
_LAST_DIGIT = 0.005  # Of a pulse's height, on a digitiser of 8 bits.
# Shares of a cloud's height: its flanks lie between these, and its top above them.
FLANKS = 0.25, 0.9
_SAMPLES_ACROSS, _PIXELS_READ = 256, 2**14
_EITHER_SIDE = np.array([[-4, -3, -2], [-1, 0, 0], [1, 2, 3]])
_THREE, _MEAN_AND_BEND = np.c_[0:3], np.array([[1 / 3] * 3, [1, -2, 1]])
# A top with so many times less noise than its flanks is worth a closer look.
QUIETER = 2.3
_CROWD = 1, 5, 29  # Ranks of the pixels near the top, whose spacings are compared.
# Symmetry alone can make the brightest eight pixels of two clouds alike.
_CROWDED = range(10, 100)
NEAR = 7 / 8  # Of the height from which counts wrap around.
_OFTEN = 0.02  # Of all steps. No camera has so many stuck pixels.
_NARROWEST = 32  # In fewer pixels, as in superpixels, a cloud itself is all jumps.
# Noise that is so many times that in the dark is the light's own.
_DARK_SIGMAS = 2.5
_SIGMA_IN_QUARTILES = 3.14  # A quarter of Gaussian noise is smaller than σ / 3.14.


def find_overflow(
    frame: Frame, peaks: Frame, brightest: tuple[int, int]
) -> tuple[int, float, int]:
    """Return the number of clipped pixels, their level, and the range of a wrap, or 0.

    The limit may lie at the highest pixel, or, if that is a hot one, at the top of the
    light. A healthy frame is cleared by a few rows, here or in `clipping_numba`.
    """
    (row, x), peak = brightest, peaks.max()
    near = frame[max(row - 1, 0) : row + 3, max(x - 4, 0) : x + 8]
    top = sorted(frame[row : row + 2, x : x + 4].flat)[-2:][0]  # One may be hot.
    clipped, level = _count_piled(frame, peaks, peak), peak
    if not clipped and top < peak and np.count_nonzero(near == top) >= FEWEST_PIXELS:
        clipped, level = _count_piled(frame, peaks, top), top
    top, peak, floor = float(top), float(peak), float(min(frame[row].min(), near.min()))
    if not _LEAST_RANGE <= peak - floor < np.inf:
        return clipped, float(level), 0

    near, line = near.astype(np.float64), frame[row].astype(np.float64)
    steps = np.concatenate([(near[1:] - near[:-1]).ravel(), line[1:] - line[:-1]])
    steep = np.count_nonzero(np.abs(steps) > (top - floor) / 2) or len(frame) == 1
    # Counts below zero may be so few as to pass for hot pixels.
    if steep or (top < NEAR * peak and np.count_nonzero(peaks > NEAR * peak) > 1):
        for height in sorted({peak, top}):
            if wrap := _find_wrap(frame, peaks, height):
                return 0, 0.0, wrap
    if not clipped and min(frame.shape) >= _NARROWEST and top - floor >= _LEAST_RANGE:
        highest = np.sort(near, axis=None)[::-1].take(_CROWD, mode="clip")
        crowded = 0 < highest[0] - highest[1] < (highest[1] - highest[2]) / _CROWD[2]
        if crowded or _may_be_quiet(frame[row : row + 2].ravel(), floor, top):
            clipped, level = _count_quiet_top(frame, row, top), top
    return clipped, float(level), 0


def _count_piled(frame: Frame, peaks: Frame, peak: Any) -> int:
    """Return the number of pixels at ``peak`` if they pile up there, or else 0.

    A few hot pixels may read higher.
    """
    (rows,) = (peaks >= peak).nonzero()
    tied = int(np.count_nonzero(ties := frame[rows] == peak))
    if tied < FEWEST_PIXELS or is_set_value(peak):
        return 0
    # A stuck pixel stands alone in the dark. Light rises towards a clipped one.
    few, spread = some_rows(rows[ties.any(axis=1)]), some_rows(frame)
    lines = frame[(few + _THREE - 1).clip(0, len(frame) - 1)]
    height = float(peak) - float(spread.min())
    bright = np.where((lines > peak - height / 2) & (lines != peak), lines, np.inf)
    beside = np.minimum(bright[0], bright[2])
    beside[:, 1:] = np.minimum(beside[:, 1:], bright[1, :, :-1])
    beside[:, :-1] = np.minimum(beside[:, :-1], bright[1, :, 1:])
    beside = beside[(lines[1] == peak) & (beside < np.inf)]
    # A trace's pulse is flat by nature, but for its last digit.
    flat = len(frame) == 1 and (beside > peak - _LAST_DIGIT * height).all()
    if len(beside) < FEWEST_PIXELS or flat:
        return 0
    # The pixels next to the peak in height lie in the rows that are so.
    wanted = max(PIXELS_BELOW_PEAK, 2 * tied)
    highest = frame[peaks >= np.sort(peaks)[-wanted - len(rows) :][0]]
    piled = _piles_up(
        tied, float(peak), highest[highest < peak], highest[highest > peak]
    )
    return tied if piled and (is_noisy(spread) or is_noisy(lines[1])) else 0


def _piles_up(tied: int, peak: float, below: Frame, above: Frame) -> bool:
    """Say whether ``tied`` pixels at the peak are too many for the pixels below it."""
    if not len(below):
        return False
    wanted = min(max(PIXELS_BELOW_PEAK, 2 * tied), len(below))
    lowest = np.partition(below, len(below) - wanted)[len(below) - wanted]
    levels, counts = np.unique(below[below >= lowest], return_counts=True)
    # The levels that hold the brightest pixels, and at least three.
    reach = int(np.searchsorted(np.cumsum(counts[::-1]), PIXELS_BELOW_PEAK)) + 1
    levels, counts = levels[-max(reach, 3) :].astype(float), counts[-max(reach, 3) :]
    step = np.diff(levels).min() if len(levels) > 1 else np.inf
    step = min(step, 1.0) if below.dtype.kind != "f" else step
    span = levels[-1] - levels[0]
    if step == np.inf or peak - levels[-1] > 1.5 * step + span / 2:
        return False  # Nothing leads up to the peak: stuck pixels, or a fill.
    if np.count_nonzero(above <= 2 * peak - levels[0]) > counts.sum() / _PILE_UP**2:
        return False  # The light goes on beyond it.
    # Were the peak a level like these, each pixel would fall on it this often.
    share = step / (peak - levels[0] + step)
    chance = special.bdtrc(tied - 2, tied - 1 + counts.sum(), share)
    return bool(
        chance < BY_CHANCE and tied >= _PILE_UP * max(np.median(counts), counts[-1] - 2)
    )


def _may_be_quiet(line: Frame, floor: float, top: float) -> bool:
    """Say whether a line is, in the geometric mean, far smoother on top than below."""
    (lit,) = (line[1:-1] > floor + FLANKS[0] * (top - floor)).nonzero()
    threes = line[lit[:: 1 + len(lit) // _SAMPLES_ACROSS] + _THREE]
    means, rough = _MEAN_AND_BEND @ threes
    on_top = means > floor + FLANKS[1] * (top - floor)
    share = np.count_nonzero(on_top) / max(len(on_top), 1)
    excess = np.log(np.abs(rough) + 0.5) @ (share - on_top)
    return bool(excess > np.log(QUIETER) * len(on_top) * share * (1 - share))


def _count_quiet_top(frame: Frame, row: int, top: float) -> int:
    """Return the number of pixels on a top that is quieter than its flanks, or else 0.

    Noise grows with light. A clipped top has none, or only that of the background
    frame that was subtracted from it.
    """
    reach = 1 + _PIXELS_READ // frame.shape[1] // 2
    lines = frame[max(row - reach, 0) : row + reach].astype(np.float64)
    low, high = lines.min() + np.multiply(FLANKS, top - lines.min())
    fives = np.array([lines[:, x : x - 4 or None] for x in range(5)]).reshape(5, -1)
    flanks = fives[:, ((fives > low) & (fives < high)).all(axis=0)].T
    if len(flanks) < PIXELS_BELOW_PEAK / 2:
        return 0
    # A fourth difference holds the noise, and next to nothing of the cloud's shape.
    quartile = np.quantile(np.abs(flanks @ [1, -4, 6, -4, 1]), 0.25) / np.sqrt(70)
    means, bends = _MEAN_AND_BEND @ fives[1:4]
    on_top = np.abs(means - top) < _SIGMA_IN_QUARTILES * quartile
    rough, dark = np.abs(bends[on_top]), np.abs(bends[means < low])
    if not (len(dark) and top > high):
        return 0
    # A top too small to show its noise still has far more pixels than the levels below.
    width = _DARK_SIGMAS * _sigma(dark)
    places = np.nonzero(np.abs(lines - top) <= width)
    crowd, extent = len(places[0]), sum(len(set(axis)) for axis in places)
    below = np.sort(lines[lines < top - width])[-PIXELS_BELOW_PEAK:]
    share = 1.5 * width / (top + width / 2 - below.min(initial=top - width) or 1)
    chance = special.bdtrc(crowd - 2, crowd - 1 + len(below), share)
    # A ridge along the pixels has as many, but they do not lie in a round patch or two.
    patch = crowd in _CROWDED and extent <= 4 * crowd**0.5
    if patch and chance < BY_CHANCE and width < _SIGMA_IN_QUARTILES * quartile:
        return int(np.count_nonzero(np.abs(frame - top) <= 1.5 * width))

    quiet = np.count_nonzero(rough < np.sqrt(6) * quartile)
    # Neighbours share pixels, so only every other one counts.
    chance = special.bdtrc(quiet // 2 - 1, len(rough) // 2, 0.25)
    if quiet < len(rough) / 2 or not chance < BY_CHANCE:
        return 0
    unlit, level = _sigma(rough) <= _DARK_SIGMAS * _sigma(dark), median(means[on_top])
    return unlit * int(np.count_nonzero(np.abs(frame - level) <= 3 * _sigma(rough)))


def _sigma(bends: Frame) -> float:
    """Return a pixel's noise, from the sizes of second differences."""
    return MAD_TO_SIGMA * median(bends) / 6**0.5


def _find_wrap(frame: Frame, peaks: Frame, top: float) -> int:
    """Return the range by which counts wrap around from about ``top``, or else 0.

    Their jumps then vanish if the range is taken off. Those of a hot or dead pixel,
    or of a sharp edge, do not.
    """
    high = peaks >= top - (1 - NEAR) * abs(top)
    lines = some_rows(frame, np.flatnonzero(high)).astype(float)
    span = top - lines.min()
    if span < _LEAST_RANGE or frame.shape[1] < _NARROWEST:
        return 0
    full = 2 ** round(np.log2(span))
    steps = np.diff(lines)
    rows, columns = np.nonzero(np.abs(steps) > full / 2)
    if len(rows) < FEWEST_PIXELS or span > 1.05 * full:
        return 0
    bends = np.abs(np.diff(steps - full * np.rint(steps / full).clip(-1, 1)))
    around = (columns[:, None, None] + _EITHER_SIDE).clip(0, bends.shape[1] - 1)
    before, across, after = bends[rows[:, None, None], around].max(axis=2).T
    # Random numbers bend everywhere, so there is a limit besides their own bends.
    smooth = across <= np.minimum(2.5 * np.minimum(before, after) + 2, full / 5)
    # A stuck pixel, or a fill, has one value on its side of every jump.
    ends = np.sort([lines[rows, columns], lines[rows, columns + 1]], axis=0)[:, smooth]
    most = smooth.sum() >= max(FEWEST_PIXELS, 0.4 * len(smooth))
    # So has a difference of quiet frames, which steps from 0 to −1, but very often.
    often = smooth.sum() * high.mean() > _OFTEN * steps.size and median(ends[0]) == 0
    return full if most and (often or np.ptp(ends, axis=1).all()) else 0
