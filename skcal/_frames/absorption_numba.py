"""The compiled twins of the loops in absorption.py.

Logarithms are the slow part. A sum of them is the logarithm of a product, so the ratios
are multiplied down a strip of rows, which leaves one logarithm for each column.
"""

import numpy as np

from skcal._frames.absorption import FAINT_PROBE, OPAQUE_TRANSMISSION, Light, Ramps
from skcal._frames.blocks import Frame
from skcal._frames.compiled import jit
from skcal._statistics import Floats, Mask

_MANTISSA = np.finfo(np.float64).nmant  # The bits of a double below its exponent.
_TERMS = 7  # Of the series for the logarithm. They leave an error of 5e-12 at most.
_STRIP_ROWS = 16  # A product of so many ratios fits a double unless they average 1e19.


@jit(fastmath={"contract", "reassoc"})
def probe_scale(atoms: Frame, light: Light, empty: Mask) -> float:
    (probe, dark, share, _), total, n_empty, logs, count = light, 0.0, 0, 0.0, 0
    for row in range(len(atoms)):
        before, unlit, inside = probe[row], dark[row % len(dark)], empty[row]
        for x in range(len(before)):
            total += (before[x] - share * unlit[x]) * inside[x]
            n_empty += inside[x]
    faintest = max(FAINT_PROBE * total / n_empty, 0.0)
    for top in range(0, len(atoms), _STRIP_ROWS):
        product = np.ones(atoms.shape[1])
        for row in range(top, min(top + _STRIP_ROWS, len(atoms))):
            after = atoms[row]
            before = probe[row]
            unlit = dark[row % len(dark)]
            inside = empty[row]
            for x in range(len(before)):
                a, p = np.float64(after[x]) - unlit[x], before[x] - share * unlit[x]
                usable = inside[x] & (a > 0) & (p > faintest)
                product[x] *= p / a if usable else 1.0
                count += usable
        for x in range(len(product)):
            logs += _log_ratio(product[x], 1.0)
    return float(np.exp(-logs / max(count, 1)))


@jit(fastmath={"contract"})
def write_density(atoms: Frame, light: Light, gains: Ramps, out: Floats) -> int:
    (probe, dark, share, scale), (down, across), n_dark = light, gains, 0
    for row in range(len(out)):
        after, before, unlit = atoms[row], probe[row], dark[row % len(dark)]
        line, gain = out[row], down[row]
        for x in range(len(line)):
            a = np.float64(after[x]) - unlit[x]
            p = (before[x] - share * unlit[x]) * scale
            log = _log_ratio(p, a) if a > 0 else -np.log(OPAQUE_TRANSMISSION)
            line[x] = log + (p - a) * (gain * across[x]) if p > 0 else -0.0
            n_dark += (a <= 0) | (p <= 0)
    return n_dark


@jit(fastmath={"contract"})
def add_terms(
    atoms: Frame, light: Light, edges: Frame, ramp: Floats, out: Floats
) -> None:
    probe, dark, share, scale = light
    # Rows a power of two apart would evict one another from the processor's cache.
    sums = np.empty((out.shape[1], out.shape[2] + 40))
    product, missing, lit, n_dark, ramped = sums[0], sums[1], sums[2], sums[3], sums[4]
    for band in range(len(out)):
        sums[:], logs = 0, out[band, 0]
        for top in range(edges[band], edges[band + 1], _STRIP_ROWS):
            product[:] = 1
            for row in range(top, min(top + _STRIP_ROWS, edges[band + 1])):
                after = atoms[row]
                before = probe[row]
                unlit = dark[row % len(dark)]
                y = ramp[row]
                for x in range(len(after)):
                    a = np.float64(after[x]) - unlit[x]
                    p = (before[x] - share * unlit[x]) * scale
                    ratio = p / a if a > 0 else 1 / OPAQUE_TRANSMISSION
                    lost = p - a if p > 0 else 0.0
                    product[x] *= ratio if p > 0 else 1.0
                    missing[x] += lost
                    lit[x] += p
                    n_dark[x] += 1.0 if (a <= 0) | (p <= 0) else 0.0
                    ramped[x] += lost * y
            for x in range(len(logs)):
                logs[x] += _log_ratio(product[x], 1.0)
        for term in range(1, len(sums)):
            for x in range(len(logs)):
                out[band, term, x] = sums[term, x]


@jit(inline="always")
def _log_ratio(above: float, below: float) -> float:
    """Return ln(above/below) in steps that vectorise, as the library's do not.

    A power of two brings ``below`` near ``above``. What is left is 2 artanh(s), with s
    their difference over their sum.
    """
    top, bottom = np.float64(above).view(np.int64), np.float64(below).view(np.int64)
    twos = (top - bottom + (1 << (_MANTISSA - 1))) >> _MANTISSA
    near = np.int64(bottom + (twos << _MANTISSA)).view(np.float64)
    s, series = (above - near) / (above + near), 2 / (2 * _TERMS - 1)
    for k in range(1, _TERMS):
        series = series * (s * s) + 2 / (2 * (_TERMS - k) - 1)
    return float(s * series + np.int32(twos) * np.log(2.0))
