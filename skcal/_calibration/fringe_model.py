"""A fringe that may decay, its noise, and the linear problem near it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage, special

from skcal._calibration.cost import Problem, Solution, shares_of, two_shares
from skcal._frames.clouds import JZ, Clouds
from skcal._statistics import Floats

# No shot counts as quieter than this share of the variance at balance.
_LEAST_VARIANCE = 3e-3
_NOISE_STEPS = 100
MOST_CONTRAST = 1.3  # No contrast exceeds 1, and no readout adds more than this to it.
_FEW_SHOTS = 5  # So few cannot show that any shot is quieter than another.
_WIDTHS_TO_LINE = 4  # From a cloud's centre to the dividing line, roughly.

PARAMETERS = "midpoint", "a", "b", "frequency", "rate", "sag"
# A fit frees so many of them: at a known frequency, at an unknown one, with a decay,
# and with a centre that moves as the fringe decays.
KNOWN, FREE, DECAYING, SAGGING = range(3, len(PARAMETERS) + 1)


@dataclass(frozen=True)
class Fringe:
    """↑ has the share p = A + (a cos ωu + b sin ωu + s) exp(−(Γu)^k) at u = x − x0."""

    midpoint: float = 0.5  # A
    a: float = 0.0
    b: float = 0.0
    frequency: float = 1.0  # ω
    rate: float = 0.0  # Γ, one over the decay time
    sag: float = 0.0  # s: the first oscillations are centred on A + s, not on A.
    power: float = 1.0  # k: 1 for an exponential decay, and 2 for a Gaussian one
    origin: float = 0.0  # x0
    n_free: int = KNOWN  # How many of the `PARAMETERS` are fitted.

    @classmethod
    def of(
        cls, midpoint: float, contrast: float, offset: float, frequency: float
    ) -> Self:
        """Return a fringe that does not decay."""
        a, b = contrast / 2 * np.array([np.cos(offset), np.sin(offset)])
        return cls(midpoint, a, b, frequency)

    @property
    def contrast(self) -> float:
        """C before any decay."""
        return 2 * float(np.hypot(self.a, self.b))

    @property
    def phase_offset(self) -> float:
        turn = np.exp(1j * self.frequency * self.origin)
        return float(np.angle(complex(self.a, self.b) * turn))

    def envelope(self, x: Floats) -> Floats:
        # Far before the scan, an exponential would overflow.
        return np.exp(-((self.rate * (x - self.origin)) ** self.power).clip(-1))

    def waves(self, x: Floats) -> Floats:
        """Return ∂p/∂(A, a, b) as ``(shots, 3)``."""
        wave = self.envelope(x) * np.exp(1j * self.frequency * (x - self.origin))
        return np.column_stack([np.ones_like(x), wave.real, wave.imag])

    def share(self, x: Floats) -> Floats:
        sag = self.sag * self.envelope(x)
        return self.waves(x) @ [self.midpoint, self.a, self.b] + sag

    def slope(self, x: Floats) -> Floats:
        """Return the change of the share for each radian of phase."""
        return self.waves(x) @ [0, self.b, -self.a]

    def gradients(self, x: Floats) -> Floats:
        """Return the derivatives of p by the free parameters, ``(shots, n_free)``."""
        u, swing = x - self.origin, self.share(x) - self.midpoint
        by_rate = -swing * self.power * u * (self.rate * u) ** (self.power - 1)
        columns = self.waves(x), self.slope(x) * u, by_rate, self.envelope(x)
        return np.column_stack(columns)[:, : self.n_free]

    def moved(self, step: Floats) -> Self:
        """Add a step in the first of the `PARAMETERS`."""
        changes = zip(PARAMETERS, step.tolist(), strict=False)
        return replace(self, **{k: getattr(self, k) + change for k, change in changes})

    def noise_shapes(self, x: Floats) -> Floats:
        """Return how the camera's, the projection and the phase noise go along it.

        Each of these three variances, ``(shots, 3)``, is about 1 halfway up.
        """
        share, steep = self.share(x).clip(0, 1), self.slope(x) / (self.contrast or 1)
        return np.column_stack([np.ones_like(x), 4 * share * (1 - share), 4 * steep**2])

    def noise(self, x: Floats, terms: Floats, misses: Floats | float = 0) -> Floats:
        """Return σ, over that at balance, for these weights of the `noise_shapes`.

        Phase noise can take a shot from the fringe's top to where it is steep. Given
        the shots' ``misses``, σ allows for that, and misses over σ have no long tail.
        """
        strayed = (2 * np.abs(misses) / (self.contrast or np.inf)).clip(max=1)
        variance = self.noise_shapes(x) @ terms + terms[1:].sum() * strayed
        return np.sqrt(np.maximum(variance, _LEAST_VARIANCE))


def fit_noise(fringe: Fringe, x: Floats, residuals: Floats, weights: Floats) -> Floats:
    """Return the likeliest weights of the three noises, which sum to 1."""
    terms, known = np.full(3, 1 / 3), np.isfinite(residuals)
    shapes, squares = fringe.noise_shapes(x[known]), residuals[known] ** 2
    if not squares.any():
        return terms
    variance = np.average(squares, weights=weights[known])
    squares /= variance
    weighted = shapes.T * weights[known]
    # Each of these steps raises the likelihood, and keeps the terms positive. Repeated
    # least squares would swing between a quiet and a noisy top.
    for _ in range(_NOISE_STEPS):
        inverse = 1 / (shapes @ terms + _LEAST_VARIANCE**2)
        seen, expected = weighted @ (squares * inverse**2), weighted @ inverse
        terms *= np.sqrt(seen / np.where(expected, expected, 1))
    # Much phase noise reaches the tops too. Tops that happen to be quiet are also high.
    spread = 4 * variance / (fringe.contrast**2 or np.inf)
    terms[0] += terms.sum() * ((_FEW_SHOTS / len(squares)) ** 2 + spread)
    return terms / terms.sum()


@dataclass(frozen=True)
class HeldRatio(Problem):
    """A problem in which an atom gives ``ratio`` times as many counts in ↑ as in ↓.

    Its residuals are those of `held`, so they do not depend on the ratio in γ itself.
    """

    ratio: float | None = None  # None leaves it free.

    def held(self, gamma: Floats) -> Floats:
        """Return the map with the step between the clouds that gives them the ratio."""
        step, excess = self._step
        return gamma - step * (excess @ gamma)

    def design(self, shots: slice = slice(None)) -> Floats:
        design, (step, excess) = super().design(shots), self._step
        return design - np.outer(design @ step, excess)

    def residuals(self, solution: Solution) -> Floats:
        return super().residuals(solution._replace(gamma=self.held(solution.gamma)))

    @cached_property
    def _step(self) -> tuple[Floats, Floats]:
        """A step that keeps the mean N, and what measures how much of it a map has."""
        clouds, mean = self.clouds, self.mean_counts()
        if self.ratio is None or not (totals := clouds.totals(mean)).all():
            return 0 * mean, 0 * mean
        step = clouds.paint(clouds.totals(mean * clouds.in_total)[::-1] * JZ)
        excess = mean * clouds.paint([-1, self.ratio] / totals)
        return step, excess / (excess @ step)


def linearise(
    shots: Problem, fringe: Fringe, terms: Floats, gamma: Floats, ratio: float | None
) -> HeldRatio:
    """Return the problem whose offsets are a step in the fringe's parameters.

    The ``reference`` of ``shots`` holds the scanned x. Each residual n↑ − p N is
    divided by its σ, and by the signal S: or β = 0 on one cloud would fit perfectly. S
    is the spread of p over the scan, which is C/√8 for a whole fringe.
    """
    x, clouds = shots.reference, shots.clouds
    populations = clouds.populations(shots.counts * gamma)
    share, slopes = fringe.share(x), fringe.gradients(x)
    sigma = fringe.noise(x, terms, shares_of(populations)[:, 1] - share)
    total, weights = populations.sum(axis=1), shots.weights / sigma**2
    signal = share - np.average(share, weights=weights)
    growth = weights * signal @ slopes / (weights @ signal**2 or np.inf)  # ∂ ln S
    residual = populations[:, 1] - share * total
    columns = total[:, None] * slopes + np.outer(residual, growth)
    return replace(
        HeldRatio(**vars(shots), ratio=ratio),
        shares=two_shares(2 * share - 1),
        combinations=(JZ / sigma[:, None])[:, None],
        reference=np.zeros_like(x),
        offsets=-columns / sigma[:, None],
    )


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
