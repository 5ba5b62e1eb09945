"""Location and scale that failed shots cannot drag along."""

import numpy as np
from scipy import optimize

from skcal._numerics.grid import Floats

MAD_TO_SIGMA = 1.4826


def median(values: Floats) -> float:
    """Return the median of a vector, with less overhead than ``np.median``."""
    ordered = np.sort(values)
    return float(ordered[len(values) // 2] + ordered[(len(values) - 1) // 2]) / 2


def robust_std(values: Floats) -> float:
    """Return the standard deviation from the median distance to the median."""
    return MAD_TO_SIGMA * median(np.abs(values - median(values)))


def deviations(values: Floats) -> Floats:
    """Return each value's distance from the median in robust standard deviations.

    All are 0 if most values are equal, because no scale is known then.
    """
    distance = np.abs(values - median(values))
    return distance / (MAD_TO_SIGMA * median(distance) or np.inf)


def least_deviations(terms: Floats, values: Floats) -> Floats:
    """Return the mix of ``(shots, terms)`` with the least sum of absolute misses."""
    dual = optimize.linprog(-values, A_eq=terms.T, b_eq=0 * terms[0], bounds=(-1, 1))
    return -dual.eqlin.marginals
