"""Making sure that the shots behind a Δθ were held out."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.model_selection import check_cv

from skcal._inference import unwrap
from skcal._numerics.grid import Floats
from skcal.metrics._held_out import Predictions, predict_held_out

Folds = list[tuple[NDArray[np.intp], NDArray[np.intp]]]


def split_shots(cv: Any, n_shots: int) -> Folds:
    """Draw the folds once, so that every method meets the same ones."""
    shots = np.arange(n_shots)
    try:
        folds = [(shots[a], shots[b]) for a, b in check_cv(cv).split(shots)]
    except (IndexError, TypeError, ValueError) as error:
        raise ValueError(
            f"cv cannot split these {n_shots} shots ({error}). Give a number of folds, "
            "from 2 to the number of shots, or a splitter such as KFold."
        ) from error
    if not folds or any(np.intersect1d(*fold).size for fold in folds):
        raise ValueError(
            "cv must give folds whose training and held-out shots are distinct, as "
            "KFold does."
        )
    return folds


def predict_unseen(model: Any, X: Any, y: ArrayLike | None, cv: Any) -> Predictions:
    """Predict as ``evaluate`` does, but refuse the model's own training shots."""
    if cv is not None:
        return predict_held_out(model, X, y, split_shots(cv, len(X)))
    predictions = predict_held_out(model, X, y, None)
    if _is_training_set(model, predictions.counts):
        raise ValueError(
            "X holds the shots that the model was fitted on, where Δθ is optimistic. "
            "Give other shots, or give cv=5 to refit and hold out these in turn."
        )
    return predictions


def _is_training_set(model: Any, counts: Floats) -> bool:
    """Recognise the whole training set by its mean, which the regressor keeps."""
    regressor = unwrap(model)[1]
    rejected = getattr(regressor, "outlier_mask_", ())
    if len(rejected) == len(counts):
        counts = counts[~np.asarray(rejected)]
    used = regressor.signs_.ravel() != 0
    difference = (counts.mean(axis=0) - regressor.mean_counts_)[used]
    return bool(np.abs(difference).max() <= 1e-11 * np.abs(counts).max())
