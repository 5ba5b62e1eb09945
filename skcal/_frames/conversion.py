"""Turning each shot into one map: now for an array, and later for a lazy stack."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from skcal._findings import Finding, announce, renumber
from skcal._frames.absorption import OPAQUE_TRANSMISSION
from skcal._frames.blocks import Grid
from skcal._frames.frame_checks import FrameCheck
from skcal._frames.reading import Frames, about_shots, as_stack
from skcal._frames.stack import Shot, ShotStack, cache_of, map_shots
from skcal._frames.sweep import Reducer, with_progress
from skcal._frames.threads import in_threads
from skcal._statistics import Floats
from skcal.exceptions import AtomsOutsideMaskWarning, DarkPixelWarning

_DARK_PIXELS = Finding(
    "dark_pixels",
    DarkPixelWarning,
    "{pixels} pixel(s) have no light in {shots}. Their optical density is 0 where the "
    f"probe is dark, and assumes a transmission of {OPAQUE_TRANSMISSION:g} elsewhere.",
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

_converted: WeakValueDictionary[int, Floats] = WeakValueDictionary()


def is_converted(frames: Any) -> bool:
    """Say whether a step made this array, and so has checked the camera's frames.

    Its maps would fail those checks for no fault: pixels without light share a value.
    """
    return _converted.get(id(frames)) is frames


@dataclass(frozen=True, eq=False)
class Conversion(ABC):
    """What a fitted step does to a shot. A refit of the step leaves it as it is."""

    check: FrameCheck
    n_jobs: int | None

    @abstractmethod
    def convert(self, counts: NDArray[Any], name: str, out: Floats) -> Tally:
        """Write one shot's map to ``out``."""

    @abstractmethod
    def binning(self, grid: Grid) -> tuple[list[Reducer], Assemble]:
        """Return the sums of a raw shot, and how its binned map follows from them."""

    def apply(self, frames: Frames) -> Frames:
        """Convert an array now, with one warning, or a lazy stack when it is read."""
        if isinstance(frames, ShotStack):
            return map_shots(frames, self, frames.shape[-2:], np.float64)
        maps = np.empty((len(frames), *frames.shape[-2:]))

        def convert(index: int) -> tuple[Tally, Any]:
            return self._convert_and_check(frames[index], f"shot {index}", maps[index])

        work = in_threads(convert, range(len(frames)), self.n_jobs)
        done = list(with_progress(work, len(frames), "Converting"))
        announce(self._findings(as_stack(frames), done))
        _converted[id(maps)] = maps
        return maps

    def __call__(self, counts: NDArray[Any], shot: Shot, index: int) -> Floats:
        result = np.empty(counts.shape[-2:])
        done = self._convert_and_check(counts, shot.name, result)
        alone = ShotStack([shot], counts.shape, counts.dtype)
        announce(f and renumber(f, [index]) for f in self._findings(alone, [done]))
        return result

    def bin(
        self,
        raw: ShotStack,
        grid: Grid,
        level: float | None,
        n_jobs: int | None,
    ) -> tuple[Floats, list[Finding | None]]:
        """Return the block sums of the maps, which are never made, and the findings.

        ``level`` and ``n_jobs`` are the binner's, and stand in for those not set here.
        """
        expect_grid(raw, grid)  # The folds of a search may follow.
        check = self.check
        if check.level is None:
            check = replace(check, level=level)
        done, findings = check.reduce(raw, *self.binning(grid), n_jobs or self.n_jobs)
        sums, tallies = zip(*done, strict=True)
        return np.array(sums), findings + _tally_findings(raw, tallies)

    def _convert_and_check(
        self, counts: NDArray[Any], name: str, out: Floats
    ) -> tuple[Tally, Any]:
        seen = [inspect(counts, name) for inspect in self.check.reducers]
        return self.convert(counts, name, out), seen

    def _findings(
        self, raw: ShotStack, done: list[tuple[Tally, Any]]
    ) -> list[Finding | None]:
        faults = self.check.judge([one for _, seen in done for one in seen], raw.shape)
        return faults.findings(raw) + _tally_findings(raw, [tally for tally, _ in done])


def expect_grid(raw: ShotStack, grid: Grid) -> None:
    """Note that these shots will be binned so, for a step that reads them before."""
    cache_of(raw).notes[expect_grid] = (grid,)


def expected_grids(raw: ShotStack) -> tuple[Grid, ...]:
    """Return the grid that was last noted, if any."""
    return cache_of(raw).notes.get(expect_grid, ())  # type: ignore[no-any-return]


def _tally_findings(raw: ShotStack, tallies: Sequence[Tally]) -> list[Finding | None]:
    n_dark, straying = np.array(tallies, dtype=int).reshape(-1, 2).T
    return [
        about_shots(_DARK_PIXELS, raw, n_dark > 0, pixels=int(n_dark.sum())),
        about_shots(ATOMS_OUTSIDE, raw, straying > 0),
    ]
