"""Turning each shot into one map: now for an array, and later for a lazy stack."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from skcal._findings import Finding, FindingError, announce, renumber
from skcal._frames.absorption import OPAQUE_TRANSMISSION
from skcal._frames.blocks import Frame, Grid
from skcal._frames.camera import FrameFaults
from skcal._frames.stack import Shot, ShotStack, cache_of, map_shots
from skcal._frames.steps import (
    UNDEFINED_PIXELS,
    BinShot,
    Frames,
    about_shots,
    converted,
    frame_findings,
)
from skcal._frames.sweep import Reducer, reduce_shots, with_progress
from skcal._frames.threads import in_threads
from skcal._statistics import Floats
from skcal.exceptions import AtomsOutsideMaskWarning, DarkPixelWarning

_DARK_PIXELS = Finding(
    "dark_pixels",
    DarkPixelWarning,
    "{pixels} pixel(s) have no light in {shots}, so their optical density cannot be "
    "measured. It is set to 0 where the probe is dark. Where the atoms took all the "
    f"light, a transmission of {OPAQUE_TRANSMISSION:g} is assumed.",
    "Crop to the beam, use a brighter probe, or let the cloud expand.",
)
ATOMS_OUTSIDE = Finding(
    "atoms_outside_mask",
    AtomsOutsideMaskWarning,
    "Atoms show outside the mask in {shots}. They are taken for background, which "
    "biases N and Jz.",
    "Enlarge the mask, or move it onto the clouds.",
)

Tally = tuple[int, bool]
"""A shot's number of pixels without light, and whether atoms show beyond the mask."""

Assemble = Callable[..., tuple[Floats, Tally]]


@dataclass(frozen=True, eq=False)
class Conversion(ABC):
    """What a fitted step does to a shot. A refit of the step leaves it as it is."""

    check: BinShot
    n_jobs: int | None

    @abstractmethod
    def convert(self, counts: Frame, name: str, out: Floats) -> Tally:
        """Write one shot's map to ``out``."""

    @abstractmethod
    def binning(self, grid: Grid) -> tuple[list[Reducer], Assemble]:
        """Return the sums of a raw shot, and how its binned map follows from them."""

    def apply(self, frames: Frames) -> Frames:
        """Convert an array now, with one warning, or a lazy stack when it is read."""
        if isinstance(frames, ShotStack):
            return map_shots(frames, self, frames.shape[-2:], np.float64)
        return self._convert_all(frames, frames)

    def __call__(self, counts: Frame, shot: Shot, index: int) -> Floats:
        alone = ShotStack([shot], counts.shape, counts.dtype)
        return self._convert_all(counts[None], alone, index)[0]

    def _convert_all(self, frames: Frame, named: Frames, first: int = 0) -> Floats:
        places = range(first, first + len(frames))
        maps = np.empty((len(frames), *frames.shape[-2:]))
        faults = (
            self.check.of_all(frames, self.n_jobs)[1] if self.check.checks else None
        )
        names = getattr(named, "names", [f"shot {index}" for index in places])
        work = in_threads(
            lambda i: self.convert(frames[i], names[i], maps[i]),
            range(len(frames)),
            self.n_jobs,
        )
        found = _findings(
            named, faults, [*with_progress(work, len(frames), "Converting")]
        )
        announce(finding and renumber(finding, places) for finding in found)
        converted[id(maps)] = maps
        return maps

    def bin(
        self, raw: ShotStack, binner: BinShot, n_jobs: int | None
    ) -> tuple[Floats, list[Finding | None]]:
        """Return the block sums of the maps, which are never made, and the findings.

        The binner's level and ``n_jobs`` stand in for those that are not set here.
        """
        cache_of(raw).notes[Grid] = (binner.grid,)  # The folds of a search may follow.
        level = binner.level if self.check.level is None else self.check.level
        reducers, assemble = self.binning(binner.grid)
        checks = replace(self.check, level=level).checks
        rows = reduce_shots(
            raw, reducers + checks, n_jobs=n_jobs or self.n_jobs, label="Binning"
        )
        done = [
            (*assemble(*row[: len(reducers)]), checks and row[-1][1]) for row in rows
        ]
        sums, tallies, faults = zip(*done, strict=True)
        return np.array(sums), _findings(
            raw, FrameFaults.of(faults) if checks else None, tallies
        )


def _findings(
    raw: Frames, faults: FrameFaults | None, tallies: Sequence[Tally]
) -> list[Finding | None]:
    n_dark, straying = np.array(tallies, dtype=int).reshape(-1, 2).T
    return [
        *(frame_findings(faults, raw) if faults else []),
        about_shots(_DARK_PIXELS, raw, n_dark > 0, pixels=int(n_dark.sum())),
        about_shots(ATOMS_OUTSIDE, raw, straying > 0),
    ]


def check_pixels(counts: Frame, name: str) -> Frame:
    """Return one shot's counts, refusing NaN and infinity."""
    if counts.dtype.kind == "f" and not np.isfinite(counts).all():
        raise FindingError(
            replace(UNDEFINED_PIXELS, names=(name.removeprefix("shot "),))
        )
    return counts
