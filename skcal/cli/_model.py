"""The Pipeline that the options of ``skcal fit`` describe, and its fit."""

import math
import warnings
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from skcal._calibration.angle import NeighborPenalizedAngleRegressor
from skcal._calibration.fringe import NeighborPenalizedFringeRegressor
from skcal._calibration.interface import adopt_failed_shots
from skcal._calibration.population import NeighborPenalizedPopulationRegressor
from skcal._frames.background import BackgroundPredictor
from skcal._frames.optical_density import OpticalDensity
from skcal._frames.stack import ShotStack
from skcal._frames.superpixels import SuperpixelBinner, expect_binning
from skcal._validation import check_size
from skcal.cli._flags import Options
from skcal.cli._source import jobs_of
from skcal.cli._states import grid_for, label_states, read_image
from skcal.cli._wording import flag
from skcal.exceptions import CalibrationWarning
from skcal.report._compare import paper_search


def counts_shares(options: Options) -> bool:
    """Say whether the options ask for each state's share, and not for an angle."""
    if options["labels"] or options["group"]:
        balanced = options["atom_number"] and options["contrast"]
        return bool(options["shares"] or not (options["reference"] or balanced))
    return bool(options["shares"] or options["clouds"])


def fit_pipeline(shots: ShotStack, y: Any, options: Options) -> Pipeline:
    """Return the fitted Pipeline. One that is too large is refused before reading."""
    _check_exposures(shots.shape[1] if shots.ndim == 4 else 1, options)
    grid = grid_for(shots, options)
    check_size(len(shots), math.prod(grid.grid_shape_))
    imaging = Pipeline(_imaging_steps(grid.block_shape_[0], options))
    expect_binning(imaging[-1], shots)
    maps = imaging.fit_transform(shots, y)
    regressor = _regressor(y, label_states(maps, grid, options), options).fit(maps, y)
    if options["estimator"] == "paper":
        regressor = _refit_as_paper(regressor, maps, y, options["contrast"])
    return Pipeline([*imaging.steps, ("reg", regressor)])


def _check_exposures(count: int, options: Options) -> None:
    for step in "absorption", "predict_background":
        if options[step] and count == 1:
            raise ValueError(
                f"{flag(step)} needs each shot's frame without atoms, as --background."
            )
    if count == 3 and not options["absorption"]:
        raise ValueError(
            "Each shot has three frames. Give --absorption, or choose two with --frame "
            "and --background."
        )


def _imaging_steps(block: int, options: Options) -> list[tuple[str, Any]]:
    level, mask = options["background_level"], options["atom_mask"]
    mask = mask and read_image(mask) != 0
    check = options["check_frames"] is not False
    reading: Options = {"n_jobs": jobs_of(options), "check_frames": check}
    predictor = None
    if options["predict_background"]:
        predictor = BackgroundPredictor(mask, **reading)
    steps: list[tuple[str, Any]] = [("background", predictor)] if predictor else []
    if options["absorption"]:
        density = OpticalDensity(
            options["i_sat"] or "auto",
            atom_mask=mask,
            probe=predictor,
            dark=level,
            **reading,
        )
        steps, level = [("density", density)], None
    binner = SuperpixelBinner(block, roi=options["roi"], background=level, **reading)
    steps.append(("bin", binner))
    # Only the first step sees the camera's own counts.
    steps[0][1].set_params(saturation_level=options["saturation_level"])
    return steps


def _regressor(y: Any, labels: Any, options: Options) -> Any:
    # The options that the regressors take under the same name.
    names = "atom_number", "readout", "frequency", "gain_ratio"
    known = {name: options[name] for name in names if options[name]}
    many = labels is not None and labels.max() > 1
    if counts_shares(options) or (many and y is None):
        clouds = options["clouds"] or y.shape[1] if labels is None else labels
        return NeighborPenalizedPopulationRegressor(clouds=clouds, **known)
    if many:
        raise ValueError(
            f"Jz and a fringe need two states, but there are {labels.max() + 1}. Join "
            "clouds into ↓ and ↑, or give --shares."
        )
    side = options["regions"] or "right"
    regions = side if labels is None else np.where(labels < 0, 0, 2 * labels - 1)
    if options["phase"] is None:
        return NeighborPenalizedAngleRegressor(regions=regions, **known)
    return NeighborPenalizedFringeRegressor(regions=regions, **known)


def _refit_as_paper(first: Any, maps: Any, y: Any, contrast: float) -> Any:
    """Return the paper's search, in the place of a fitted angle regressor.

    The paper's cost has no defence against failed shots, so it takes over that verdict.
    """
    good = ~first.outlier_mask_
    shared = {"atom_number", "regions", "readout"}
    known = {name: x for name, x in first.get_params().items() if name in shared}
    search = paper_search(y[good], contrast=contrast, **known)
    # The first fit has judged the shots, and the evaluation will judge this map.
    with warnings.catch_warnings(action="ignore", category=CalibrationWarning):
        search.fit(maps[good], y[good])
    adopt_failed_shots(search.best_estimator_, first)
    return search
