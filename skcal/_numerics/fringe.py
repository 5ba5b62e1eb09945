"""A sinusoidal fringe, its noise, and the linear problem near it."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, optimize, special

from skcal._numerics.clouds import JZ, Clouds
from skcal._numerics.grid import Floats
from skcal._numerics.problem import Problem, two_shares
from skcal._numerics.robust import deviations
from skcal._numerics.slabs import slabs

# No shot counts as quieter than this share of the variance at balance.
_LEAST_VARIANCE = 3e-3
_NOISE_STEPS = 100
_FEW_SHOTS = 5  # So few cannot show that any shot is quieter than another.
# Plain counting's fringe is refitted without the shots this many σ from it.
_FAR_SIGMAS = 6.0
# The search for a frequency: its steps in cycles over the scan, and the most of those.
_CYCLE_STEP, _MOST_CYCLES = 0.1, 100
# Shares lie between 0 and 1. A descent that goes this far beyond has run away.
_MOST_OVERSHOOT = 0.25
_WIDTHS_TO_LINE = 4  # From a cloud's centre to the dividing line, roughly.


@dataclass(frozen=True)
class Fringe:
    """The share of ↑ is p = A + a cos ω(x − x0) + b sin ω(x − x0)."""

    midpoint: float  # A
    a: float
    b: float
    frequency: float  # ω
    centre: float = 0.0  # x0, in the scan's middle, where ω does not move the phase
    settled: bool = True

    @classmethod
    def of(
        cls, midpoint: float, contrast: float, offset: float, frequency: float
    ) -> Self:
        a, b = contrast / 2 * np.array([np.cos(offset), np.sin(offset)])
        return cls(midpoint, a, b, frequency)

    @property
    def contrast(self) -> float:
        return 2 * float(np.hypot(self.a, self.b))

    @property
    def phase_offset(self) -> float:
        turn = np.exp(1j * self.frequency * self.centre)
        return float(np.angle(complex(self.a, self.b) * turn))

    @property
    def overshoot(self) -> float:
        """How far the share goes below 0 or above 1; negative if it stays between."""
        return abs(self.midpoint - 0.5) + self.contrast / 2 - 0.5

    @property
    def is_possible(self) -> bool:
        return self.contrast > 0 and self.overshoot < _MOST_OVERSHOOT

    def waves(self, x: Floats) -> Floats:
        """Return ∂p/∂(A, a, b) as ``(shots, 3)``."""
        phase = self.frequency * (x - self.centre)
        return np.stack([np.ones_like(phase), np.cos(phase), np.sin(phase)], axis=-1)

    def share(self, x: Floats) -> Floats:
        return self.waves(x) @ [self.midpoint, self.a, self.b]

    def slope(self, x: Floats) -> Floats:
        """Return the change of the share for each radian of phase."""
        return self.waves(x) @ [0, self.b, -self.a]

    def moved(self, step: Floats) -> Self:
        """Add a step in A, a, b and, if there is a fourth entry, ω."""
        now = np.array([self.midpoint, self.a, self.b, self.frequency])
        midpoint, a, b, frequency = (now + np.pad(step, (0, 4 - len(step)))).tolist()
        return replace(self, midpoint=midpoint, a=a, b=b, frequency=frequency)

    def contrast_error(self, covariance: Floats) -> float:
        """Return the error of C from the covariance of A, a, b and maybe ω."""
        gradient = 4 * np.array([self.a, self.b]) / (self.contrast or np.inf)
        return float(np.sqrt(abs(gradient @ covariance[1:3, 1:3] @ gradient)))

    def noise_shapes(self, x: Floats) -> Floats:
        """Return how the camera's, the projection and the phase noise go along it.

        Each of these three variances, ``(shots, 3)``, is about 1 halfway up.
        """
        share, steep = self.share(x).clip(0, 1), self.slope(x) / (self.contrast or 1)
        return np.column_stack([np.ones_like(x), 4 * share * (1 - share), 4 * steep**2])

    def noise(self, x: Floats, terms: Floats) -> Floats:
        """Return σ, over that at balance, for these weights of the `noise_shapes`."""
        return np.sqrt(np.maximum(self.noise_shapes(x) @ terms, _LEAST_VARIANCE))


def fit_noise(fringe: Fringe, x: Floats, residuals: Floats, weights: Floats) -> Floats:
    """Return the likeliest weights of the three noises, which sum to 1."""
    terms, known = np.full(3, 1 / 3), np.isfinite(residuals)
    shapes, squares = fringe.noise_shapes(x[known]), residuals[known] ** 2
    if not squares.any():
        return terms
    squares /= np.average(squares, weights=weights[known])
    weighted = shapes.T * weights[known]
    # Each of these steps raises the likelihood, and keeps the terms positive. Repeated
    # least squares would swing between a quiet and a noisy top.
    for _ in range(_NOISE_STEPS):
        inverse = 1 / (shapes @ terms + _LEAST_VARIANCE**2)
        seen, expected = weighted @ (squares * inverse**2), weighted @ inverse
        terms *= np.sqrt(seen / expected.clip(1e-300))
    terms[0] += terms.sum() * (_FEW_SHOTS / len(squares)) ** 2
    return terms / terms.sum()


def linearise(
    shots: Problem, fringe: Fringe, terms: Floats, gamma: Floats, free_frequency: bool
) -> Problem:
    """Return the problem whose offsets are a step in the fringe's parameters.

    The ``reference`` of ``shots`` holds the scanned x. Each residual n↑ − p N is
    divided by its σ, and by the signal S: or β = 0 on one cloud would fit perfectly. S
    is the spread of p over the scan, which is C/√8 for a whole fringe.
    """
    x, populations = shots.reference, shots.clouds.totals(shots.counts * gamma)
    share, sigma = fringe.share(x), fringe.noise(x, terms)
    total = populations.sum(axis=1)
    slopes = fringe.waves(x)  # ∂p/∂(A, a, b, ω)
    if free_frequency:
        slopes = np.c_[slopes, fringe.slope(x) * (x - fringe.centre)]
    weights = shots.weights / sigma**2
    signal = share - np.average(share, weights=weights)
    growth = weights * signal @ slopes / (weights @ signal**2 or np.inf)  # ∂ ln S
    residual = populations[:, 1] - share * total
    columns = total[:, None] * slopes + np.outer(residual, growth)
    return replace(
        shots,
        shares=two_shares(2 * share - 1),
        contrasts=(JZ / sigma[:, None])[:, None],
        reference=np.zeros_like(x),
        offsets=-columns / sigma[:, None],
    )


def refit(shots: Problem, fringe: Fringe, terms: Floats, gamma: Floats) -> Fringe:
    """Return the fringe that the map's shares follow, by weighted least squares.

    The division by the signal finds the right map, but it also rewards a contrast
    that is too high, by the noise's share of the variance. This takes that bias out.
    """
    x, populations = shots.reference, shots.clouds.totals(shots.counts * gamma)
    total, waves = populations.sum(axis=1), fringe.waves(x)
    weighted = waves.T * (shots.weights / fringe.noise(x, terms) ** 2)
    misses = populations[:, 1] - fringe.share(x) * total
    step = np.linalg.lstsq(weighted * total @ waves, weighted @ misses, rcond=1e-12)[0]
    return fringe.moved(step)


def crossed_share(mean_counts: Floats, clouds: Clouds) -> float:
    """Estimate the shares of ↓ and of ↑ that fall in each other's region, summed.

    They lower the contrast by as much. Each cloud's tail is read about one and two
    widths before the other's region, and continued as a Gaussian.
    """
    crossed = 0.0
    for cloud, own in enumerate(clouds.members * mean_counts):
        apart = ndimage.distance_transform_cdt(clouds.labels != 1 - cloud, "taxicab")
        within = np.cumsum(np.bincount(apart.ravel(), own)) / (own.sum() or np.inf)
        gap = apart[clouds.labels == cloud].min() - 1
        step = max(((within > 0.5).argmax() - gap) // _WIDTHS_TO_LINE, 1)
        tails = within.take([gap + step, gap + 2 * step], mode="clip")
        if 0 < tails[0] < tails[1] < 1:
            near, far = special.ndtri(tails)
            crossed += special.ndtr(near - (far - near) * (1 + gap / step))
    return float(crossed)


class PlainFringe(NamedTuple):
    """Plain counting's fringe, and the shots that it was fitted to."""

    fringe: Fringe
    x: Floats
    shares: Floats
    weights: Floats

    def at(self, frequency: float) -> Self:
        """Return the least-squares fringe of another frequency."""
        start, root = replace(self.fringe, frequency=frequency), np.sqrt(self.weights)
        waves = start.waves(self.x) * root[:, None]
        midpoint, a, b = np.linalg.lstsq(waves, root * self.shares, rcond=1e-9)[0]
        return self._replace(fringe=replace(start, midpoint=midpoint, a=a, b=b))

    def misfit(self) -> float:
        """Return the share of the variance that the fringe leaves unexplained."""
        spread = self.shares - np.average(self.shares, weights=self.weights)
        misses = self.shares - self.fringe.share(self.x)
        return float(self.weights @ misses**2 / (self.weights @ spread**2 or np.inf))

    def at_best_frequency(self) -> Self:
        """Search from a fraction of a cycle up to two settings a cycle."""
        settings = np.unique(self.x)
        if len(settings) < 2:
            return self
        step = 2 * np.pi * _CYCLE_STEP / np.ptp(settings)
        cycles = min((len(settings) - 1) / 2, _MOST_CYCLES)
        grid = step * np.arange(2, max(cycles / _CYCLE_STEP, 3))
        explained = np.empty(len(grid))
        for rows in slabs((len(grid), len(self.x))):
            phases = np.outer(grid[rows], self.x - self.fringe.centre)
            waves = Fringe(0, 0, 0, 1).waves(phases)
            weighted = (waves * self.weights[:, None]).swapaxes(1, 2)
            overlaps = weighted @ self.shares
            inverse = np.linalg.pinv(weighted @ waves, 1e-12, hermitian=True)
            explained[rows] = np.einsum("fa,fab,fb->f", overlaps, inverse, overlaps)
        best = grid[explained.argmax()]
        found = optimize.minimize_scalar(
            lambda offset: self.at(best + step * offset).misfit(), bounds=(-1, 1)
        )
        return self.at(float(best + step * found.x))


def fit_plain(
    shots: Problem, usable: NDArray[np.bool_], frequency: float | None
) -> PlainFringe:
    """Fit the fringe of the plain counts, whose scanned x is ``shots.reference``."""
    totals = shots.clouds.totals(shots.counts)
    usable = usable & (totals.sum(axis=1) != 0)
    x, totals = shots.reference[usable], totals[usable]
    start = Fringe(0.5, 0.0, 0.0, 1.0, centre=float(x.min() + x.max()) / 2)
    shares = totals[:, 1] / totals.sum(axis=1)
    plain = PlainFringe(start, x, shares, shots.weights[usable])
    plain = plain.at(frequency) if frequency else plain.at_best_frequency()
    near = deviations(plain.shares - plain.fringe.share(x)) < _FAR_SIGMAS
    kept = PlainFringe(plain.fringe, *(values[near] for values in plain[1:]))
    return kept.at(plain.fringe.frequency)
