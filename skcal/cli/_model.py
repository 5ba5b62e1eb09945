"""The Pipeline that the options of ``skcal fit`` describe."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

from skcal._imaging.background import BackgroundPredictor
from skcal._imaging.binner import SuperpixelBinner
from skcal._imaging.optical_density import OpticalDensity
from skcal._models.angle import NeighborPenalizedAngleRegressor
from skcal._models.difference import NeighborPenalizedDifferenceRegressor
from skcal._stack.stack import ShotStack
from skcal._validation import check_reference
from skcal.io import open_shots
from skcal.metrics import make_delta_theta_scorer

_MOST_FRAME_BLOCKS = 16


def build_pipeline(shots: ShotStack, y: Any, options: dict[str, Any]) -> Pipeline:
    """Return the unfitted Pipeline."""
    steps: list[tuple[str, Any]] = []
    level, mask = options["background_level"], _read_mask(options["atom_mask"])
    predictor = None if not options["predict_background"] else BackgroundPredictor(mask)
    if options["absorption"]:
        density = OpticalDensity(
            _parse_i_sat(options["i_sat"]),
            atom_mask=mask,
            probe=predictor,
            dark=level,
        )
        steps.append(("density", density))
        level = None
    elif predictor is not None:
        steps.append(("background", predictor))
    binner = SuperpixelBinner(
        options["block_size"] or _default_block(options["roi"], shots.shape[-2:]),
        roi=options["roi"],
        background=level,
        n_jobs=options["jobs"],
        saturation_level=options["saturation_level"],
    )
    return Pipeline([*steps, ("bin", binner), ("reg", _regressor(y, options))])


def _default_block(roi: tuple[int, ...] | None, frame: tuple[int, ...]) -> int:
    """Return the block that puts 16 superpixels along the longer side, as the paper."""
    longer = max(frame) if roi is None else max(roi[1] - roi[0], roi[3] - roi[2], 1)
    return -(-longer // _MOST_FRAME_BLOCKS)


def _regressor(y: Any, options: dict[str, Any]) -> Any:
    shared = {"atom_number": options["atom_number"], "regions": options["regions"]}
    if options["estimator"] == "angle":
        return NeighborPenalizedAngleRegressor(**shared)
    # The paper's best cutoff keeps a quarter of the shots.
    cutoffs = np.quantile(np.abs(check_reference(y, len(y))[0]), [0.25, 0.5, 0.75])
    grid = {
        "alpha": [0.2, 2, 20, 200, 2000],
        "cutoff": sorted({0.0, *(float(f"{cutoff:.2g}") for cutoff in cutoffs)}),
    }
    return GridSearchCV(
        NeighborPenalizedDifferenceRegressor(**shared),
        grid,
        scoring=make_delta_theta_scorer(contrast=options["contrast"]),
    )


def _parse_i_sat(text: str | None) -> float | str:
    try:
        return "auto" if text in (None, "auto") else float(str(text))
    except ValueError:
        raise ValueError(
            f"--i-sat must be a number, inf or auto; got {text}."
        ) from None


def _read_mask(path: Path | None) -> NDArray[np.bool_] | Any:
    if path is None:
        return None
    frames = open_shots(path)
    if frames.shape[:-2] != (1,):
        raise ValueError(
            f"--atom-mask {path} has shape {frames.shape}. Give one frame."
        )
    return frames[0] != 0
