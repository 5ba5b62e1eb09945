"""The two terms of the optical density of one shot, pixel by pixel or in blocks.

    OD = ln(scale · probe / atoms) + (scale · probe − atoms) / I_sat

Logarithms are the slow part. A sum of them is the logarithm of a product, so large
frames multiply the ratios down a strip of rows, and take one logarithm for each column.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skcal._numerics.blocks import Block, Window, block_sums, kernels_for, read_only
from skcal._numerics.grid import Floats

OPAQUE_TRANSMISSION = 1e-3
_OPAQUE_RATIO = 1 / OPAQUE_TRANSMISSION
# Where the probe has less than this share of its mean, its ratio is mostly noise.
_FAINT_PROBE = 0.1
# A product of so many ratios fits a double unless they average 1e12.
_STRIP_ROWS = 24
_LARGEST_LOG = 700
_SMALL_FRAME = 100_000

Frame = NDArray[Any]


class Light(NamedTuple):
    """The finite frames of one shot, each ``(height, width)``."""

    atoms: Frame
    probe: Frame
    dark: Frame  # May be a single row.
    probe_share: float = 1.0  # 0 if the probe is already free of the dark counts.

    def less_dark(self, rows: slice, columns: slice = slice(None)) -> tuple[Any, Any]:
        """Return new arrays of the atoms and probe frames' light in this part."""
        dark = self.dark[rows if len(self.dark) > 1 else slice(None), columns]
        dark = dark.astype(np.float64, copy=False)
        atoms, probe = (frame[rows, columns].astype(np.float64) for frame in self[:2])
        atoms -= dark
        if self.probe_share:
            probe -= dark
        return atoms, probe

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
    def patches(self) -> list[tuple[slice, slice, Any]]:
        """Rows, columns and mask of the rectangles that cover it, strip by strip."""
        if self.mask.size <= _SMALL_FRAME:
            return [(slice(None), slice(None), self.mask)]
        patches = []
        for top in range(0, len(self.mask), _STRIP_ROWS):
            rows = slice(top, top + _STRIP_ROWS)
            some = np.diff(self.mask[rows].any(axis=0), prepend=False, append=False)
            edges = np.flatnonzero(some)
            if len(edges) > 8:  # Many narrow patches would cost more than they save.
                edges = edges[[0, -1]]
            for left, right in edges.reshape(-1, 2):
                part = self.mask[rows, left:right]
                patches.append((rows, slice(left, right), part.all() or part))
        return patches


def probe_scale(light: Light, empty: EmptyRegion | None) -> float:
    """Return the factor on the probe that makes ln(probe/atoms) average 0 where empty.

    It is the mean of the logarithm, not of the light: a noiseless probe over a noisy
    frame would otherwise leave an offset in every pixel.
    """
    if empty is None:
        return 1.0
    kernels, frames = light.compiled()
    if kernels:
        total = kernels.sum_probe(*frames[1:], empty.spans)
        faintest = max(_FAINT_PROBE * total / empty.size, 0.0)
        height, width = light.atoms.shape
        products = np.ones((height // _STRIP_ROWS + 1, width))
        count = kernels.multiply_usable(
            *frames, empty.spans, faintest, _STRIP_ROWS, products
        )
        if (logs := _logs_in_range(products)) is not None:
            return float(np.exp(-logs.sum() / max(count, 1)))

    total = 0.0
    for rows, columns, where in empty.patches:
        total += _total(light.probe[rows, columns], where)
        if light.probe_share:
            dark = np.broadcast_to(light.dark, light.atoms.shape)
            total -= _total(dark[rows, columns], where)
    faintest = max(_FAINT_PROBE * total / empty.size, 0.0)
    total, count = 0.0, 0
    for rows, columns, where in empty.patches:
        atoms, probe = light.less_dark(rows, columns)
        unusable = ~((atoms > 0) & (probe > faintest) & where)
        atoms[unusable] = probe[unusable] = 1
        total += _column_logs(np.divide(probe, atoms, out=probe)).sum()
        count += unusable.size - np.count_nonzero(unusable)
    return float(np.exp(-total / max(count, 1)))


def _total(part: Frame, where: Any) -> float:
    part = part if where is np.True_ else part * where
    narrow = part.dtype.kind in "iu" and part.dtype.itemsize <= 2 and len(part) < 2**15
    return float(part.sum(axis=0, dtype=np.int32 if narrow else float).sum(dtype=float))


def _logs_in_range(products: Floats) -> Floats | None:
    with np.errstate(divide="ignore"):
        logs = np.log(products, out=products)
    return logs if max(logs.max(), -logs.min()) < _LARGEST_LOG else None


def _column_logs(ratios: Floats) -> Floats:
    """Return the sum of the logarithms down each column."""
    if len(ratios) <= _STRIP_ROWS:
        with np.errstate(over="ignore", under="ignore"):
            if (logs := _logs_in_range(ratios.prod(axis=0))) is not None:
                return logs
    return np.log(ratios).sum(axis=0)  # type: ignore[no-any-return]


def _absorb(atoms: Floats, probe: Floats, scale: float) -> tuple[Floats, Floats, int]:
    """Return probe/atoms, the missing light and the number of dark pixels, in place."""
    if scale != 1:
        probe *= scale
    missing = probe - atoms
    if min(atoms.min(), probe.min()) > 0:
        return np.divide(probe, atoms, out=probe), missing, 0
    unlit, opaque = probe <= 0, atoms <= 0
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.divide(probe, atoms, out=probe)
    ratio[opaque] = _OPAQUE_RATIO
    ratio[unlit], missing[unlit] = 1, 0
    return ratio, missing, int(np.count_nonzero(unlit | opaque))


def write_density(light: Light, scale: float, gain: Floats, out: Floats) -> int:
    """Write the optical density, and return the number of pixels without light.

    ``gain`` is 1/I_sat: a number, a column ``(height, 1)`` or a row ``(1, width)``.
    """
    kernels, frames = light.compiled()
    if kernels:
        down, across = np.ones(out.shape[0]), np.ones(out.shape[1])
        (down if np.shape(gain)[1:] == (1,) else across)[:] = np.ravel(gain)
        return int(
            kernels.write_density(*frames, scale, _OPAQUE_RATIO, down, across, out)
        )
    n_dark, gain = 0, np.broadcast_to(gain, out.shape)
    step = len(out) if out.size <= _SMALL_FRAME else _STRIP_ROWS
    for top in range(0, len(out), step):
        rows = slice(top, top + step)
        ratio, missing, count = _absorb(*light.less_dark(rows), scale)
        missing *= gain[rows]
        np.add(np.log(ratio, out=ratio), missing, out=out[rows])
        n_dark += count
    return n_dark


def term_sums(
    light: Light,
    scale: float,
    window: Window,
    block: Block,
    ramps: tuple[Floats, Floats],
) -> tuple[Floats, int]:
    """Return the terms in blocks, ``(4, rows, cols)``, and the number of dark pixels.

    They are ln(probe/atoms), the missing light, and the missing light times each of
    the ``ramps``, which hold a value for each row and for each column of the frame.
    """
    top, bottom, left, right = window
    down, across = ramps[0], ramps[1][left:right]
    if light.atoms.size <= _SMALL_FRAME:
        part = light.less_dark(slice(top, bottom), slice(left, right))
        ratio, missing, n_dark = _absorb(*part, scale)
        strips = np.array([np.log(ratio), missing, missing * down[top:bottom, None]])
        firsts = np.arange(0, bottom - top, block[0])
    else:
        bands = np.arange(top, bottom, block[0])
        edges = np.union1d(bands, [*range(top, bottom, _STRIP_ROWS), bottom])
        strips, n_dark = _reduce_strips(light, scale, edges, slice(left, right), down)
        firsts = np.searchsorted(edges, bands)
    starts = np.arange(0, right - left, block[1])
    narrow = [
        np.add.reduceat(term, starts, 1) for term in (*strips, strips[1] * across)
    ]
    return np.add.reduceat(narrow, firsts, axis=1), n_dark


def _reduce_strips(
    light: Light, scale: float, edges: NDArray[np.intp], columns: slice, ramp: Floats
) -> tuple[Floats, int]:
    """Return the first three terms, summed down the rows between ``edges``."""
    out = np.zeros((3, len(edges) - 1, columns.stop - columns.start))
    kernels, frames = light.compiled()
    if kernels:
        out[0] = 1
        n_dark = kernels.reduce_strips(
            *frames, scale, _OPAQUE_RATIO, edges, columns.start, ramp, out
        )
        if _logs_in_range(out[0]) is not None:
            return out, int(n_dark)
    n_dark, weights = 0, np.array([np.ones_like(ramp), ramp])
    for strip, (top, bottom) in enumerate(pairwise(edges)):
        part = light.less_dark(slice(top, bottom), columns)
        ratio, missing, count = _absorb(*part, scale)
        out[0, strip] = _column_logs(ratio)
        out[1:, strip] = weights[:, top:bottom] @ missing
        n_dark += count
    return out, n_dark


def mean_probe(light: Light, window: Window) -> float:
    """Return the probe's mean light in the window."""
    top, bottom, left, right = window
    whole = bottom - top, right - left
    dark = light.dark[:, left:right].mean() if len(light.dark) == 1 else None
    if dark is None:
        dark = block_sums(light.dark, window, whole).item() / np.prod(whole)
    lit = block_sums(light.probe, window, whole).item() / np.prod(whole)
    return float(lit - light.probe_share * dark)
