"""The compiled loops over pixels. Importing this module imports numba.

Each has a NumPy twin, in the module that calls it.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def _compiled(**options: Any) -> Callable[[Any], Any]:
    def compile_lazily(function: Any) -> Any:
        jit = {"nogil": True, "error_model": "numpy", **options}
        try:
            return numba.njit(cache=True, **jit)(function)
        except RuntimeError:  # No folder is writable, so the code cannot be kept.
            return numba.njit(**jit)(function)

    return compile_lazily


@_compiled()
def add_rows(
    frame: Array,
    top: int,
    bottom: int,
    left: int,
    step: int,
    any_order: bool,
    out: Array,
) -> None:
    """Add each band of ``step`` rows, from ``top`` and ``left``, to a row of out.

    Four distant rows at a time keep the memory busier. Floats go row by row instead,
    so that they round exactly as in NumPy.
    """
    for index in range(out.shape[0]):
        band, start = out[index], top + index * step
        stop = min(start + step, bottom)
        gap = (stop - start) // 4 if any_order else 0
        for row in range(start, start + gap):
            a, b = frame[row, left:], frame[row + gap, left:]
            c, d = frame[row + 2 * gap, left:], frame[row + 3 * gap, left:]
            for x in range(len(band)):
                band[x] = band[x] + a[x] + b[x] + c[x] + d[x]
        for row in range(start + 4 * gap, stop):
            line = frame[row, left:]
            for x in range(len(band)):
                band[x] += line[x]


@_compiled(inline="always")
def _may_hold_a_run(line: Array, stride: int) -> bool:
    # Unsigned indices spare a test of the sign at each step.
    step, one, x = np.uint64(stride), np.uint64(1), np.uint64(0)
    while x + step < np.uint64(len(line)):
        value = line[x]
        if value == line[x + step]:
            same = x + one
            while same < x + step and line[same] == value:
                same += one
            if same == x + step:
                return True
        x += step
    return False


@_compiled()
def add_and_scan_rows(
    frame: Array,
    top: int,
    left: int,
    step: int,
    stride: int,
    out: Array,
    peaks: Array,
    flat: Array,
) -> None:
    """Do `add_rows` for integers. Give each row its peak, and mark possible runs."""
    right = left + out.shape[1]
    for index in range(out.shape[0]):
        band, start = out[index], index * step
        stop = min(start + step, len(peaks))
        gap = (stop - start) // 4
        for row in range(start, start + gap):
            a, b = frame[top + row, left:], frame[top + row + gap, left:]
            c, d = frame[top + row + 2 * gap, left:], frame[top + row + 3 * gap, left:]
            p, q, r, s = a[0], b[0], c[0], d[0]
            for x in range(len(band)):
                band[x] = band[x] + a[x] + b[x] + c[x] + d[x]
                p, q, r, s = max(p, a[x]), max(q, b[x]), max(r, c[x]), max(s, d[x])
            peaks[row], peaks[row + gap] = p, q
            peaks[row + 2 * gap], peaks[row + 3 * gap] = r, s
            for done in range(row, row + 4 * gap, gap):
                flat[done] = _may_hold_a_run(frame[top + done, left:right], stride)
        for row in range(start + 4 * gap, stop):
            line = frame[top + row, left:right]
            p = line[0]
            for x in range(len(band)):
                band[x] += line[x]
                p = max(p, line[x])
            peaks[row], flat[row] = p, _may_hold_a_run(line, stride)


@_compiled()
def scan_columns(
    frame: Array, top: int, bottom: int, left: int, stride: int, flat: Array
) -> None:
    """Mark the columns of integers that may hold a constant run."""
    for row in range(top, bottom - 2 * stride, stride):
        a, b = frame[row, left:], frame[row + stride, left:]
        c, d = frame[row + 2 * stride, left:], frame[row + 1, left:]
        hits = 0
        for x in range(len(flat)):
            hits += (a[x] ^ b[x]) | (a[x] ^ c[x]) | (a[x] ^ d[x]) == 0
        for x in range(len(flat) if hits else 0):
            if (a[x] ^ b[x]) | (a[x] ^ c[x]) | (a[x] ^ d[x]) == 0 and not flat[x]:
                same = row + 2
                while same < row + 2 * stride and frame[same, left + x] == a[x]:
                    same += 1
                flat[x] = same == row + 2 * stride


@_compiled(fastmath={"contract"})
def compose(
    coarse: Array, binning: int, weights: Array, means: Array, out: Array
) -> None:
    """Write the enlarged ``coarse`` frame, plus the two weighted ``means``."""
    wide, first, second = np.empty(coarse.shape[1] * binning), weights[0], weights[1]
    for row in range(out.shape[0]):
        if row % binning == 0:
            for block in range(coarse.shape[1]):
                for x in range(block * binning, (block + 1) * binning):
                    wide[x] = coarse[row // binning, block]
        line, a, b = out[row], means[0, row], means[1, row]
        for x in range(len(line)):
            line[x] = wide[x] + first * a[x] + second * b[x]


# In the loops of absorption imaging, ``dark`` may be one row that serves all. It is
# taken from the atoms frame, and ``share`` times it from the probe frame.


@_compiled(inline="always")
def _less_dark(atoms: Any, probe: Any, dark: Any, share: float) -> tuple[float, float]:
    return np.float64(atoms) - dark, probe - share * dark


@_compiled(fastmath={"reassoc"})
def sum_probe(probe: Array, dark: Array, share: float, spans: Array) -> float:
    """Return the probe's light in the ``spans``, which are (row, start, stop)."""
    total = 0.0
    for row, start, stop in spans:
        lit, unlit = probe[row, start:stop], dark[row % len(dark), start:stop]
        for x in range(len(lit)):
            total += lit[x] - share * unlit[x]
    return total


@_compiled(fastmath={"contract"})
def sum_usable_logs(
    atoms: Array,
    probe: Array,
    dark: Array,
    share: float,
    spans: Array,
    faintest: float,
    step: int,
) -> tuple[float, int]:
    """Return the sum of ln(probe/atoms) over the spans' bright pixels, and how many."""
    products, logs = np.ones(atoms.shape[1]), np.zeros(atoms.shape[1])
    count = 0
    for index, (row, start, stop) in enumerate(spans):
        after, before = atoms[row, start:stop], probe[row, start:stop]
        unlit, product = dark[row % len(dark), start:stop], products[start:stop]
        for x in range(len(after)):
            a, p = _less_dark(after[x], before[x], unlit[x], share)
            usable = (a > 0) & (p > faintest)
            product[x] *= p / a if usable else 1.0
            count += usable
        if index == len(spans) - 1 or spans[index + 1, 0] // step > row // step:
            for x in range(len(products)):
                logs[x] += _log_in_range(products[x])
                products[x] = 1
    total = 0.0
    for log in logs:
        total += log
    return total, count


@_compiled(inline="always")
def _absorb(a: float, p: float, opaque: float) -> tuple[float, float, bool]:
    """Return a pixel's probe/atoms, its missing light, and whether it is dark."""
    ratio = p / a if a > 0 else opaque
    return ratio if p > 0 else 1.0, p - a if p > 0 else 0.0, (a <= 0) | (p <= 0)


@_compiled(fastmath={"reassoc"})
def _add_to_cells(sums: Array, ramp: Array, edges: Array, out: Array) -> None:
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


@_compiled(fastmath={"contract"})
def sum_cells(
    atoms: Array,
    probe: Array,
    dark: Array,
    share: float,
    scale: float,
    opaque: float,
    strips: Array,
    edges: Array,
    ramps: tuple[Array, Array],
    out: Array,
) -> None:
    """Add each strip, (band, top, bottom), to its band of `absorption.Cells` sums."""
    left, width = edges[0], edges[-1] - edges[0]
    # Rows a power of two apart would evict one another from the processor's cache.
    sums = np.empty((5, width + 40))
    product, missing, ramped = sums[0], sums[1], sums[2]
    light, n_dark = sums[3], sums[4]
    for band, top, bottom in strips:
        for x in range(width):
            product[x], missing[x], ramped[x], light[x], n_dark[x] = 1, 0, 0, 0, 0
        for row in range(top, bottom):
            after, before = atoms[row, left:], probe[row, left:]
            unlit, y = dark[row % len(dark), left:], ramps[0][row]
            for x in range(width):
                a, p = _less_dark(after[x], before[x], unlit[x], share)
                ratio, lost, is_dark = _absorb(a, p * scale, opaque)
                product[x] *= ratio
                missing[x] += lost
                ramped[x] += lost * y
                light[x] += p * scale
                n_dark[x] += 1.0 if is_dark else 0.0
        for x in range(width):
            product[x] = _log_in_range(product[x])
        _add_to_cells(sums, ramps[1], edges, out[:, band])


@_compiled(inline="always")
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


@_compiled(inline="always")
def _log_in_range(product: float) -> float:
    """Return NaN for a product that has overflowed, which NumPy must then redo."""
    return _log(product) if (product > 1e-300) & (product < 1e300) else np.nan


@_compiled(fastmath={"contract"})
def write_density(
    atoms: Array,
    probe: Array,
    dark: Array,
    share: float,
    scale: float,
    opaque: float,
    down: Array,
    across: Array,
    out: Array,
) -> int:
    """Write ln(probe/atoms) + missing · down · across, and count the dark pixels."""
    n_dark, ratios = 0, np.empty(len(across))
    for row in range(len(out)):
        after, before, unlit = atoms[row], probe[row], dark[row % len(dark)]
        line, gain = out[row], down[row]
        for x in range(len(line)):
            a, p = _less_dark(after[x], before[x], unlit[x], share)
            ratio, lost, is_dark = _absorb(a, p * scale, opaque)
            ratios[x], line[x] = ratio, lost * gain * across[x]
            n_dark += is_dark
        for x in range(len(line)):  # Two short loops overlap better than one long one.
            line[x] += _log(ratios[x])
    return n_dark
