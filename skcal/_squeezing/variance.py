"""How the variance of n↑ − n↓ grows with the atom number N.

    n↑ − n↓ ~ Normal(m(N), v0 + v1 · b · N + v2 · N²)

m is any smooth mean, and b = 4p(1 − p) is 1 at balance. Arrays are ``(shots,)``.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from skcal._statistics import MAD_TO_SIGMA, Floats, median

_SHOTS_PER_PIECE, _MOST_PIECES = 40, 10  # Of the mean, and of the groups.
_MOST_STEPS, _SETTLED = 50, 1e-6
# N that jumps by this factor from one shot to the next larger has another setting.
_GAP = 1.15
_ROUNDING = 1e-10


class VarianceFit(NamedTuple):
    terms: Floats  # (3,): v0, v1, v2
    covariance: Floats  # (3, 3)
    residuals: Floats  # From the mean, enlarged for what fitting that has taken.
    variance: Floats  # The curve without its negative terms, which weighs the shots.
    balance: Floats  # b
    influence: Floats  # (shots, 3): on the terms, of one more variance in a square.


def powers(atom_number: Floats, balance: Floats | float = 1.0) -> Floats:
    """Return what v0, v1 and v2 multiply, as ``(shots, 3)``."""
    return np.column_stack([atom_number**0, balance * atom_number, atom_number**2])


def best_error(atom_number: Floats) -> float:
    """Return the relative error of v1 if there were nothing but projection noise."""
    sizes = atom_number / median(atom_number)
    design = powers(sizes) / sizes[:, None]
    others = design[:, [0, 2]]
    apart = design[:, 1] - others @ np.linalg.lstsq(others, design[:, 1], rcond=None)[0]
    return float(np.sqrt(2 / max(float(apart @ apart), 1e-300)))


def groups(atom_number: Floats) -> list[NDArray[np.intp]]:
    """Divide the shots into groups of like N, at the gaps between settings if any."""
    order = np.argsort(atom_number)
    size = max(_SHOTS_PER_PIECE, len(order) // _MOST_PIECES)
    cuts = [0]
    for gap in 1 + np.flatnonzero(np.diff(np.log(atom_number[order])) > np.log(_GAP)):
        if min(gap - cuts[-1], len(order) - gap) >= _SHOTS_PER_PIECE // 4:
            cuts.append(int(gap))
    found = []
    for part in np.split(order, cuts[1:]):
        span = np.ptp(np.log(np.quantile(atom_number[part], [0.05, 0.95])))
        count = min(len(part) // size, int(span / np.log(_GAP)))
        found += np.array_split(part, max(count, 1))
    return found


def rough_scores(difference: Floats, atom_number: Floats) -> Floats:
    """Return each shot's distance from those of like N, in their robust σ."""
    scores = np.zeros(len(difference))
    for group in groups(atom_number):
        imbalance = difference[group] / atom_number[group]
        sizes = np.abs(imbalance - median(imbalance)) * np.sqrt(atom_number[group])
        scores[group] = sizes / (MAD_TO_SIGMA * median(sizes) or np.inf)
    return scores


def fit_variance(
    difference: Floats, atom_number: Floats, used: NDArray[np.bool_]
) -> VarianceFit:
    """Maximise the likelihood of the used shots, by Fisher scoring.

    Holding v0 or v2 at 0 would bias v1, so a term may come out negative. It is left out
    of the shots' weights only, as the likelihood has no maximum where a variance is 0.
    """
    unit = median(atom_number[used])
    sizes, difference = atom_number / unit, difference / unit
    pieces, variance = _pieces(sizes, used), sizes
    for _ in range(_MOST_STEPS):
        mean, residuals = _remove_mean(difference, pieces, used, variance[used])
        balance = (1 - (mean / sizes) ** 2).clip(1e-3)
        design, squares = powers(sizes, balance), residuals**2
        weighted = design / variance[:, None]
        terms = np.linalg.lstsq(weighted[used], (squares / variance)[used], rcond=None)[
            0
        ]
        before, variance = variance, design @ terms.clip(0) + np.finfo(float).eps ** 2
        variance *= np.mean((squares / variance)[used]) or 1
        if np.abs(variance / before - 1).max() < _SETTLED:
            break

    weighted = design / variance[:, None]
    influence = weighted @ np.linalg.pinv(weighted[used].T @ weighted[used])
    misses = (squares - design @ terms) / variance
    gaussian, sandwich = (
        scores[used].T @ scores[used]
        for scores in (np.sqrt(2) * influence, misses[:, None] * influence)
    )
    # The sandwich follows heavy tails, but alone it is too small for few shots.
    covariance = sandwich if sandwich[1, 1] > gaussian[1, 1] else gaussian
    units = unit ** np.array([2, 1, 0])
    return VarianceFit(
        terms * units,
        covariance * np.outer(units, units),
        residuals * unit,
        variance * unit**2,
        balance,
        influence * units,
    )


def _pieces(sizes: Floats, used: NDArray[np.bool_]) -> Floats:
    """Return a basis in which each group has a straight line of its own."""
    parts = [sizes[used][group] for group in groups(sizes[used])]
    edges = [np.sqrt(low.max() * high.min()) for low, high in pairwise(parts)]
    members = np.searchsorted(edges, sizes)[:, None] == np.arange(len(parts))
    # A group of one N has no slope to tell, and takes that of a constant share.
    bends = sizes[:, None] - [part.mean() for part in parts]
    return np.hstack([members * sizes[:, None], members * bends])


def _remove_mean(
    difference: Floats, pieces: Floats, used: NDArray[np.bool_], variance: Floats
) -> tuple[Floats, Floats]:
    root = np.sqrt(variance)
    weighted = pieces[used] / root[:, None]
    inverse = np.linalg.pinv(weighted, _ROUNDING)
    mean = pieces @ (inverse @ (difference[used] / root))
    residuals = difference - mean
    leverage = np.einsum("ij,ji->i", weighted, inverse)
    residuals[used] /= np.sqrt((1 - leverage).clip(_ROUNDING))
    return mean, residuals


def misfit_chance(ratios: Floats, atom_number: Floats) -> float:
    """Return the chance that the groups stray so far from the curve.

    ``ratios`` are the squared residuals over the fitted variance.
    """
    parts = groups(atom_number)
    if len(parts) <= 3:
        return 1.0
    means = np.array([ratios[part].mean() for part in parts])
    deviance = np.array(list(map(len, parts))) @ (means - 1 - np.log(means))
    within = np.mean([ratios[part].var() for part in parts] / means**2)
    return float(stats.chi2.sf(deviance / max(within / 2, 1), len(parts) - 3))
