"""Location and scale that failed shots cannot drag along."""

import numpy as np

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
