"""What a camera does in every frame, and the faults that stand out from that.

A `Camera` is learned once, from a few frames: which pixels are hot, and how long its
noise lets a run of equal pixels be. Each frame is then held to three rules.

Clipped
    The brightest value is tied far more often than the values just below it.
Wrapped
    The frame reaches the top of its type, and neighbours jump by the type's whole range
    where the light itself changes smoothly.
Lost packet
    A row has a run of equal pixels that the noise rules out.

The first and the last rest on noise, so frames without any are never faulted.
"""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import special

from skcal._frames.absorption import OPAQUE_TRANSMISSION
from skcal._frames.blocks import Frame, Survey, count_runs, strip_height
from skcal._statistics import Floats, Mask

# How often noise alone may pile up as many pixels as count as clipped.
_BY_CHANCE = 1e-8
# A frame is looked at closely if its columns' maxima are tied as chance rarely has it.
_WORTH_A_LOOK = 0.03
_STRAY_COLUMNS = 3  # So many may be brighter than a clipped top, as after a cosmic ray.
# A pile-up is this many times as high as the levels below it, since a digitiser's
# levels differ in width. Those levels are to hold at least so many pixels.
_PILE_UP, _PIXELS_BELOW = 3, 32
# Light rises to a clipped top through so many levels, with no gap of half their span.
_LEVELS_BELOW = 16
# Counts that wrap come within this share of the top of their type, at so many places.
_NEAR_THE_TOP, _FEWEST_JUMPS = 1 / 32, 6
# Chance makes a run rarer by a fixed factor with each pixel. So if a frame has a few
# runs of some length, one that is this many times as long never comes.
_RUN_MARGIN = 8
# No run is sought below this length, or below a row's over the second number.
_SHORTEST_RUN, _RUNS_IN_A_ROW = 16, 21
# At a hot pixel the counts fall this many times as far as over the next pixel. No lens
# makes so sharp an edge.
_CLIFF = 10
# White noise zigzags in 5 of 12 places. Smooth profiles and fringes never do.
_NOISY_ZIGZAGS = 0.05
_ROWS_SAMPLED = 100
_MARGIN = 4  # The pixels on either side of a jump that show how the light changes.


class FrameFaults(NamedTuple):
    """What the raw frames show, as arrays of shape ``(shots,)``."""

    peak: Floats  # The brightest pixel of any exposure.
    clipped: NDArray[np.intp]  # The number of clipped pixels.
    level: Floats  # Where they are clipped.
    wrap: NDArray[np.intp]  # The range by which counts wrap around, or 0.
    lost: NDArray[np.intp]  # The most pixels that are lost from a row.

    @classmethod
    def of(cls, table: Any) -> Self:
        """Read a table that has a row for each shot, and a column for each field."""
        peak, clipped, level, wrap, lost = np.transpose(table)
        return cls(peak, clipped.astype(int), level, wrap.astype(int), lost.astype(int))

    @property
    def damaged(self) -> Mask:
        return self.lost > 0

    @property
    def untrusted(self) -> Mask:
        return (self.clipped > 0) | (self.wrap > 0) | self.damaged


@dataclass(frozen=True, eq=False)
class Camera:
    """What healthy frames look like, within the window that is binned."""

    hot: NDArray[np.intp]  # (2, pixels): the row and the column of each hot pixel.
    noisy: Mask  # (exposures,)
    shortest_run: int  # The fewest equal pixels in a row that noise rules out.
    # (exposures, rows): what `count_runs` may give for dead, stuck or masked pixels.
    usual_runs: Floats

    @classmethod
    def learn(cls, exposures: Iterable[Frame]) -> Self | None:
        """Learn from a few frames of each exposure. Return None if none has noise."""
        hot, noisy, lengths, usual = [], [], [], []
        for sample in exposures:
            frames = sample[[_is_noisy(frame) for frame in sample]]
            noisy.append(len(frames) > 0)
            length = _shortest_run(frames) if len(frames) else np.inf
            usual.append(np.full(sample.shape[1], np.inf))
            if length <= sample.shape[2]:
                lengths.append(int(length))
                # Half the length takes in dead pixels that chance may make a run of.
                runs = np.sort([count_runs(f, lengths[-1] // 2) for f in frames], 0)
                spread = runs[(len(runs) - 1) // 2] - runs[0]
                usual[-1] = runs[0] + _RUN_MARGIN * spread
            hot += [_hot_pixels(frames)] if len(frames) else []
        if not hot:
            return None
        shortest = max(lengths, default=sample.shape[2] + _SHORTEST_RUN)
        return cls(np.hstack(hot), np.array(noisy), shortest, np.array(usual, float))

    @staticmethod
    def read_fields(
        data: Mapping[str, Any], prefix: str, shape: tuple[int, int]
    ) -> dict[str, Any] | None:
        """Return the fields that an export holds for frames of this shape, if any."""
        if f"{prefix}noisy" not in data:
            return None
        noisy = data[f"{prefix}noisy"].astype(bool).ravel()
        hot = data[f"{prefix}hot"].astype(np.intp).reshape(2, -1)
        np.ravel_multi_index(tuple(hot), shape)  # Refuses pixels beyond the frame.
        return {
            "hot": hot,
            "noisy": noisy,
            "shortest_run": max(
                int(data[f"{prefix}shortest_run"].item()), _SHORTEST_RUN
            ),
            "usual_runs": data[f"{prefix}usual_runs"].reshape(len(noisy), shape[0]),
        }

    @property
    def key(self) -> Hashable:
        return tuple(np.asarray(field).tobytes() for field in vars(self).values())

    def faults(self, frames: Frame, seen: Survey) -> Floats:
        """Return ``(shots, exposures, 4)``: the fields of `FrameFaults` after the peak.

        ``frames`` is ``(shots, exposures, height, width)``. Few of them are looked at:
        the maxima and the sums in ``seen`` clear the rest.
        """
        peaks, (rows, columns) = seen.peaks, self.hot
        if len(rows):  # A maximum that a hot pixel has set says nothing of the light.
            strips = rows // strip_height(frames.shape[2])
            *frame_of, k = np.nonzero(
                peaks[..., strips, columns] == frames[..., rows, columns]
            )
            peaks[*frame_of, strips[k], columns[k]] = peaks[..., 0, :].min(2)[*frame_of]
        kind = np.promote_types(peaks.dtype, np.int16)  # NumPy sorts bytes slowly.
        tops = np.sort(peaks.max(axis=2).astype(kind))
        # An exposure that training lacked is held to the first one's record.
        exposures = np.arange(frames.shape[1]) % len(self.noisy)
        levels, piling = _tied_tops(tops)
        piling, usual = piling & self.noisy[exposures], self.usual_runs[exposures]
        brim, long = _brim(frames.dtype), seen.runs > usual
        wrapping, found = tops[..., -1] > brim, np.zeros((*frames.shape[:2], 4))

        for at in map(tuple, np.argwhere(wrapping | piling | long.any(axis=2))):
            frame, level = frames[at], levels[at]
            wrap = wrapping[at] and _wrap(_around(frame, peaks[at] > brim))
            clipped = (
                piling[at] and not wrap and _clipped(frame, peaks[at], tops[at], level)
            )
            if clipped:  # A clipped top is a run of equal pixels too.
                on_top = (peaks[at] == level).any(axis=1)
                long[at] &= ~on_top.repeat(strip_height(len(frame)))[: len(frame)]
            lost = long[at].any() and self._lost(
                frame[long[at]], usual[at[1], long[at]]
            )
            found[at] = clipped, level if clipped else 0, wrap, lost
        return found

    def _lost(self, rows: Frame, usual: Floats) -> int:
        runs = count_runs(_measured(rows), self.shortest_run)
        return int((runs + self.shortest_run - 1)[runs > usual].max(initial=0))


def _measured(frames: Frame) -> Frame:
    """Blank what an optical density has in place of pixels without light."""
    if frames.dtype.kind == "f":
        opaque = np.abs(frames + np.log(OPAQUE_TRANSMISSION)) < 1e-6
        return np.where(opaque | ((frames == 0) & np.signbit(frames)), np.nan, frames)
    return frames


def _some_rows(frames: Frame) -> Frame:
    return frames[..., :: 1 + frames.shape[-2] // _ROWS_SAMPLED, :]


def _is_noisy(frame: Frame) -> bool:
    """Say whether the rows zigzag, where they change at all."""
    rows = _some_rows(frame)
    up, down = rows[:, 1:] > rows[:, :-1], rows[:, 1:] < rows[:, :-1]
    moves, turns = up | down, up[:, 1:] ^ up[:, :-1]
    changing = moves[:, :-2] & moves[:, 1:-1] & moves[:, 2:]
    zigzags = np.count_nonzero(changing & turns[:, 1:] & turns[:, :-1])
    return bool(zigzags > max(_NOISY_ZIGZAGS * np.count_nonzero(changing), 1))


def _shortest_run(frames: Frame) -> int:
    """Return the length of a run of equal pixels that chance does not reach."""
    rows, reached = _measured(_some_rows(frames)), []
    stuck = (rows == rows[0]).all(axis=0).ravel() & (len(rows) > 1)
    for lines in rows:
        changes = np.ones(lines.shape, bool)
        changes[:, 1:] = lines[:, 1:] != lines[:, :-1]
        starts = np.flatnonzero(changes)
        lengths = np.diff(starts, append=lines.size)
        clipped = lines.ravel()[starts] == lines.max()
        lengths[np.logical_and.reduceat(stuck, starts) | clipped] = 1
        # The few longest may be damage, unless the frame has only a few in all.
        reached.append(np.sort(lengths)[-1 - min(4, len(lengths) // _PIXELS_BELOW)])
    by_chance = _RUN_MARGIN * (int(np.sort(reached)[len(reached) // 2]) - 1)
    return max(by_chance, _SHORTEST_RUN, frames.shape[2] // _RUNS_IN_A_ROW)


def _hot_pixels(frames: Frame) -> NDArray[np.intp]:
    """Return the pixels that stand out in all these frames, alone or up to 3 wide."""
    floor, sample = frames.min(axis=0), _some_rows(frames[0]).astype(float)
    light = np.minimum(floor[4:, 4:], floor[:-4, :-4]).max(initial=floor.min())
    # Smaller steps may be the noise, and could not hide the top of the light.
    noise = np.abs(np.diff(sample)).mean()
    least = max((light - np.median(sample)) / _CLIFF, 4 * noise)
    pixels, width = floor.astype(np.float32).ravel(), floor.shape[1]
    found = []
    for step in 1, -1, width, -width:
        at = np.flatnonzero(pixels - np.roll(pixels, -step) > least)
        places = (at + step * np.c_[[0, 1, 2, -3]]) % len(pixels)
        own, near, far, behind = (
            frames[:, *np.divmod(places, width)].swapaxes(0, 1) * 1.0
        )
        fall, further = (own - near).min(axis=0), np.abs((near - far).mean(axis=0))
        alone = (own - behind).min(axis=0) > fall / 2
        found.append(at[alone & (fall > np.maximum(_CLIFF * further, least))])
    return np.array(np.divmod(np.unique(np.concatenate(found)), width))


def _tied_tops(tops: Floats) -> tuple[Floats, Mask]:
    """Return where each frame's sorted column maxima tie, and whether that is odd."""
    tops = tops[..., -2 * _PIXELS_BELOW :].astype(float)
    with np.errstate(all="ignore"):
        gaps = np.diff(tops, prepend=-np.inf)
        tied = np.where(gaps == 0, tops, np.inf)[..., -1 - _STRAY_COLUMNS :]
        level = tied.min(axis=-1, keepdims=True)
        step = np.where(gaps > 0, gaps, np.inf).min(axis=-1)
        levels = (level - tops[..., :1])[..., 0] / step
        on_each = (tops < level).sum(axis=-1) / np.maximum(levels, 1)
        chance = special.pdtrc((tops == level).sum(axis=-1) - 2, on_each)
    return level[..., 0], chance < _WORTH_A_LOOK


def _around(frame: Frame, bright: Mask) -> Frame:
    """Return a rectangle around these cells of `Survey.peaks`."""
    strips, columns = (np.flatnonzero(bright.any(axis)) for axis in (1, 0))
    top, bottom = (k * strip_height(len(frame)) for k in (strips[0], strips[-1] + 1))
    return frame[top:bottom, max(columns[0] - _MARGIN, 0) : columns[-1] + 1 + _MARGIN]


def _clipped(frame: Frame, peaks: Frame, tops: Frame, level: Any) -> int:
    """Return the number of pixels at this level if they pile up, or else 0."""
    level, lowest = frame.dtype.type(level), -np.inf
    # Nearly all ties of two columns are just two pixels, which are quickly counted.
    columns = np.flatnonzero(peaks.max(axis=0) == level)[:_PILE_UP]
    if np.count_nonzero(frame[:, columns] == level) < _PILE_UP:
        return 0
    lower = tops[tops < level]
    (rises,) = np.diff(lower).nonzero()
    if len(lower) >= _PIXELS_BELOW and len(rises) >= 2:
        lowest = frame.dtype.type(min(lower[-_PIXELS_BELOW], lower[rises[-2]]))
        frame = _around(frame, peaks >= lowest)
    tied = np.count_nonzero(frame == level)
    rows = frame[:: (every := 1 + tied // 1000)]  # Where many are tied, a part will do.
    near = rows[(rows >= lowest) & (rows < level)]
    values, counts = np.unique(near, return_counts=True)
    values, counts = np.append(level, values[::-1]).astype(float), counts[::-1]
    gaps = -np.diff(values[: _LEVELS_BELOW + 1])
    if not gaps.max(initial=0) < gaps.sum() / 2 or np.isnan(_measured(values[0])):
        return 0  # Nothing leads up to the level: these are stuck pixels, or a fill.
    reach = max(3, 1 + int(np.searchsorted(np.cumsum(counts), _PIXELS_BELOW)))
    step = gaps.min() if (gaps % 1).any() else np.gcd.reduce(gaps.astype(np.int64))
    # Were the top a level like those below it, a pixel would fall on it this often.
    share, counts = step / (np.ptp(values[: reach + 1]) + step), counts[:reach]
    chance = special.bdtrc(tied // every - 2, tied // every - 1 + counts.sum(), share)
    high = tied // every >= _PILE_UP * max(
        np.sort(counts)[len(counts) // 2], counts[0] - 2
    )
    return int(tied) if high and chance < _BY_CHANCE else 0


def _brim(dtype: np.dtype[Any]) -> float:
    """Return the count that a frame of this type exceeds somewhere if it wraps."""
    if dtype.kind not in "iu":
        return np.inf
    return float(np.iinfo(dtype).max - _NEAR_THE_TOP * 2 ** np.iinfo(dtype).bits)


def _wrap(frame: Frame) -> int:
    """Return the range of the frame's type if its counts wrap around, or else 0.

    Modulo that range, a jump is then a step like those beside it. The jump at a stuck
    pixel, a cosmic ray or a single photon is not.
    """
    frame, full = _some_rows(frame), 2 ** np.iinfo(frame.dtype).bits
    steps = np.abs(np.diff(frame.astype(np.promote_types(frame.dtype, np.float32))))
    rows, columns = np.divmod(np.flatnonzero(steps > full / 2), steps.shape[1] or 1)
    near = (columns + np.c_[-_MARGIN : _MARGIN + 1]).clip(0, steps.shape[1] - 1)
    steps = np.minimum(steps[rows, near], full - steps[rows, near])
    before, after = steps[: _MARGIN - 1].max(axis=0), steps[1 - _MARGIN :].max(axis=0)
    limit = np.minimum(3 * np.minimum(before, after) + 2, full / 4)
    smooth = np.count_nonzero(steps[_MARGIN] <= limit)
    return int(full) if smooth >= max(_FEWEST_JUMPS, len(rows) / 2) else 0
