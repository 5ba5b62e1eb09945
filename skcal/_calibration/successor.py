"""The regressor after a recalibration: its range, its errors and its forebears."""

from copy import copy
from typing import Any

import numpy as np

from skcal._calibration.base import CountRegressor
from skcal._calibration.cost import Problem
from skcal._calibration.smoothing import Choice
from skcal._calibration.tuned import Tuned, store_errors
from skcal._frames.shapes import leftover
from skcal._statistics import Estimate, Floats

# Jitter may change a mean frame by so many times its variance. The old one then keeps
# this share.
_CHANCE_CHANGE, _MOST_OLD = 2.0, 0.8


def successor(old: CountRegressor, choice: Choice, scale: Estimate) -> CountRegressor:
    """Return a copy with the new map over ``scale``, its range and the error of N."""
    new, shots, u = copy(old), choice.problem, scale.value
    new._store(shots, choice.solution._replace(scale=u), old.intercept_ * u)
    # A few shots show little of the jitter, so the old range counts for as much.
    growth = new.mean_counts_.sum() / old.mean_counts_.sum()
    new.count_spread_ = np.hypot(new.count_spread_, growth * old.count_spread_) / 2**0.5
    # Their mean is jittery too, so it takes the old shape as far as that still fits.
    change = leftover(new.mean_counts_[None], shots.clouds, old.mean_counts_)[0][0]
    chance = _CHANCE_CHANGE * np.sum(new.count_spread_**2) / len(shots)
    new.mean_counts_ -= change * min(chance / (change @ change or np.inf), _MOST_OLD)
    if shots.offsets.size:
        new._follow_fringe(choice.solution.offsets, choice.free_errors()[0, 0] ** 0.5)
    if scale.error:
        new.response_error_ = np.nan_to_num(old.response_, nan=1) * scale.error / u
    else:
        new.response_error_ = float(np.hypot(old.response_error_, _unseen_gain(choice)))
    return new


def _unseen_gain(choice: Choice) -> float:
    """Return how far the change may have moved N, which these shots cannot see."""
    shots, path = choice.problem, choice.path
    kappa = np.sqrt(path.noise_variance(choice.penalty) / choice.penalty)
    mean_weight = shots.fixed_total / shots.mean_counts().sum()
    # Rounding leaves exactly 0 if no change was made.
    return round(float(kappa * np.linalg.norm(path.form.level_slope) / mean_weight), 5)


def add_errors(
    new: Any, given: Problem, place: Any, tuned: Tuned, alphas: Floats
) -> None:
    """Add the errors of δ to those that the old map had, as far as it knew them."""
    old_std = getattr(new, "coef_std_", np.nan)
    old_noise = getattr(new, "map_noise_", 0)
    store_errors(new, given, place, tuned, alphas)
    new.coef_std_ = np.hypot(old_std, new.coef_std_)
    new.map_noise_ = max(old_noise, new.map_noise_)
    new._unresolved = float(np.nanmean(tuned.choice.slack)) / new.alpha_


def remember(new: CountRegressor, old: CountRegressor, counts: Floats) -> None:
    """Note the new shots, the earlier ones, and the model that folds start from."""
    new._remember_shots(counts, True)
    new._previous = copy(old)
    new._previous._previous = None  # Or a model would hold all its forebears.
    prints = np.empty(0) if old._fingerprints is None else old._fingerprints
    new._earlier_fingerprints = np.append(old._earlier_fingerprints, prints)
