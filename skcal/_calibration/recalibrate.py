"""Correcting an old map with a few new shots.

The new map is β = β_old + δ. This is the usual `Problem`, with the neighbour penalty on
δ and the mean N held as the old map counts it. The marginal likelihood chooses the
penalty, and "no change" is among its candidates. What a few shots leave of a change is
still there on the next day, so it is added to that day's prior.
"""

from collections.abc import Callable
from copy import copy, deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from skcal._calibration.base import CountRegressor, refuse_jz_in_counts
from skcal._calibration.cost import Problem, merge_repeats, shares_of
from skcal._calibration.interface import (
    Measurement,
    envelope_of,
    fringe_figures,
    measure,
    previous_regressor,
    training_overlap,
)
from skcal._calibration.path import RidgePath
from skcal._calibration.reference import Reference, SharesReference
from skcal._calibration.scale import TRUSTED
from skcal._calibration.smoothing import AUTO_ALPHAS, Choice, choose_alpha
from skcal._calibration.successor import add_errors, remember, successor
from skcal._calibration.tuned import Tuned, first_shots, left_out_finding
from skcal._checks import recalibration as guards
from skcal._checks.scene import check_background
from skcal._docs import fill_doc
from skcal._findings import Finding, announce
from skcal._frames.clouds import JZ
from skcal._statistics import (
    Estimate,
    Floats,
    conflict,
    least_deviations,
    student_factor,
)

_NO_CHANGE = 1e14  # Under this alpha no weight moves by a part in a million.
_ALPHAS = np.append(AUTO_ALPHAS[AUTO_ALPHAS >= 1], _NO_CHANGE)
# The old model's noise counts as so many shots. More would take a noisier day for a
# change of the map. Where it is not known, the new shots' own scatter counts as the
# second number, or the likeliest map of a few shots may be one that leaves no noise.
_OLD_SHOTS, _STAND_IN_SHOTS = 20, 4
_PROJECTION_NOISE = 0.5  # That of Jz, over √N.
# A changed response corrects N if so many shots measure it to within this share.
_LEAST_SHOTS_FOR_SCALE, _MOST_SCALE_ERROR = 6, 0.1


@fill_doc
def recalibrate(model: Any, X: Any, y: ArrayLike | None = None) -> Any:
    """Return a new model: the old map, corrected by these shots.

    Ten shots remove most of what a slow change of the camera's efficiency has done, and
    this can be repeated day after day. Failed shots are left out, and frames that are
    mirrored or of another shape are refused. The imaging steps stay as they are, and so
    does the number of atoms per count, unless the reference shows that it has changed.

    Parameters
    ----------
    {model}
    {X}
    y : array-like, default=None
        What it was in ``fit``: each shot's Jz, phase or shares. Without it the shots
        must be balanced, or at mid-fringe, or have the shares of a population model's
        training shots. **A real signal in them is absorbed into the map.**

    Returns
    -------
    estimator
        Of the same kind, or a search's best. ``model`` is not changed. The range and
        ``outlier_mask_`` are those of the new shots. ``fit`` would start afresh, but
        the folds of :func:`skcal.metrics.evaluate` recalibrate again.

    Examples
    --------
    >>> from skcal import NeighborPenalizedAngleRegressor
    >>> from skcal.datasets import make_shots
    >>> run = make_shots(300, random_state=0)
    >>> model = NeighborPenalizedAngleRegressor().fit(run.X, run.y)
    >>> today = make_shots(10, aging=0.2, random_state=1)
    >>> recalibrate(model, today.X, today.y).n_shots_
    10
    """
    return _with_regressor(model, _corrected(measure(model, X), y))


def refit(model: Any, X: Any, y: Any) -> Any:
    """Return what the model would be, had it been made from these shots."""
    previous = previous_regressor(model)
    if previous is None:
        return clone(model).fit(X, y)
    return recalibrate(_with_regressor(model, previous), X, y)


def _with_regressor(model: Any, regressor: CountRegressor) -> Any:
    """Copy the steps of a model that come before its regressor, and add this one."""
    if hasattr(model, "best_estimator_"):
        return _with_regressor(model.best_estimator_, regressor)
    if not isinstance(model, Pipeline):
        return regressor
    *steps, (name, last) = model.steps
    new = copy(model)
    new.steps = [*deepcopy(steps), (name, _with_regressor(last, regressor))]
    return new


def _corrected(measured: Measurement, y: Any) -> CountRegressor:
    old, envelope = measured.regressor, envelope_of(measured.regressor)
    gain = guards.check_same_camera(measured.counts, envelope)
    measured, turned = _on_todays_fringe(measured, y)
    reference = _expected(measured, y)
    given = _pose(measured, reference)
    shots, place = merge_repeats(given)
    # Against a reference Jz, the noise is without that of the atoms themselves.
    floor = old._floor if old._had_reference == reference.jz.any() else np.nan
    lost_reference = old._had_reference and y is None
    most_noise = np.hypot(old._floor, _PROJECTION_NOISE * lost_reference)
    failed = guards.find_failed_shots(shots, envelope, floor)
    good = shots.select(~failed)
    counted = good.mean_counts() * good.clouds.in_total @ old.coef_
    good = good.with_scale_held(float(counted))

    alphas = 1 / (1 / _ALPHAS + old._unresolved)
    solve = partial(_solve, alphas=alphas, floor=floor)
    jz = _answer(old, reference)[first_shots(place)][~failed]
    scale, response = _changed_scale(good, jz, solve)
    given = replace(given, reference=scale.value * given.reference)
    choice = solve(replace(good, reference=scale.value * good.reference))
    guards.require_small_change(choice)
    new = successor(measured.regressor, choice, scale)
    add_errors(new, given, place, Tuned(choice, failed, failed), alphas)
    remember(new, old, measured.counts)

    mean_map = new.mean_counts_.reshape(good.clouds.grid)
    announce(
        [
            guards.check_new(training_overlap(measured).seen),
            response or gain,
            turned,
            check_background(mean_map, good.clouds, new.count_spread_, len(good)),
            left_out_finding(failed[place]),
            guards.check_absorbed(choice, most_noise) if y is None else None,
            guards.check_followed(choice, most_noise),
        ]
    )
    return new


def _on_todays_fringe(shots: Measurement, y: Any) -> tuple[Measurement, Finding | None]:
    """Move a model's fringe to these shots, as it tells which of them are quiet."""
    reference = _expected(shots, y)
    if not (drifts := reference.drifts()).size:
        return shots, None
    misses = shares_of(shots.populations)[:, 1] - reference.shares[:, 1]
    step = least_deviations(np.c_[drifts, np.ones(len(misses))], misses)
    moved = copy(shots.regressor)
    moved._follow_fringe(step[:-1], 0.0)
    turned = guards.check_turn(complex(1 + step[0], step[1]))
    return replace(shots, regressor=moved), turned


def _expected(measured: Measurement, y: Any) -> Reference:
    """Read ``y``. Without it, expect what the old model takes for no signal."""
    old = measured.regressor
    if y is not None:
        reference = measured.reference(y, as_in_fit=True)
        refuse_jz_in_counts(reference, old._in_atoms)
        return reference
    shares = measured.of_counts(old.mean_counts_[None]).reference(None).shares[0]
    shares[:2] += JZ * fringe_figures(old)[1]
    return SharesReference.read(shares, len(measured.counts))


def _pose(measured: Measurement, reference: Reference) -> Problem:
    """Return the problem whose residuals are the old model's, if δ is 0."""
    old, clouds = measured.regressor, measured.clouds
    counts, weights = measured.counts * clouds.used, np.ones(len(measured.counts))
    given = reference.problem(counts, clouds, weights)
    # An intercept or a correction for the position stays as it is.
    kept = measured.populations - clouds.populations(counts * old.coef_)
    expected = _answer(old, reference) - np.sum(given.slopes()[:, 0] * kept, axis=1)
    offsets = -reference.drifts() * (measured.atom_number / reference.noise)[:, None]
    return replace(given, reference=expected, offsets=offsets, old_map=old.coef_)


def _answer(old: CountRegressor, reference: Reference) -> Floats:
    """Return the Jz to expect of a map that may be known to be too small."""
    return np.nan_to_num(old.response_, nan=1) * reference.jz


def _solve(shots: Problem, alphas: Floats, floor: float) -> Choice:
    """Fit δ, with the likeliest alpha."""
    noise, n_known = floor * np.sqrt(shots.fixed_total), _OLD_SHOTS
    if np.isnan(floor):
        unchanged = choose_alpha(shots, alphas[-1:])
        noise, n_known = np.std(unchanged.residuals, axis=0).mean(), _STAND_IN_SHOTS

    def evidence(path: RidgePath, alphas: Floats, _: Floats) -> Floats:
        penalties = alphas * shots.penalty_unit()
        return path.log_evidence(penalties, noise, n_known)

    return choose_alpha(shots, alphas, evidence)


def _changed_scale(
    shots: Problem, jz: Floats, solve: Callable[[Problem], Choice]
) -> tuple[Estimate, Finding | None]:
    """Return u, by which the map must be divided: 1, unless the reference says no.

    Only the changes of ``jz`` count, as an aged map has an offset of its own.
    """
    if not np.ptp(jz) or len(shots) < _LEAST_SHOTS_FOR_SCALE:
        return TRUSTED, None
    freed = solve(replace(shots, offsets=(jz.mean() - jz)[:, None]))
    student = student_factor(len(shots) - 2, sigmas=3)
    error = student * np.sqrt(freed.free_errors()[0, 0])
    scale = Estimate(1 + float(freed.solution.offsets[0]), float(error))
    if not conflict(TRUSTED, scale):
        return TRUSTED, None
    precise = scale.error < _MOST_SCALE_ERROR * scale.value
    return scale if precise else TRUSTED, guards.check_scale(*scale, corrected=precise)
