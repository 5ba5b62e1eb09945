"""Dividing a run into folds."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.model_selection import PredefinedSplit, check_cv

from skcal._models.fringe import FringeMap
from skcal._models.interface import (
    last_step,
)
from skcal._models.population import PopulationMap

Indices = NDArray[np.intp]
Folds = list[tuple[Indices, Indices]]

DEFAULT_FOLDS = 5


def split_shots(
    cv: Any, n_shots: int, models: Iterable[Any] = (), y: ArrayLike | None = None
) -> Folds:
    """Draw the folds once, so that every method meets the same ones.

    A number of folds cuts the run into stretches. But a stretch of a scan would be a
    stretch of the fringe, so a fringe model's phases are dealt out like cards.
    """
    shots = np.arange(n_shots)
    scanned = any(isinstance(last_step(model), FringeMap) for model in models)
    if scanned and np.shape(np.asarray(y)) == (n_shots,) and isinstance(cv, Integral):
        rank = np.argsort(np.asarray(y), kind="stable").argsort()
        cv = PredefinedSplit(rank % int(cv)) if 2 <= int(cv) <= n_shots else cv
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


def per_shot(model: Any, y: ArrayLike | None, n_shots: int) -> NDArray[Any] | None:
    """Return ``y`` with a row for each shot, so that folds can index it."""
    if y is None:
        return None
    if np.ndim(y) == 1 and isinstance(last_step(model), PopulationMap):
        return np.tile(y, (n_shots, 1)) if np.size(y) != n_shots else np.asarray(y)
    if np.shape(y)[:1] != (n_shots,):
        raise ValueError(
            f"y has shape {np.shape(y)}, but there are {n_shots} shots. Give one row "
            "for each shot, in the same order."
        )
    return np.asarray(y)


def partition(folds: Folds, n_shots: int) -> Folds:
    """Refuse folds that do not hold out every shot exactly once."""
    tested = np.sort(np.concatenate([test for _, test in folds]))
    if not np.array_equal(tested, np.arange(n_shots)):
        raise ValueError("cv must hold out every shot exactly once, as KFold does.")
    return folds
