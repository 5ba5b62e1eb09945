"""Populations of shots that the model behind each prediction never saw."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import clone
from sklearn.model_selection import PredefinedSplit, check_cv

from skcal._findings import Finding, announce, as_warning, renumber
from skcal._models.base import CountRegressor, Target
from skcal._models.fringe import FringeMap
from skcal._models.interface import (
    Measurement,
    can_refit,
    last_step,
    measure,
    trained_scale,
    training_overlap,
)
from skcal._models.population import PopulationMap
from skcal._models.scale import Scale
from skcal._numerics.clouds import JZ
from skcal._numerics.grid import Floats
from skcal._stack.frames import as_frames
from skcal._stack.sweep import with_progress
from skcal.exceptions import FailedShotWarning, TrainingShotsWarning

Indices = NDArray[np.intp]
Folds = list[tuple[Indices, Indices]]

DEFAULT_FOLDS = 5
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
    folds = _partition(split_shots(cv, len(X), [model], y), len(X))
    own: list[_Refit] = []
    others: dict[str, list[_Refit]] = {name: [] for name in rivals}
    errors: dict[str, Predictions | Exception] = {}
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
            for name, rival in rivals.items():
                try:
                    maps = seen.maps[np.searchsorted(rest, train)]
                    refit = clone(rival).fit(maps, reference)
                    others[name].append(
                        _Refit(
                            measure(refit, held_out.maps),
                            measure(refit, seen.maps).populations,
                        )
                    )
                except Exception as error:  # The model's figures stand without it.
                    errors[name] = error
    pass_on(heard)
    pooled = _pool(own, y, folds, shots)
    for name in rivals.keys() - errors.keys():
        try:
            errors[name] = _pool(others[name], y, folds, shots)
        except ValueError as error:
            errors[name] = error
    return pooled, {name: errors[name] for name in rivals}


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


def _partition(folds: Folds, n_shots: int) -> Folds:
    tested = np.sort(np.concatenate([test for _, test in folds]))
    if not np.array_equal(tested, np.arange(n_shots)):
        raise ValueError("cv must hold out every shot exactly once, as KFold does.")
    return folds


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


@contextmanager
def listen(heard: list[Warning], shots: Indices | None = None) -> Iterator[None]:
    """Add the warnings of a block to ``heard``, with their shots renumbered."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield
    for record in caught or ():
        assert isinstance(record.message, Warning)
        finding = getattr(record.message, "finding", None)
        renumbered = finding and shots is not None and renumber(finding, shots)
        heard.append(as_warning(renumbered) if renumbered else record.message)


def pass_on(heard: list[list[Warning]]) -> None:
    """Issue, once, each kind of warning that most of the folds gave.

    What a single fold says is chance, or is the price of its fewer shots. Failed shots
    are left to the evaluation, which sees them all.
    """
    kinds: dict[Any, list[Warning]] = defaultdict(list)
    for said in heard:
        # In a search, the last of a kind comes from the refit to the whole fold.
        for kind, warning in {_kind(warning): warning for warning in said}.items():
            kinds[kind].append(warning)
    for alike in kinds.values():
        finding = getattr(alike[0], "finding", None)
        if finding is None:
            warnings.warn(alike[0], stacklevel=2)
        elif finding.category is not FailedShotWarning and 2 * len(alike) > len(heard):
            announce([replace(finding, in_folds=True)])


def _kind(warning: Warning) -> Any:
    finding = getattr(warning, "finding", None)
    return type(warning), finding and finding.kind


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
