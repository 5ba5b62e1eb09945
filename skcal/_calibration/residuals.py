"""Measured against expected. Every score, figure, curve and report starts here.

With z = (n↑ − n↓)/N, what a sensor resolves at its working point is

    Δθ = std(z − expected z) / |dz/dφ|
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from skcal._calibration.cost import share_errors
from skcal._calibration.reference import Reference
from skcal._findings import Finding, FindingError
from skcal._frames.clouds import JZ
from skcal._statistics import Floats
from skcal._validation import check_number
from skcal.exceptions import FailedShotWarning

# A smaller correction for the working point is not made, so that near balance Δθ is
# exactly the paper's. It would move the squeezing by 0.04 dB.
_LEAST_CORRECTION = 0.005
_LEAST_VARIANCE = 0.01  # Over that at balance: an empty cloud has the camera's noise.


@dataclass(frozen=True)
class Residuals:
    """Shots beside their reference. Select first: all else follows from those kept."""

    populations: Floats  # (shots, K)
    reference: Reference
    midpoint: float = 0.0  # z halfway up the fringe.

    def __getitem__(self, shots: Any) -> Self:
        kept = self.populations[shots]
        return replace(self, populations=kept, reference=self.reference[shots])

    def near_balance(self, max_abs_jz: float | None) -> NDArray[np.bool_]:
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
    def without_atoms(self) -> NDArray[np.bool_]:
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
        return contrast * _unless_small(np.sqrt(max(1 - height**2, least, 1e-300)))

    def angles(self, slope: float, contrast: float) -> Floats:
        """Return the errors as angles: their mean over C, the rest over the slope."""
        mean = self.errors.mean(axis=0)
        return mean / contrast + (self.errors - mean) / slope

    def spread(self, weights: Floats | None = None) -> float:
        """Return the standard deviation of the errors, pooled over their columns."""
        variances = [np.cov(column, aweights=weights) for column in self.errors.T]
        return float(np.sqrt(np.mean(variances)))

    def resolution(self, contrast: float, weights: Floats | None = None) -> float:
        """Return Δθ on a sinusoid of this contrast. It is infinite if any N ≤ 0."""
        if self.without_atoms.any():
            return np.inf
        self.require_spread()
        return self.spread(weights) / self.sinusoid_slope(contrast)


def _unless_small(factor: float) -> float:
    return float(factor) if abs(factor - 1) > _LEAST_CORRECTION else 1.0
