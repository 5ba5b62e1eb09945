"""The held-out figures of a model, and of the baselines on the same shots."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.model_selection import PredefinedSplit

from skcal._findings import in_folds
from skcal._imaging.binner import SuperpixelBinner
from skcal._models.baselines import MeanPositionRegressor, PlainCountRegressor
from skcal._models.interface import unwrap
from skcal._numerics.grid import Floats
from skcal._stack.frames import as_frames, as_stack
from skcal._stack.stack import ShotStack
from skcal._validation import check_reference
from skcal.metrics._errors import Stated
from skcal.metrics._evaluate import angles_of, summarize
from skcal.metrics._evaluation import Evaluation
from skcal.metrics._held_out import (
    DEFAULT_FOLDS,
    Folds,
    Predictions,
    listen,
    needs_folds,
    predict_held_out,
    predict_in_folds,
    split_shots,
)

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
    regressor, stated = unwrap(model)[1], Stated(contrast)
    heard: list[Warning] = []
    rivals: dict[str, Predictions | Exception] = {}
    with listen(heard):
        if cv is None:
            predictions, folds = predict_held_out(model, X, y, None), None
            if needs_folds(model, predictions):
                cv = DEFAULT_FOLDS
        if cv is None:
            kept = np.ones(len(predictions.shots), dtype=bool)
            reference = _reference(y, kept)
        else:
            kept = _good_shots(regressor, len(X))
            reference, folds = _reference(y, kept), _folds(cv, kept)
            predictions, rivals = predict_in_folds(
                model,
                _kept_frames(model, X, kept),
                reference,
                folds,
                np.flatnonzero(kept),
                _baselines(regressor, regressor.atom_number) if baselines else None,
            )
        evaluation = summarize(predictions, stated)

    result = Comparison(
        shots=predictions.shots,
        rejected=np.flatnonzero(~kept),
        counts=predictions.measured.maps,
        y=reference,
        folds=folds,
        angles=angles_of(predictions, stated),
        evaluations={LEARNED: evaluation},
        warnings=_distinct(heard),
    )
    if baselines:
        _add_baselines(result, rivals or _cross_validate(result, regressor), stated)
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


def _kept_frames(model: Any, X: Any, kept: NDArray[np.bool_]) -> Any:
    frames = as_frames(X)
    steps = unwrap(model)[0]
    if frames.ndim > 2 and steps and isinstance(steps[0], SuperpixelBinner):
        frames = as_stack(frames)  # Indexing an array would copy the frames.
    return frames if kept.all() else frames[kept]


def _distinct(heard: list[Warning]) -> list[Warning]:
    """Drop repeats, and what the folds say about a fault that is already named."""
    named = {type(warning) for warning in heard if not in_folds(warning)}
    distinct = {
        (type(warning), str(warning)): warning
        for warning in heard
        if not (in_folds(warning) and type(warning) in named)
    }
    return list(distinct.values())


def _baselines(regressor: Any, atom_number: float | None) -> dict[str, Any]:
    return {
        name: method(atom_number=atom_number, regions=regressor.signs_)
        for name, method in _BASELINES.items()
    }


def _cross_validate(
    result: Comparison, regressor: Any
) -> dict[str, Predictions | Exception]:
    """Fit the baselines in folds of shots that the model's steps never saw."""
    atom_number = regressor.atom_number
    if atom_number is not None or result.y is None:
        # atom_number describes the training shots. These may hold another number,
        # and it is the model that carries the known scale over to them.
        atom_number = result.evaluations[LEARNED].atom_number
    outcomes: dict[str, Predictions | Exception] = {}
    for name, baseline in _baselines(regressor, atom_number).items():
        with listen([]):
            try:
                outcomes[name] = predict_held_out(
                    baseline, result.counts, result.y, result.baseline_folds
                )
            except Exception as error:  # The model's own figures stand without it.
                outcomes[name] = error
    return outcomes


def _add_baselines(
    result: Comparison, outcomes: dict[str, Predictions | Exception], stated: Stated
) -> None:
    known = {type(warning) for warning in result.warnings}
    for name, outcome in outcomes.items():
        heard: list[Warning] = []
        with listen(heard):
            try:
                if isinstance(outcome, Exception):
                    raise outcome
                result.evaluations[name] = summarize(outcome, stated)
            except Exception as error:  # The model's own figures stand without it.
                result.remarks.append(f"No figure for {name}: {error}")
        result.remarks += [
            f"For {name} only: {warning}"
            for warning in _distinct(heard)
            if type(warning) not in known
        ]


def shot_names(X: Any, shots: NDArray[np.intp]) -> list[str]:
    """Return what the user calls these shots of X."""
    names = X.names if isinstance(X, ShotStack) else None
    return [names[shot] if names else f"shot {shot}" for shot in shots]
