"""Jz and N for shots that the model behind each prediction never saw."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import clone
from sklearn.model_selection import check_cv

from skcal._models.inference import reach_regressor, unwrap
from skcal._numerics.grid import Floats
from skcal._stack.frames import as_frames
from skcal._validation import check_reference
from skcal.exceptions import FailedShotWarning

Folds = list[tuple[NDArray[np.intp], NDArray[np.intp]]]

DEFAULT_FOLDS = 5
# Begins a fold's warning. By it, the report and the command recognise repeats.
IN_FOLDS = "In cross-validation: "


class Predictions(NamedTuple):
    jz: Floats
    atom_number: Floats
    counts: Floats  # Flat superpixels of some or all shots, for the guards.
    signs: Floats


def predict_held_out(model: Any, X: Any, y: ArrayLike | None, cv: Any) -> Predictions:
    """Predict with the fitted model or, given ``cv``, with a refit for each fold."""
    if cv is None:
        regressor, counts = reach_regressor(model, X)
        return Predictions(*regressor._measure(counts), counts, regressor.signs_)

    X = as_frames(X)
    check_reference(y, len(X))
    folds = split_shots(cv, len(X))
    tested = np.sort(np.concatenate([test for _, test in folds]))
    if not np.array_equal(tested, np.arange(len(X))):
        raise ValueError("cv must hold out every shot exactly once, as KFold does.")

    jz, atom_number = np.empty((2, len(X)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for train, test in folds:
            reference = None if y is None else np.asarray(y)[train]
            fitted = clone(model).fit(X[train], reference)
            regressor, counts = reach_regressor(fitted, X[test])
            jz[test], atom_number[test] = regressor._measure(counts)
    pass_on(caught, stacklevel=4)
    return Predictions(jz, atom_number, counts, regressor.signs_)


def pass_on(
    caught: list[warnings.WarningMessage], *, stacklevel: int, on_failed: str = ""
) -> None:
    """Issue each kind of warning once, and not once for each fold.

    Each fold numbers its failed shots its own way, so their warning gives way to
    ``on_failed``, or to silence.
    """
    for category, warning in {w.category: w for w in caught}.items():
        if category is not FailedShotWarning:
            warnings.warn(f"{IN_FOLDS}{warning.message}", category, stacklevel)
        elif on_failed:
            warnings.warn(on_failed, category, stacklevel)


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
    """As `predict_held_out`, but the training set is cross-validated unasked."""
    predictions = predict_held_out(model, X, y, cv)
    if cv is None and is_training_set(model, predictions.counts):
        return predict_held_out(model, X, y, DEFAULT_FOLDS)
    return predictions


def is_training_set(model: Any, counts: Floats) -> bool:
    """Recognise the whole training set by its mean, which the regressor keeps."""
    regressor = unwrap(model)[1]
    rejected = getattr(regressor, "outlier_mask_", ())
    if len(rejected) == len(counts):
        counts = counts[~np.asarray(rejected)]
    used = regressor.signs_.ravel() != 0
    difference = (counts.mean(axis=0) - regressor.mean_counts_)[used]
    return bool(np.abs(difference).max() <= 1e-11 * np.abs(counts).max())
