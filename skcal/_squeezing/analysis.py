"""The figure that suits a model, for the plots and the report: an angle or others."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from skcal._findings import Message, Option
from skcal._squeezing.atom_number import best_scale
from skcal._squeezing.cross_validation import DEFAULT_FOLDS, needs_folds
from skcal._squeezing.evaluate import analyse_angle, hold_out
from skcal._squeezing.evaluation import Analysis
from skcal._squeezing.held_out import HeldOutShots, Stated
from skcal._squeezing.noise import Squeezing
from skcal._squeezing.populations import Contrast, analyse_shares
from skcal._squeezing.slope import find_slope
from skcal._squeezing.two_ensembles import analyse_ellipse, on_the_flanks
from skcal._statistics import Estimate


def hold_out_unseen(
    model: Any, X: Any, y: Any, cv: Any, scan: Any = None
) -> HeldOutShots:
    """As `hold_out`, but the training set is cross-validated unasked."""
    shots = hold_out(model, X, y, cv, scan)
    if cv is None and needs_folds(model, shots):
        return hold_out(model, X, y, DEFAULT_FOLDS, scan)
    return shots


def analyse(
    shots: HeldOutShots, stated: Stated, contrasts: Mapping[str, Contrast] | None = None
) -> Analysis:
    """Return the figures that suit the model, and warn as the public functions do."""
    if _gives_shares(shots, stated):
        return analyse_shares(shots, stated, contrasts)
    if contrasts:
        why = "The figure here is an angle, but contrasts combine shares. Leave out "
        raise ValueError(Message(why, Option("contrasts"), "."))
    if shots.calibration.ellipse and not on_the_flanks(shots, stated):
        return analyse_ellipse(shots, stated)
    return analyse_angle(shots, stated)


def analyse_like(
    model: Analysis, shots: HeldOutShots, stated: Stated, contrasts: Any
) -> Analysis:
    """Return the same kind of figure for another method, whatever would suit that."""
    if model.angle or model.ellipse:
        return (analyse_angle if model.angle else analyse_ellipse)(shots, stated)
    return analyse_shares(shots, stated, contrasts)


def unchecked_delta_theta(shots: HeldOutShots, stated: Stated) -> float:
    """Return Δθ, or the noise of the shares as an angle. It is NaN if any N ≤ 0."""
    if shots.calibration.ellipse:
        return -shots.measured.regressor.score(shots.measured.maps, None)
    if shots.residuals.without_atoms.any():
        return np.nan
    if _gives_shares(shots, stated):
        return shots.residuals.resolution(1.0)
    slope = find_slope(shots, stated)
    return Squeezing(
        shots.residuals.errors, Estimate(slope.value, slope.error)
    ).delta_theta


class RunFigures(NamedTuple):
    """What a run without a reference shows. The angles need a contrast."""

    shots: HeldOutShots
    atom_number: Estimate  # The true mean N. NaN in camera counts.
    angles: Any = None  # (shots,), as ``predict_angle`` gives them
    errors: Any = None  # The same over the slope at the working point.
    scatter: Squeezing | None = None  # Of those, if there are several shots.


def unchecked_run(shots: HeldOutShots, stated: Stated) -> RunFigures:
    """Return the figures of shots that `compare_run` has checked."""
    number = best_scale(shots, stated, shots).true_number(shots.mean_atom_number)
    if shots.measured.clouds.count > 2 or not (
        stated.contrast or shots.calibration.has_fringe
    ):
        return RunFigures(shots, number)
    slope, residuals = find_slope(shots, stated), shots.residuals
    scatter = Squeezing(residuals.errors, Estimate(slope.value, slope.error), number)
    angles = np.diff(residuals.shares)[:, 0] / slope.contrast.value
    errors = slope.angles(residuals)[:, 0]
    return RunFigures(
        shots, number, angles, errors, scatter if len(angles) > 1 else None
    )


def _gives_shares(shots: HeldOutShots, stated: Stated) -> bool:
    """A population model does, unless it has two clouds and a slope."""
    sloped = stated.contrast is not None or shots.scan is not None
    return shots.calibration.takes == "shares" and (
        shots.measured.clouds.count > 2 or not sloped
    )
