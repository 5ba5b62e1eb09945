"""The figure that suits a model, for the plots and the report: an angle or others."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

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


def choose_analysis(
    shots: HeldOutShots, stated: Stated, contrasts: Mapping[str, Contrast] | None
) -> Callable[[HeldOutShots, Stated], Analysis]:
    """Return the function whose figures suit this model and these shots."""
    if _gives_shares(shots, stated):
        return partial(analyse_shares, contrasts=contrasts)
    if contrasts:
        why = "The figure here is an angle, but contrasts combine shares. Leave out "
        raise ValueError(Message(why, Option("contrasts"), "."))
    sweeps = shots.calibration.ellipse and not on_the_flanks(shots, stated)
    return analyse_ellipse if sweeps else analyse_angle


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


def unchecked_run(shots: HeldOutShots, stated: Stated) -> Analysis:
    """Describe shots that `compare_run` has checked. With a contrast, they are angles.

    The figures are then the `Squeezing` of their scatter, if there are several.
    """
    number = best_scale(shots, stated, shots).true_number(shots.mean_atom_number)
    has_contrast = stated.contrast or shots.calibration.has_fringe
    if shots.measured.clouds.count > 2 or not has_contrast:
        return Analysis(shots, None, number, lambda residuals: residuals.shares)
    slope = find_slope(shots, stated)
    scatter = Squeezing(
        shots.residuals.errors, Estimate(slope.value, slope.error), number
    )
    return Analysis(
        shots,
        scatter if len(shots.numbers) > 1 else None,
        number,
        slope.angles,
        scatter.limit,
        slope,
    )


def _gives_shares(shots: HeldOutShots, stated: Stated) -> bool:
    """A population model does, unless it has two clouds and a slope."""
    sloped = stated.contrast is not None or shots.scan is not None
    return shots.calibration.takes == "shares" and (
        shots.measured.clouds.count > 2 or not sloped
    )
