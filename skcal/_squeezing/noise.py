"""From the shots' errors to dB. Every score, figure, curve and report is made here.

With the imbalance z = (n↑ − n↓)/N, and a true rotation φ:

    error     = z − expected z                  `Residuals`
    Δθ        = std(error) / |dz/dφ|            `Squeezing`
    squeezing = −20 log10(Δθ √N) dB

The slope |dz/dφ| comes from ``slope.py``, and the true N from ``atom_number.py``.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import fft, special

from skcal._calibration.cost import share_errors
from skcal._calibration.reference import Reference
from skcal._findings import Finding, FindingError
from skcal._frames.clouds import JZ
from skcal._statistics import Estimate, Floats, Mask
from skcal._validation import check_number
from skcal.exceptions import FailedShotWarning

Interval = tuple[float, float]

UNMEASURED = Estimate(np.nan, np.nan)

_TAILS = np.array([0.025, 0.975])  # Of a 95% interval,
_SIDES = special.ndtri(_TAILS)  # and the same in standard errors.
# A smaller correction for the working point is not made, so that near balance Δθ is
# exactly the paper's. It would move the squeezing by 0.04 dB.
_LEAST_CORRECTION = 0.005
_LEAST_VARIANCE = 0.01  # Over that at balance: an empty cloud has the camera's noise.


@dataclass(frozen=True)
class Squeezing:
    """What errors, a slope and an atom number amount to. Intervals hold 95%."""

    errors: Floats  # (shots,), in the order taken. A score pools further columns.
    slope: Estimate  # By how much a rotation of one radian would change them.
    atom_number: Estimate = UNMEASURED  # The true N.
    weights: Floats | None = None  # (shots,), for a score
    covariance: float = 0.0  # Of ln N and ln Δθ², if the same shots measured both.
    fold_loss: float = 0.0  # The share of Δθ² that a fit to all shots may shed.

    @cached_property
    def noise(self) -> float:
        """The standard deviation of the errors."""
        columns = np.atleast_2d(self.errors.T)
        variances = [np.cov(column, aweights=self.weights) for column in columns]
        return float(np.sqrt(np.mean(variances)))

    @property
    def delta_theta(self) -> float:
        """Δθ, in radians."""
        return self.noise / self.slope.value

    @property
    def limit(self) -> float:
        """The Δθ of uncorrelated atoms, 1/√N."""
        return float(self.atom_number.value**-0.5)

    @property
    def decibels(self) -> float:
        """−20 log10(Δθ √N)."""
        return decibels(self.delta_theta, self.atom_number.value)

    def interval(self, *, with_slope: bool = True) -> Interval:
        """Return the interval of Δθ, from the number of shots and the slope's error."""
        low, high = self.delta_theta * np.exp(
            np.sign(_SIDES) * self._widths(with_slope)
        )
        return float(low), float(high)

    def decibel_interval(self) -> Interval:
        """Return the interval of the squeezing, which has the error of N in it too."""
        if not np.isfinite(self.atom_number.error):
            return np.nan, np.nan
        # The squeezing is −10 log10(Δθ² N), so the errors of the logarithms add.
        of_number = _log_widths(self.atom_number)
        squares = (2 * self._widths()[::-1]) ** 2 + of_number**2
        squares += 2 * _SIDES**2 * self.covariance
        widths = np.sqrt(squares) - [0, np.log1p(-self.fold_loss)]
        down, up = 10 / np.log(10) * widths
        return self.decibels - float(down), self.decibels + float(up)

    def _widths(self, with_slope: bool = True) -> Floats:
        """Return how far ln Δθ may lie below and above its value."""
        ends = (
            np.divide(spread_interval(self.errors), self.noise)
            if self.noise
            else np.ones(2)
        )
        return np.hypot(
            np.log(ends), _log_widths(self.slope)[::-1] if with_slope else 0
        )


def decibels(delta_theta: float, atom_number: float) -> float:
    """Return the squeezing: positive where Δθ is below the limit 1/√N."""
    with np.errstate(divide="ignore"):
        return float(-20 * np.log10(delta_theta * np.sqrt(atom_number)))


def _log_widths(estimate: Estimate) -> Floats:
    """Return how far a logarithm may lie below and above its value."""
    with np.errstate(divide="ignore"):
        return np.abs(np.log((1 + _SIDES * estimate.error / estimate.value).clip(0)))


def spread_interval(values: Floats) -> Interval:
    """Return the χ² interval of the spread of values in the order of their shots.

    The variance is the sum of the spectrum's lines, each with one degree of freedom.
    Noise that lasts for several shots puts it into few of them, so it has only
    (Σ S)²/Σ S², with S averaged over octaves. Heavy tails leave fewer still.
    """
    centred, spread = values - values.mean(), values.std(ddof=1)
    if not spread:
        return 0.0, 0.0
    lines = fft.dct(centred / spread, norm="ortho")[1:] ** 2
    octave = np.log2(np.arange(1, len(values))).astype(int)
    squares = np.bincount(octave, lines) ** 2 / np.bincount(octave)
    kurtosis = np.mean((centred / centred.std()) ** 4)
    freedom = lines.sum() ** 2 / squares.sum() / max((kurtosis - 1) / 2, 1)
    low, high = spread * np.sqrt(freedom / special.chdtri(freedom, _TAILS))
    return float(low), float(high)


@dataclass(frozen=True)
class Residuals:
    """Shots beside their reference. Select first: all else follows from those kept."""

    populations: Floats  # (shots, K)
    reference: Reference
    midpoint: float = 0.0  # z halfway up the fringe.

    def __getitem__(self, shots: Any) -> Self:
        kept = self.populations[shots]
        return replace(self, populations=kept, reference=self.reference[shots])

    def near_balance(self, max_abs_jz: float | None) -> Mask:
        """Mark the shots whose reference is closer to 0 than this. None marks all."""
        if max_abs_jz is None or self.populations.shape[1] > 2:
            return np.ones(len(self.populations), dtype=bool)
        limit = check_number(max_abs_jz, "max_abs_jz", above=0)
        within = np.abs(self.reference.signal(self.atom_number)) < limit
        if within.sum() < 2:
            raise ValueError(
                f"Only {within.sum()} of {len(within)} shots have |Jz| below "
                f"max_abs_jz={limit:g}, and Δθ needs at least 2. Raise max_abs_jz."
            )
        return within

    @cached_property
    def atom_number(self) -> Floats:
        return self.populations.sum(axis=1)

    @property
    def without_atoms(self) -> Mask:
        """The shots with N ≤ 0, which have no angle and no shares."""
        return self.atom_number <= 0

    def require_spread(self, shots: Any = None) -> None:
        """Refuse fewer than two shots, or any with N ≤ 0. ``shots`` numbers them."""
        if (n_shots := len(self.populations)) < 2:
            raise ValueError(
                f"Δθ is a spread, and needs at least 2 shots; got {n_shots}."
            )
        if (empty := np.flatnonzero(self.without_atoms)).size:
            raise FindingError(
                Finding(
                    "no_atoms",
                    FailedShotWarning,
                    "The atom number is not positive in {shots}, so Δθ is undefined.",
                    "Drop shots that have no atoms. If N is negative throughout, ↑ and "
                    "↓ are swapped: check regions.",
                    tuple(empty if shots is None else shots[empty]),
                )
            )

    @cached_property
    def shares(self) -> Floats:
        """``(shots, K)``, as measured."""
        return self.populations / self.atom_number[:, None]

    @cached_property
    def expected(self) -> Floats:
        """``(shots, K)``: the shares that the reference announces, its Jz included."""
        expected = self.reference.shares.copy()
        expected[:, :2] += np.outer(self.reference.jz / self.atom_number, 2 * JZ)
        return expected

    @cached_property
    def misses(self) -> Floats:
        """``(shots, K)``: the measured shares less the expected ones."""
        return self.shares - self.expected

    @cached_property
    def actual(self) -> Floats:
        """``(shots, K)``: the shares that the atoms have, without their noise.

        A median keeps a failed shot from moving them.
        """
        return (self.expected + np.median(self.misses, axis=0)).clip(0, 1)

    @property
    def working_point(self) -> float:
        """The mean z of two clouds; mid-fringe, for shots that sweep a fringe."""
        if self.reference.sweeps:
            return self.midpoint
        return float(2 * self.actual.mean(axis=0) @ JZ)

    @cached_property
    def errors(self) -> Floats:
        """``(shots, K − 1)``: z less the expected z, with the working point's noise.

        All noise of z shrinks toward the fringe's ends, as √(1 − z²), which is no
        squeezing. More clouds give angles that projection noise spreads by 1/√N.
        """
        if self.populations.shape[1] > 2:
            return share_errors(self.populations, self.expected)
        errors = 2 * self.misses @ JZ
        here = max(1 - self.working_point**2, _LEAST_VARIANCE)
        along = max(1 - np.mean((2 * self.actual @ JZ) ** 2), _LEAST_VARIANCE)
        factor = _unless_small(np.sqrt(here / along))
        return (errors.mean() + factor * (errors - errors.mean()))[:, None]

    def sinusoid_slope(self, contrast: float) -> float:
        """Return the slope √(C² − (z − z_mid)²) of a sinusoid at the working point.

        At a turning point only the curvature is left, and noise σ hides √(2σ/C) rad.
        """
        if self.populations.shape[1] > 2:
            return contrast
        height = (self.working_point - self.midpoint) / contrast
        least = min(float(self.errors.std()) / contrast / 2, 1)
        return contrast * _unless_small(
            np.sqrt(max(1 - height**2, least, np.finfo(float).tiny))
        )

    def resolution(self, contrast: float, weights: Floats | None = None) -> float:
        """Return Δθ on a sinusoid of this contrast. It is infinite if any N ≤ 0."""
        if self.without_atoms.any():
            return np.inf
        self.require_spread()
        slope = Estimate(self.sinusoid_slope(contrast), 0.0)
        return Squeezing(self.errors, slope, weights=weights).delta_theta


def _unless_small(factor: float) -> float:
    return float(factor) if abs(factor - 1) > _LEAST_CORRECTION else 1.0
