"""Choosing ``alpha`` for a problem whose scale is held fixed."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skcal._calibration.cost import Problem, Solution
from skcal._calibration.path import RidgePath
from skcal._frames.shapes import is_picture
from skcal._statistics import Floats

AUTO_ALPHAS = np.logspace(-2, 7, 37)

# alpha = (angle noise in mrad / relative step of the map)². Before any shot, steps
# of 10% are expected, to within a decade in alpha.
_EXPECTED_STEP = 0.1
_PRIOR_DECADES = 1.0
# A candidate may draw this much more of N from the faint superpixels than a flat map.
_MOST_FAINT_EXCESS = 0.02
# The superpixels that hold this share of the counts are the clouds; the rest are faint.
_CORE_SHARE = 0.9


class SmoothedFit(NamedTuple):
    """The fit at the chosen alpha. Residuals are in the units of γ, not of β."""

    path: RidgePath
    penalty: float  # λ
    alphas: Floats  # The candidates.
    chosen: int  # Its place among them.
    solution: Solution
    curve: Floats  # (alphas,): root-mean-square held-out angle, at contrast 1
    residuals: Floats  # (shots, R), each held out
    unfitted_share: Floats  # (shots, R): 1 − leverage
    faint_excess: float

    @property
    def problem(self) -> Problem:
        return self.path.form.problem

    def free_errors(self) -> Floats:
        """Return the posterior covariance of u, if it is free, and of the offsets."""
        noise = self.path.noise_variance(self.penalty)
        return noise * self.path.free_covariance(self.penalty)

    def scale_error(self) -> float:
        """Return the relative error of u, and so of N. It is 0 unless u is free."""
        variance = self.free_errors()[0, 0] if self.problem.free_scale else 0
        u = abs(self.solution.scale)
        return float(np.sqrt(variance) / u) if u and variance >= 0 else np.inf


def faint_excess(maps: Floats, shots: Problem) -> Floats:
    """Return the extra share of N that each map takes from the faint superpixels.

    Steady background is the quietest "atom" there is, so a map can lower its angle
    variance by counting it in place of the clouds, on held-out shots too. Each panel
    has a gain of its own, and traces have no empty field.
    """
    clouds, mean = shots.clouds, shots.mean_counts()
    if not is_picture(mean, clouds):
        return np.zeros(len(maps))
    as_if_flat, held = np.zeros(len(maps)), mean * clouds.in_total
    for counts in held * clouds.in_panels:
        order = np.argsort(-counts)
        enough = np.cumsum(counts[order]) >= _CORE_SHARE * counts.sum()
        core = order[: int(enough.argmax()) + 1]
        core_gain = maps[:, core] @ counts[core] / (counts[core].sum() or np.inf)
        as_if_flat += core_gain * counts.sum()
    return 1 - as_if_flat / (maps @ held)


def log_prior(alphas: Floats, noise: float, weight: float) -> Floats:
    """Return the log prior of each alpha, for this angle noise in radians."""
    expected = (1e3 * noise / _EXPECTED_STEP) ** 2 * weight
    return -((np.log10(alphas / expected) / _PRIOR_DECADES) ** 2) / 2


def _plausible_and_good(path: RidgePath, alphas: Floats, curve: Floats) -> Floats:
    """Return the log of the merit of each alpha for a map that is learned afresh.

    With few shots the leave-one-out curve is flat and noisy, and its minimum wanders.
    So its log likelihood is averaged with the marginal likelihood, which has less
    variance but trusts the prior on the map, and a broad prior on alpha is added.
    """
    problem = path.form.problem
    held_out = -len(problem) * problem.n_combinations * np.log(curve)
    score = (path.log_evidence(alphas * problem.penalty_unit()) + held_out) / 2
    return score + log_prior(alphas, curve.min(), problem.weights.mean())


def choose_alpha(
    problem: Problem, alphas: Floats, merit: Callable[..., Floats] = _plausible_and_good
) -> SmoothedFit:
    """Fit with the alpha of highest ``merit(path, alphas, curve)``."""
    penalties = alphas * problem.penalty_unit()
    path = RidgePath(problem, penalties.min())
    residuals, unfitted_share = path.leave_one_out(penalties)
    weights = problem.weights / problem.weights.sum()
    curve = 2 * np.sqrt(weights @ (residuals**2).mean(axis=1))
    curve /= abs(problem.fixed_total)
    solutions = path.solutions(penalties)
    maps = np.array([solution.gamma for solution in solutions])
    excess = faint_excess(maps, problem)

    index = int(alphas.argmax())
    if len(alphas) > 1 and np.isfinite(curve).all() and curve.all():
        allowed = excess <= max(_MOST_FAINT_EXCESS, excess.min())
        index = int(np.where(allowed, merit(path, alphas, curve), -np.inf).argmax())
    return SmoothedFit(
        path,
        float(penalties[index]),
        alphas,
        index,
        solutions[index],
        curve,
        residuals[..., index],
        unfitted_share[..., index],
        float(excess[index]),
    )
