"""Populations of shots that the model behind each prediction never saw."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import clone

from skcal._findings import Finding
from skcal._models.base import CountRegressor, Target
from skcal._models.interface import (
    Measurement,
    can_refit,
    measure,
    trained_scale,
    training_overlap,
)
from skcal._models.scale import Scale
from skcal._numerics.clouds import JZ
from skcal._numerics.grid import Floats
from skcal._stack.frames import as_frames
from skcal._stack.sweep import with_progress
from skcal.exceptions import TrainingShotsWarning
from skcal.metrics._folds import (
    DEFAULT_FOLDS,
    Folds,
    Indices,
    partition,
    per_shot,
    split_shots,
)
from skcal.metrics._relay import listen, pass_on

# Training shots flatter Δθ once they are this share of those evaluated. Half of the
# training set among them is a mistake too, however many other shots there are.
_MOST_SEEN, _MOST_OF_TRAINING = 0.1, 0.5


@dataclass(frozen=True)
class Predictions:
    """Shots as a model, or the refit that held each of them out, measured them."""

    measured: Measurement  # With folds, its regressor is the last refit.
    target: Target
    shots: Indices  # Their numbers in the X that the user gave.
    regressors: tuple[CountRegressor, ...]  # The model's own, or one for each fold.
    fold: Indices  # (shots,): which of those measured it
    scale: Scale  # The map's N over the true N, from training.
    # (folds, shots, K): all shots as each refit counts them, through its own steps.
    by_fold: Floats
    y: NDArray[Any] | None = None  # As given, unless fits have checked it in folds.

    @property
    def cross_validated(self) -> bool:
        return len(self.regressors) > 1

    def select(self, kept: NDArray[Any]) -> "Predictions":
        """Keep the shots of a mask, under their old numbers."""
        measured = self.measured
        return replace(
            self,
            measured=replace(
                measured,
                counts=measured.counts[kept],
                populations=measured.populations[kept],
            ),
            target=Target(*(values[kept] for values in self.target)),
            shots=self.shots[kept],
            fold=self.fold[kept],
            by_fold=self.by_fold[:, kept],
            y=None if self.y is None else self.y[kept],
        )


class _Refit(NamedTuple):
    held_out: Measurement
    rest: Floats  # The populations of the other shots, in the order of the run.


def predict_held_out(
    model: Any, X: Any, y: ArrayLike | None, cv: Any, shots: Indices | None = None
) -> Predictions:
    """Predict with the fitted model or, given ``cv``, with a refit for each fold.

    ``shots`` are the numbers by which messages call the shots of X.
    """
    if cv is not None:
        return predict_in_folds(model, X, y, cv, shots)[0]
    measured = measure(model, X)
    n_shots, regressor = len(measured.counts), measured.regressor
    return Predictions(
        measured,
        measured.target(y),
        np.arange(n_shots) if shots is None else shots,
        (regressor,),
        np.zeros(n_shots, dtype=np.intp),
        trained_scale(regressor),
        measured.populations[None],
        np.asarray(y) if np.shape(np.asarray(y))[:1] == (n_shots,) else None,
    )


def predict_in_folds(
    model: Any,
    X: Any,
    y: ArrayLike | None,
    cv: Any,
    shots: Indices | None = None,
    rivals: Mapping[str, Any] | None = None,
    visit: Callable[[Any], None] | None = None,
) -> tuple[Predictions, dict[str, Predictions | Exception]]:
    """Cross-validate a model, and rival regressors on each fold's own superpixels.

    So no held-out shot reaches a rival through the imaging steps either. A rival that
    fails gives its error, and its warnings are dropped. ``visit`` is shown each refit.
    """
    if not can_refit(model):
        raise ValueError("An export cannot be fitted again, so leave out cv.")
    X, rivals = as_frames(X), rivals or {}
    shots = np.arange(len(X)) if shots is None else shots
    y = per_shot(model, y, len(X))
    folds = partition(split_shots(cv, len(X), [model], y), len(X))
    own: list[_Refit] = []
    others: dict[str, list[_Refit]] = {name: [] for name in rivals}
    outcomes: dict[str, Predictions | Exception] = {}
    heard: list[list[Warning]] = [[] for _ in folds]
    in_turn = with_progress(folds, len(folds), "Cross-validating", "fold")
    for (train, test), said in zip(in_turn, heard, strict=True):
        reference = None if y is None else y[train]
        with listen(said, shots[train]):
            fitted = clone(model).fit(X[train], reference)
        with listen(said, shots[test]):
            held_out = measure(fitted, X[test])
        with warnings.catch_warnings(action="ignore"):
            if visit:
                visit(fitted)
            rest = np.setdiff1d(np.arange(len(X)), test)
            seen = measure(fitted, X[rest])
            own.append(_Refit(held_out, seen.populations))
            maps = seen.maps[np.searchsorted(rest, train)] if rivals else None
            for name, rival in rivals.items():
                try:
                    refit = clone(rival).fit(maps, reference)
                    counted = measure(refit, seen.maps).populations
                    others[name].append(_Refit(measure(refit, held_out.maps), counted))
                except Exception as error:  # The model's figures stand without it.
                    outcomes[name] = error
    pass_on(heard)
    pooled = _pool(own, y, folds, shots)
    for name in rivals.keys() - outcomes.keys():
        try:
            outcomes[name] = _pool(others[name], y, folds, shots)
        except ValueError as error:
            outcomes[name] = error
    return pooled, {name: outcomes[name] for name in rivals}


def _pool(
    refits: list[_Refit], y: NDArray[Any] | None, folds: Folds, shots: Indices
) -> Predictions:
    """Put the folds' held-out shots back in the order of the run."""
    parts = [refit.held_out for refit in refits]
    if len({part.populations.shape[1] for part in parts}) > 1:
        raise ValueError("The folds find different numbers of clouds: give the number.")
    tests = [test for _, test in folds]
    order = np.concatenate(tests).argsort()

    def joined(pieces: Any) -> Any:
        return np.concatenate(list(pieces))[order]

    measured = Measurement(
        parts[-1].regressor,
        joined(part.counts for part in parts),
        joined(part.populations for part in parts),
    )
    target = measured.target(None)
    if y is not None:
        targets = [part.target(y[t]) for part, t in zip(parts, tests, strict=True)]
        target = Target(*map(joined, zip(*targets, strict=True)))
    fold = joined(np.full(len(test), k) for k, test in enumerate(tests))
    # The folds share their shots, so together they know as much as one fit to all.
    values, errors = np.array([trained_scale(part.regressor) for part in parts]).T
    errors = errors * np.sqrt([len(train) / len(shots) for train, _ in folds])
    scale = Scale(float(values[fold].mean()), float(errors[fold].mean()))
    regressors = tuple(part.regressor for part in parts)
    by_fold = np.tile(measured.populations, (len(folds), 1, 1))
    for k, refit in enumerate(refits):
        by_fold[k, fold != k] = refit.rest
    return Predictions(measured, target, shots, regressors, fold, scale, by_fold)


def predict_unseen(model: Any, X: Any, y: ArrayLike | None, cv: Any) -> Predictions:
    """As `predict_held_out`, but the training set is cross-validated unasked."""
    predictions = predict_held_out(model, X, y, cv)
    if needs_folds(model, predictions):
        return predict_held_out(model, X, y, DEFAULT_FOLDS)
    return predictions


def needs_folds(model: Any, predictions: Predictions) -> bool:
    """Say whether these are the training set of a model that can be fitted again."""
    return (
        not predictions.cross_validated
        and can_refit(model)
        and training_overlap(predictions.measured).whole
    )


def check_unseen(predictions: Predictions) -> Finding | None:
    """Find a substantial part of the training set among the evaluated shots."""
    if predictions.cross_validated:
        return None
    seen, n_trained, _ = training_overlap(predictions.measured)
    if seen.mean() < _MOST_SEEN and seen.sum() < _MOST_OF_TRAINING * n_trained:
        return None
    refits = can_refit(predictions.measured.regressor)
    return Finding(
        "training_shots",
        TrainingShotsWarning,
        "{n_seen} of these {n_shots} are shots that the model was fitted on, where Δθ "
        "is optimistic.",
        "Give other shots" + ", or give cv=5 to hold these out in turn" * refits + ".",
        tuple(np.flatnonzero(seen)),
        {"n_seen": int(seen.sum()), "n_shots": len(seen)},
    )


def fold_offsets(predictions: Predictions) -> Floats:
    """Return by how much each shot's refit differs from the others in the mean shares.

    These steps from fold to fold are in the pooled Δθ, but are no drift of the run.
    """
    seen = mean_shot_by_fold(predictions)
    # A mean reference is another share of each refit's own N.
    seen[:, :2] -= 2 * JZ * predictions.target.jz.mean()
    shares = seen / seen.sum(axis=1, keepdims=True)
    return shares - shares.mean(axis=0)


def mean_shot_by_fold(predictions: Predictions) -> Floats:
    """Return the run's mean shot as each shot's refit counts it, ``(shots, K)``."""
    return predictions.by_fold.mean(axis=1)[predictions.fold]
