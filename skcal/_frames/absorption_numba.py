"""The compiled twins of the loops in absorption.py.

Logarithms are the slow part. A sum of them is the logarithm of a product, so the ratios
are multiplied down a strip of rows, which leaves one logarithm for each column. Should
a product overflow, the result is NaN, and the plain twin takes over.
"""

from typing import Any

import numpy as np

from skcal._frames.absorption import (
    FAINT_PROBE,
    OPAQUE_TRANSMISSION,
    EmptyRegion,
    Light,
    Ramps,
)
from skcal._frames.blocks import Frame
from skcal._frames.compiled import jit
from skcal._statistics import Floats

# A product of so many ratios fits a double unless they average 1e12.
_STRIP_ROWS = 24


@jit(fastmath={"contract"})
def probe_scale(atoms: Frame, light: Light, empty: EmptyRegion) -> float:
    (probe, dark, share, _), spans = light, empty.spans
    faintest = max(FAINT_PROBE * _mean_probe(light, spans), 0.0)
    products, logs, count = np.ones(atoms.shape[1]), np.zeros(atoms.shape[1]), 0
    for index, (row, start, stop) in enumerate(spans):
        after, before = atoms[row, start:stop], probe[row, start:stop]
        unlit, product = dark[row % len(dark), start:stop], products[start:stop]
        for x in range(len(after)):
            a, p = np.float64(after[x]) - unlit[x], before[x] - share * unlit[x]
            usable = (a > 0) & (p > faintest)
            product[x] *= p / a if usable else 1.0
            count += usable
        if (
            index + 1 == len(spans)
            or spans[index + 1, 0] // _STRIP_ROWS > row // _STRIP_ROWS
        ):
            for x in range(len(products)):
                logs[x] += _log_in_range(products[x])
                products[x] = 1
    return float(np.exp(-logs.sum() / max(count, 1)))


@jit(fastmath={"reassoc"})
def _mean_probe(light: Light, spans: Frame) -> float:
    (probe, dark, share, _), total = light, 0.0
    for row, start, stop in spans:
        lit, unlit = probe[row, start:stop], dark[row % len(dark), start:stop]
        for x in range(len(lit)):
            total += lit[x] - share * unlit[x]
    return float(total / (spans[:, 2] - spans[:, 1]).sum())


@jit(inline="always")
def _absorb(
    atoms: Any, probe: Any, dark: Any, share: float, scale: float
) -> tuple[float, float, float, bool]:
    """Return a pixel's probe/atoms, missing light and probe, and whether it is dark."""
    a, p = np.float64(atoms) - dark, (probe - share * dark) * scale
    ratio = p / a if a > 0 else 1 / OPAQUE_TRANSMISSION
    return ratio if p > 0 else 1.0, p - a if p > 0 else 0.0, p, (a <= 0) | (p <= 0)


@jit(fastmath={"contract"})
def write_density(atoms: Frame, light: Light, gains: Ramps, out: Floats) -> int:
    (probe, dark, share, scale), (down, across) = light, gains
    n_dark, ratios = 0, np.empty(len(across))
    for row in range(len(out)):
        after, before, unlit = atoms[row], probe[row], dark[row % len(dark)]
        line, gain = out[row], down[row]
        for x in range(len(line)):
            ratio, lost, p, is_dark = _absorb(
                after[x], before[x], unlit[x], share, scale
            )
            ratios[x], line[x] = ratio if p > 0 else 0.0, lost * gain * across[x]
            n_dark += is_dark
        for x in range(len(line)):  # Two short loops overlap better than one long one.
            density = line[x] + _log(ratios[x])
            line[x] = density if ratios[x] else -0.0
    return n_dark


@jit(fastmath={"contract"})
def cell_sums(
    atoms: Frame, light: Light, edges: tuple[Frame, Frame], ramps: Ramps
) -> Floats:
    (probe, dark, share, scale), (down, across) = light, edges
    left, width = across[0], across[-1] - across[0]
    out = np.zeros((6, len(down) - 1, len(across) - 1))
    # Rows a power of two apart would evict one another from the processor's cache.
    sums = np.empty((5, width + 40))
    product, missing, ramped, lit, n_dark = sums[0], sums[1], sums[2], sums[3], sums[4]
    for band in range(len(down) - 1):
        for top in range(down[band], down[band + 1], _STRIP_ROWS):
            for x in range(width):
                product[x], missing[x], ramped[x], lit[x], n_dark[x] = 1, 0, 0, 0, 0
            for row in range(top, min(top + _STRIP_ROWS, down[band + 1])):
                after, before = atoms[row, left:], probe[row, left:]
                unlit, y = dark[row % len(dark), left:], ramps[0][row]
                for x in range(width):
                    ratio, lost, p, is_dark = _absorb(
                        after[x], before[x], unlit[x], share, scale
                    )
                    product[x] *= ratio
                    missing[x] += lost
                    ramped[x] += lost * y
                    lit[x] += p
                    n_dark[x] += 1.0 if is_dark else 0.0
            for x in range(width):
                product[x] = _log_in_range(product[x])
            _add_to_cells(sums, ramps[1], across, out[:, band])
    return out


@jit(fastmath={"reassoc"})
def _add_to_cells(sums: Frame, ramp: Frame, edges: Frame, out: Frame) -> None:
    """Add the columns between ``edges``, and the second term times ``ramp``."""
    for cell in range(len(edges) - 1):
        start, stop = edges[cell] - edges[0], edges[cell + 1] - edges[0]
        for term in range(5):
            total, part = 0.0, sums[term, start:stop]
            for x in range(len(part)):
                total += part[x]
            out[term, cell] += total
        total, part, xs = 0.0, sums[1, start:stop], ramp[edges[cell] :]
        for x in range(len(part)):
            total += part[x] * xs[x]
        out[5, cell] += total


@jit(inline="always")
def _log(value: float) -> float:
    """Return ln(value) to 1e-13, in steps that vectorise, as the library's do not."""
    bits = np.float64(value).view(np.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52  # Leaves a factor of √½ to √2.
    factor = np.int64(bits - (exponent << 52)).view(np.float64)
    s = (factor - 1) / (factor + 1)
    z = s * s
    zz = z * z  # Pairs of terms do not wait for one another.
    tail = (1 / 9 + z * (1 / 11)) + zz * (1 / 13 + z * (1 / 15))
    atanh = s * ((1 + z * (1 / 3)) + zz * (1 / 5 + z * (1 / 7)) + zz * zz * tail)
    return float(2 * atanh + np.int32(exponent) * 0.6931471805599453)


@jit(inline="always")
def _log_in_range(product: float) -> float:
    """Return NaN for a product that has overflowed."""
    return _log(product) if (product > 1e-300) & (product < 1e300) else np.nan
