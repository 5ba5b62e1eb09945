"""Populations of shots that the model behind each prediction never saw."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import clone

from skcal._calibration.base import CountRegressor, refuse_jz_in_counts
from skcal._calibration.interface import (
    Measurement,
    can_refit,
    fringe_figures,
    in_atoms,
    measure,
    read_y,
    trained_scale,
    training_overlap,
)
from skcal._calibration.recalibrate import refit
from skcal._calibration.reference import Reference
from skcal._calibration.residuals import Residuals
from skcal._findings import Finding, Findings, announce, common_to_folds
from skcal._frames.clouds import JZ
from skcal._frames.reading import as_frames
from skcal._frames.sweep import with_progress
from skcal._squeezing.folds import DEFAULT_FOLDS, Folds, Indices, partition, split_shots
from skcal._squeezing.scan import Scan, split_scan
from skcal._statistics import Estimate, Floats
from skcal.exceptions import FailedShotWarning, TrainingShotsWarning

# Training shots flatter Δθ once they are this share of those evaluated. Half of the
# training set among them is a mistake too, however many other shots there are.
_MOST_SEEN, _MOST_OF_TRAINING = 0.1, 0.5


@dataclass(frozen=True)
class Predictions:
    """Shots as a model, or the refit that held each of them out, measured them."""

    measured: Measurement  # With folds, its regressor is the last refit.
    reference: Reference
    shots: Indices  # Their numbers in the X that the user gave.
    regressors: tuple[CountRegressor, ...]  # The model's own, or one for each fold.
    fold: Indices  # (shots,): which of those measured it
    scale: Estimate  # The map's N over the true N, from training.
    # (folds, shots, K): all shots as each refit counts them, through its own steps.
    by_fold: Floats
    scan: Scan | None = None

    @property
    def cross_validated(self) -> bool:
        return len(self.regressors) > 1

    @cached_property
    def residuals(self) -> Residuals:
        midpoint = np.mean([fringe_figures(fit)[1] for fit in self.regressors])
        return Residuals(self.measured.populations, self.reference, float(midpoint))

    @property
    def mean_atom_number(self) -> float:
        return float(self.measured.atom_number.mean())

    @property
    def steady_atom_number(self) -> Floats:
        """Each shot's N by the mean of the refits, so with no step between folds."""
        return self.by_fold.mean(axis=0).sum(axis=1)

    def select(self, kept: NDArray[Any]) -> Self:
        """Keep the shots of a mask, under their old numbers."""
        return replace(
            self,
            measured=self.measured[kept],
            reference=self.reference[kept],
            shots=self.shots[kept],
            fold=self.fold[kept],
            by_fold=self.by_fold[:, kept],
        )

    def in_atoms(self, atom_number: float | None) -> Self:
        """Turn camera counts into atoms with a stated N. A reference Jz needs that."""
        counts = not in_atoms(self.measured.regressor)
        if not (counts and atom_number and self.mean_atom_number > 0):
            refuse_jz_in_counts(self.reference, in_atoms=not counts)
            return self
        gain = atom_number / self.mean_atom_number
        measured = replace(self.measured, populations=gain * self.measured.populations)
        return replace(self, measured=measured, by_fold=gain * self.by_fold)

    def mean_shot_by_fold(self) -> Floats:
        """Return the run's mean shot as each shot's refit counts it, ``(shots, K)``."""
        return self.by_fold.mean(axis=1)[self.fold]

    def without_fold_steps(self) -> Residuals:
        """Take out by how much the refits differ in the mean shares.

        These steps from fold to fold are in the pooled Δθ, but are no drift of the run.
        """
        seen = self.mean_shot_by_fold()
        # A mean reference is another share of each refit's own N.
        seen[:, :2] -= 2 * JZ * self.reference.jz.mean()
        shares = seen / seen.sum(axis=1, keepdims=True)
        steps = (shares - shares.mean(axis=0)) * self.measured.atom_number[:, None]
        return replace(self.residuals, populations=self.measured.populations - steps)


class _Fold(NamedTuple):
    """What one refit measures."""

    held_out: Measurement
    rest: Measurement  # The other shots, in the order of the run.
    scan: Measurement | None

    def by(self, regressor: CountRegressor) -> "_Fold":
        """Return the same superpixels as another regressor measures them."""
        held_out, rest = (measure(regressor, one.maps) for one in self[:2])
        return _Fold(held_out, rest, self.scan and measure(regressor, self.scan.maps))

    def without_counts(self) -> "_Fold":
        """Let go of what pooling does not need."""
        return self._replace(rest=replace(self.rest, counts=np.empty((0, 0))))


def predict_held_out(
    model: Any,
    X: Any,
    y: ArrayLike | None,
    cv: Any,
    shots: Indices | None = None,
    *,
    scan: Any = None,
) -> Predictions:
    """Predict with the fitted model or, given ``cv``, with a refit for each fold.

    ``shots`` are the numbers by which messages call the shots of X.
    """
    if cv is not None:
        return predict_in_folds(model, X, y, cv, shots, scan=scan)[0]
    measured = measure(model, X)
    if scan is not None:
        X_scan, phase, names = split_scan(scan)
        scan = Scan(measure(model, X_scan), phase, names)
    n_shots, regressor = len(measured.counts), measured.regressor
    return Predictions(
        measured,
        measured.reference(y),
        np.arange(n_shots) if shots is None else shots,
        (regressor,),
        np.zeros(n_shots, dtype=np.intp),
        trained_scale(regressor),
        measured.populations[None],
        scan,
    )


def predict_in_folds(
    model: Any,
    X: Any,
    y: ArrayLike | None,
    cv: Any,
    shots: Indices | None = None,
    rivals: Mapping[str, Any] | None = None,
    visit: Callable[[Any], None] | None = None,
    *,
    scan: Any = None,
) -> tuple[Predictions, dict[str, Predictions | Exception]]:
    """Cross-validate a model, and rival regressors on each fold's own superpixels.

    So no held-out shot reaches a rival through the imaging steps either. A rival that
    fails gives its error, and its warnings are dropped. ``visit`` is shown each refit.
    """
    if not can_refit(model):
        raise ValueError("An export cannot be fitted again, so leave out cv.")
    X, rivals = as_frames(X), rivals or {}
    X_scan, *log = [None] if scan is None else split_scan(scan)
    shots = np.arange(len(X)) if shots is None else shots
    y = read_y(model, y, len(X)).y
    folds = partition(split_shots(cv, len(X), [model], y), len(X))
    own: list[_Fold] = []
    others: dict[str, list[_Fold]] = {name: [] for name in rivals}
    outcomes: dict[str, Predictions | Exception] = {}
    heard = [Findings() for _ in folds]
    in_turn = with_progress(folds, len(folds), "Cross-validating", "fold")
    for (train, test), said in zip(in_turn, heard, strict=True):
        reference = None if y is None else y[train]
        with said.listen(shots[train]):
            fitted = refit(model, X[train], reference)
        with said.listen(shots[test]):
            held_out = measure(fitted, X[test])
        with warnings.catch_warnings(action="ignore"):
            if visit:
                visit(fitted)
            rest = np.setdiff1d(np.arange(len(X)), test)
            scanned = None if scan is None else measure(fitted, X_scan)
            fold = _Fold(held_out, measure(fitted, X[rest]), scanned)
            own.append(fold.without_counts())
            maps = fold.rest.maps[np.searchsorted(rest, train)] if rivals else None
            for name, rival in rivals.items():
                try:
                    other = clone(rival).fit(maps, reference)
                    others[name].append(fold.by(other).without_counts())
                except Exception as error:  # The model's figures stand without it.
                    outcomes[name] = error
    # Failed shots are left to the evaluation, which sees them all.
    announce(common_to_folds(heard, without=FailedShotWarning))
    pooled = _pool(own, y, folds, shots, log)
    for name in rivals.keys() - outcomes.keys():
        try:
            outcomes[name] = _pool(others[name], y, folds, shots, log)
        except ValueError as error:
            outcomes[name] = error
    return pooled, {name: outcomes[name] for name in rivals}


def _pool(
    refits: list[_Fold], y: Any, folds: Folds, shots: Indices, log: list[Any]
) -> Predictions:
    """Put the folds' held-out shots back in the order of the run.

    ``log`` holds the phases and the names of a scan's shots, if there is one.
    """
    parts = [one.held_out for one in refits]
    if len({part.populations.shape[1] for part in parts}) > 1:
        raise ValueError("The folds find different numbers of clouds: give the number.")
    tests = [test for _, test in folds]
    order = np.concatenate(tests).argsort()
    measured = Measurement(
        parts[-1].regressor,
        np.concatenate([part.counts for part in parts]),
        np.concatenate([part.populations for part in parts]),
    )[order]
    reference = measured.reference(None)
    if y is not None:
        pairs = zip(parts, tests, strict=True)
        each = [part.reference(y[test], as_in_fit=True) for part, test in pairs]
        reference = reduce(lambda first, then: first.joined(then), each)[order]
    fold = np.repeat(np.arange(len(tests)), list(map(len, tests)))[order]
    # The folds share their shots, so together they know as much as one fit to all.
    values, errors = np.array([trained_scale(part.regressor) for part in parts]).T
    errors = errors * np.sqrt([len(train) / len(shots) for train, _ in folds])
    scale = Estimate(float(values[fold].mean()), float(errors[fold].mean()))
    by_fold = np.tile(measured.populations, (len(folds), 1, 1))
    for k, one in enumerate(refits):
        by_fold[k, fold != k] = one.rest.populations
    scan = None
    if scans := [one.scan for one in refits if one.scan]:
        mean = np.mean([one.populations for one in scans], axis=0)
        scan = Scan(replace(scans[-1], populations=mean), *log)
    fits = tuple(part.regressor for part in parts)
    return Predictions(measured, reference, shots, fits, fold, scale, by_fold, scan)


def predict_unseen(
    model: Any, X: Any, y: ArrayLike | None, cv: Any, *, scan: Any = None
) -> Predictions:
    """As `predict_held_out`, but the training set is cross-validated unasked."""
    predictions = predict_held_out(model, X, y, cv, scan=scan)
    if needs_folds(model, predictions):
        return predict_held_out(model, X, y, DEFAULT_FOLDS, scan=scan)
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
