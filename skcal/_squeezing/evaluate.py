"""A model's figures of merit on a set of shots."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skcal._calibration.interface import require_two_clouds
from skcal._docs import fill_doc
from skcal._findings import Finding
from skcal._frames.clouds import JZ
from skcal._squeezing.atom_number import Scale, best_scale, measure_response
from skcal._squeezing.evaluation import Evaluation
from skcal._squeezing.held_out import Predictions, predict_held_out
from skcal._squeezing.intervals import decibels, over_slope, spread_interval
from skcal._squeezing.run_checks import (
    check_shots,
    check_time,
    failed_shots,
    require_atoms,
    tell,
)
from skcal._squeezing.slope import Slope, check_slope, find_slope
from skcal._squeezing.stated import Stated
from skcal._statistics import Estimate, Mask

# The folds are compared on shots that most of them fitted, where they agree best.
_UNSEEN_DISAGREEMENT, _MOST_FOLD_LOSS = 2.0, 0.9


@fill_doc
def evaluate(
    model: Any,
    X: Any,
    y: ArrayLike | None = None,
    *,
    scan: tuple[Any, ArrayLike] | None = None,
    contrast: float | None = None,
    contrast_error: float | None = None,
    atom_number: float | None = None,
    atom_number_error: float | None = None,
    max_abs_jz: float | None = None,
    cv: Any = None,
    random_state: Any = 0,
) -> Evaluation:
    """Measure a model's Δθ and squeezing, and check that they can be believed.

    Give shots that took no part in fitting or tuning, or give ``cv``: on training shots
    Δθ is optimistic.

    No shot is dropped. Shots that look failed draw a warning, as do background in the
    counts, a response far from 1, a reference that slips and an angle that drifts.

    Δθ is the noise of the imbalance z = (n↑ − n↓)/N over its slope at the run's mean z.
    A ``scan`` measures that slope. Without one it is assumed to be a sinusoid's,
    √(C² − (z − z_mid)²), and whatever flattens the readout passes for squeezing. Shots
    that sweep a fringe are referred to mid-fringe.

    Parameters
    ----------
    {model}
    {X}
    {y}
    {scan}
    {contrast}
    {contrast_error}
    {true_atom_number}
    max_abs_jz : float, default=None
        Use only the shots whose reference is closer to 0 than this. For phases or
        shares, that is the Jz which they predict.
    {cv}
    {random_state}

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
    predictions = predict_held_out(model, X, y, cv, scan=scan).in_atoms(atom_number)
    return assess_angle(predictions, stated, max_abs_jz)[0]


def assess_angle(
    predictions: Predictions, stated: Stated, max_abs_jz: float | None = None
) -> tuple[Evaluation, Slope]:
    """Return the figures of merit of two clouds, and run the guards on all shots."""
    require_two_clouds(predictions.measured.populations)
    require_atoms(predictions)
    used = predictions.residuals.near_balance(max_abs_jz)
    chosen = predictions.select(used)
    slope = find_slope(chosen, stated)
    good, findings = _judge_shots(predictions, slope, used)
    # Failed shots bend the response, but bias no N.
    scale = best_scale(predictions, stated, predictions.select(good))
    findings += check_slope(chosen, stated, slope, good[used])
    tell(predictions, [*findings, scale.finding])

    slope = slope.flattened(scale.flatness)
    angles, s = slope.angles(chosen.residuals), scale.estimate
    spread, of_shots = float(angles.std(ddof=1)), spread_interval(angles)
    with_slope = over_slope(spread, of_shots, Estimate(slope.value, slope.error))
    true_number, variance = (
        chosen.mean_atom_number / s.value,
        (slope.value * spread) ** 2,
    )
    squeezing, squeezing_interval = decibels(
        spread,
        with_slope,
        true_number**-0.5,
        s,
        covariance=_shared_error(chosen, scale, variance),
        fold_loss=_fold_loss(chosen, variance),
    )
    response = measure_response(chosen)
    return Evaluation(
        delta_theta=spread,
        interval=of_shots if slope.source == "assumed" else with_slope,
        squeezing_db=squeezing,
        qpn=true_number**-0.5,
        atom_number=chosen.mean_atom_number,
        mean_angle=float(angles.mean()),
        response=response.value,
        n_shots=len(angles),
        response_error=response.error,
        squeezing_interval=squeezing_interval,
        unbiased_atom_number=true_number,
        atom_number_error=true_number * s.error / s.value,
        contrast=slope.contrast.value,
        contrast_error=slope.contrast.error,
        slope=slope.value,
        slope_error=slope.error,
        slope_source=slope.source,
    ), slope


def _judge_shots(
    predictions: Predictions, slope: Slope, used: Mask
) -> tuple[Mask, list[Finding | None]]:
    """Return the shots that have not failed, and the findings on all of them."""
    steady = slope.angles(predictions.without_fold_steps())
    even = (
        steady / predictions.reference.noise
    )  # Each by the noise that it should have.
    good = ~failed_shots(predictions, even[:, None])
    findings = check_shots(predictions, ~good & used)
    if good.sum() > 1 and steady[good].std():
        even *= steady[good].std() / even[good].std()
        reported = slope.angles(predictions.residuals)[good].std(ddof=1)
        findings.append(check_time(predictions, even[:, None], good, reported))
    return good, findings


def _shared_error(shots: Predictions, scale: Scale, variance: float) -> float:
    """Return the covariance of ln N and ln Δθ². ``variance`` is that of z.

    A map too small by s leaves (s − 1) y in its errors. So the chance that raises the
    response, and with it lowers N, lowers Δθ too.
    """
    s, error = scale.estimate.value, scale.own_error
    if not (0 < s < 1 and variance and np.isfinite(error)):
        return 0.0
    signal = (2 * shots.reference.jz / shots.measured.atom_number).var()
    return float(2 * (1 / s - 1) * error**2 * signal / variance)


def _fold_loss(shots: Predictions, variance: float) -> float:
    """Return at most how much of the pooled ``variance`` of z is due to the folds.

    Each has fewer shots than the final fit, and a scale of its own. That shows in how
    their maps disagree on the same shots.
    """
    if not shots.cross_validated or not variance:
        return 0.0
    counted = shots.by_fold.sum(axis=2)
    counted = np.where(counted > 0, counted, shots.measured.atom_number)
    errors = 2 * (shots.by_fold @ JZ - shots.reference.jz) / counted
    disagreement = np.var(errors, axis=0, ddof=1).mean() / variance
    return float(min(_UNSEEN_DISAGREEMENT * disagreement, _MOST_FOLD_LOSS))
