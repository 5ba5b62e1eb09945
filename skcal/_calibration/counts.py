"""Reading the X of a regressor: superpixel counts, flat or on their grid."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sklearn.utils.validation import check_is_fitted, validate_data

from skcal._estimator import VersionedEstimator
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


class SuperpixelReader(VersionedEstimator):
    """An estimator that remembers the grid of its training shots."""

    grid_shape: tuple[int, int] | None
    labels_: NDArray[np.intp]

    def _read_superpixels(self, X: Any, sample_weight: Any) -> Superpixels:
        """Check what ``fit`` was given."""
        counts, grid = self._read_grid(X)
        check_size(*counts.shape)
        check_finite(counts, "X")
        weights = check_weights(sample_weight, len(counts))
        if np.count_nonzero(weights) < 2:
            raise ValueError("A calibration needs many shots, but X has 1 sample.")
        mean_map = (weights @ counts / weights.sum()).reshape(grid)
        panels = getattr(X, "panels", 1)
        return Superpixels(counts, weights, mean_map, 1 if grid[1] % panels else panels)

    def _read_grid(self, X: Any) -> tuple[Floats, tuple[int, int]]:
        grid = None
        if self.grid_shape is not None:
            grid = check_shape(self.grid_shape, "grid_shape")
        counts = _as_counts(X)
        self._fitted_flat = counts.ndim < 3
        if self._fitted_flat:
            counts = self._validate_flat(X, reset=True)
            if grid is None:
                grid = (1, counts.shape[1])
                announce([_flat_input(grid[1])])
        elif counts.ndim > 3 or counts.size == 0:
            raise ValueError(
                f"X must have shape (shots, rows, cols); got {counts.shape}. Put a "
                "SuperpixelBinner before the regressor to bin pairs of frames."
            )
        grid = grid or (counts.shape[1], counts.shape[2])
        if counts.shape[1:] not in [grid, (grid[0] * grid[1],)]:
            raise ValueError(
                f"grid_shape={grid} does not match X, whose shots have shape "
                f"{counts.shape[1:]}. Correct it, or leave it out for 3-D input."
            )
        self.n_features_in_ = grid[0] * grid[1]
        return counts.reshape(len(counts), -1), grid

    def _read_counts(self, X: Any) -> Floats:
        """Return the flat counts of new shots."""
        check_is_fitted(self)
        grid = self.labels_.shape
        counts = _as_counts(X)
        if self._fitted_flat and counts.ndim < 3 and counts.shape != grid:
            counts = self._validate_flat(X, reset=False)
        elif counts.shape == grid and hasattr(self, "feature_names_in_"):
            counts = (
                self._validate_flat(X, reset=False) if grid[0] == 1 else counts[None]
            )
        elif counts.shape == grid:
            counts = counts[None]
        elif counts.shape[1:] != grid and not (
            self.grid_shape is not None and counts.shape[1:] == (self.labels_.size,)
        ):
            raise ValueError(
                f"X has shape {counts.shape}, but the model was fitted on a grid of "
                f"{grid} superpixels. Give (shots, {grid[0]}, {grid[1]}), binned and "
                "oriented as in training."
            )
        check_finite(counts, "X")
        return counts.reshape(len(counts), self.labels_.size)

    def _validate_flat(self, X: Any, *, reset: bool) -> Floats:
        return validate_data(
            self, X, reset=reset, dtype=np.float64, order="C", ensure_all_finite=False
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
