"""The held-out figures of a model, and of the baselines on the same shots."""

import re
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.model_selection import PredefinedSplit

from skcal._imaging.binner import SuperpixelBinner
from skcal._models.baselines import MeanPositionRegressor, PlainCountRegressor
from skcal._models.inference import reach_regressor, unwrap
from skcal._numerics.grid import Floats
from skcal._stack.frames import as_frames, as_stack
from skcal._stack.stack import ShotStack
from skcal._validation import check_reference
from skcal.metrics._evaluate import Evaluation, summarize
from skcal.metrics._held_out import (
    DEFAULT_FOLDS,
    IN_FOLDS,
    Folds,
    Predictions,
    is_training_set,
    predict_held_out,
    split_shots,
)
from skcal.metrics._resolution import angle_errors

LEARNED = "learned map"
_BASELINES = {
    "plain counting": PlainCountRegressor,
    "mean-position correction": MeanPositionRegressor,
}


@dataclass
class Comparison:
    """What the report says about Δθ. The arrays cover the evaluated shots."""

    shots: NDArray[np.intp]  # Their indices in X.
    rejected: NDArray[np.intp]  # The indices of the other shots.
    counts: Floats  # On the grid.
    y: Floats | None
    folds: Folds | None
    angles: Floats
    evaluations: dict[str, Evaluation]
    warnings: list[Warning]  # Of the model alone, each once.
    remarks: list[str] = field(default_factory=list)  # On the baselines.

    @property
    def baseline_folds(self) -> int:
        """The number of folds for the baselines, where the model needs none."""
        return min(DEFAULT_FOLDS, len(self.shots))


def compare(
    model: Any,
    X: Any,
    y: ArrayLike | None,
    *,
    contrast: float,
    cv: Any,
    baselines: bool,
) -> Comparison:
    """Evaluate the model and the baselines. Warnings are returned, not issued."""
    regressor = unwrap(model)[1]
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert caught is not None
        if cv is None:
            predictions, folds = predict_held_out(model, X, y, None), None
            if is_training_set(model, predictions.counts):
                cv = DEFAULT_FOLDS
        if cv is None:
            counts = predictions.counts
            kept = np.ones(len(counts), dtype=bool)
            reference = _reference(y, kept)
        else:
            kept = _good_shots(regressor, len(X))
            reference, folds = _reference(y, kept), _folds(cv, kept)
            counts = reach_regressor(model, X)[1][kept]
            predictions = _refit(model, X, kept, reference, folds)
        shots = np.flatnonzero(kept)
        evaluation = _summarize(predictions, reference, contrast, shots)

    result = Comparison(
        shots=shots,
        rejected=np.flatnonzero(~kept),
        counts=counts.reshape(-1, *regressor.signs_.shape),
        y=reference,
        folds=folds,
        angles=angle_errors(reference, *predictions[:2], contrast),
        evaluations={LEARNED: evaluation},
        warnings=_distinct(caught),
    )
    if baselines:
        _add_baselines(result, regressor, contrast)
    return result


def _good_shots(regressor: Any, n_shots: int) -> NDArray[np.bool_]:
    rejected = getattr(regressor, "outlier_mask_", np.zeros(n_shots, dtype=bool))
    if len(rejected) != n_shots:
        raise ValueError(
            f"With cv, X must be the model's training shots, but X has {n_shots} and "
            f"the model's outlier_mask_ has {len(rejected)}. Give the training shots, "
            "or leave out cv if these are held out."
        )
    return ~rejected


def _reference(y: ArrayLike | None, kept: NDArray[np.bool_]) -> Floats | None:
    check_reference(y, len(kept))
    return None if y is None else np.asarray(y, dtype=np.float64)[kept]


def _folds(cv: Any, kept: NDArray[np.bool_]) -> Folds:
    """Return the folds, as indices among the kept shots."""
    if not isinstance(cv, PredefinedSplit) and not np.iterable(cv):
        return split_shots(cv, int(kept.sum()))
    # Folds that are written out number the shots as X does, rejected ones included.
    place = np.cumsum(kept) - 1
    return [
        (place[train[kept[train]]], place[test[kept[test]]])
        for train, test in split_shots(cv, len(kept))
        if kept[test].any()
    ]


def _refit(
    model: Any, X: Any, kept: NDArray[np.bool_], y: Floats | None, folds: Folds
) -> Predictions:
    frames = as_frames(X)
    steps = unwrap(model)[0]
    if frames.ndim > 2 and steps and isinstance(steps[0], SuperpixelBinner):
        frames = as_stack(frames)  # Indexing an array would copy the frames.
    if not kept.all():
        frames = frames[kept]
    return predict_held_out(model, frames, y, folds)


def _summarize(
    predictions: Predictions, y: Floats | None, contrast: float, shots: NDArray[np.intp]
) -> Evaluation:
    """Summarize, with messages that number the shots as X does."""

    def renumber(message: object) -> str:
        return re.sub(
            r"(?<=shot )\d+|(?<=shots )\d+(, \d+)*",
            lambda listed: ", ".join(str(shots[int(i)]) for i in listed[0].split(", ")),
            str(message),
        )

    with warnings.catch_warnings(record=True) as caught:
        try:
            evaluation = summarize(predictions, y, contrast)
        except ValueError as error:
            raise ValueError(renumber(error)) from None
    for warning in caught:
        warnings.warn(renumber(warning.message), warning.category, stacklevel=2)
    return evaluation


def _distinct(caught: list[warnings.WarningMessage]) -> list[Warning]:
    """Drop repeats, and what the folds say about a fault that is already named."""
    in_folds = [str(w.message).startswith(IN_FOLDS) for w in caught]
    named = {w.category for w, fold in zip(caught, in_folds, strict=True) if not fold}
    distinct = {
        (w.category, str(w.message)): w.message
        for w, fold in zip(caught, in_folds, strict=True)
        if not (fold and w.category in named)
    }
    return [message for message in distinct.values() if isinstance(message, Warning)]


def _add_baselines(result: Comparison, regressor: Any, contrast: float) -> None:
    atom_number = regressor.atom_number
    if result.folds is None and (atom_number is not None or result.y is None):
        # atom_number describes the training shots. These may hold another number,
        # and it is the model that carries the known scale over to them.
        atom_number = result.evaluations[LEARNED].atom_number
    folds = result.folds or result.baseline_folds
    known = {type(warning) for warning in result.warnings}
    for name, method in _BASELINES.items():
        baseline = method(atom_number=atom_number, regions=regressor.signs_)
        with warnings.catch_warnings(record=True, action="always") as caught:
            assert caught is not None
            try:
                predictions = predict_held_out(baseline, result.counts, result.y, folds)
                result.evaluations[name] = _summarize(
                    predictions, result.y, contrast, result.shots
                )
            except Exception as error:  # The model's own figures stand without it.
                result.remarks.append(f"No figure for {name}: {error}")
                continue
        result.remarks += [
            f"For {name} only: {warning}"
            for warning in _distinct(caught)
            if type(warning) not in known
        ]


def shot_names(X: Any, shots: NDArray[np.intp]) -> list[str]:
    """Return what the user calls these shots of X."""
    names = X.names if isinstance(X, ShotStack) else None
    return [names[shot] if names else f"shot {shot}" for shot in shots]
