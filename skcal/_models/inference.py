"""Predictions beyond Jz, from a regressor, a Pipeline or a fitted search."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from skcal._diagnostics.envelope import outside_envelope
from skcal._findings import list_shots
from skcal._models.base import CountRegressor
from skcal._numerics.grid import Floats
from skcal._validation import check_contrast
from skcal.exceptions import FailedShotWarning


def unwrap(model: Any) -> tuple[list[Any], CountRegressor]:
    """Return a fitted model's transformers in order, and its regressor."""
    *transformers, regressor = _steps(model)
    if not isinstance(regressor, CountRegressor):
        check_is_fitted(regressor)
        raise TypeError(
            "model must be an skcal regressor, a Pipeline that ends in one, or a "
            f"search over either with refit=True; got {type(regressor).__name__}."
        )
    check_is_fitted(regressor)
    return transformers, regressor


def _steps(model: Any) -> list[Any]:
    if hasattr(model, "best_estimator_"):
        return _steps(model.best_estimator_)
    if isinstance(model, Pipeline):
        active = [step for _, step in model.steps if step not in (None, "passthrough")]
        return [inner for step in active for inner in _steps(step)]
    return [model]


def reach_regressor(model: Any, X: Any) -> tuple[CountRegressor, Floats]:
    """Return the model's regressor, and the flat counts that X becomes for it."""
    transformers, regressor = unwrap(model)
    for transformer in transformers:
        X = transformer.transform(X)
    return regressor, regressor._read_counts(X)


def predict_atom_number(model: Any, X: Any) -> Floats:
    """Return N, the number of atoms in both clouds, for each shot.

    Parameters
    ----------
    model : estimator
        A fitted regressor, Pipeline or search.
    X : array-like or ShotStack
        What ``model.predict`` takes.

    Returns
    -------
    ndarray of shape (shots,)
    """
    regressor, counts = reach_regressor(model, X)
    return regressor._measure(counts)[1]


def predict_angle(model: Any, X: Any, *, contrast: float) -> Floats:
    """Return the angle Jz / (C N / 2) of each shot, in radians.

    This is the small-angle form: for a large rotation take its arcsine. A shot with
    N ≤ 0 has no angle, and gives NaN with a warning.

    Parameters
    ----------
    model : estimator
        A fitted regressor, Pipeline or search.
    X : array-like or ShotStack
        What ``model.predict`` takes.
    contrast : float
        The Ramsey contrast C, above 0 and at most 1.

    Returns
    -------
    ndarray of shape (shots,)
    """
    contrast = check_contrast(contrast)
    regressor, counts = reach_regressor(model, X)
    jz, atom_number = regressor._measure(counts)
    empty = atom_number <= 0
    if empty.any():
        warnings.warn(
            f"N ≤ 0 in {list_shots(np.flatnonzero(empty))}, so the angle there is NaN. "
            "The frame has no atoms, or the model was fitted with ↑ and ↓ swapped.",
            FailedShotWarning,
            stacklevel=2,
        )
    return 2 * jz / (contrast * np.where(empty, np.nan, atom_number))


def flag_out_of_range(model: Any, X: Any) -> NDArray[np.bool_]:
    """Mark each shot whose counts lie outside what the calibration saw.

    A cloud that moved or changed shape, a bright spot and an empty frame are flagged.
    A change of the atom number or of Jz is not. When many shots are flagged, it is
    time to calibrate again.

    Parameters
    ----------
    model : estimator
        A fitted regressor, Pipeline or search.
    X : array-like or ShotStack
        What ``model.predict`` takes.

    Returns
    -------
    ndarray of shape (shots,)
        True where the prediction should not be trusted.
    """
    regressor, counts = reach_regressor(model, X)
    return outside_envelope(
        counts,
        regressor.signs_.ravel(),
        regressor.mean_counts_,
        regressor.count_spread_,
        regressor.n_shots_,
    )
