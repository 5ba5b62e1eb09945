"""Small statistical tools that every folder uses, and the types of their arrays."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

MAD_TO_SIGMA = 1.4826
# With much larger slabs, the allocator fetches fresh pages for every small fit.
_SLAB_VALUES = 2**15
# Two estimates this many errors apart do not measure the same thing.
_CONFLICT_SIGMAS = 3.0
_SIGMAS_95 = float(special.ndtri(0.975))


class Estimate(NamedTuple):
    """An unbiased estimate with its standard error."""

    value: float
    error: float


def conflict(trained: Estimate, tested: Estimate) -> bool:
    """Say whether two estimates are too far apart to be of the same thing."""
    spread = np.hypot(trained.error, tested.error)
    return bool(abs(trained.value - tested.value) > _CONFLICT_SIGMAS * spread)


def student_factor(freedom: int, sigmas: float = _SIGMAS_95) -> float:
    """Return how much to widen an error that few shots gave, by Student's t.

    So many ``sigmas`` of the wider error then cover as they would of a known one.
    """
    return float(special.stdtrit(freedom, special.ndtr(sigmas)) / sigmas)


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


def slabs(shape: tuple[int, ...]) -> Iterator[slice]:
    """Yield slices of a large matrix's rows that stay in the processor's cache."""
    step = max(1, _SLAB_VALUES // max(shape[1], 1))
    return (slice(start, start + step) for start in range(0, shape[0], step))
