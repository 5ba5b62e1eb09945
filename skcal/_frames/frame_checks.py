"""Frames that cannot be trusted: beyond the camera's range, or damaged on their way."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skcal._findings import Finding, Message, Option
from skcal._frames import lost_pixels
from skcal._frames.blocks import Block, Window, add_rows, block_sums, whole_frame
from skcal._frames.lost_pixels import NO_RUNS, Runs
from skcal._frames.one_look import SHORTEST_RUN, Scanner
from skcal._frames.pixels import Inspection, inspect_frame
from skcal._frames.reading import about_shots, evenly_spaced
from skcal._frames.stack import ShotStack
from skcal._frames.sweep import Reducer, reduce_shots
from skcal._statistics import Floats
from skcal.exceptions import DamagedFrameWarning, SaturationWarning

# What is constant in all of this many shots, from across the run, is the camera's.
_SHOTS_COMPARED = 8
# More of a frame than this is not lost in shot after shot: it is a floor or a mask.
_FLAT_BY_NATURE = 0.1

_SWITCH_OFF = Message(
    " If the frames are meant to be so, set ", Option("check_frames", False), "."
)
_CLIPPED = Finding(
    "clipped",
    SaturationWarning,
    "Pixels reach saturation in {shots}. Up to {pixels} a shot are clipped at "
    "{level:g}. Clipped pixels lose atoms, which no map can restore.",
    "Shorten the exposure or lower the gain, or drop those shots.",
)
_WRAPPED = Finding(
    "wrapped",
    SaturationWarning,
    "Counts wrap around in {shots}: neighbouring pixels jump by {range}, as when a "
    "number overflows its type, or falls below zero in an unsigned one. N and Jz are "
    "then wrong.",
    "Sum and subtract frames in a wider, signed type, or lower the exposure. If counts "
    "above 32767 read as negative, read the files as unsigned.",
)
_DAMAGED = Finding(
    "damaged_frame",
    DamagedFrameWarning,
    "Part of a frame is missing in {shots}. Up to {pixels} pixels in a row hold one "
    "value, which the camera's noise rules out. A lost packet does this, and it moves "
    "Jz and N.",
    Message("Drop those shots, and check the camera's link.", _SWITCH_OFF),
)

Usual = list[Runs | None]
"""For each exposure, the constant runs that all shots have, such as dead rows. None
where runs come and go by nature, as in counts that were clipped at zero."""


class FrameFaults(NamedTuple):
    """What the raw frames show, as arrays of shape ``(shots,)``."""

    peak: Floats  # The brightest pixel of any exposure.
    clipped: NDArray[np.intp]  # The number of clipped pixels.
    level: Floats  # Where they are clipped.
    wrap: NDArray[np.intp]  # The range by which counts wrap around, or 0.
    lost: NDArray[np.intp]  # The length of the longest run of lost pixels, or 0.

    @classmethod
    def of_panels(cls, each: "Iterable[FrameFaults]") -> "FrameFaults":
        """Return the worst that any panel of each shot shows."""
        return cls(
            *(np.max(each_panel, axis=0) for each_panel in zip(*each, strict=True))
        )

    @property
    def damaged(self) -> NDArray[np.bool_]:
        return self.lost > 0

    @property
    def untrusted(self) -> NDArray[np.bool_]:
        return (self.clipped > 0) | (self.wrap > 0) | self.damaged

    def findings(self, stack: ShotStack) -> list[Finding | None]:
        """Return what there is to announce about these shots."""
        if not self.untrusted.any():
            return []
        clipped, worst = self.clipped > 0, self.clipped.argmax()
        most, level = int(self.clipped[worst]), float(self.level[worst])
        return [
            about_shots(_CLIPPED, stack, clipped, pixels=most, level=level),
            about_shots(_WRAPPED, stack, self.wrap > 0, range=int(self.wrap.max())),
            about_shots(_DAMAGED, stack, self.damaged, pixels=int(self.lost.max())),
        ]


@dataclass(frozen=True)
class BinShot(Reducer):
    """Reduce a shot to its block sums."""

    window: Window
    block: Block
    subtract: bool = False
    first_only: bool = False  # Whether to ignore any further exposures.

    def __call__(self, counts: NDArray[Any], name: str, add: Any = add_rows) -> Floats:
        counts = counts[0] if self.first_only and counts.ndim == 3 else counts
        return block_sums(
            counts, self.window, self.block, subtract=self.subtract, add_rows=add
        )


class Seen(NamedTuple):
    """What a `FrameCheck` makes of a shot."""

    worst: tuple[float, int, float, int]  # Its peak, clipped pixels, level and wrap.
    exposures: tuple[Inspection, ...]  # Empty unless one has constant runs.
    sums: Any


@dataclass(frozen=True)
class FrameCheck(Reducer):
    """A step's checks on its raw frames. It looks at every exposure of a shot."""

    window: Window | None = None  # By default the whole frame.
    level: float | None = None  # Pixels from here up are clipped, whatever they show.
    search: bool = True  # Whether to look for anything else.
    # Binning in the same window shares the memory traffic, which sets the speed.
    binning: BinShot | None = None
    # None if no training shots were seen. What a shot shows does not depend on it.
    usual: Usual | None = field(default=None, compare=False)

    def __call__(self, counts: NDArray[Any], name: str) -> Seen:
        top, bottom, left, right = window = self.window or whole_frame(counts.shape)
        found, scans = [], Scanner()
        # Words of 64 bits are binned in halves, which say nothing of the whole.
        fused = self.search and (counts.dtype.itemsize < 8 or counts.dtype.kind == "f")
        sums = self.binning and self.binning(counts, name, scans if fused else add_rows)
        for frame, scan in zip_longest(counts if counts.ndim == 3 else [counts], scans):
            inside = frame[top:bottom, left:right]
            seen = (
                inspect_frame(frame, window, scan)
                if self.search
                else Inspection(float(inside.max()))
            )
            if self.level is not None and seen.peak >= self.level:
                clipped = int(np.count_nonzero(inside >= self.level))
                seen = seen._replace(clipped=clipped, level=seen.peak)
            found.append(seen)
        peaks, counted, levels, wraps, fills, _, shares = zip(*found, strict=True)
        level = levels[counted.index(max(counted))]
        flat = any(shares) or any(map(len, fills))
        return Seen(
            (max(peaks), sum(counted), level, max(wraps)), tuple(found) * flat, sums
        )

    @property
    def reducers(self) -> list[Reducer]:
        """What to add to a pass over the shots: nothing if all checks are off."""
        return [self] if self.search or self.level is not None else []

    def learn(self, stack: ShotStack) -> Usual | None:
        """Return what is usual in these training shots, from a few of them."""
        if not self.search:
            return None
        sample = stack[evenly_spaced(len(stack), _SHOTS_COMPARED)]
        seen = [row[0] for row in reduce_shots(sample, [self])]
        if not any(shot.worst[0] for shot in seen):  # Blanks that only give the shape.
            return None
        return _find_usual(seen, stack.shape)

    def judge(self, seen: list[Any], shape: tuple[int, ...]) -> FrameFaults:
        """Return the faults, from what was seen in a stack of this shape."""
        lost = np.zeros(len(seen), dtype=np.intp)
        usual = self.usual
        for index in [index for index, shot in enumerate(seen) if shot.exposures]:
            usual = usual or _find_usual(seen, shape)
            # An exposure that training lacked is held to the first one's record.
            for frame, runs in zip(seen[index].exposures, usual + usual, strict=False):
                if runs is not None:
                    lost[index] = max(lost[index], _lost(frame, runs))
        peak, clipped, level, wrap = np.reshape(
            [shot.worst for shot in seen], (-1, 4)
        ).T
        return FrameFaults(
            peak, clipped.astype(np.intp), level, wrap.astype(np.intp), lost
        )

    def faults(self, stack: ShotStack, n_jobs: int | None = None) -> FrameFaults:
        """Return the faults of these shots, reading only those not yet inspected."""
        rows = reduce_shots(stack, [self], n_jobs=n_jobs, label="Checking")
        return self.judge([seen for (seen,) in rows], stack.shape)

    def reduce(
        self,
        stack: ShotStack,
        reducers: list[Reducer],
        keep: Callable[..., Any],
        n_jobs: int | None,
    ) -> tuple[list[Any], list[Finding | None]]:
        """Return what ``keep`` makes of each shot, and the findings, from one pass.

        It is given the results of these reducers, and then of ours.
        """
        if not len(stack):
            raise ValueError("X holds no shots.")
        kept, seen = [], []
        for row in reduce_shots(
            stack, reducers + self.reducers, n_jobs=n_jobs, label="Binning"
        ):
            kept.append(keep(*row))
            seen += row[len(reducers) :]
        return kept, self.judge(seen, stack.shape).findings(stack)


def _lost(frame: Inspection, usual: Runs) -> int:
    longest = lost_pixels.longest_uncovered(frame.fills, usual)
    return longest if longest >= SHORTEST_RUN else 0


def _find_usual(seen: list[Seen], shape: tuple[int, ...]) -> Usual:
    usual: Usual = [NO_RUNS] * (shape[1] if len(shape) == 4 else 1)
    if not any(shot.exposures for shot in seen):
        return usual
    clean, n_pixels = Inspection(0.0), shape[-2] * shape[-1]
    for exposure in range(len(usual)):
        frames = [s.exposures[exposure] if s.exposures else clean for s in seen]
        runs = lost_pixels.shared_runs(
            [np.vstack([f.fills, f.explained]) for f in frames], len(frames)
        )
        changing = [frame.flat_share for frame in frames]
        for index, frame in enumerate(frames):
            if _lost(frame, runs):
                along_rows = frame.fills[frame.fills[:, 0] < n_pixels]
                changing[index] += np.diff(along_rows).sum() / n_pixels
        natural = np.quantile(changing, 0.25) > _FLAT_BY_NATURE
        usual[exposure] = None if natural else runs
    return usual
