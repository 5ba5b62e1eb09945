"""The two terms of the optical density of one shot, pixel by pixel or in blocks.

    OD = ln(scale · probe / atoms) + (scale · probe − atoms) / I_sat

Logarithms are the slow part. A sum of them is the logarithm of a product, so the ratios
are multiplied down a strip of rows, which leaves one logarithm for each column.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skcal._numerics.blocks import Grid, kernels_for, read_only
from skcal._numerics.grid import Floats

OPAQUE_TRANSMISSION = 1e-3
_OPAQUE_RATIO = 1 / OPAQUE_TRANSMISSION
# Where the probe has less than this share of its mean, its ratio is mostly noise.
_FAINT_PROBE = 0.1
# A product of so many ratios fits a double unless they average 1e12.
_STRIP_ROWS = 24
# A frame up to this size is taken whole, as strips would cost more than they save.
_SMALL_FRAME = 2**15
_BAND_PIXELS = 2**16

Frame = NDArray[Any]


def _strips(top: int, bottom: int, size: int) -> Iterator[slice]:
    """Divide these rows of a frame of so many pixels into strips of like height."""
    count = 1 if size <= _SMALL_FRAME else -((top - bottom) // _STRIP_ROWS)
    edges = [top + (bottom - top) * strip // count for strip in range(count + 1)]
    return (slice(*ends) for ends in pairwise(edges))


class Light(NamedTuple):
    """The finite frames of one shot, each ``(height, width)``."""

    atoms: Frame
    probe: Frame
    dark: Frame  # May be a single row.
    probe_share: float = 1.0  # 0 if the probe is already free of the dark counts.

    def less_dark(self, rows: slice, columns: slice) -> tuple[Frame, Frame, bool]:
        """Return new arrays of this part's atoms and probe light, and if all is lit.

        Unsigned counts stay so where they can, which is quicker. Others are doubles.
        """
        atoms, probe = self.atoms[rows, columns], self.probe[rows, columns]
        dark = self.dark[rows if len(self.dark) > 1 else slice(None), columns]
        if dark.dtype.kind == "u" and (np.minimum(atoms, probe) > dark).all():
            return atoms - dark, probe - dark, True
        dark = dark.astype(np.float64, copy=False)
        atoms = atoms - dark
        probe = probe - dark if self.probe_share else probe.astype(np.float64)
        return atoms, probe, bool(min(atoms.min(), probe.min()) > 0)

    def compiled(self) -> tuple[Any, tuple[Any, ...]]:
        """Return the compiled loops or None, and the arguments that they start with."""
        frames = self[:3] if len(self.dark) > 1 else self[:2]
        if kernels := kernels_for(*frames):
            return kernels, (*map(read_only, self[:3]), self.probe_share)
        return None, ()


@dataclass(frozen=True, eq=False)
class EmptyRegion:
    """The pixels without atoms, in the forms that the loops take."""

    mask: NDArray[np.bool_]

    @cached_property
    def size(self) -> int:
        return int(np.count_nonzero(self.mask))

    @cached_property
    def spans(self) -> NDArray[np.intp]:
        """Row, start and stop of each stretch of empty pixels."""
        changes = np.diff(self.mask, prepend=False, append=False)
        rows, columns = np.divmod(np.flatnonzero(changes), changes.shape[1])
        return np.column_stack([rows[::2], columns.reshape(-1, 2)])

    @cached_property
    def bands(self) -> list[slice]:
        """Groups of rows whose empty pixels are some, yet fit the processor's cache."""
        counts = self.mask.sum(axis=1)
        rows = np.flatnonzero(counts)
        groups = counts.cumsum()[rows] // _BAND_PIXELS
        tops = rows[np.unique(groups, return_index=True)[1]].tolist()
        return [slice(*ends) for ends in pairwise([*tops, len(counts)])]


def probe_scale(light: Light, empty: EmptyRegion | None) -> float:
    """Return the factor on the probe that makes ln(probe/atoms) average 0 where empty.

    It is the mean of the logarithm, not of the light: a noiseless probe over a noisy
    frame would otherwise leave an offset in every pixel.
    """
    if empty is None:
        return 1.0
    total, (kernels, frames) = np.nan, light.compiled()
    if kernels:
        mean = kernels.sum_probe(*frames[1:], empty.spans) / empty.size
        total, count = kernels.sum_usable_logs(
            *frames, empty.spans, max(_FAINT_PROBE * mean, 0.0), _STRIP_ROWS
        )
    if np.isnan(total):
        # Most bands are all bright, so that one look at them is enough.
        sums = np.array([_sum_empty(light, empty, rows, 0.0) for rows in empty.bands])
        faintest = max(_FAINT_PROBE * sums[:, 2].sum() / empty.size, 0.0)
        for band in np.flatnonzero(sums[:, 3] <= faintest):
            sums[band] = _sum_empty(light, empty, empty.bands[band], faintest)
        total, count = sums[:, :2].sum(axis=0)
    return float(np.exp(-total / max(count, 1)))


def _sum_empty(
    light: Light, empty: EmptyRegion, rows: slice, faintest: float
) -> tuple[float, int, float, float]:
    """Return the sum and number of usable logarithms, and the probe's sum and least."""
    atoms, probe, dark = (
        np.broadcast_to(frame, empty.mask.shape)[rows][empty.mask[rows]][None]
        for frame in light[:3]
    )
    picked = Light(atoms, probe, dark, light.probe_share)
    atoms, probe, lit = picked.less_dark(slice(None), slice(None))
    total, least = probe.sum(dtype=np.float64), probe.min()
    if least <= faintest or not lit:
        usable = (atoms > 0) & (probe > faintest)
        atoms, probe = atoms[usable], probe[usable]
    strips = np.ones((2, _STRIP_ROWS, atoms.size // _STRIP_ROWS + 1))
    for strip, counts in zip(strips, (probe, atoms), strict=True):
        strip.ravel()[: counts.size] = counts
    return _column_logs(*strips).sum(), atoms.size, total, least


def _column_logs(probe: Floats, atoms: Floats) -> Floats:
    """Return the sum of ln(probe/atoms) down each column."""
    with np.errstate(over="ignore", under="ignore"):
        above, below = products = np.array([probe.prod(0), atoms.prod(0)])
    if products.min() > 1e-150 and products.max() < 1e150:
        return np.log(above / below)  # type: ignore[no-any-return]
    return np.log(probe / atoms).sum(axis=0)  # type: ignore[no-any-return]


@cache
def _logarithms() -> Floats:
    """Return those of all 16-bit counts. Looking one up is quicker than taking it."""
    return np.log(np.arange(2**16).clip(1))


def _absorb(atoms: Floats, probe: Floats) -> tuple[Floats, NDArray[np.bool_]]:
    """Return the missing light and the dark pixels, and give those their set ratio."""
    missing, unlit, opaque = probe - atoms, probe <= 0, atoms <= 0
    atoms[opaque], probe[opaque] = 1, _OPAQUE_RATIO
    atoms[unlit], probe[unlit], missing[unlit] = 1, 1, 0
    return missing, unlit | opaque


def _pixel_terms(
    light: Light, scale: float, rows: slice, columns: slice
) -> tuple[Floats, Floats, Any]:
    """Return each pixel's ln(probe/atoms) and missing light, and the dark pixels."""
    atoms, probe, lit = light.less_dark(rows, columns)
    scaled = np.multiply(probe, scale, dtype=np.float64)
    if lit and atoms.dtype.itemsize <= 2:
        logs = _logarithms().take(probe, mode="clip")
        logs -= _logarithms().take(atoms, mode="clip")
        logs += np.log(scale)
        return logs, np.subtract(scaled, atoms, out=scaled), False
    missing, dark = (scaled - atoms, False) if lit else _absorb(atoms, scaled)
    return np.log(np.divide(scaled, atoms, out=scaled), out=scaled), missing, dark


def write_density(light: Light, scale: float, gain: Floats, out: Floats) -> int:
    """Write the optical density, and return the number of pixels without light.

    ``gain`` is 1/I_sat: a number, a column ``(height, 1)`` or a row ``(1, width)``.
    """
    kernels, frames = light.compiled()
    if kernels:
        down, across = np.ones(out.shape[0]), np.ones(out.shape[1])
        (down if np.shape(gain)[1:] == (1,) else across)[:] = np.ravel(gain)
        factors = scale, _OPAQUE_RATIO
        return int(kernels.write_density(*frames, *factors, down, across, out))
    n_dark, gain = 0, np.broadcast_to(gain, out.shape)
    for rows in _strips(0, len(out), out.size):
        logs, missing, dark = _pixel_terms(light, scale, rows, slice(None))
        missing *= gain[rows]
        np.add(logs, missing, out=out[rows])
        n_dark += int(np.count_nonzero(dark))
    return n_dark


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


def sum_cells(
    light: Light, scale: float, grids: Sequence[Grid], ramps: tuple[Floats, Floats]
) -> Cells:
    """Go over the pixels once, for all these grids.

    The ``ramps`` hold a value for each row and for each column of the frame.
    """
    edges = zip(*(grid.edges for grid in grids), strict=True)
    down, across = (np.unique(np.concatenate(axis)) for axis in edges)
    strips = [
        (band, rows.start, rows.stop)
        for band, ends in enumerate(pairwise(down.tolist()))
        for rows in _strips(*ends, light.atoms.size)
    ]
    kernels, frames = light.compiled()
    if kernels:
        sums = np.zeros((6, len(down) - 1, len(across) - 1))
        factors = scale, _OPAQUE_RATIO
        kernels.sum_cells(*frames, *factors, np.array(strips), across, ramps, sums)
        if not np.isnan(sums[0].sum()):
            return Cells(sums, (down, across))

    columns = slice(across[0], across[-1])
    if light.atoms.size <= _SMALL_FRAME:
        rows, tops = slice(down[0], down[-1]), down[:-1] - down[0]
        logs, missing, dark = _pixel_terms(light, scale, rows, columns)
        probe = scale * light.less_dark(rows, columns)[1]
        ramped, dark = missing * ramps[0][rows, None], np.broadcast_to(dark, logs.shape)
        wide = np.add.reduceat([logs, missing, ramped, probe, dark], tops, axis=1)
    else:
        wide = np.zeros((5, len(down) - 1, across[-1] - across[0]))
        for band, top, bottom in strips:
            rows = slice(top, bottom)
            _add_strip(light, scale, rows, columns, ramps[0][rows], wide[:, band])
    terms = [*wide, wide[1] * ramps[1][columns]]
    sums = np.array([np.add.reduceat(t, across[:-1] - across[0], 1) for t in terms])
    return Cells(sums, (down, across))


def _add_strip(
    light: Light, scale: float, rows: slice, columns: slice, ramp: Floats, out: Floats
) -> None:
    """Add the first five sums of `Cells`, down each column of a few rows."""
    *parts, lit = light.less_dark(rows, columns)
    atoms, probe = (part.astype(np.float64, copy=False) for part in parts)
    weights = np.array([np.ones(len(ramp)), ramp])
    incident = scale * (weights @ probe)
    out[3] += incident[0]
    if lit:  # The scale can then wait until the rows are summed.
        out[0] += len(ramp) * np.log(scale)
        out[1:3] += incident - weights @ atoms
    else:
        probe *= scale
        missing, dark = _absorb(atoms, probe)
        out[1:3] += weights @ missing
        out[4] += dark.sum(axis=0)
    out[0] += _column_logs(probe, atoms)
