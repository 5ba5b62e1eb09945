"""From a model and its shots to Δθ and the squeezing: `analyse_angle` is the path."""

from typing import Any

from numpy.typing import ArrayLike

from skcal._calibration.interface import measure, require_two_clouds
from skcal._checks.slope import check_scale, check_slope
from skcal._docs import fill_doc
from skcal._findings import announce
from skcal._squeezing.atom_number import (
    best_scale,
    measure_response,
    shared_error,
)
from skcal._squeezing.cross_validation import cross_validate, fold_loss
from skcal._squeezing.evaluation import Analysis, Evaluation
from skcal._squeezing.held_out import HeldOutShots, Stated, check_run, measure_scan
from skcal._squeezing.noise import Squeezing
from skcal._squeezing.slope import find_slope
from skcal._squeezing.two_ensembles import analyse_difference
from skcal._statistics import Estimate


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

    A model of two ensembles gives Δθ of their difference, for shots that are held near
    mid-fringe, against the limit √(1/N₁ + 1/N₂). It takes the contrasts from its
    ellipse. Squeezing costs contrast, so take the ellipse with the squeezing on, or
    give ``contrast``. That and ``atom_number`` are then one number for each ensemble,
    or one for both alike. Shots that sweep the ellipse are for :func:`fit_ellipse`.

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
    return analyse_angle(hold_out(model, X, y, cv, scan), stated, max_abs_jz).figures


def hold_out(
    model: Any, X: Any, y: Any = None, cv: Any = None, scan: Any = None
) -> HeldOutShots:
    """Measure the shots with the fitted model or, given ``cv``, with its refits."""
    if cv is not None:
        return cross_validate(model, X, y, cv, scan)[0]
    return HeldOutShots.of(measure(model, X), y, measure_scan(model, scan))


def analyse_angle(
    run: HeldOutShots, stated: Stated, max_abs_jz: float | None = None
) -> Analysis:
    """Return Δθ and the squeezing. All shots are checked, used or not."""
    if run.calibration.ellipse:
        return analyse_difference(run, stated, max_abs_jz)
    require_two_clouds(run.measured.populations)
    run = run.in_atoms(stated)
    run.require_angles()
    used = run.residuals.near_balance(max_abs_jz)
    shots = run[used]

    slope = find_slope(shots, stated)
    good = run.good_shots(slope.angles)
    scale = best_scale(run, stated, run[good])
    announce(check_run(run, slope.angles, good, scale.independent, used))
    announce([*check_slope(shots, stated, slope, good[used]), check_scale(scale)])

    slope = slope.flattened(scale.flatness)
    result = Squeezing(
        shots.residuals.errors[:, 0],
        Estimate(slope.value, slope.error),
        scale.true_number(shots.mean_atom_number),
        covariance=shared_error(shots, scale),
        fold_loss=fold_loss(shots) if shots.cross_validated else 0.0,
    )
    angles, response = slope.angles(shots.residuals), measure_response(shots)
    figures = Evaluation(
        delta_theta=result.delta_theta,
        interval=result.interval(with_slope=slope.source != "assumed"),
        squeezing_db=result.decibels,
        squeezing_interval=result.decibel_interval(),
        qpn=result.limit,
        atom_number=shots.mean_atom_number,
        unbiased_atom_number=result.atom_number.value,
        atom_number_error=result.atom_number.error,
        mean_angle=float(angles.mean()),
        response=response.value,
        response_error=response.error,
        n_shots=len(angles),
        contrast=slope.contrast.value,
        contrast_error=slope.contrast.error,
        slope=slope.value,
        slope_error=slope.error,
        slope_source=slope.source,
    )
    return Analysis(
        shots, figures, result.atom_number, slope.angles, result.limit, slope
    )
