"""What a fitted OpticalDensity does to a shot, and the sums that stand in for it."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skcal._frames import absorption
from skcal._frames.absorption import Light
from skcal._frames.background_basis import Bases, Coarse
from skcal._frames.blocks import Grid, Window
from skcal._frames.compiled import read_only
from skcal._frames.conversion import Assemble, Conversion, Tally, check_pixels
from skcal._frames.sweep import Reducer
from skcal._statistics import Floats, Mask


@dataclass(frozen=True, eq=False)
class Exposures:
    """Where a shot's atoms, probe and dark frames come from, and the probe's scale."""

    shape: tuple[int, ...]
    dark: Floats | None  # None if each shot brings its own.
    empty: Mask | None  # The pixels without atoms.
    probe: Bases | None  # None if each shot brings its own.
    key: Hashable  # Stands for all of these.

    @cached_property
    def atoms_box(self) -> Window:
        """The least window that holds every pixel where atoms may be."""
        if self.empty is None:
            return 0, self.shape[0], 0, self.shape[1]
        rows, columns = (np.flatnonzero(~self.empty.all(axis)) for axis in (1, 0))
        return int(rows[0]), int(rows[-1] + 1), int(columns[0]), int(columns[-1] + 1)

    @cached_property
    def ramps(self) -> tuple[Floats, Floats]:
        """For each row and each column x, which runs from −1 to 1 across that box."""
        edges = np.reshape(self.atoms_box, (2, 2)) - 0.5
        down, across = (
            np.interp(np.arange(length), ends, [-1, 1])
            for length, ends in zip(self.shape, edges, strict=True)
        )
        return down, across

    @cached_property
    def _common_dark(self) -> NDArray[Any]:
        """Bases that are learned in blocks are no more exact than single precision."""
        assert self.dark is not None
        kind = np.float32 if self.probe and self.probe.scaling.binning > 1 else float
        shape = self.shape if self.dark.ndim else (1, self.shape[1])
        return np.ascontiguousarray(np.broadcast_to(self.dark, shape), kind)

    def light(
        self,
        counts: NDArray[Any],
        name: str,
        weighed: tuple[Floats, bool] | None = None,
    ) -> tuple[NDArray[Any], Light, bool]:
        """Return the atoms frame, the light that fell on it, and whether atoms stray.

        ``weighed`` is the result of ``probe`` for this shot, if that is known.
        """
        dark = check_pixels(counts[2], name) if self.dark is None else self._common_dark
        if self.probe is None:
            (atoms, probe), straying = check_pixels(counts[:2], name), False
        else:
            weights, straying = weighed or self.probe.of_raw(counts, name)
            atoms = counts[0] if counts.ndim == 3 else counts
            probe = np.empty(self.shape, dark.dtype)
            self.probe.write_frame(weights, probe)
        light = Light(read_only(probe), read_only(dark), float(self.probe is None))
        if self.empty is not None:
            light = light._replace(
                scale=absorption.probe_scale(atoms, light, self.empty)
            )
        return atoms, light, straying


class Sums(NamedTuple):
    """All that is needed of a shot, whatever I_sat and its tilt are."""

    # (4, rows, cols): ln(probe/atoms), the missing light, and that times each ramp.
    terms: Floats
    power: float  # The probe's mean count.
    tally: Tally


@dataclass(frozen=True, eq=False)
class SumCells(Reducer):
    """Go over a raw shot's pixels once, for the sums on all these grids."""

    exposures: Exposures
    grids: tuple[Grid, ...]
    worth_keeping: ClassVar[bool] = False

    @property
    def sources(self) -> list[Reducer]:
        """With a predicted probe, the atoms frame is all that a fold needs."""
        return [Coarse(0), self.exposures.probe] if self.exposures.probe else []

    def __call__(self, counts: Any, name: str) -> dict[Grid, Sums]:
        counts, weighed = counts if self.exposures.probe else (counts, None)
        atoms, light, straying = self.exposures.light(counts, name, weighed)
        # Sum in the cells between the edges of all grids, and then the cells on each.
        edges = zip(*(grid.edges for grid in self.grids), strict=True)
        down, across = (np.unique(np.concatenate(axis)) for axis in edges)
        y, x = self.exposures.ramps
        columns = np.zeros((len(down) - 1, 5, atoms.shape[1]))
        absorption.add_terms(atoms, light, down, y, columns)
        cells = [
            np.add.reduceat(part[..., : across[-1]], across[:-1], axis=2)
            for part in (columns, columns[:, 1:2] * x)
        ]
        found = {}
        for grid in self.grids:
            rows, places = map(np.searchsorted, (down, across), grid.edges)
            inside = np.hstack(cells)[: rows[-1], :, : places[-1]]
            sums = np.add.reduceat(np.add.reduceat(inside, places[:-1], 2), rows[:-1])
            logs, missing, probe, dark, *ramped = sums.swapaxes(0, 1)
            terms = np.array([logs, missing, *ramped])
            power = probe.sum() / grid.areas.sum()
            found[grid] = Sums(terms, power, (int(dark.sum()), straying))
        return found


@dataclass(frozen=True, eq=False)
class SumTerms(Reducer):
    """Reduce a raw shot to the density's terms, on one of the grids of ``cells``."""

    cells: SumCells
    grid: Grid

    @property
    def key(self) -> Hashable:
        return self.cells.exposures.key, self.grid

    @property
    def sources(self) -> list[Reducer]:
        return [self.cells]

    def __call__(self, counts: list[dict[Grid, Sums]], name: str) -> Sums:
        return counts[0][self.grid]


def term_reducers(exposures: Exposures, *grids: Grid) -> list[Reducer]:
    """Return a `SumTerms` for each grid. They share one look at the pixels."""
    cells = SumCells(exposures, grids)
    return [SumTerms(cells, grid) for grid in grids]


@dataclass(frozen=True, eq=False)
class Density(Conversion):
    """The density is linear in 1/I_sat and in the tilt, and so are its block sums."""

    exposures: Exposures
    i_sat: float
    tilt: float
    ramp: Floats  # 0, or one of the exposures' ramps as a column or a row.

    def convert(self, counts: NDArray[Any], name: str, out: Floats) -> Tally:
        atoms, light, straying = self.exposures.light(counts, name)
        gains = np.ones(out.shape[0]), np.ones(out.shape[1])
        gains[self._axis][:] = np.ravel((1 + self.tilt * self.ramp) / self.i_sat)
        return absorption.write_density(atoms, light, gains, out), straying

    @property
    def _axis(self) -> int:
        return 0 if self.ramp.shape[1:] == (1,) else 1

    def binning(self, grid: Grid) -> tuple[list[Reducer], Assemble]:
        mix = np.array([1, 1 / self.i_sat, 0, 0])
        mix[2 + self._axis] = self.tilt / self.i_sat
        reducers = term_reducers(self.exposures, grid)
        return reducers, lambda shot, *_: (mix @ shot.terms.swapaxes(0, 1), shot.tally)
