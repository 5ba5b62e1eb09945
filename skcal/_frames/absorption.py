"""The two terms of the optical density of one shot, pixel by pixel or in blocks.

    OD = ln(scale · probe / atoms) + (scale · probe − atoms) / I_sat

`absorption_numba` holds the compiled twins of the three loops.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from skcal._frames.blocks import Frame, Grid, has_compiled_twin
from skcal._statistics import Floats

OPAQUE_TRANSMISSION = 1e-3
# Where the probe has less than this share of its mean, its ratio is mostly noise.
FAINT_PROBE = 0.1
_STRIP_PIXELS = 2**15  # So many stay in the processor's cache.
_LARGEST_LOG = 300  # Of a product that has stayed well within the range of a double.

Ramps = tuple[Floats, Floats]
"""A value for each row of the frame, and one for each column."""


def is_set_value(values: Any) -> Any:
    """Mark the optical densities that stand for no light, and that no camera gives.

    An unlit pixel gets −0.0. That equals 0, but tells it from a lost one in any copy.
    """
    opaque = np.abs(values + np.log(OPAQUE_TRANSMISSION)) < 1e-6
    return opaque | ((values == 0) & np.signbit(values))


class Light(NamedTuple):
    """What a shot's atoms frame is compared with. All pixels are finite."""

    probe: Frame
    dark: Frame  # May be a single row.
    probe_share: float = 1.0  # 0 if the probe is already free of the dark counts.
    scale: float = 1.0  # The factor on the probe.


class EmptyRegion(NamedTuple):
    """The pixels without atoms, as a mask and as (row, start, stop) of each stretch."""

    mask: NDArray[np.bool_]
    spans: NDArray[np.intp]

    @classmethod
    def of(cls, mask: NDArray[np.bool_]) -> Self:
        changes = np.diff(mask, prepend=False, append=False)
        rows, columns = np.divmod(np.flatnonzero(changes), changes.shape[1])
        return cls(mask, np.column_stack([rows[::2], columns.reshape(-1, 2)]))


@has_compiled_twin
def probe_scale(atoms: Frame, light: Light, empty: EmptyRegion) -> float:
    """Return the factor on the probe that makes ln(probe/atoms) average 0 where empty.

    It is the mean of the logarithm, not of the light: a noiseless probe over a noisy
    frame would otherwise leave an offset in every pixel.
    """
    dark = np.broadcast_to(light.dark, atoms.shape)[empty.mask]
    atoms, probe = _less_dark(atoms[empty.mask], light.probe[empty.mask], dark, light)
    usable = (atoms > 0) & (probe > max(FAINT_PROBE * probe.mean(), 0))
    np.log(np.divide(atoms, probe, atoms, where=usable), atoms, where=usable)
    return float(np.exp(atoms.sum(where=usable) / max(usable.sum(), 1)))


def _less_dark(
    atoms: Frame, probe: Frame, dark: Frame, light: Light
) -> tuple[Floats, Floats]:
    atoms, probe, dark = (frame.astype(np.float64) for frame in (atoms, probe, dark))
    atoms -= dark
    if light.probe_share:
        probe -= dark
    probe *= light.scale
    return atoms, probe


def _strips(
    frame: Frame, light: Light, top: int, bottom: int, columns: slice
) -> Iterator[tuple[slice, Floats, Floats, Floats, Any]]:
    """Yield a few rows: their probe/atoms, missing light, probe, and dark pixels."""
    step = 1 + _STRIP_PIXELS // frame.shape[1]
    darks = np.broadcast_to(light.dark, frame.shape)
    for start in range(top, bottom, step):
        part = slice(start, min(start + step, bottom)), columns
        atoms, probe = _less_dark(frame[part], light.probe[part], darks[part], light)
        missing, dark = probe - atoms, None
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = probe / atoms
        if min(atoms.min(), probe.min()) <= 0:
            unlit, opaque = probe <= 0, atoms <= 0
            ratios[opaque] = 1 / OPAQUE_TRANSMISSION
            ratios[unlit], missing[unlit], dark = 1, 0, unlit | opaque
        yield part[0], ratios, missing, probe, dark


@has_compiled_twin
def write_density(atoms: Frame, light: Light, gains: Ramps, out: Floats) -> int:
    """Write the optical density, and return the number of pixels without light.

    1/I_sat is the product of the ``gains`` of a pixel's row and of its column.
    """
    n_dark = 0
    for rows, ratios, missing, probe, dark in _strips(
        atoms, light, 0, len(out), slice(None)
    ):
        missing *= gains[1]
        missing *= gains[0][rows, None]
        np.add(np.log(ratios, ratios), missing, out=out[rows])
        if dark is not None:
            out[rows][probe <= 0] = -0.0
            n_dark += int(dark.sum())
    return n_dark


@has_compiled_twin
def cell_sums(
    atoms: Frame, light: Light, edges: tuple[Frame, Frame], ramps: Ramps
) -> Floats:
    """Return the sums of `Cells`, between these edges of the rows and the columns."""
    down, across = edges
    columns = slice(across[0], across[-1])
    wide = np.zeros((6, len(down) - 1, across[-1] - across[0]))
    band_of = np.searchsorted(down, np.arange(len(atoms)), "right") - 1
    for rows, ratios, missing, probe, dark in _strips(
        atoms, light, down[0], down[-1], columns
    ):
        bands = np.arange(band_of[rows][0], band_of[rows][-1] + 1)
        add, sums = (
            1.0 * (band_of[rows] == bands[:, None]),
            wide[:, bands[0] :][:, : len(bands)],
        )
        with np.errstate(over="ignore", under="ignore", divide="ignore"):
            logs = np.log(ratios.prod(axis=0))  # One logarithm serves a whole column.
        whole = len(bands) == 1 and np.abs(logs).max() < _LARGEST_LOG
        sums[0] += logs if whole else add @ np.log(ratios, ratios)
        sums[1] += add @ missing
        sums[2] += add * ramps[0][rows] @ missing
        sums[3] += add @ probe
        if dark is not None:
            sums[4] += add @ dark
    wide[5] = wide[1] * ramps[1][columns]
    return np.add.reduceat(wide, across[:-1] - across[0], axis=2)


class Cells(NamedTuple):
    """Sums in the rectangles between edges, from which those on a grid follow."""

    # (6, rows, cols): ln(probe/atoms), the missing light, that times the ramp of the
    # rows, the probe's light, the dark pixels, and the missing light times the ramp of
    # the columns.
    sums: Floats
    edges: tuple[NDArray[np.intp], ...]  # Of the rows, and of the columns.

    def on(self, grid: Grid) -> tuple[Floats, float, int]:
        """Return the terms, the probe's mean count and the dark pixels of a grid.

        It must be one of those that the sums were taken for. The terms, ``(4, rows,
        cols)``, are the logarithm, the missing light, and that times each ramp.
        """
        down, across = map(np.searchsorted, self.edges, grid.edges)
        inside = self.sums[:, : down[-1], : across[-1]]
        sums = np.add.reduceat(np.add.reduceat(inside, across[:-1], 2), down[:-1], 1)
        top, bottom, left, right = grid.window
        power = float(sums[3].sum()) / ((bottom - top) * (right - left))
        return sums[[0, 1, 2, 5]], power, int(sums[4].sum())


def sum_cells(atoms: Frame, light: Light, grids: Sequence[Grid], ramps: Ramps) -> Cells:
    """Go over the pixels once, for all these grids."""
    edges = zip(*(grid.edges for grid in grids), strict=True)
    down, across = (np.unique(np.concatenate(axis)) for axis in edges)
    return Cells(cell_sums(atoms, light, (down, across), ramps), (down, across))
