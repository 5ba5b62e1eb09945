"""Dividing a run into folds."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.model_selection import check_cv

from skcal._calibration.interface import read_y

Indices = NDArray[np.intp]
Folds = list[tuple[Indices, Indices]]

DEFAULT_FOLDS = 5


def split_shots(
    cv: Any, n_shots: int, models: Iterable[Any] = (), y: ArrayLike | None = None
) -> Folds:
    """Draw the folds once, so that every one of the models meets the same ones."""
    shots = np.arange(n_shots)
    for model in models:
        cv = read_y(model, y, n_shots).splitter(cv)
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


def partition(folds: Folds, n_shots: int) -> Folds:
    """Refuse folds that do not hold out every shot exactly once."""
    tested = np.sort(np.concatenate([test for _, test in folds]))
    if not np.array_equal(tested, np.arange(n_shots)):
        raise ValueError("cv must hold out every shot exactly once, as KFold does.")
    return folds
