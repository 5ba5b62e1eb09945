"""A model's figures of merit on a set of shots."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from skcal._diagnostics.failed_shots import Mask
from skcal._diagnostics.reference import check_response
from skcal._findings import Finding
from skcal._models.base import refuse_jz_in_counts
from skcal._models.interface import in_atoms
from skcal._models.scale import Scale
from skcal._numerics.clouds import JZ
from skcal._numerics.grid import Floats
from skcal._numerics.problem import jz_errors
from skcal.metrics._checks import (
    check_shots,
    check_time,
    find_failed,
    require_atoms,
    tell,
)
from skcal.metrics._errors import (
    Seed,
    Stated,
    best_contrast,
    best_scale,
    check_scale_known,
    decibels,
    fold_loss,
    shared_error,
    spread_interval,
)
from skcal.metrics._evaluation import Evaluation
from skcal.metrics._held_out import (
    Predictions,
    fold_offsets,
    mean_shot_by_fold,
    predict_held_out,
)
from skcal.metrics._resolution import near_balance, reference_jz

# Within this root-mean-square imbalance, projection noise is within 0.5% of its most.
_BALANCED = 0.1
_LEAST_SHOTS_FOR_RESPONSE = 6
_NOISE_OF_N = 0.003  # Relative, of one shot: clouds jitter under uneven light.


def evaluate(
    model: Any,
    X: Any,
    y: ArrayLike | None = None,
    *,
    contrast: float | None = None,
    contrast_error: float | None = None,
    atom_number: float | None = None,
    atom_number_error: float | None = None,
    max_abs_jz: float | None = None,
    cv: Any = None,
    random_state: Seed = 0,
) -> Evaluation:
    """Measure a model's Δθ and squeezing, and check that they can be believed.

    Give shots that took no part in fitting or tuning, or give ``cv``: on training shots
    Δθ is optimistic.

    No shot is dropped. Shots that look failed draw a warning, as do background in the
    counts, a response far from 1, a reference that slips and an angle that drifts.

    Far from balance all noise of Jz shrinks, which is no squeezing. There the angles
    are divided by √(4p(1 − p)), with p the share of ↑ and the mean taken over shots.

    Parameters
    ----------
    model : estimator
        A fitted regressor, Pipeline or search.
    X : array-like or ShotStack
        What ``model.predict`` takes.
    y : array-like of shape (shots,) or (shots, 2), default=None
        The reference Jz, and optionally δ/Δ. Without it, the shots must all be prepared
        alike, and Δθ includes the atoms' own noise. A fringe model also takes phases,
        and a population model of two clouds takes shares.
    contrast : float, default=None
        The Ramsey contrast C, above 0 and at most 1. Only a model that was fitted to a
        fringe can do without it.
    contrast_error : float, default=None
        The standard error of C, which widens ``squeezing_interval``. A contrast that a
        fringe measured brings its own.
    atom_number : float, default=None
        The true mean N of these shots, if it is known from elsewhere, as from
        :func:`projection_noise`. It overrules the model's.
    atom_number_error : float, default=None
        The standard error, in atoms, of the ``atom_number`` that was given here or to
        the regressor. It widens ``squeezing_interval``.
    max_abs_jz : float, default=None
        Use only the shots whose reference is closer to 0 than this. For phases or
        shares, that is the Jz which they predict.
    cv : int or cross-validation splitter, default=None
        If given, a copy of ``model`` is fitted for each fold, and the held-out
        predictions are pooled. Give a search whole, so that tuning is repeated too.
    random_state : int or numpy.random.Generator, default=0
        Seeds the bootstrap.

    Returns
    -------
    Evaluation

    Examples
    --------
    >>> from skcal import NeighborPenalizedAngleRegressor
    >>> from skcal.datasets import make_shots
    >>> run = make_shots(600, random_state=0)
    >>> model = NeighborPenalizedAngleRegressor().fit(run.X[:300], run.y[:300])
    >>> result = evaluate(model, run.X[300:], run.y[300:], contrast=0.92)
    >>> result.interval[1] < result.qpn
    True
    """
    stated = Stated(contrast, contrast_error, atom_number, atom_number_error)
    return summarize(
        predict_held_out(model, X, y, cv), stated, max_abs_jz, random_state
    )


def summarize(
    predictions: Predictions,
    stated: Stated,
    max_abs_jz: float | None = None,
    random_state: Seed = 0,
) -> Evaluation:
    """Return the figures of merit for these predictions, and run the guards."""
    angles = angles_of(predictions, stated)
    predictions = _in_atoms_if_possible(predictions, stated)
    contrast, counted = (
        best_contrast(predictions, stated),
        predictions.measured.atom_number,
    )
    used = near_balance(
        reference_jz(predictions.measured, predictions.target), max_abs_jz
    )

    # The guards judge each shot by the noise that it should have.
    noise = predictions.target.noise / np.sqrt(np.mean(predictions.target.noise**2))
    steady = angles - 2 * fold_offsets(predictions) @ JZ / contrast.value
    failed = find_failed(predictions, (steady / noise)[:, None])
    good = ~failed
    response = _response(predictions, good)  # Failed shots bend it, but bias no N.
    # The error from a few shots is itself uncertain, which Student's t allows for.
    student = stats.t.isf(0.025, max(good.sum() - 2, 1)) / stats.norm.isf(0.025)
    response = Scale(response.value, float(student * response.error))
    scale = best_scale(predictions, stated, response)
    findings = check_shots(predictions, failed & used)
    if good.sum() > 1 and steady[good].std():
        even = steady / noise * steady[good].std() / (steady / noise)[good].std()
        findings += [check_time(predictions, even, good, angles[good].std(ddof=1))]
    if good.sum() >= _LEAST_SHOTS_FOR_RESPONSE:
        findings += [_check_response(predictions, stated, response, scale)]
    tell(predictions, [*findings, check_scale_known(predictions, scale)])

    spread, mean_number = float(angles[used].std(ddof=1)), float(counted[used].mean())
    interval = spread_interval(angles[used], random_state)
    true_number = mean_number / scale.value
    qpn = true_number**-0.5
    chosen, variance = predictions.select(used), (contrast.value * spread) ** 2
    squeezing, squeezing_interval = decibels(
        spread,
        interval,
        qpn,
        scale,
        contrast,
        covariance=shared_error(chosen, stated, response, variance),
        fold_loss=fold_loss(chosen, variance),
    )
    shown = _response(predictions, used)
    return Evaluation(
        delta_theta=spread,
        interval=interval,
        squeezing_db=squeezing,
        qpn=qpn,
        atom_number=mean_number,
        mean_angle=float(angles[used].mean()),
        response=shown.value,
        n_shots=int(used.sum()),
        response_error=shown.error,
        squeezing_interval=squeezing_interval,
        unbiased_atom_number=true_number,
        atom_number_error=true_number * scale.error / scale.value,
        contrast=contrast.value,
        contrast_error=contrast.error,
    )


def angles_of(predictions: Predictions, stated: Stated) -> Floats:
    """Return each shot's angle error θ, whose spread is Δθ."""
    require_atoms(predictions)
    predictions = _in_atoms_if_possible(predictions, stated)
    measured, (jz, shares, _) = predictions.measured, predictions.target
    imbalance = 2 * measured.jz / measured.atom_number
    errors = jz_errors(measured.populations, jz, shares)
    # Medians and the target's own spread keep a failed shot from counting as far out.
    far = np.mean((imbalance - errors + np.median(errors)).clip(-1, 1) ** 2)
    if _BALANCED**2 < far < 1:
        errors = errors.mean() + (errors - errors.mean()) / np.sqrt(1 - far)
    return errors / best_contrast(predictions, stated).value


def _in_atoms_if_possible(predictions: Predictions, stated: Stated) -> Predictions:
    """Turn camera counts into atoms with the stated N. A reference Jz needs that."""
    measured = predictions.measured
    if in_atoms(measured.regressor):
        return predictions
    if stated.atom_number is not None:
        gain = stated.atom_number / measured.atom_number.mean()
        measured = replace(measured, populations=gain * measured.populations)
    else:
        refuse_jz_in_counts(predictions.target.jz, in_atoms=False)
    return replace(predictions, measured=measured)


def _response(predictions: Predictions, shots: Mask) -> Scale:
    """Return the slope of Jz on the reference, and its error."""
    chosen = predictions.select(shots)
    reference, atom_number = chosen.target.jz, chosen.measured.atom_number
    if np.unique(reference).size < 2:
        return Scale(np.nan, np.nan)
    jz = chosen.measured.jz - chosen.target.shares @ JZ * atom_number
    # A constant angle is taken out first: times a varying N, it would be noise.
    jz -= np.mean((jz - reference) / atom_number) * atom_number
    # That sets the slope along N to 1, so a reference that follows the angle loses it
    # too. One with a mere offset does not grow with N, and stays as it is.
    by_fold = mean_shot_by_fold(chosen).sum(axis=1)
    common = atom_number * by_fold.mean() / by_fold
    rise = stats.linregress(common, reference).slope if np.ptp(common) else 0
    angle = np.median([0, rise, np.mean(reference / common)])
    if np.ptp(rest := reference - angle * common) > 1e-9 * np.ptp(reference):
        jz, reference = jz - angle * atom_number, rest
    line = stats.linregress(reference, jz)
    # The noise of N went into the reference, and lowers the slope by about this share.
    diluted = (_NOISE_OF_N * angle * common.mean()) ** 2 / reference.var()
    error = np.hypot(np.nan_to_num(line.stderr), diluted)  # NaN if Jz is constant.
    # A line fits two shots exactly, which says nothing of its error.
    return Scale(float(line.slope), float(error) if len(jz) > 2 else np.nan)


def _check_response(
    predictions: Predictions, stated: Stated, response: Scale, scale: Scale
) -> Finding | None:
    expected = predictions.scale if stated.atom_number is None else scale
    if not expected.value > 0:
        expected = Scale(1.0, 0.0)
    known = expected.error if np.isfinite(expected.error) else 0
    error = float(np.hypot(response.error, known))
    return check_response(response.value, error, expected.value)
