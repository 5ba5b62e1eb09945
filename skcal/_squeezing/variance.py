"""How the variance of n↑ − n↓ grows with the atom number N.

    n↑ − n↓ ~ Normal(m(N), v0 + v1 · b · N + v2 · N²)

m is any smooth mean, and b = 4p(1 − p) is 1 at balance. Arrays are ``(shots,)``.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skcal._calibration.failed_shots import find_empty
from skcal._findings import Finding, FindingError
from skcal._statistics import MAD_TO_SIGMA, Floats, Mask, median, robust_std
from skcal.exceptions import ProjectionNoiseWarning

_SHOTS_PER_PIECE, _MOST_PIECES = 40, 10  # Of the mean, and of the groups.
_MOST_STEPS, _SETTLED = 50, 1e-6
# N that jumps by this factor from one shot to the next larger has another setting.
_GAP = 1.15
_ROUNDING = 1e-10
# Beyond a third, an error no longer describes 1/v1, and N is not worth having.
LARGEST_ERROR = 1 / 3
# A measured error may exceed that by chance, but not this: v1 is then 2σ from nothing.
_LARGEST_MEASURED_ERROR = 0.5
# The error times √shots. It is 5 for a range of 20, and this for a range of 6.
_NARROW = 12.0
_LEAST_SHOTS = 30
# Held to this, a first look leaves out few good shots, and the fit takes them back.
_FIRST_SIGMAS = 3.5
_FAILED_SIGMAS = 4.5  # Gaussian noise has 0.02% of its variance beyond.
_MOST_PASSES = 8
_FEW_ATOMS_SIGMAS = 6.0  # An N of so many times the least noise is few atoms, not none.

_RANGE = "Take 2000 shots at five or more atom numbers, over a range of 20 or more."
MORE_SIGNAL = (
    "Prepare all shots alike, with a steady pulse. Take more of them, over a wider "
    "range of N, and at lower N if technical noise is large."
)


class VarianceFit(NamedTuple):
    terms: Floats  # (3,): v0, v1, v2
    covariance: Floats  # (3, 3)
    residuals: Floats  # From the mean, enlarged for what fitting that has taken.
    variance: Floats  # The curve without its negative terms, which weighs the shots.
    balance: Floats  # b
    influence: Floats  # (shots, 3): on the terms, of one more variance in a square.


def fit_good_variance(
    difference: Floats, atom_number: Floats
) -> tuple[VarianceFit, Mask, Mask]:
    """Fit without the empty shots and those far off balance, or refuse.

    Returns the fit to the shots with atoms, which those are, and which were used.
    """
    lit = ~_empty(difference, atom_number)
    difference, atom_number = difference[lit], atom_number[lit]
    _require_range(atom_number)
    used = _rough_scores(difference, atom_number) < _FIRST_SIGMAS
    for passes_left in reversed(range(_MOST_PASSES)):
        _require_range(atom_number[used])
        fit = _fit_variance(difference, atom_number, used)
        good = fit.residuals**2 < _FAILED_SIGMAS**2 * fit.variance
        if (good == used).all() or not passes_left:
            break
        used = good

    # Failed shots that are too mild to see add to the error. About as many lie within
    # the limit, evenly spread, as between it and twice it.
    near = ~used & (fit.residuals**2 < (2 * _FAILED_SIGMAS) ** 2 * fit.variance)
    shift = (_FAILED_SIGMAS**2 / 3 - 1) * fit.influence[near].sum(axis=0)
    fit = fit._replace(covariance=fit.covariance + np.outer(shift, shift))
    linear, error = fit.terms[1], np.sqrt(fit.covariance[1, 1])
    if not error < _LARGEST_MEASURED_ERROR * linear:
        raise _refusal(
            "no_projection_noise",
            "No noise that grows as N stands out from the camera's and the technical "
            "noise: v1 = {linear:.2g} ± {error:.2g}.",
            MORE_SIGNAL,
            linear=float(linear),
            error=float(error),
        )
    return fit, lit, used


def _empty(difference: Floats, atom_number: Floats) -> Mask:
    """Mark the shots without atoms. Few atoms, on purpose, stand above the noise."""
    if (usual := median(atom_number) if len(atom_number) else 0) <= 0:
        return atom_number <= 0
    fewest = np.argsort(atom_number)[:_LEAST_SHOTS]
    full = atom_number >= usual
    imbalance = median(difference[full] / atom_number[full])
    left = (difference - imbalance * atom_number)[fewest]
    noise = robust_std(left)
    return find_empty(atom_number, usual) & (atom_number <= _FEW_ATOMS_SIGMAS * noise)


def _require_range(atom_number: Floats) -> None:
    """Refuse shots that could not fix v1 even if they had no other noise."""
    n_shots = len(atom_number)
    error = _best_error(atom_number) if n_shots >= _LEAST_SHOTS else np.nan
    if error > LARGEST_ERROR and error * np.sqrt(n_shots) > _NARROW:
        low, high = np.quantile(atom_number, [0.02, 0.98])
        raise _refusal(
            "narrow_atom_numbers",
            "The range of N, a factor of {factor:.3g}, is too narrow or has too few "
            "settings to separate projection noise from camera and technical noise.",
            _RANGE,
            factor=float(high / low),
        )
    if not error <= LARGEST_ERROR:
        evidence = (
            "{n_shots} shots with atoms are too few to measure N from their variance."
        )
        raise _refusal("too_few_shots", evidence, _RANGE, n_shots=n_shots, error=error)


def _refusal(kind: str, evidence: str, remedy: str, **numbers: float) -> FindingError:
    return FindingError(
        Finding(kind, ProjectionNoiseWarning, evidence, remedy, numbers=numbers)
    )


def powers(atom_number: Floats, balance: Floats | float = 1.0) -> Floats:
    """Return what v0, v1 and v2 multiply, as ``(shots, 3)``."""
    return np.column_stack([atom_number**0, balance * atom_number, atom_number**2])


def _best_error(atom_number: Floats) -> float:
    """Return the relative error of v1 if there were nothing but projection noise."""
    sizes = atom_number / median(atom_number)
    design = powers(sizes) / sizes[:, None]
    # The ridge makes the error huge, and not undefined, for fewer than three settings.
    return float(
        np.sqrt(
            2
            * np.linalg.inv(design.T @ design + _ROUNDING * len(sizes) * np.eye(3))[
                1, 1
            ]
        )
    )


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


def _rough_scores(difference: Floats, atom_number: Floats) -> Floats:
    """Return each shot's distance from those of like N, in their robust σ."""
    scores = np.zeros(len(difference))
    for group in groups(atom_number):
        imbalance = difference[group] / atom_number[group]
        sizes = np.abs(imbalance - median(imbalance)) * np.sqrt(atom_number[group])
        scores[group] = sizes / (MAD_TO_SIGMA * median(sizes) or np.inf)
    return scores


def _fit_variance(difference: Floats, atom_number: Floats, used: Mask) -> VarianceFit:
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


def _pieces(sizes: Floats, used: Mask) -> Floats:
    """Return a basis in which each group has a straight line of its own."""
    parts = [sizes[used][group] for group in groups(sizes[used])]
    edges = [np.sqrt(low.max() * high.min()) for low, high in pairwise(parts)]
    members = np.searchsorted(edges, sizes)[:, None] == np.arange(len(parts))
    # A group of one N has no slope to tell, and takes that of a constant share.
    bends = sizes[:, None] - [part.mean() for part in parts]
    return np.hstack([members * sizes[:, None], members * bends])


def _remove_mean(
    difference: Floats, pieces: Floats, used: Mask, variance: Floats
) -> tuple[Floats, Floats]:
    root = np.sqrt(variance)
    weighted = pieces[used] / root[:, None]
    inverse = np.linalg.pinv(weighted, _ROUNDING)
    mean = pieces @ (inverse @ (difference[used] / root))
    residuals = difference - mean
    leverage = np.einsum("ij,ji->i", weighted, inverse)
    residuals[used] /= np.sqrt((1 - leverage).clip(_ROUNDING))
    return mean, residuals
