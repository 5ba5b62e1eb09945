"""What every regressor shares: reading superpixels, and predicting from a map."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import RegressorMixin
from sklearn.exceptions import DataConversionWarning
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from skcal._diagnostics.damage import MOST_EXAMPLES, CameraNoise, measure_noise
from skcal._diagnostics.scene import check_background, check_dividing_line
from skcal._estimator import VersionedEstimator
from skcal._findings import Finding, Message, Option, announce
from skcal._models.scale import TRUSTED, UNCHECKED, Scale
from skcal._numerics.clouds import JZ, Clouds
from skcal._numerics.grid import Floats
from skcal._numerics.problem import Problem, Solution, two_shares
from skcal._numerics.regions import region_signs
from skcal._numerics.shapes import fingerprints, shape_spread
from skcal._stack.frames import evenly_spaced
from skcal._stack.stack import ShotStack
from skcal._validation import (
    as_real_array,
    check_finite,
    check_number,
    check_reference,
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

    def within(self, clouds: Clouds) -> Floats:
        """Return the counts, with 0 where they are ignored."""
        return self.counts if clouds.used.all() else self.counts * clouds.used


class Target(NamedTuple):
    """What ``y`` says that each shot should show."""

    jz: Floats  # (shots,): the reference, in atoms, on top of the shares
    shares: Floats  # (shots, K)
    noise: Floats  # (shots,): the noise to expect of it, over that at balance


class CountRegressor(RegressorMixin, VersionedEstimator):
    """A map β that turns superpixel counts into the populations of the clouds.

    Code outside this package uses a regressor through `skcal._models.interface`.
    """

    atom_number: float | None
    regions: Any
    grid_shape: tuple[int, int] | None

    labels_: NDArray[np.intp]
    _in_atoms = True  # Or else in camera counts.
    _fingerprints: Floats | None = None  # Of the shots given to fit; NaN if unused.
    # Some fitted shots, whose noise is worked out only if it is asked for. A pickle
    # holds that result in their place.
    _examples: Floats | None = None
    _noise: tuple[Any, Any] | None = None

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
        return self.coef_.reshape(self.labels_.shape)

    @property
    def signs_(self) -> Floats:
        """+1 for ↑, −1 for ↓ and 0 for ignored superpixels, if there are two clouds."""
        if self.labels_.max() != 1:
            raise AttributeError("signs_ describes two clouds. Use labels_.")
        return Clouds(self.labels_).signs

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
        return self._populations(self._read_counts(X)) @ JZ

    def predict_atom_number(self, X: ArrayLike) -> Floats:
        """Return N, the number of atoms in all clouds.

        Parameters
        ----------
        X : array-like
            As for ``predict``.

        Returns
        -------
        ndarray of shape (shots,)
        """
        return self._populations(self._read_counts(X)).sum(axis=1)

    def score(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return R² of Jz against what ``y`` predicts.

        R² rewards a map that shrinks, so tune with the Δθ scorer instead.
        """
        populations = self._populations(self._read_counts(X))
        jz, shares, _ = self._target(y, populations)
        refuse_jz_in_counts(jz, self._in_atoms)
        target = jz + shares @ JZ * populations.sum(axis=1)
        weights = check_weights(sample_weight, len(jz))
        return float(r2_score(target, populations @ JZ, sample_weight=weights))

    def _populations(self, counts: Floats) -> Floats:
        """Return the atoms in each cloud, ``(shots, K)``, for flat counts."""
        populations = counts @ (Clouds(self.labels_).members * self.coef_).T
        return (
            populations + 2 * self.intercept_ * JZ if self.intercept_ else populations
        )

    def _target(self, y: Any, populations: Floats) -> Target:
        """Read the ``y`` of new shots."""
        jz, shift = check_reference(y, len(populations))
        return Target(jz, two_shares(shift), np.ones(len(jz)))

    def _check_y(
        self, y: Any, counts: Floats, good: NDArray[np.bool_]
    ) -> Finding | None:
        """Find a fault in the ``y`` of new shots that only this kind of map knows."""
        return None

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

    def _read_superpixels(self, X: Any, y: Any, sample_weight: Any) -> Superpixels:
        """Check what ``fit`` was given, and remember which shots those were."""
        if self.atom_number is not None:
            check_number(self.atom_number, "atom_number", above=0)
        if y is None and self.__sklearn_tags__().target_tags.required:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is "
                "None. To calibrate on balanced shots, use "
                "NeighborPenalizedAngleRegressor(atom_number=...)."
            )
        counts, grid = self._read_grid(X)
        check_size(*counts.shape)
        check_finite(counts, "X")
        weights = check_weights(sample_weight, len(counts))
        if np.count_nonzero(weights) < 2:
            raise ValueError("A calibration needs many shots, but X has 1 sample.")
        self._fingerprints = np.where(weights > 0, fingerprints(counts), np.nan)
        mean_map = (weights @ counts / weights.sum()).reshape(grid)
        return Superpixels(counts, weights, mean_map)

    def _read_jz(self, frames: Superpixels, y: Any) -> Problem:
        """Return the problem of two clouds against a reference Jz."""
        jz, shift = check_reference(y, len(frames.counts))
        warn_of_column(y, "Jz")
        if self.atom_number is None and np.ptp(jz[frames.weights > 0]) == 0:
            raise ValueError(
                Message(
                    "The reference has a single value, so it cannot set the number of "
                    "atoms per count. Give ",
                    Option("atom_number"),
                    ", or a reference that varies.",
                )
            )
        clouds = Clouds.from_signs(region_signs(self.regions, frames.mean_map))
        return Problem.of_jz(frames.within(clouds), clouds, jz, shift, frames.weights)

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

    def _store(self, shots: Problem, solution: Solution, intercept: float = 0) -> None:
        """Keep the map, and the range of the shots that it was learned from."""
        scale = solution.scale or np.inf  # No response at all: N = 0, which warns.
        self.labels_ = shots.clouds.labels
        self.mean_counts_ = shots.weights @ shots.counts / shots.weights.sum()
        self.count_spread_ = shape_spread(shots.counts, shots.clouds, self.mean_counts_)
        self.n_shots_ = len(shots)
        self._examples = shots.counts[evenly_spaced(len(shots), MOST_EXAMPLES)]
        self.intercept_ = float(intercept / scale)
        self.coef_ = np.where(shots.clouds.used, solution.gamma / scale, 0)

    def _store_scale(self, scale: Scale) -> None:
        """Keep what training says of N, unless ``atom_number`` overrules it."""
        self.response_, self.response_error_ = TRUSTED if self.atom_number else scale

    @property
    def _mean_atom_number(self) -> float:
        return float(self.mean_counts_ @ self.coef_)

    def _check_scene(self, mean_map: Floats) -> list[Finding | None]:
        """Return the findings on the background and on the dividing line."""
        clouds = Clouds(self.labels_)
        return [
            check_background(mean_map, clouds, self.count_spread_, self.n_shots_),
            check_dividing_line(mean_map, clouds),
        ]

    def _camera_noise(self) -> CameraNoise | None:
        if self._examples is None:
            return None if self._noise is None else CameraNoise(*self._noise)
        return measure_noise(self._examples, Clouds(self.labels_), self.mean_counts_)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if state.pop("_examples", None) is not None and self.__sklearn_is_fitted__():
            noise = self._camera_noise()
            state["_noise"] = noise and tuple(noise)
        return state

    def _upgrade(self, version: int) -> None:
        if "signs_" in vars(self):  # Format 1, and fitted.
            self.labels_ = Clouds.from_signs(self.__dict__.pop("signs_")).labels
            given = getattr(self, "atom_number", None)
            self.response_, self.response_error_ = (
                TRUSTED if given else self._scale_of_format_1()
            )

    def _scale_of_format_1(self) -> Scale:
        return UNCHECKED


def refuse_jz_in_counts(jz: Floats, in_atoms: bool) -> None:
    """Refuse a reference Jz for a model that counts in camera counts."""
    if not in_atoms and jz.any():
        why = "The reference Jz is in atoms, but the model counts in camera counts."
        raise ValueError(Message(why, " Give ", Option("atom_number"), "."))


def warn_of_column(y: Any, meaning: str) -> None:
    """Warn, as scikit-learn's estimators do, of a ``y`` of shape (shots, 1)."""
    if np.shape(np.asarray(y))[1:] == (1,):
        warnings.warn(
            "A column-vector y was passed when a 1d array was expected. It is taken "
            f"as {meaning}.",
            DataConversionWarning,
            stacklevel=5,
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
