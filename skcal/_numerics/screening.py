"""A first look at the shots that needs no learned map.

A map with hundreds of weights can fit any reference. The plain imbalance, freed of
what the clouds' positions and widths explain, has about ten parameters, so its
correlation with the reference can be tested like that of any small regression.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skcal._numerics.grid import Floats
from skcal._numerics.robust import MAD_TO_SIGMA, deviations, median

LAGS = (0, 1, -1, 2, -2, 3, -3)
LEAST_SHOTS = 20

# A shot whose frames follow this share of a large reading is not a failure.
AGREEMENT = 0.7


class Screening(NamedTuple):
    empty: NDArray[np.bool_]  # No atoms.
    extreme: NDArray[np.bool_]  # The imbalance or the reference is far out.
    suspect: NDArray[np.bool_]  # Empty, or the two disagree by far.
    t_values: dict[int, float]  # Of frame i against reading i + lag; may be empty.


def cloud_moments(counts: Floats, signs: Floats) -> Floats:
    """Return Σ c·(1, row, column, row², column²) as ``(shots, ↑ and ↓, 5)``."""
    row, column = np.indices(signs.shape).reshape(2, -1)
    powers = np.array([np.ones(signs.size), row, column, row**2, column**2])
    sides = np.concatenate([powers * (signs.ravel() == side) for side in (1, -1)])
    return (counts @ sides.T).reshape(len(counts), 2, 5)


def find_empty(totals: Floats) -> NDArray[np.bool_]:
    """Mark the shots with almost no counts, if the usual shot has plenty."""
    usual = median(totals)
    if usual <= 0 or (totals < 0.05 * usual).mean() > 0.3:
        return np.zeros(len(totals), dtype=bool)
    # With background left in, or a steady atom number, "almost none" is larger.
    return (totals < 0.05 * usual) | (
        (totals < 0.25 * usual) & (deviations(totals) > 6)
    )


def screen(counts: Floats, signs: Floats, jz: Floats, shift: Floats) -> Screening:
    """Compare the frames with the reference, shot by shot and as a whole."""
    moments = cloud_moments(counts, signs)
    up, down = moments[:, 0, 0], moments[:, 1, 0]
    totals = up + down
    empty = find_empty(totals)
    lit = ~empty & (totals > 0)
    if lit.sum() < LEAST_SHOTS:
        return Screening(empty, empty, empty, {})

    totals = np.where(lit, totals, totals[lit].mean())
    imbalance = (up - down) / totals - shift
    far_reading = deviations(jz) > 5
    extreme = ~lit | far_reading | (deviations(imbalance) > 5)
    usual = ~extreme
    n_usual = np.count_nonzero(usual)
    n_powers = 4 if n_usual >= 40 else 2
    freedom = n_usual - 2 * n_powers - 3
    if freedom < 8:
        return Screening(empty, empty, empty, {})

    # A nearly empty cloud has no position, and its moments count for nothing.
    moments = moments.transpose(1, 2, 0).copy()  # NumPy is quick along a last axis.
    typical = (moments @ usual)[..., None]
    typical = typical[:, 1:] / np.where(typical[:, :1] == 0, 1, typical[:, :1])
    shape = (moments[:, 1:] - typical * moments[:, :1])[:, :n_powers]
    shifted = np.add.outer(LAGS, np.arange(len(jz)))
    readings = np.where(far_reading, median(jz), jz).take(shifted, mode="wrap")
    readings[0] = jz
    rows = np.vstack(
        [
            imbalance,
            readings / totals,
            shape.reshape(-1, len(jz)) / totals,
            # The shift is in both imbalance and reading, even of an unrelated run.
            shift / (shift[usual].std() or np.inf),
        ]
    )
    rows -= (rows @ usual / n_usual)[:, None]
    series, nuisance = rows[: 1 + len(LAGS)], rows[1 + len(LAGS) :]
    fitted = nuisance * usual
    slopes = np.linalg.lstsq(fitted @ nuisance.T, fitted @ series.T, rcond=1e-12)[0]
    series -= slopes.T @ nuisance
    products = (series * usual) @ series.T

    t_values, expected = {}, np.zeros(len(jz))
    if np.ptp(jz[usual]) > 0 and products.diagonal().min() > 0:
        r = products[0, 1:] / np.sqrt(products[0, 0] * products.diagonal()[1:])
        t = r * np.sqrt(freedom / np.maximum(1 - r**2, 1e-12))
        t_values = dict(zip(LAGS, t.tolist(), strict=True))
        expected = series[1] * products[0, 1] / products[1, 1]
    miss = np.abs(series[0] - expected)
    sigma = MAD_TO_SIGMA * median(miss[usual]) * n_usual / freedom
    disagree = miss > np.maximum(7 * sigma, (1 - AGREEMENT) * np.abs(expected))
    return Screening(empty, extreme, empty | (lit & disagree & (miss > 1e-9)), t_values)
