"""The held-out figures of a model, beside those of other methods on the same shots."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.model_selection import PredefinedSplit

from skcal._calibration.calibration import Calibration
from skcal._calibration.interface import MeasuredShots, failed_in_training, unwrap
from skcal._findings import Findings
from skcal._frames.background import one_background
from skcal._frames.stack import ArrayShot, ShotStack, shots_of
from skcal._frames.steps import FrameStep, as_frames
from skcal._frames.superpixels import SuperpixelBinner
from skcal._squeezing.analysis import choose_analysis
from skcal._squeezing.cross_validation import (
    DEFAULT_FOLDS,
    Refit,
    cross_validate,
    needs_folds,
    pool,
    split_shots,
)
from skcal._squeezing.evaluate import hold_out
from skcal._squeezing.evaluation import Analysis
from skcal._squeezing.held_out import HeldOutShots, Stated
from skcal._squeezing.plain_methods import baselines_for
from skcal.exceptions import ChangedRunWarning, DriftWarning, FailedShotWarning

LEARNED = "learned map"
# A coarser method's outliers and trends are its own errors, and not the run's.
_OWN_ERRORS = {ChangedRunWarning, DriftWarning, FailedShotWarning}


@dataclass(frozen=True)
class MethodsCompared:
    """Each method's figures, and the shots behind them."""

    everything: HeldOutShots  # All of X, by the model as it was given.
    stated: Stated
    refits: list[Refit]  # One for each fold, if the model was cross-validated.
    methods: dict[str, Analysis]  # The model's own comes first.
    found: Findings  # Of the model alone.
    remarks: list[tuple[str, Exception]]  # On the other methods.

    @property
    def own(self) -> Analysis:
        """The model's own figures."""
        return next(iter(self.methods.values()))

    @property
    def measured(self) -> MeasuredShots:
        """The evaluated shots on the model's own superpixels, not on a fold's."""
        return self.everything.measured[self.own.shots.numbers]

    @property
    def rejected(self) -> Any:
        """The indices in X of the shots that were not evaluated."""
        return np.setdiff1d(self.everything.numbers, self.own.shots.numbers)


def compare_methods(
    model: Any,
    X: Any,
    y: Any,
    stated: Stated,
    *,
    cv: Any = None,
    scan: Any = None,
    baselines: bool = True,
    contrasts: Any = None,
    more_methods: Mapping[str, Any] | None = None,
    name: str = LEARNED,
) -> MethodsCompared:
    """Evaluate the model and the other methods. Warnings are collected, not issued."""
    X, found, refits = read_once(model, X), Findings(), list[Refit]()
    if isinstance(scan, tuple | list) and len(scan) == 2:  # Any other is refused below.
        scan = read_once(model, scan[0]), scan[1]
    with found.listen(names=file_names(X)):
        shots = everything = hold_out(model, X, y, None, scan)
        if cv is not None or needs_folds(model, everything):
            with one_background(X):
                shots, refits = _cross_validate_good(model, X, everything, cv, scan)
        analyse = choose_analysis(shots, stated, contrasts)
        own = analyse(shots, stated)
    result = MethodsCompared(everything, stated, refits, {name: own}, found, [])

    fit, atom_number = everything.calibration, everything.calibration.atom_number_given
    if (fit.previous or not refits) and not fit.ellipse:
        stated = _carried_over(own, stated)
        atom_number = fit.atom_number if refits and fit.in_atoms else stated.atom_number

    def others(like: Calibration) -> dict[str, Any]:
        simple = baselines_for(like, atom_number, shots.reference.phase is not None)
        return {**(more_methods or {}), **(simple if baselines else {})}

    known = _OWN_ERRORS | set(map(type, found.caught))
    for method in others(fit):
        try:
            other = _by_other_method(result, method, others)
            with (its := Findings()).listen():
                result.methods[method] = analyse(other, stated)
            new = [said for said in its.distinct() if type(said) not in known]
            result.remarks.extend((f"For {method} only:", said) for said in new)
        except Exception as error:  # The model's own figures stand without it.
            result.remarks.append((f"No figure for {method}:", error))
    return result


def _cross_validate_good(
    model: Any, X: Any, everything: HeldOutShots, cv: Any, scan: Any
) -> tuple[HeldOutShots, list[Refit]]:
    """Cross-validate on the training shots that did not fail."""
    judged, n_shots = everything.calibration.failed, len(everything.numbers)
    if judged is not None and len(judged) != n_shots:
        raise ValueError(
            f"With cv, X must be the model's training shots, but X has {n_shots} and "
            f"the model's outlier_mask_ has {len(judged)}. Give the training shots, or "
            "leave out cv if these are held out."
        )
    # The fit of an ellipse leaves out its own failed shots.
    kept = ~failed_in_training(everything.measured) | bool(
        everything.calibration.ellipse
    )
    if isinstance(cv, PredefinedSplit) or np.iterable(cv):
        # Folds that are written out number the shots as X does, failed ones included.
        place = np.cumsum(kept) - 1
        cv = [
            (place[train[kept[train]]], place[test[kept[test]]])
            for train, test in split_shots(cv, n_shots)
            if kept[test].any()
        ]
    X, y = X if kept.all() else as_frames(X)[kept], everything.reference[kept].y
    return cross_validate(
        model, X, y, DEFAULT_FOLDS if cv is None else cv, scan, np.flatnonzero(kept)
    )


def _by_other_method(
    result: MethodsCompared,
    method: str,
    others: Callable[[Calibration], dict[str, Any]],
) -> HeldOutShots:
    """Measure the model's shots, on its superpixels, by one of the ``others``."""
    shots, measured = result.own.shots, result.measured
    if isinstance(plain := others(measured.calibration)[method], Calibration):
        counted = replace(measured, populations=plain.populations(measured.counts))
        by_fold = np.broadcast_to(counted.populations, shots.by_fold.shape)
        return replace(shots, measured=counted, by_fold=by_fold)
    # If the model needed no folds, its imaging steps saw none of these shots.
    cv = shots.reference.splitter(min(DEFAULT_FOLDS, len(shots.numbers)))
    y = shots.reference.y
    folds = result.refits or [
        Refit(*fold, measured, shots.scan, Findings())
        for fold in split_shots(cv, len(shots.numbers))
    ]
    # Each fold may have superpixels and clouds of its own.
    each = [one.again(others(one.measured.calibration)[method], y) for one in folds]
    return pool(each, y, shots.numbers)


def _carried_over(own: Analysis, stated: Stated) -> Stated:
    """Add what the model knows of later shots, and the other methods cannot learn.

    The regressor's ``atom_number`` describes the training shots. These may hold
    another number, and it is the model that carries the scale over to them.
    """
    shots, (number, error) = own.shots, own.atom_number
    if own.slope and not own.slope.scan and shots.reference.phase is None:
        contrast, contrast_error = own.slope.contrast
        stated = replace(stated, contrast=contrast, contrast_error=contrast_error)
    # The few shots of a recalibration, which come in folds, give no scale.
    own_scale = (
        np.ptp(shots.reference.jz) and shots.scale.error and not shots.cross_validated
    )
    if not np.isfinite(number) or (own_scale and stated.atom_number is None):
        return stated
    return replace(
        stated,
        atom_number=number,
        atom_number_error=error if 1 <= error < np.inf else None,
    )


class _UnchangingShot(ArrayShot):
    def stamp(self) -> int:
        return 0


def read_once(model: Any, X: Any) -> Any:
    """Present frames in memory as a stack that keeps its sums for the next fold.

    Nothing changes the array while it is evaluated, and the stack goes after that.
    """
    for step in unwrap(model)[0]:
        if not isinstance(step, FrameStep):
            break  # Another library's step may need an array.
        frames = as_frames(X)
        if isinstance(frames, ShotStack) or frames.ndim < 3:
            return X if frames.ndim < 3 else frames
        if isinstance(step, SuperpixelBinner) and step.panels_ == 1:
            shots = [_UnchangingShot(counts, i) for i, counts in enumerate(frames)]
            return ShotStack(shots, frames.shape[1:], frames.dtype)
    return X


def file_names(X: Any) -> list[str]:
    """Return the names of the shots of X, if they come from files."""
    return X.names if isinstance(X, ShotStack) and shots_of(X)[0].path else []
