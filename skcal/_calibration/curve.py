"""Fitting a fringe to measured shares: its frequency, its decay and its errors."""

from dataclasses import replace
from math import hypot
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import optimize

from skcal._calibration.fringe_model import DECAYING, FREE, SAGGING, Fringe
from skcal._checks.rule import SIGMAS
from skcal._statistics import MAD_TO_SIGMA, Floats, Mask, median, slabs

# The search for a frequency: its steps in cycles over the scan, and the most of those.
_CYCLE_STEP, _MOST_CYCLES = 0.1, 200
ALIKE = 0.97  # An alias explains this share of what the best frequency does.
_LEAST_WINDOW = 10  # Shots at the start of a scan, in which to seek a fast decay.
_ROBUST_SIGMAS = 2.0  # Beyond this, a robust fit counts a miss less and less.
# The χ² that each kind of fit must gain: a significant decay, and 2 σ more for a sag.
_COSTS = {FREE: 0, DECAYING: SIGMAS**2, SAGGING: SIGMAS**2 + 2**2}
# A decay needs this many periods, and must take this share. Less is a drifting centre.
_LEAST_TURNS, _LEAST_DECAY = 0.8, 0.01
_MOST_REGROWN = 0.1  # Back over failed shots, a decay is undone by at most this share.
GAIN_SPREAD = 0.1  # Before any shot, two clouds' gains differ by about this much.
_LINEAR = np.array([1, 1, 1, 0, 0, 1])  # The others are ω and Γ, in units of 1/x.
FAR_SIGMAS = 6.0  # A shot this far from a robust fit may have failed.
ROUNDING = 1e-9  # No share is known better.


class Curve(NamedTuple):
    """Measured shares of ↑, and the fringe they follow. Arrays are ``(shots,)``."""

    x: Floats
    shares: Floats
    weights: Floats  # Of mean 1.
    fringe: Fringe
    bend: float = 0.0  # The logarithm of the ratio of the gains in these shares.

    def select(self, shots: Mask) -> Self:
        return self._replace(
            x=self.x[shots], shares=self.shares[shots], weights=self.weights[shots]
        )

    def misses(self) -> Floats:
        """Return the shares less the fringe, as the unequal gains bend it."""
        share, ratio = self.fringe.share(self.x), np.exp(self.bend)
        return self.shares - ratio * share / (1 + (ratio - 1) * share.clip(0, 1))

    def sigma(self) -> float:
        """Return the robust noise of a shot of weight 1."""
        sizes = np.abs(self.misses()) * np.sqrt(self.weights)
        return max(MAD_TO_SIGMA * median(sizes), ROUNDING)

    def misfit(self) -> float:
        """Return the share of the variance that the fringe leaves unexplained."""
        spread = self.shares - np.average(self.shares, weights=self.weights)
        variance = self.weights @ spread**2
        return float(self.weights @ self.misses() ** 2 / variance) if variance else 1.0

    def varied(self, **changes: Any) -> Self:
        """Change the fringe, and find its A, a, b and sag by linear least squares."""
        fringe, root = replace(self.fringe, **changes), np.sqrt(self.weights)
        free = _LINEAR[: fringe.n_free]
        design = fringe.gradients(self.x) * free * root[:, None]
        misses = root * (self.shares - fringe.share(self.x))
        step = free * np.linalg.lstsq(design, misses, rcond=ROUNDING)[0]
        return self._replace(fringe=fringe.moved(step), bend=0.0)

    def fitted(self, *, bent: bool = False, robust: bool = False) -> Self:
        """Fit the fringe's free parameters and, if ``bent``, the ratio of the gains."""
        # A first fit gives the noise, which weighs the far misses and the bend's prior.
        spread = self.misses().std() + ROUNDING
        rough = self._descend(bent, robust, spread) if bent else self
        return rough._descend(bent, robust, rough.sigma())

    def _descend(self, bent: bool, robust: bool, sigma: float) -> Self:
        root = np.sqrt(self.weights)
        reach = _ROBUST_SIGMAS if robust else 1 / ROUNDING
        # In these units every parameter is of order 1, whatever the unit of x.
        units = np.where(_LINEAR, 1, 1 / (np.ptp(self.x) or 1))

        def moved(values: Floats) -> Any:
            bend, step = values[0] - 1, (values[1:] - 1) * units[: len(values) - 1]
            fringe = self.fringe.moved(step)
            return self._replace(
                fringe=replace(fringe, rate=abs(fringe.rate)),
                bend=bent * np.clip(bend, -2, 2),
            )

        def residuals(values: Floats) -> Floats:
            misses = reach * np.arcsinh(root * moved(values).misses() / sigma / reach)
            # The last rows hold what a scan of few settings leaves open.
            prior = np.arcsinh((values[0] - 1) / GAIN_SPREAD)
            return np.r_[misses, prior, 1e-3 * (values[1:] - 1)]

        # The values lie about 1, as the solver takes its differences relative to them.
        start = 1 + np.r_[self.bend, np.zeros(self.fringe.n_free)]
        found = optimize.least_squares(
            residuals, start, method="lm", ftol=1e-6, max_nfev=200
        )
        return moved(found.x)

    def error(
        self,
        gradient: Floats | None = None,
        *,
        bent: bool = True,
        leverage: Floats | float = 0.0,
    ) -> float:
        """Return the standard error of the bend, or of what has this gradient.

        Each shot's own miss gives its noise, so the weights need not be right.
        A map has hidden the share ``leverage`` of each miss.
        """
        share, root = self.fringe.share(self.x), np.sqrt(self.weights)
        design = np.c_[self.fringe.gradients(self.x), bent * share * (1 - share)]
        last = np.eye(design.shape[1])[-1]  # The bend's prior counts as one more shot.
        prior = last * self.sigma() / np.hypot(GAIN_SPREAD, self.bend)
        wanted = last if gradient is None else np.r_[gradient, 0]
        influence = wanted @ _inverse(np.vstack([design * root[:, None], prior]))
        pulls = influence[:-1] * root * self.misses() / (1 - leverage)
        freedom = max(len(pulls) - self.fringe.n_free, 1)
        noise = error_of_sum(pulls) * np.sqrt(len(pulls) / freedom)
        return float(np.hypot(noise, influence[-1] * self.sigma()))

    def first_oscillation(self, start: float) -> tuple[float, float, Floats]:
        """Return its midpoint, the contrast that it reaches, and that one's gradient.

        It begins at the scan's ``start``, unless too many shots failed there.
        """
        fringe, period = self.fringe, 2 * np.pi / self.fringe.frequency
        x = (fringe.phase_offset + np.array([0, np.pi])) / fringe.frequency
        if fringe.rate:
            start = max(
                start, self.x.min() - min(period / 4, _MOST_REGROWN / fringe.rate)
            )
            x = np.linspace(start, min(start + period, self.x.max()), 1000)
        shares = fringe.share(x)
        high, low = fringe.gradients(x[[shares.argmax(), shares.argmin()]])
        midpoint = fringe.midpoint + fringe.sag * fringe.envelope(x).mean()
        return float(midpoint), float(np.ptp(shares)), high - low


class ScannedShots(NamedTuple):
    """All shots of a scan beside a fringe. Arrays are ``(shots,)``, in their order."""

    x: Floats  # The phase, or whatever was scanned.
    shares: Floats  # Of ↑, as the map measures it, or 0 for an empty shot.
    good: Mask  # Those that have not failed.
    fringe: Fringe
    noise_terms: Floats  # (3,): the weights of the fringe's three noises
    weights: Floats | float = 1.0

    def curve(self) -> Curve:
        """Return the good shots, each weighted by one over its variance."""
        weights = self.weights / self.fringe.noise(self.x, self.noise_terms) ** 2
        weights = weights / weights[self.good].mean()
        return Curve(self.x, self.shares, weights, self.fringe).select(self.good)


def frequency_error(curve: Curve) -> float:
    """Return the standard error of a fitted frequency, with the choice of decay in it.

    To the noise comes the doubt that the curve is the right one, which is the larger of
    two shifts. Another shape of decay gives another frequency. And a flop that dies
    because its atoms turn at different rates does not keep one frequency: it starts at
    their mean rate, and ends at their commonest.
    """
    fringe, x, root = curve.fringe, curve.x, np.sqrt(curve.weights)
    noise = curve.error(np.eye(fringe.n_free)[FREE - 1])
    if not fringe.rate:
        return noise
    others = (curve.varied(power=k, n_free=SAGGING).fitted().fringe for k in (1, 2))
    choice = max(abs(other.frequency - fringe.frequency) for other in others)
    # Let the phase shift by κ exp(−Γu). The frequency at the start is then ω − κΓ.
    shift = fringe.slope(x) * np.exp(-fringe.rate * (x - fringe.origin))
    columns = np.c_[fringe.gradients(x), shift] * root[:, None]
    step = _inverse(columns) @ (curve.misses() * root)
    # Noise can make that absurd, but the atoms' rates are only about 2Γ apart.
    chirp = min(abs(step[FREE - 1] - step[-1] * fringe.rate), 2 * fringe.rate)
    return hypot(noise, max(choice, chirp))


def _inverse(design: Floats) -> Floats:
    """Return the pseudo-inverse of ``(shots, terms)``, whatever the terms' units."""
    norms = np.linalg.norm(design, axis=0).clip(ROUNDING**2)
    return np.linalg.pinv(design / norms, ROUNDING) / norms[:, None]


def error_of_sum(pulls: Floats) -> float:
    """Return the error of a sum of noisy terms, whose noise may last for some shots."""
    length = int(np.ceil(np.sqrt(len(pulls)) / 2))
    sums = np.convolve(pulls, np.ones(length))
    return float(np.sqrt(max(pulls @ pulls, sums @ sums / length)))


def fit_curve(
    x: Floats, shares: Floats, weights: Floats, frequency: float | None
) -> Curve:
    """Fit robustly. Without a frequency find it, and any decay that shows."""
    # A pulse's length counts from 0. A scan that lies far from 0 counts from its start.
    origin = 0.0 if 0 < x.min() < np.ptp(x) / 2 else float(x.min())
    curve = Curve(x, shares, weights / weights.mean(), Fringe(origin=origin))
    if frequency or not np.ptp(x):
        return _settle(curve, frequency=frequency or 1.0)

    curve = _settle(curve, frequency=best_frequency(curve), n_free=FREE)
    # A fast decay shows only early in the scan, so look at ever shorter beginnings.
    starts, early = [(curve.fringe.frequency, np.ptp(x))], curve
    while len(early.x) >= _LEAST_WINDOW and (span := np.ptp(early.x)):
        u = (early.x - x.min()) / span
        trend = np.vander(u, 3)  # A centre that sags would outweigh the oscillation.
        swing = (
            early.shares
            - trend @ np.linalg.lstsq(trend, early.shares, rcond=ROUNDING)[0]
        )
        starts.append((best_frequency(early._replace(shares=swing)), span))
        early = early.select(u < 1 / 3)
    fits = [
        _settle(curve, frequency=f, rate=1 / span, n_free=SAGGING) for f, span in starts
    ]
    best = _likeliest(fits).fringe
    start = {"frequency": best.frequency, "rate": max(best.rate, 1 / np.ptp(x))}
    for power, n_free in (1, DECAYING), (2, DECAYING), (2, SAGGING):
        fits.append(_settle(curve, **start, power=power, n_free=n_free))
    # Within less than a period, a decay can mimic any bend.
    decays = [
        fit
        for fit in fits
        if fit.fringe.frequency * np.ptp(x) > 2 * np.pi * _LEAST_TURNS
        and fit.fringe.envelope(x).min() < 1 - _LEAST_DECAY
    ]
    return _likeliest([curve, *decays])


def _settle(curve: Curve, **start: Any) -> Curve:
    return curve.varied(**start).fitted(bent=True, robust=True)


def _likeliest(fits: list[Curve]) -> Curve:
    reach = _ROBUST_SIGMAS * min(fit.sigma() for fit in fits)

    def cost(fit: Curve) -> float:
        fringe, misses = fit.fringe, np.sqrt(fit.weights) * fit.misses()
        misfit = len(misses) * np.log(
            np.mean(np.arcsinh(misses / reach) ** 2) + ROUNDING
        )
        prior = np.arcsinh(fit.bend / GAIN_SPREAD) ** 2 + 4 * np.log(fringe.frequency)
        turns = fringe.rate < fringe.frequency  # Or it would be gone before it turned.
        return float(misfit + prior + _COSTS[fringe.n_free]) if turns else np.inf

    return min(fits, key=cost)


def best_frequency(curve: Curve) -> float:
    """Return the lowest alias of the highest peak in the periodogram.

    The search runs from a fraction of a cycle up to two settings a cycle.
    """
    x, weights = curve.x - curve.x.mean(), curve.weights / curve.weights.sum()
    cycles = np.clip((len(np.unique(x)) - 1) / 2, 1, _MOST_CYCLES)
    grid = (
        2 * np.pi / (np.ptp(x) or 1) * np.arange(2 * _CYCLE_STEP, cycles, _CYCLE_STEP)
    )
    signal = curve.shares.clip(*np.quantile(curve.shares, [0.02, 0.98]))  # Outliers.
    explained = np.empty(len(grid))
    for rows in slabs((len(grid), 4 * len(x))):
        waves = np.exp(1j * np.outer(grid[rows], x))
        waves -= (waves @ weights)[:, None]
        seen, skew = waves @ (weights * signal), waves**2 @ weights
        size = np.abs(waves) ** 2 @ weights + 1e-6  # Two settings a cycle show no sine.
        explained[rows] = (size * abs(seen) ** 2 - (skew.conj() * seen**2).real) / (
            size**2 - abs(skew) ** 2
        )
    peaks = explained >= np.r_[explained[1:], 0].clip(ALIKE * explained.max())
    return float(grid[peaks.argmax()])
