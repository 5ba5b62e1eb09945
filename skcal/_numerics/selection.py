"""Choosing ``alpha`` for the angle variance."""

from typing import NamedTuple

import numpy as np

from skcal._numerics.grid import Floats
from skcal._numerics.path import RidgePath
from skcal._numerics.solve import Problem, Solution

AUTO_ALPHAS = np.logspace(-2, 7, 37)

# alpha = (angle noise in mrad / relative step of the map)². Before any shot, steps
# of 10% are expected, to within a decade in alpha.
_EXPECTED_STEP = 0.1
_PRIOR_DECADES = 1.0
_MOST_LEANING = 0.02


class Choice(NamedTuple):
    path: RidgePath
    penalty: float
    chosen: int
    solution: Solution
    curve: Floats  # Root-mean-square held-out angle for each alpha, at contrast 1.
    residuals: Floats  # Held out, in the units of a·γ.
    slack: Floats  # 1 − leverage.
    leaning: float


def leaning(maps: Floats, mean_counts: Floats) -> Floats:
    """Return the extra share of N that each map takes from the faint superpixels.

    Steady background is the quietest "atom" there is, so a map can lower its angle
    variance by counting it in place of the clouds, on held-out shots too. Faint
    superpixels are those beyond the brightest 90% of the counts.
    """
    order = np.argsort(-mean_counts)
    enough = np.cumsum(mean_counts[order]) >= 0.9 * mean_counts.sum()
    core = order[: int(enough.argmax()) + 1]
    core_gain = maps[:, core] @ mean_counts[core] / mean_counts[core].sum()
    return 1 - core_gain / (maps @ mean_counts / mean_counts.sum())


def choose_alpha(problem: Problem, alphas: Floats, unit: float) -> Choice:
    """Pick one of ``alphas``, each of which stands for λ = alpha · unit.

    With few shots the leave-one-out curve is flat and noisy, and its minimum wanders.
    So its log likelihood is averaged with the marginal likelihood, which has less
    variance but trusts the prior on the map, and a broad prior on alpha is added.
    """
    assert problem.mean_counts is not None
    penalties = alphas * unit
    path = RidgePath(problem, penalties.min())
    residuals, slack = path.leave_one_out(penalties)
    weights = problem.weights / problem.weights.sum()
    curve = 2 * np.sqrt(weights @ residuals**2) / abs(problem.fixed_total)
    solutions = path.solutions(penalties)
    leanings = leaning(np.array([s.gamma for s in solutions]), problem.mean_counts)

    index = int(alphas.argmax())
    if len(alphas) > 1 and np.isfinite(curve).all() and curve.all():
        expected = (1e3 * curve.min() / _EXPECTED_STEP) ** 2 * problem.weights.mean()
        score = (path.log_evidence(penalties) - len(weights) * np.log(curve)) / 2
        score -= (np.log10(alphas / expected) / _PRIOR_DECADES) ** 2 / 2
        allowed = leanings <= max(_MOST_LEANING, leanings.min())
        index = int(np.where(allowed, score, -np.inf).argmax())
    return Choice(
        path,
        float(penalties[index]),
        index,
        solutions[index],
        curve,
        residuals[:, index],
        slack[:, index],
        float(leanings[index]),
    )
