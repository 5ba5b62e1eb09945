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

from skcal._calibration.base import refuse_jz_in_counts
from skcal._calibration.calibration import Calibration
from skcal._calibration.cost import Problem, first_shots, merge_repeats, shares_of
from skcal._calibration.ellipse_map import across_ellipse, with_ellipse
from skcal._calibration.failed_shots import failed_in_recalibration, find_empty
from skcal._calibration.interface import (
    MeasuredShots,
    inner,
    measure,
    recalibrated_from,
    training_overlap,
)
from skcal._calibration.path import RidgePath
from skcal._calibration.period import compare_period
from skcal._calibration.reference import (
    Reference,
    SharesReference,
    fringe_of,
    later_reference,
)
from skcal._calibration.smoothing import AUTO_ALPHAS, SmoothedFit, choose_alpha
from skcal._calibration.tuned import Tuned, errors_of_fit, left_out_finding
from skcal._checks import recalibration as guards
from skcal._checks.later_run import check_camera
from skcal._checks.scene import check_background, check_repeats
from skcal._docs import fill_doc
from skcal._findings import Finding, FindingError, announce
from skcal._frames.clouds import JZ
from skcal._frames.shapes import fingerprints, leftover
from skcal._statistics import (
    Estimate,
    Floats,
    least_deviations,
    student_factor,
)

_NO_CHANGE = 1e14  # Under this alpha no weight moves by a part in a million.
_ALPHAS = np.append(AUTO_ALPHAS[AUTO_ALPHAS >= 1], _NO_CHANGE)
# The old model's noise counts as so many shots. More would take a noisier day for a
# change of the map. Where it is not known, the new shots' own scatter counts as the
# second number, or the likeliest map of a few shots may be one that leaves no noise.
_OLD_SHOTS, _STAND_IN_SHOTS = 20, 4
_LEAST_RESPONSE = 0.2  # Shots that respond less do not follow the reference at all.
# Jitter may change a mean frame by so many times its variance. The old one then keeps
# this share.
_CHANCE_CHANGE, _MOST_OLD = 2.0, 0.8
_SAME_SCALE = Estimate(1.0, 0.0)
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
        training shots. **A real signal in them is absorbed into the map.** Two
        ensembles need no ``y``, but at least 20 shots around an ellipse of any phase.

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
    return _with_calibration(model, _corrected(measure(model, X), y))


def refit(model: Any, X: Any, y: Any) -> Any:
    """Return what the model would be, had it been made from these shots."""
    if (previous := recalibrated_from(model)) is None:
        return clone(model).fit(X, y)
    return recalibrate(_with_calibration(model, previous), X, y)


def _with_calibration(model: Any, learned: Calibration) -> Any:
    """Return a copy of a model, or of a search's best, that holds this calibration."""
    if inner(model) is not None:
        return _with_calibration(inner(model), learned)
    if not isinstance(model, Pipeline):
        return model._with(learned)
    *steps, (name, last) = model.steps
    new = copy(model)
    new.steps = [*deepcopy(steps), (name, _with_calibration(last, learned))]
    return new


def _corrected(measured: MeasuredShots, y: Any) -> Calibration:
    before = measured.calibration
    counts = measured.counts
    populations = measured.populations
    mirrored, gain = check_camera(counts, before)
    _refuse(mirrored)
    old = _on_todays_fringe(before, populations, y)
    reference = _expected(old, populations, y)
    given = _problem(old, measured, reference)
    shots, place = merge_repeats(given)
    # Against a reference Jz, the noise is without that of the atoms themselves.
    floor = old.floor if old.had_reference == reference.jz.any() else np.nan
    unreferenced = y is None and not old.ellipse
    lost_reference = old.had_reference and y is None
    most_noise = np.hypot(old.floor, _PROJECTION_NOISE * lost_reference)
    failed = failed_in_recalibration(shots, old, floor)
    good = shots.select(~failed)
    counted = good.mean_counts() * good.clouds.in_total @ old.weights
    good = good.with_scale_held(float(counted))

    solve = partial(_solve, alphas=1 / (1 / _ALPHAS + old.unresolved), floor=floor)
    jz = _answer(old, reference)[first_shots(place)][~failed]
    scale, response = _changed_scale(good, jz, solve)
    given = replace(given, reference=scale.value * given.reference)
    choice = solve(replace(good, reference=scale.value * good.reference))
    _refuse(guards.check_small_change(choice))
    errors = errors_of_fit(given, place, Tuned(choice, failed, failed))
    earlier = [old.earlier_fingerprints, old.fingerprints, np.empty(0)]
    new = replace(
        _with_change(old, choice, scale, errors),
        noise_terms=None if gain else old.noise_terms,
        fingerprints=fingerprints(counts),
        earlier_fingerprints=np.concatenate(
            [one for one in earlier if one is not None]
        ),
        previous=replace(before, previous=None),  # Or it would hold all earlier ones.
    )

    if old.ellipse:
        new = with_ellipse(new, counts, given.weights)
    mean_map = new.mean_counts.reshape(good.clouds.grid)
    announce(
        [
            guards.check_new(training_overlap(measured).seen),
            check_repeats(counts, old.clouds, old.count_spread),
            response or gain,
            check_background(mean_map, good.clouds, new.count_spread, len(good)),
            left_out_finding(failed[place]),
            guards.check_absorbed(choice, most_noise) if unreferenced else None,
            guards.check_followed(choice, most_noise),
        ]
    )
    return new


def _refuse(finding: Finding | None) -> None:
    if finding:
        raise FindingError(finding)


def _with_change(
    old: Calibration, choice: SmoothedFit, scale: Estimate, errors: dict[str, Any]
) -> Calibration:
    """Return the new map over ``scale``, with its range and its errors."""
    shots, u = choice.problem, scale.value
    fit = Calibration.of_fit(shots, choice.solution._replace(scale=u))
    # A few shots show little of the jitter, so the old range counts for as much.
    growth = fit.mean_counts.sum() / old.mean_counts.sum()
    spread = np.hypot(fit.count_spread, growth * old.count_spread) / 2**0.5
    # Their mean is jittery too, so it takes the old shape as far as that still fits.
    change = leftover(fit.mean_counts[None], shots.clouds, old.mean_counts)[0][0]
    chance = _CHANCE_CHANGE * np.sum(spread**2) / len(shots)
    kept = min(chance / (change @ change or np.inf), _MOST_OLD)
    if shots.offsets.size and old.has_fringe:
        old = _moved_fringe(
            old, choice.solution.offsets, choice.free_errors()[0, 0] ** 0.5
        )
    scale_error = np.nan_to_num(old.response, nan=1) * scale.error / u
    old_errors = np.nan if old.weight_errors is None else old.weight_errors
    return replace(
        replace(old, **errors),
        weights=fit.weights,
        mean_counts=fit.mean_counts - kept * change,
        count_spread=spread,
        n_shots=len(shots),
        n_shots_fitted=old.n_shots_fitted and len(shots),
        cutoff=0.0,
        response_error=float(
            scale_error or np.hypot(old.response_error, _unseen_gain(choice))
        ),
        weight_errors=np.hypot(old_errors, errors["weight_errors"]),
        map_noise=max(old.map_noise or 0, errors["map_noise"]),
        unresolved=float(np.nanmean(choice.unfitted_share)) / errors["alpha"],
    )


def _unseen_gain(choice: SmoothedFit) -> float:
    """Return how far the change may have moved N, which these shots cannot see."""
    shots, path = choice.problem, choice.path
    kappa = np.sqrt(path.noise_variance(choice.penalty) / choice.penalty)
    mean_weight = shots.fixed_total / shots.mean_counts().sum()
    # Rounding leaves exactly 0 if no change was made.
    return round(float(kappa * np.linalg.norm(path.form.level_slopes) / mean_weight), 5)


def _on_todays_fringe(old: Calibration, populations: Floats, y: Any) -> Calibration:
    """Move a model's fringe to these shots, as it tells which of them are quiet."""
    reference = _expected(old, populations, y)
    if reference.phase is None:
        return old
    up, lit = shares_of(populations)[:, 1], ~find_empty(populations.sum(axis=1))
    # This is said at once, since it may be why the recalibration is then refused.
    announce([compare_period(reference.phase[lit], up[lit], fringe_of(old))])
    if not (drifts := reference.drifts()).size:
        return old
    misses = up - reference.shares[:, 1]
    step = least_deviations(np.c_[drifts, np.ones(len(misses))], misses)
    announce([guards.check_turn(complex(1 + step[0], step[1]))])
    return _moved_fringe(old, step[:-1], 0.0)


def _moved_fringe(old: Any, drifts: Floats, error: float) -> Calibration:
    """Take over the sizes of `Reference.drifts`, and the error of the first."""
    change = complex(1 + drifts[0], -drifts[1])
    contrast = old.contrast * abs(change)
    return replace(
        old,
        contrast=contrast,
        contrast_error=float(np.hypot(old.contrast_error, error * contrast)),
        phase_offset=float(np.angle(change * np.exp(1j * old.phase_offset))),
    )


def _expected(old: Calibration, populations: Floats, y: Any) -> Reference:
    """Read ``y``. Without it, expect what the old model takes for no signal."""
    if y is not None:
        reference = later_reference(old, populations, y, as_in_fit=True)
        refuse_jz_in_counts(reference, old.in_atoms)
        return reference
    usual = old.populations(old.mean_counts[None])
    shares = later_reference(old, usual, None).shares[0]
    shares[:2] += JZ * old.mid_fringe
    return SharesReference.steady(len(populations), shares)


def _problem(
    old: Calibration, measured: MeasuredShots, reference: Reference
) -> Problem:
    """Return the problem whose residuals are the old model's, if δ is 0."""
    clouds = old.clouds
    counts, weights = measured.counts * clouds.used, np.ones(len(measured.counts))
    given = reference.problem(counts, clouds, weights)
    if old.ellipse:
        return replace(across_ellipse(given, old.weights)[0], old_map=old.weights)
    # An intercept or a correction for the position stays as it is.
    kept = measured.populations - clouds.populations(counts * old.weights)
    expected = _answer(old, reference) - np.sum(given.slopes()[:, 0] * kept, axis=1)
    offsets = -reference.drifts() * (measured.atom_number / reference.noise)[:, None]
    return replace(given, reference=expected, offsets=offsets, old_map=old.weights)


def _answer(old: Calibration, reference: Reference) -> Floats:
    """Return the Jz to expect of a map that may be known to be too small."""
    return np.nan_to_num(old.response, nan=1) * reference.jz


def _solve(shots: Problem, alphas: Floats, floor: float) -> SmoothedFit:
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
    shots: Problem, jz: Floats, solve: Callable[[Problem], SmoothedFit]
) -> tuple[Estimate, Finding | None]:
    """Return u, by which the map must be divided: 1, unless the reference says no.

    Only the changes of ``jz`` count, as an aged map has an offset of its own.
    """
    if not np.ptp(jz) or len(shots) < _LEAST_SHOTS_FOR_SCALE:
        return _SAME_SCALE, None
    freed = solve(replace(shots, offsets=(jz.mean() - jz)[:, None]))
    student = student_factor(len(shots) - 2, sigmas=3)
    error = student * np.sqrt(freed.free_errors()[0, 0])
    scale = Estimate(1 + float(freed.solution.offsets[0]), float(error))
    if not abs(scale.value - 1) > 3 * scale.error:
        return _SAME_SCALE, None
    precise = scale.error < _MOST_SCALE_ERROR * scale.value
    changed = guards.check_new_response(*scale, corrected=precise)
    if scale.value + 3 * scale.error < _LEAST_RESPONSE:
        _refuse(changed)
    return scale if precise else _SAME_SCALE, changed
