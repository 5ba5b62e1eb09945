"""Turning each shot into one map: now for an array, and later for a lazy stack."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skcal._findings import Finding, announce, renumber
from skcal._frames.absorption import OPAQUE_TRANSMISSION
from skcal._frames.blocks import Frame, Grid
from skcal._frames.camera import FrameFaults
from skcal._frames.reading import Frames, about_shots
from skcal._frames.stack import Shot, ShotStack, cache_of, map_shots
from skcal._frames.steps import BinShot, converted, frame_findings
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
        maps = np.empty((len(frames), *frames.shape[-2:]))
        work = in_threads(
            lambda i: self._convert(frames[i], f"shot {i}", maps[i]),
            range(len(frames)),
            self.n_jobs,
        )
        announce(_findings(frames, with_progress(work, len(frames), "Converting")))
        converted[id(maps)] = maps
        return maps

    def __call__(self, counts: Frame, shot: Shot, index: int) -> Floats:
        result = np.empty(counts.shape[-2:])
        alone = ShotStack([shot], counts.shape, counts.dtype)
        found = _findings(alone, [self._convert(counts, shot.name, result)])
        announce(finding and renumber(finding, [index]) for finding in found)
        return result

    def bin(
        self, raw: ShotStack, binner: BinShot, n_jobs: int | None
    ) -> tuple[Floats, list[Finding | None]]:
        """Return the block sums of the maps, which are never made, and the findings.

        The binner's level and ``n_jobs`` stand in for those that are not set here.
        """
        cache_of(raw).notes[Grid] = (binner.grid,)  # The folds of a search may follow.
        level = binner.level if self.check.level is None else self.check.level
        (reducers, assemble), sums, seen = self.binning(binner.grid), [], []
        wanted = reducers + replace(self.check, level=level).checks
        for row in reduce_shots(
            raw, wanted, n_jobs=n_jobs or self.n_jobs, label="Binning"
        ):
            counts, tally = assemble(*row[: len(reducers)])
            sums.append(counts)
            seen.append((tally, row[len(reducers) :]))
        return np.array(sums), _findings(raw, seen)

    def _convert(self, counts: Frame, name: str, out: Floats) -> tuple[Tally, Any]:
        checked = [check(counts, name) for check in self.check.checks]
        return self.convert(counts, name, out), checked


def _findings(raw: Frames, seen: Iterable[tuple[Tally, Any]]) -> list[Finding | None]:
    if not len(raw):
        raise ValueError("X holds no shots.")
    tallies, checked = zip(*seen, strict=True)
    n_dark, straying = np.array(tallies, dtype=int).T
    faults = [faults for each in checked for _, faults in each]
    return [
        *(frame_findings(FrameFaults.of(faults), raw) if faults else []),
        about_shots(_DARK_PIXELS, raw, n_dark > 0, pixels=int(n_dark.sum())),
        about_shots(ATOMS_OUTSIDE, raw, straying > 0),
    ]
