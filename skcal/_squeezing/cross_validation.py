"""Fitting a model again without each fold of the shots, and pooling what was held out.

`Refit.of` is the one place where that is done: for a figure, for the methods that it is
compared with, and for a learning curve. The whole model is fitted again, with its
imaging steps and any search, so the refits may differ even in their superpixels.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.model_selection import check_cv
from sklearn.utils import get_tags

from skcal._calibration.interface import (
    MeasuredShots,
    can_refit,
    measure,
    read_y,
    training_overlap,
)
from skcal._calibration.recalibrate import refit
from skcal._findings import Findings, Message, Option, announce, common_to_folds
from skcal._frames.clouds import JZ
from skcal._frames.steps import as_frames
from skcal._frames.sweep import with_progress
from skcal._squeezing.held_out import HeldOutShots, Indices, measure_scan
from skcal._squeezing.scan import Scan
from skcal._statistics import Estimate
from skcal.exceptions import FailedShotWarning

Folds = list[tuple[Indices, Indices]]

DEFAULT_FOLDS = 5
# The refits are compared on shots that most of them fitted, where they agree best.
_UNSEEN_DISAGREEMENT, _MOST_FOLD_LOSS = 2.0, 0.9


class Refit(NamedTuple):
    """What a model that was fitted on the shots ``train`` makes of the whole run."""

    train: Indices
    test: Indices
    measured: MeasuredShots  # All shots, through this refit's own imaging steps.
    scan: Scan | None
    found: Findings  # Its warnings.

    @classmethod
    def of(
        cls,
        model: Any,
        X: Any,
        y: Any,
        fold: tuple[Indices, Indices],
        scan: Any = None,
        numbers: Indices | None = None,
    ) -> "Refit":
        """Fit a copy of the model. Messages call the shots by their ``numbers``."""
        train, found = fold[0], Findings()
        with found.listen(train if numbers is None else numbers[train]):
            fitted = refit(model, X[train], None if y is None else y[train])
        with found.listen(numbers):
            return cls(*fold, measure(fitted, X), measure_scan(fitted, scan), found)

    def again(self, regressor: Any, y: Any, train: Indices | None = None) -> "Refit":
        """Fit a regressor on these superpixels, which no held-out shot has shaped."""
        fold = self.train if train is None else train, self.test
        scan = self.scan and (self.scan.measured.maps, self.scan.phase)
        return Refit.of(regressor, self.measured.maps, y, fold, scan)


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


def read_run(model: Any, X: Any, y: Any, cv: Any) -> tuple[Any, Any, Folds]:
    """Return X and y such that shots can be picked from them, and the folds."""
    if not can_refit(model):
        raise ValueError(
            "An export cannot be fitted again, and nor can a frozen model, so neither "
            "can be cross-validated. Give the model itself, or leave out cv and give "
            "shots that it never saw."
        )
    X = as_frames(X)
    y = read_y(model, y, len(X)).y
    return X, y, split_shots(cv, len(X), [model], y)


def cross_validate(
    model: Any, X: Any, y: Any, cv: Any, scan: Any, numbers: Indices | None = None
) -> tuple[HeldOutShots, list[Refit]]:
    """Return every shot as the refit without it measures it, and those refits."""
    X, y, folds = read_run(model, X, y, cv)
    tested = np.sort(np.concatenate([test for _, test in folds]))
    if not np.array_equal(tested, np.arange(len(X))):
        raise ValueError("cv must hold out every shot exactly once, as KFold does.")
    refits: list[Refit] = []
    for fold in with_progress(folds, len(folds), "Cross-validating", "fold"):
        new = Refit.of(model, X, y, fold, scan, numbers)
        # Many folds of plain binning need only one copy of the counts.
        if refits and np.array_equal(
            last := refits[-1].measured.counts, new.measured.counts
        ):
            new = new._replace(measured=replace(new.measured, counts=last))
        refits.append(new)
    # Failed shots are left to the evaluation, which sees them all.
    announce(common_to_folds([one.found for one in refits], without=FailedShotWarning))
    return pool(refits, y, numbers), refits


def pool(
    refits: Sequence[Refit], y: Any, numbers: Indices | None = None
) -> HeldOutShots:
    """Take each shot from the refit that held it out."""
    if len({one.measured.populations.shape[1] for one in refits}) > 1:
        raise ValueError("The folds find different numbers of clouds: give the number.")
    tests, last = [one.test for one in refits], refits[-1]
    order = np.concatenate(tests).argsort()
    fold = np.repeat(np.arange(len(tests)), list(map(len, tests)))[order]
    by_fold = np.array([one.measured.populations for one in refits])
    shots = np.arange(len(fold))
    measured = replace(last.measured, populations=by_fold[fold, shots])
    reference = measured.reference(None)
    if y is not None:  # Each refit has a fringe of its own.
        each = [
            one.measured[one.test].reference(y[one.test], as_in_fit=True)
            for one in refits
        ]
        reference = reduce(lambda first, then: first.joined(then), each)[order]
    # The folds share their shots, so together they know as much as one fit to all.
    fits = tuple(one.measured.calibration for one in refits)
    values, errors = np.array([fit.scale for fit in fits]).T
    errors = errors * np.sqrt([len(one.train) / len(shots) for one in refits])
    scale = Estimate(float(values[fold].mean()), float(errors[fold].mean()))
    if scan := last.scan:
        mean = np.mean([one.scan.measured.populations for one in refits if one.scan], 0)
        scan = scan._replace(measured=replace(scan.measured, populations=mean))
    numbers = shots if numbers is None else numbers
    return HeldOutShots(measured, reference, numbers, fits, fold, scale, by_fold, scan)


def needs_folds(model: Any, shots: HeldOutShots) -> bool:
    """Say whether these are the training set of a model that can be fitted again."""
    if not (can_refit(model) and training_overlap(shots.measured).whole):
        return False
    needs_y = get_tags(shots.measured.regressor).target_tags.required
    if needs_y and shots.reference.y is None and not shots.calibration.previous:
        raise ValueError(
            Message(
                "These are the training shots. To hold them out, the model must be "
                "fitted again in folds, and that needs their reference. Give ",
                Option("y"),
                " as for the fit, or give other shots.",
            )
        )
    return True


def fold_loss(shots: HeldOutShots) -> float:
    """Return at most how much of the pooled variance of z is due to the folds.

    Each has fewer shots than the final fit, and a scale of its own. That shows in how
    their maps disagree on the same shots.
    """
    counted = shots.by_fold.sum(axis=2)
    counted = np.where(counted > 0, counted, shots.measured.atom_number)
    errors = 2 * (shots.by_fold @ JZ - shots.reference.jz) / counted
    variance = shots.residuals.errors.var(ddof=1) or np.inf
    disagreement = np.var(errors, axis=0, ddof=1).mean() / variance
    return float(min(_UNSEEN_DISAGREEMENT * disagreement, _MOST_FOLD_LOSS))
