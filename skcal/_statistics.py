"""Small statistical tools that every folder uses, and the types of their arrays."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

MAD_TO_SIGMA = 1.4826
ROUNDING = 1e-6  # A relative difference below this may be the arithmetic's own.
# With much larger slabs, the allocator fetches fresh pages for every small fit.
_SLAB_VALUES = 2**15
_SIGMAS_95 = float(special.ndtri(0.975))


class Estimate(NamedTuple):
    """An unbiased estimate with its standard error."""

    value: float
    error: float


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


class LineFit:
    """The regression measured = slope · gain · reading + nuisance terms + a constant.

    All series are ``(shots,)``, and ``nuisance`` is ``(terms, shots)``. A shot of no
    weight is not fitted, but keeps its place in the run. Only the ratios of the
    ``weights`` matter. The slope is NaN if either series is constant.
    """

    def __init__(
        self,
        measured: Floats,
        readings: Floats,
        weights: Floats | Mask,
        nuisance: Floats | tuple[()] = (),
        gain: Floats | float = 1.0,
    ) -> None:
        self.measured, self.readings, self.gain = measured, readings, gain
        self.nuisance, self.used = nuisance, weights > 0
        # Scaled to sum to the number of equal shots that would tell as much.
        self.weights = w = weights * (float(weights.sum()) / np.sum(1.0 * weights**2))
        self.freedom = round(w.sum()) - len(nuisance) - 2
        rows = np.vstack([readings * gain, measured, *nuisance])
        series, terms = np.split(rows - (rows @ w / w.sum())[:, None], [2])
        inverse = np.linalg.pinv(terms * w @ terms.T, ROUNDING**2, hermitian=True)
        x, y = series - series * w @ terms.T @ inverse @ terms
        varies = np.ptp(readings[self.used]) and y[self.used].any()
        leverage = x * w @ x if varies and x[self.used].any() else np.nan
        self.slope = float(x * w @ y / leverage)
        self.expected = np.nan_to_num(self.slope) * x  # What it makes of each reading.
        self.miss = y - self.expected
        variance = w @ self.miss**2 / (self.freedom if self.freedom > 0 else np.nan)
        self.error = float(np.sqrt(variance * np.sum((x * w) ** 2)) / leverage)

    @property
    def t(self) -> float:
        """Student's t of the slope."""
        return self.slope / (max(self.error, ROUNDING * abs(self.slope)) or np.inf)
