"""Jz and N for shots that the model behind each prediction never saw."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.model_selection import check_cv

from skcal._frames import as_frames
from skcal._inference import reach_regressor
from skcal._numerics.grid import Floats
from skcal._validation import check_reference
from skcal.exceptions import FailedShotWarning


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
    folds = list(check_cv(cv).split(X, y))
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
    # Every fold would repeat each warning, and number the failed shots its own way.
    for category, warning in {w.category: w for w in caught}.items():
        if category is not FailedShotWarning:
            warnings.warn(
                f"In cross-validation: {warning.message}", category, stacklevel=3
            )
    return Predictions(jz, atom_number, counts, regressor.signs_)
