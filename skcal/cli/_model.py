"""The Pipeline that the options of ``skcal fit`` describe, and its fit."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

from skcal._imaging.background import BackgroundPredictor
from skcal._imaging.binner import SuperpixelBinner, expect_binning
from skcal._imaging.optical_density import OpticalDensity
from skcal._models.angle import NeighborPenalizedAngleRegressor
from skcal._models.difference import NeighborPenalizedDifferenceRegressor
from skcal._models.fringe import NeighborPenalizedFringeRegressor
from skcal._models.interface import adopt_failed_shots, measure
from skcal._models.population import NeighborPenalizedPopulationRegressor
from skcal._numerics.find_clouds import find_clouds
from skcal._stack.stack import ShotStack
from skcal._validation import check_reference, check_size
from skcal.cli._source import Options, jobs_of, naming_undefined_pixels
from skcal.cli._wording import flag
from skcal.exceptions import CalibrationWarning
from skcal.io import open_shots
from skcal.metrics import make_delta_theta_scorer

_BLOCKS_ALONG = 16  # As in the paper.


def grid_for(frame: tuple[int, ...], options: Options) -> SuperpixelBinner:
    """Return a binner with the block and roi of the options, fitted to this shape."""
    roi = options["roi"]
    longer = max(frame) if roi is None else max(roi[1] - roi[0], roi[3] - roi[2], 1)
    block = options["block_size"] or -(-longer // _BLOCKS_ALONG)
    binner = SuperpixelBinner(block, roi=roi, check_frames=False)
    return binner.fit(np.broadcast_to(np.uint8(0), (1, *frame)))


def fit_pipeline(shots: ShotStack, y: Any, options: Options) -> Pipeline:
    """Return the fitted Pipeline. One that is too large is refused before reading."""
    _check_exposures(shots.shape[1] if shots.ndim == 4 else 1, options)
    grid = grid_for(shots.shape[-2:], options)
    check_size(len(shots), math.prod(grid.grid_shape_))
    steps = _imaging_steps(grid.block_shape_[0], options)
    expect_binning(steps[-1][1], shots)
    model = Pipeline([*steps, ("reg", _regressor(y, options))])
    with (
        naming_undefined_pixels(shots, options["roi"] if len(steps) == 1 else None),
        _naming_unclear_clouds(model, shots, y),
    ):
        model.fit(shots, y)
    return _refit_as_paper(model, shots, y, options) if _is_paper(options) else model


@contextmanager
def _naming_unclear_clouds(model: Pipeline, shots: ShotStack, y: Any) -> Iterator[None]:
    """If the clouds cannot be found, give the command's remedies: it has no labels."""
    try:
        yield
    except ValueError as error:
        clouds = getattr(model[-1], "clouds", None)
        if clouds is None or not hasattr(model[-2], "grid_shape_"):
            raise
        mean_map = model[:-1].transform(shots).mean(axis=0)
        number = None if clouds == "auto" else clouds
        try:
            find_clouds(mean_map, number, expected=None if y is None else y.shape[1])
        except ValueError:
            wanted = f"{number} separate clouds" if number else "how many clouds it has"
            raise ValueError(
                f"The mean frame does not clearly show {wanted}. Look at it with skcal "
                "inspect. Then give their number as --clouds, lower --block-size if "
                "they merge, crop others away with --roi, or give --absorption if they "
                "are shadows."
            ) from error
        raise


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
    level, mask = options["background_level"], _read_mask(options["atom_mask"])
    check = options["check_frames"] is not False
    reading: dict[str, Any] = {"n_jobs": jobs_of(options), "check_frames": check}
    steps: list[tuple[str, Any]] = []
    predictor = None
    if options["predict_background"]:
        predictor = BackgroundPredictor(mask, **reading)
    if options["absorption"]:
        i_sat = options["i_sat"] or "auto"
        density = OpticalDensity(
            i_sat, atom_mask=mask, probe=predictor, dark=level, **reading
        )
        steps, level = [("density", density)], None
    elif predictor is not None:
        steps = [("background", predictor)]
    binner = SuperpixelBinner(block, roi=options["roi"], background=level, **reading)
    steps.append(("bin", binner))
    # Only the first step sees the camera's own counts.
    steps[0][1].set_params(saturation_level=options["saturation_level"])
    return steps


def _regressor(y: Any, options: Options) -> Any:
    atom_number, regions = options["atom_number"], options["regions"] or "right"
    if options["shares"] or options["clouds"]:
        clouds = options["clouds"] or y.shape[1]
        return NeighborPenalizedPopulationRegressor(
            clouds=clouds, atom_number=atom_number
        )
    if options["phase"] is not None:
        return NeighborPenalizedFringeRegressor(
            atom_number=atom_number,
            regions=regions,
            frequency=options["frequency"] or 1.0,
        )
    return NeighborPenalizedAngleRegressor(atom_number=atom_number, regions=regions)


def _is_paper(options: Options) -> bool:
    return bool(options["estimator"] == "paper")


def _refit_as_paper(
    model: Pipeline, shots: ShotStack, y: Any, options: Options
) -> Pipeline:
    """Put the paper's search in the place of the angle regressor.

    The paper's cost has no defence against failed shots, so it takes over that verdict.
    """
    failed = model[-1].outlier_mask_
    counts, y = measure(model, shots).maps[~failed], y[~failed]
    # The paper's best cutoff keeps a quarter of the shots.
    cutoffs = np.quantile(np.abs(check_reference(y, len(y))[0]), [0.25, 0.5, 0.75])
    search = GridSearchCV(
        NeighborPenalizedDifferenceRegressor(
            atom_number=model[-1].atom_number, regions=model[-1].regions
        ),
        {
            "alpha": [0.2, 2, 20, 200, 2000],
            "cutoff": sorted({0.0, *(float(f"{cutoff:.2g}") for cutoff in cutoffs)}),
        },
        scoring=make_delta_theta_scorer(contrast=options["contrast"]),
    )
    # The first fit has judged the shots, and the evaluation will judge this map.
    with warnings.catch_warnings(action="ignore", category=CalibrationWarning):
        search.fit(counts, y)
    adopt_failed_shots(search.best_estimator_, model[-1])
    return Pipeline([*model.steps[:-1], ("reg", search)])


def _read_mask(path: Path | None) -> NDArray[np.bool_] | Any:
    if path is None:
        return None
    frames = open_shots(path)
    if frames.shape[:-2] != (1,):
        raise ValueError(
            f"--atom-mask {path} has shape {frames.shape}. Give one frame."
        )
    return frames[0] != 0
