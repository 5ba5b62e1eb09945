"""The two terms of the optical density of one shot, pixel by pixel or in blocks.

    OD = ln(scale · probe / atoms) + (scale · probe − atoms) / I_sat

`absorption_numba` holds the compiled twins of the three loops.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from skcal._frames.blocks import Frame, has_compiled_twin
from skcal._statistics import Floats, Mask

OPAQUE_TRANSMISSION = 1e-3
# Where the probe has less than this share of its mean, its ratio is mostly noise.
FAINT_PROBE = 0.1
_STRIP_PIXELS = 32_000  # So many stay in the processor's cache.

Ramps = tuple[Floats, Floats]
"""A value for each row of the frame, and one for each column."""


class Light(NamedTuple):
    """What a shot's atoms frame is compared with. All pixels are finite."""

    probe: Frame
    dark: Frame  # May be a single row.
    probe_share: float = 1.0  # 0 if the probe is already free of the dark counts.
    scale: float = 1.0  # The factor on the probe.


def _less_dark(frame: Frame, light: Light, part: Any) -> tuple[Floats, Floats]:
    dark = np.broadcast_to(light.dark, frame.shape)[part].astype(np.float64)
    probe = light.probe[part] - (dark if light.probe_share else np.float64(0))
    return frame[part] - dark, probe.astype(np.float64, copy=False) * light.scale


@has_compiled_twin
def probe_scale(atoms: Frame, light: Light, empty: Mask) -> float:
    """Return the factor on the probe that makes ln(probe/atoms) average 0 where empty.

    It is the mean of the logarithm, not of the light: a noiseless probe over a noisy
    frame would otherwise leave an offset in every pixel.
    """
    atoms, probe = _less_dark(atoms, light, empty)
    usable = (atoms > 0) & (probe > max(FAINT_PROBE * probe.mean(), 0))
    logs = np.log(atoms[usable] / probe[usable])
    return float(np.exp(logs.sum() / max(len(logs), 1)))


def _strips(frame: Frame, top: int, bottom: int) -> list[slice]:
    starts = range(top, bottom, 1 + _STRIP_PIXELS // frame.shape[1])
    return [slice(*rows) for rows in pairwise([*starts, bottom])]


def _absorb(frame: Frame, light: Light, rows: slice) -> tuple[Frame, ...]:
    """Return ln(probe/atoms), the missing light, the probe, and the dark pixels."""
    atoms, probe = _less_dark(frame, light, rows)
    with np.errstate(divide="ignore", invalid="ignore"):
        logs, missing = np.log(probe / atoms), probe - atoms
    opaque, unlit = atoms <= 0, probe <= 0
    logs[opaque] = -np.log(OPAQUE_TRANSMISSION)
    # −0.0 equals 0, but tells an unlit pixel from a lost one in any copy of the map.
    logs[unlit] = missing[unlit] = -0.0
    return logs, missing, probe, opaque | unlit


@has_compiled_twin
def write_density(atoms: Frame, light: Light, gains: Ramps, out: Floats) -> int:
    """Write the optical density, and return the number of pixels without light.

    1/I_sat is the product of the ``gains`` of a pixel's row and of its column.
    """
    n_dark = 0
    for rows in _strips(atoms, 0, len(out)):
        logs, missing, _, dark = _absorb(atoms, light, rows)
        missing *= gains[0][rows, None] * gains[1]
        np.add(logs, missing, out=out[rows])
        n_dark += int(np.count_nonzero(dark))
    return n_dark


@has_compiled_twin
def add_terms(
    atoms: Frame, light: Light, edges: Frame, ramp: Floats, out: Floats
) -> None:
    """Add up each column between these edges of the rows, into ``(bands, 5, width)``.

    The five sums are those of `_absorb`, and the missing light times each row's ramp.
    """
    for band, (top, bottom) in zip(out, pairwise(edges), strict=True):
        for rows in _strips(atoms, top, bottom):
            terms = _absorb(atoms, light, rows)
            band += [*(term.sum(axis=0) for term in terms), ramp[rows] @ terms[1]]
