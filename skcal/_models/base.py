"""What every regressor shares: reading superpixels, and predicting from a map."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import RegressorMixin
from sklearn.exceptions import DataConversionWarning
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from skcal._diagnostics import guards as _guards
from skcal._diagnostics.envelope import shape_spread
from skcal._estimator import VersionedEstimator
from skcal._models.regions import region_signs
from skcal._numerics.grid import Floats
from skcal._numerics.screening import Screening, screen
from skcal._numerics.solve import Problem, Solution, design_matrix
from skcal._stack.stack import ShotStack
from skcal._validation import (
    as_real_array,
    check_finite,
    check_number,
    check_reference,
    check_shape,
    check_weights,
)
from skcal.exceptions import GridShapeWarning


@dataclass(frozen=True)
class Training:
    """Checked training shots. The counts are flat, and 0 where they are ignored."""

    counts: Floats
    jz: Floats
    shift: Floats
    weights: Floats
    signs: Floats  # On the grid.
    mean_map: Floats  # On the grid, with the ignored superpixels too.

    def select(self, shots: NDArray[Any], weights: Floats | None = None) -> "Training":
        """Keep the shots of a mask or of a list of indices, and maybe reweigh them."""
        if shots.dtype == bool and shots.all() and weights is None:
            return self
        return Training(
            self.counts[shots],
            self.jz[shots],
            self.shift[shots],
            self.weights[shots] if weights is None else weights,
            self.signs,
            self.mean_map,
        )

    def design(self) -> Floats:
        return design_matrix(self.counts, self.signs.ravel(), self.shift)

    def mean_counts(self) -> Floats:
        mean = self.weights @ self.counts / self.weights.sum()
        if mean.sum() == 0:
            raise ValueError("The counts in X sum to 0: the frames show no atoms.")
        return mean

    def problem(
        self, *, fit_intercept: bool, atom_number: float | None, free_scale: bool
    ) -> Problem:
        constrained = free_scale or atom_number is not None
        return Problem(
            self.counts,
            self.signs,
            self.shift,
            self.jz,
            self.weights,
            fit_intercept,
            self.mean_counts() if constrained else None,
            atom_number,
        )

    def screen(self) -> Screening:
        return screen(self.counts, self.signs, self.jz, self.shift)


class CountRegressor(RegressorMixin, VersionedEstimator):
    """A map β that turns superpixel counts into Jz and N."""

    atom_number: float | None
    regions: Any
    grid_shape: tuple[int, int] | None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        # The model has the form of a population difference, whatever the data are.
        tags.regressor_tags.poor_score = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    @property
    def coef_map_(self) -> Floats:
        """β on the grid of superpixels, in atoms per count."""
        return self.coef_.reshape(self.signs_.shape)

    def predict(self, X: ArrayLike) -> Floats:
        """Return Jz, half the population difference, in atoms.

        Parameters
        ----------
        X : array-like
            Superpixel counts in the shape seen by ``fit``, or the grid of one shot.

        Returns
        -------
        ndarray of shape (shots,)
        """
        return self._measure(self._read_counts(X))[0]

    def predict_atom_number(self, X: ArrayLike) -> Floats:
        """Return N, the number of atoms in both clouds.

        Parameters
        ----------
        X : array-like
            As for ``predict``.

        Returns
        -------
        ndarray of shape (shots,)
        """
        return self._measure(self._read_counts(X))[1]

    def score(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return R² of Jz against the frequency-corrected target.

        R² rewards a map that shrinks, so tune with the Δθ scorer instead.
        """
        jz, atom_number = self._measure(self._read_counts(X))
        reference, shift = check_reference(y, len(jz))
        weights = check_weights(sample_weight, len(jz))
        target = reference + shift * atom_number / 2
        return float(r2_score(target, jz, sample_weight=weights))

    def _measure(self, counts: Floats) -> tuple[Floats, Floats]:
        """Return Jz and N for flat counts."""
        jz = self.intercept_ + counts @ (self.signs_.ravel() * self.coef_) / 2
        return jz, counts @ self.coef_

    def _read_counts(self, X: Any) -> Floats:
        """Return the flat counts of new shots."""
        check_is_fitted(self)
        grid = self.signs_.shape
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
            self.grid_shape is not None and counts.shape[1:] == (self.signs_.size,)
        ):
            raise ValueError(
                f"X has shape {counts.shape}, but the model was fitted on a grid of "
                f"{grid} superpixels. Give (shots, {grid[0]}, {grid[1]}), binned and "
                "oriented as in training."
            )
        check_finite(counts, "X")
        return counts.reshape(len(counts), self.signs_.size)

    def _validate_flat(self, X: Any, *, reset: bool) -> Floats:
        return validate_data(
            self, X, reset=reset, dtype=np.float64, order="C", ensure_all_finite=False
        )

    def _read_training(self, X: Any, y: Any, sample_weight: Any) -> Training:
        """Check what ``fit`` was given."""
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)  # A failed fit must not leave half of the old model.
        if self.atom_number is not None:
            check_number(self.atom_number, "atom_number", above=0)
        if y is None and self.__sklearn_tags__().target_tags.required:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is "
                "None. To calibrate without a reference, use "
                "NeighborPenalizedAngleRegressor(atom_number=...)."
            )
        counts, grid = self._read_grid(X)
        check_finite(counts, "X")
        jz, shift = check_reference(y, len(counts))
        if np.shape(np.asarray(y))[1:] == (1,):
            warnings.warn(
                "A column-vector y was passed when a 1d array was expected. It is "
                "taken as Jz.",
                DataConversionWarning,
                stacklevel=3,
            )
        weights = check_weights(sample_weight, len(counts))
        if np.count_nonzero(weights) < 2:
            raise ValueError("A calibration needs many shots, but X has 1 sample.")
        if self.atom_number is None and np.ptp(jz[weights > 0]) == 0:
            raise ValueError(
                "y has a single value, so it cannot set the number of atoms per count. "
                "Give atom_number, or a reference that varies."
            )
        mean_map = (weights @ counts / weights.sum()).reshape(grid)
        signs = region_signs(self.regions, mean_map)
        if not signs.all():
            counts = counts * np.abs(signs.ravel())
        return Training(counts, jz, shift, weights, signs, mean_map)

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
                warnings.warn(
                    f"X is flat, so its {grid[1]} columns are taken as one row of "
                    "superpixels. Give grid_shape, or X as (shots, rows, cols).",
                    GridShapeWarning,
                    stacklevel=4,
                )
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

    def _store(self, shots: Training, solution: Solution) -> None:
        """Keep the map, and the range of the shots that it was learned from."""
        scale = solution.scale or np.inf  # No response at all: N = 0, which warns.
        signs = shots.signs.ravel()
        self.signs_ = shots.signs
        self.mean_counts_ = shots.weights @ shots.counts / shots.weights.sum()
        self.count_spread_ = shape_spread(shots.counts, signs, self.mean_counts_)
        self.n_shots_ = len(shots.counts)
        self.intercept_ = solution.intercept / scale
        self.coef_ = np.where(signs == 0, 0, solution.gamma / scale)

    def _check_training(self, shots: Training, screening: Screening) -> bool:
        """Run the guards on a finished fit, and say whether background was found."""
        background = _guards.check_background(
            shots.mean_map, shots.signs, self.count_spread_, self.n_shots_
        )
        _guards.check_dividing_line(shots.mean_map, shots.signs)
        atom_number = self.mean_counts_ @ self.coef_
        warned = _guards.check_correlation(screening.t_values, self.n_shots_)
        if atom_number <= 0 and not warned:
            _guards.warn_swapped(f"The mean atom number comes out as {atom_number:.3g}")
        return background


def _as_counts(X: Any) -> Floats:
    if isinstance(X, ShotStack) and np.prod(X.shape[1:]) > 2**18:
        raise ValueError(
            f"X is a stack of whole frames, of shape {X.shape}. Put a SuperpixelBinner "
            "before the regressor."
        )
    return as_real_array(X, "X").astype(np.float64, order="C", copy=False)
