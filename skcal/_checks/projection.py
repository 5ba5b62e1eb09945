"""Guards on a measurement of projection noise."""

import numpy as np

from skcal._calibration.failed_shots import find_empty
from skcal._findings import Finding, FindingError, Message, Option
from skcal._squeezing.variance import (
    VarianceFit,
    best_error,
    fit_variance,
    misfit_chance,
    powers,
    rough_scores,
)
from skcal._statistics import Floats, Mask, median, robust_std
from skcal.exceptions import ProjectionNoiseWarning

# Beyond a third, an error no longer describes 1/v1, and N is not worth having.
_LARGEST_ERROR = 1 / 3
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
_MISFIT_CHANCE = 1e-3

DETECTION_NOISE_LEFT_OUT = Finding(
    "detection_noise_left_out",
    ProjectionNoiseWarning,
    "Detection noise was left out, so N is too low and the squeezing is overstated.",
    Message("Give ", Option("detection_noise"), " to projection_noise."),
)
_RANGE = "Take 2000 shots at five or more atom numbers, over a range of 20 or more."
_MORE_SIGNAL = (
    "Prepare all shots alike, with a steady pulse. Take more of them, over a wider "
    "range of N, and at lower N if technical noise is large."
)


def fit_good_variance(
    difference: Floats, atom_number: Floats
) -> tuple[VarianceFit, Mask, Mask]:
    """Fit without the empty shots and those far off balance, or refuse.

    Returns the fit to the shots with atoms, which those are, and which were used.
    """
    lit = ~_empty(difference, atom_number)
    difference, atom_number = difference[lit], atom_number[lit]
    _require_range(atom_number)
    used = rough_scores(difference, atom_number) < _FIRST_SIGMAS
    for passes_left in reversed(range(_MOST_PASSES)):
        _require_range(atom_number[used])
        fit = fit_variance(difference, atom_number, used)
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
            _MORE_SIGNAL,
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
    n_shots = len(atom_number)
    if n_shots < _LEAST_SHOTS:
        evidence = "{n_shots} shots with atoms are too few to measure a variance."
        raise _refusal("too_few_shots", evidence, _RANGE, n_shots=n_shots)
    error = best_error(atom_number)
    if error <= _LARGEST_ERROR:
        return
    if error * np.sqrt(n_shots) > _NARROW:
        low, high = np.quantile(atom_number, [0.02, 0.98])
        raise _refusal(
            "narrow_atom_numbers",
            "The range of N, a factor of {factor:.3g}, is too narrow or has too few "
            "settings to separate projection noise from camera and technical noise.",
            _RANGE,
            factor=float(high / low),
        )
    raise _refusal(
        "too_few_shots",
        "{n_shots} shots are too few: N would be uncertain by {error:.0%}.",
        "Take more shots. The error falls as their square root.",
        n_shots=n_shots,
        error=error,
    )


def _refusal(kind: str, evidence: str, remedy: str, **numbers: float) -> FindingError:
    finding = Finding(kind, ProjectionNoiseWarning, evidence, remedy, numbers=numbers)
    return FindingError(finding)


def check_significance(fit: VarianceFit) -> Finding | None:
    """Find a v1 so uncertain that other noise may have made it by chance."""
    error = float(np.sqrt(fit.covariance[1, 1]) / fit.terms[1])
    if error <= _LARGEST_ERROR:
        return None
    return Finding(
        "faint_projection_noise",
        ProjectionNoiseWarning,
        "The projection noise is only {sigmas:.1f} standard errors from none, so the "
        "true N may be far higher than its error suggests.",
        _MORE_SIGNAL,
        numbers={"sigmas": 1 / error},
    )


def check_curve(fit: VarianceFit, atom_number: Floats, used: Mask) -> Finding | None:
    """Find variances that the three terms do not describe."""
    curve = (powers(atom_number, fit.balance) @ fit.terms).clip(fit.variance / 10)
    ratios = fit.residuals[used] ** 2 / curve[used]
    chance = misfit_chance(ratios, atom_number[used])
    if not chance < _MISFIT_CHANCE:
        return None
    return Finding(
        "variance_misfit",
        ProjectionNoiseWarning,
        "The variance does not follow v0 + v1 N + v2 N² (a chance of {chance:.0e}), so "
        "N may be off by more than its error.",
        "Interleave the atom numbers, so that a drift meets all alike, and check that "
        "the camera is linear and the atoms unsqueezed at every N.",
        numbers={"chance": chance},
    )
