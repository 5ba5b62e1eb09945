"""Reading the X of a regressor: superpixel counts, flat or on their grid."""

from typing import Any, NamedTuple

import numpy as np
from sklearn.utils.validation import validate_data

from skcal._calibration.calibration import Calibration
from skcal._findings import Finding, announce
from skcal._frames.stack import ShotStack
from skcal._statistics import Floats
from skcal._validation import (
    as_real_array,
    check_finite,
    check_shape,
    check_size,
    check_weights,
)
from skcal.exceptions import GridShapeWarning


class Superpixels(NamedTuple):
    """The checked X and ``sample_weight`` of a fit."""

    counts: Floats  # (shots, cells)
    weights: Floats  # (shots,)
    mean_map: Floats  # (rows, cols)
    panels: int  # Images side by side.
    flat: bool  # Later shots may come flat.


def read_training_counts(regressor: Any, X: Any, sample_weight: Any) -> Superpixels:
    """Check what ``fit`` was given, and let scikit-learn note its features."""
    stated = regressor.grid_shape
    grid = None if stated is None else check_shape(stated, "grid_shape")
    counts = _as_counts(X)
    if counts.ndim < 3:
        counts = _validate_flat(regressor, X, reset=True)
        announce([None if grid else _flat_input(counts.shape[1])])
    elif counts.ndim > 3 or counts.size == 0:
        raise ValueError(
            f"X must have shape (shots, rows, cols); got {counts.shape}. Put a "
            "SuperpixelBinner before the regressor to bin pairs of frames."
        )
    flat = bool(grid) or counts.ndim < 3
    rows, cols = grid or (1, *counts.shape[1:])[-2:]
    if counts.shape[1:] not in [(rows, cols), (rows * cols,)]:
        raise ValueError(
            f"grid_shape={grid} does not match X, whose shots have shape "
            f"{counts.shape[1:]}. Correct it, or leave it out for 3-D input."
        )
    regressor.n_features_in_, counts = rows * cols, counts.reshape(len(counts), -1)
    check_size(*counts.shape)
    check_finite(counts, "X")
    weights = check_weights(sample_weight, len(counts))
    if np.count_nonzero(weights) < 2:
        raise ValueError("A calibration needs many shots, but X has 1 sample.")
    mean_map = (weights @ counts / weights.sum()).reshape(rows, cols)
    panels = getattr(X, "panels", 1)
    return Superpixels(counts, weights, mean_map, 1 if cols % panels else panels, flat)


def read_counts(regressor: Any, X: Any, learned: Calibration) -> Floats:
    """Return later shots as ``(shots, cells)``. One grid alone is one shot."""
    counts, grid = _as_counts(X), learned.clouds.grid
    if (
        learned.takes_flat
        and counts.ndim < 3
        and (counts.shape != grid or grid[0] == 1)
    ):
        has_names = "feature_names_in_" in vars(regressor)
        counts = _validate_flat(regressor, X if has_names else counts, reset=False)
    elif counts.shape == grid:
        counts = counts[None]
    elif counts.shape[1:] != grid:
        raise ValueError(
            f"X has shape {counts.shape}, but the model was fitted on a grid of "
            f"{grid} superpixels. Give (shots, {grid[0]}, {grid[1]}), binned and "
            "oriented as in training."
        )
    check_finite(counts, "X")
    return counts.reshape(len(counts), learned.weights.size)


def _validate_flat(regressor: Any, X: Any, *, reset: bool) -> Floats:
    return validate_data(
        regressor, X, reset=reset, dtype=np.float64, order="C", ensure_all_finite=False
    )


def _flat_input(n_columns: int) -> Finding:
    return Finding(
        "flat_input",
        GridShapeWarning,
        "X is flat, so its {n_columns} columns are taken as one row of superpixels.",
        "Give grid_shape, or X as (shots, rows, cols).",
        numbers={"n_columns": n_columns},
    )


def _as_counts(X: Any) -> Floats:
    if isinstance(X, ShotStack) and np.prod(X.shape[1:]) > 2**18:
        raise ValueError(
            f"X is a stack of whole frames, of shape {X.shape}. Put a SuperpixelBinner "
            "before the regressor."
        )
    return as_real_array(X, "X").astype(np.float64, order="C", copy=False)
