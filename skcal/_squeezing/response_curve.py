"""The imbalance z against a known rotation φ, with no shape taken for granted.

z is a sum of harmonics of φ. They are written as 1, s, c, s c, c², s c² and so on, with
s = sin φ and c = 1 − cos φ about the scan's middle. Over small tilts these are the
powers of φ, so one series serves a whole fringe and a few tilts alike.
"""

from dataclasses import dataclass
from itertools import takewhile
from typing import Self

import numpy as np

from skcal._calibration.curve import ROUNDING
from skcal._statistics import Floats

LEAST_TERMS = 3  # A sinusoid, or a parabola.
# A readout bends smoothly, so only a wide scan can need more: a whole fringe gets nine
# harmonics at most.
_TERMS_A_RADIAN, _SHOTS_FOR_A_TERM = 2.6, 5
_THREE_HARMONICS = 7  # Terms.
_MOST_LEVERAGE = 4.0  # Nowhere may the curve be less sure than twice one shot's noise.
_REACH = 1.1  # The curve is trusted this far, in half widths of the scan.
_POINTS, _STEP = 2001, 1e-4  # Of the search for a level, and of a derivative.


@dataclass(frozen=True)
class ResponseCurve:
    """A least-squares fit of z(φ)."""

    centre: float  # The middle of the scan, in radians.
    half_width: float
    coefficients: Floats  # (terms,)
    covariance: Floats  # (terms, terms)
    misses: Floats  # (shots,), each scaled to the noise that it shows

    @classmethod
    def fit(cls, phase: Floats, z: Floats, n_terms: int = LEAST_TERMS) -> Self:
        """Fit so many terms. The errors allow for noise that varies along the scan."""
        # The scan is what its widest gap leaves of the circle.
        around = np.sort(phase % (2 * np.pi))
        gaps = np.diff(around, append=around[0] + 2 * np.pi)
        half_width = max(np.pi - gaps.max() / 2, ROUNDING)
        centre = around[gaps.argmax()] - half_width
        centre += 2 * np.pi * np.round((phase.mean() - centre) / (2 * np.pi))
        terms = _terms(phase - centre, half_width, n_terms)
        inverse = np.linalg.pinv(terms, ROUNDING)
        leverage = np.einsum("it,ti->i", terms, inverse).clip(max=1 - ROUNDING)
        misses = (z - terms @ (inverse @ z)) / np.sqrt(1 - leverage)
        # Few shots may lie close by chance, so none counts as far quieter than most.
        variances = np.maximum(misses**2, np.median(misses**2))
        covariance = inverse * variances @ inverse.T
        return cls(float(centre), float(half_width), inverse @ z, covariance, misses)

    def __call__(self, phase: Floats) -> Floats:
        return self._terms(phase) @ self.coefficients

    def _terms(self, phase: Floats) -> Floats:
        return _terms(phase - self.centre, self.half_width, len(self.coefficients))

    def is_pinned(self, phase: Floats) -> bool:
        """Say whether shots at these phases fix the curve between them too."""
        between = self._terms(self.centre + self.half_width * np.linspace(-1, 1, 100))
        _, sizes, directions = np.linalg.svd(self._terms(phase), full_matrices=False)
        leverage = np.sum((between @ directions.T / sizes.clip(ROUNDING)) ** 2, axis=1)
        return bool(leverage.max() < _MOST_LEVERAGE)

    def grid(self) -> Floats:
        """Return close phases over the range in which the curve is known."""
        reach = min(_REACH * self.half_width, np.pi)
        return self.centre + np.linspace(-reach, reach, _POINTS)

    def steepest(self) -> float:
        """Return about the largest |dz/dφ|, without any flourish at the ends."""
        phase = self.grid()
        return float(np.quantile(np.abs(np.gradient(self(phase), phase)), 0.8))

    def crossings(self, level: float) -> Floats:
        """Return the phases at which z has this value."""
        phase = self.grid()
        above = self(phase) - level
        at = np.flatnonzero((above[:-1] < 0) != (above[1:] < 0))
        return phase[at] - above[at] * np.diff(phase)[at] / np.diff(above)[at]

    def slope_at(self, phases: Floats) -> tuple[float, float]:
        """Return the best mean of |dz/dφ| at these crossings, and its standard error.

        An error in the curve's height moves a crossing, which the gradient includes.
        """
        step = _STEP * self.half_width
        before, here, after = (self._terms(phases + k * step) for k in (-1, 0, 1))
        first, second = (after - before) / (2 * step), (after + before - 2 * here)
        slopes, bends = first @ self.coefficients, second @ self.coefficients / step**2
        gradients = np.sign(slopes)[:, None] * (
            first - (bends / slopes)[:, None] * here
        )
        covariance = gradients @ self.covariance @ gradients.T
        weights = 1 / covariance.diagonal().clip(ROUNDING**3)
        weights /= weights.sum()
        variance = max(weights @ covariance @ weights, 0)
        return float(weights @ np.abs(slopes)), float(np.sqrt(variance))


def fit_series(phase: Floats, z: Floats) -> tuple[ResponseCurve, ResponseCurve, bool]:
    """Return the curve that best predicts held-out shots, and a somewhat freer one.

    The second tells what the terms that the noise hides could do to a slope. Also says
    whether the scan is too coarse for the third harmonic, which a bend makes first.
    """
    curves = [ResponseCurve.fit(phase, z, 2)]
    by_width = LEAST_TERMS + int(_TERMS_A_RADIAN * 2 * curves[0].half_width)
    most = max(min(by_width, len(z) // _SHOTS_FOR_A_TERM), LEAST_TERMS)
    freer = (ResponseCurve.fit(phase, z, size) for size in range(3, most + 1))
    curves += takewhile(lambda curve: curve.is_pinned(phase), freer)
    # The mean square of the scaled misses is that of the noise, if the curve suffices.
    scores = [
        np.mean(curve.misses**2) * (1 + 2 * len(curve.coefficients) / len(z))
        for curve in curves
    ]
    best = int(np.argmin(scores))
    coarse = len(curves[-1].coefficients) < _THREE_HARMONICS <= by_width
    return curves[best], curves[min(best + 4, len(curves) - 1)], coarse


def _terms(angle: Floats, half_width: float, n_terms: int) -> Floats:
    """Return ``(shots, terms)``, each of about size 1 over the scan."""
    odd = np.sin(angle) / np.sin(min(half_width, np.pi / 2))
    even = 2 * (np.sin(angle / 2) / np.sin(half_width / 2)) ** 2 - 1
    order = np.arange(n_terms)
    return even[:, None] ** (order // 2) * odd[:, None] ** (order % 2)
