"""The held-out figures of a model, and of other methods on the same shots."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from sklearn.model_selection import GridSearchCV, PredefinedSplit

from skcal._calibration.difference import NeighborPenalizedDifferenceRegressor
from skcal._calibration.interface import (
    failed_in_training,
    in_atoms,
    measure,
    previous_regressor,
    read_y,
    trained_atom_number,
)
from skcal._calibration.rivals import baselines_for
from skcal._calibration.summary import training_of
from skcal._findings import Findings
from skcal._frames.reading import as_frames
from skcal._squeezing.assessment import Assessment, assess
from skcal._squeezing.folds import DEFAULT_FOLDS, Folds, split_shots
from skcal._squeezing.held_out import (
    Predictions,
    needs_folds,
    predict_held_out,
    predict_in_folds,
)
from skcal._squeezing.stated import Stated
from skcal.exceptions import DriftWarning, FailedShotWarning
from skcal.metrics import make_delta_theta_scorer
from skcal.report._shots import file_names, read_once

LEARNED = "learned map"


@dataclass
class Comparison:
    """Each method's figures, and the shots behind them."""

    everything: Predictions  # All of X, by the model as it was given.
    stated: Stated
    folds: Folds = field(default_factory=list)  # As indices among the evaluated shots.
    # Those shots' superpixels, under the first folds' imaging steps.
    fold_maps: list[Any] = field(default_factory=list)
    methods: dict[str, Assessment] = field(default_factory=dict)
    found: Findings = field(default_factory=Findings)  # Of the model alone.
    remarks: list[tuple[str, Exception]] = field(default_factory=list)  # On the rest.

    @property
    def own(self) -> Assessment:
        """The model's own figures, which come first."""
        return next(iter(self.methods.values()))

    @property
    def rejected(self) -> Any:
        """The indices in X of the shots that were not evaluated."""
        return np.setdiff1d(self.everything.shots, self.own.predictions.shots)


def paper_search(y: Any, *, contrast: float, **params: Any) -> GridSearchCV:
    """Return the search over λ and the cutoff, for the paper's cost with ``params``."""
    # The paper's best cutoff on |Jz| keeps a quarter of the shots.
    cutoffs = np.quantile(np.abs(np.reshape(y, (len(y), -1))[:, 0]), [0.25, 0.5, 0.75])
    return GridSearchCV(
        NeighborPenalizedDifferenceRegressor(**params),
        {
            "alpha": [0.2, 2, 20, 200, 2000],
            "cutoff": sorted({0.0, *(float(f"{cutoff:.2g}") for cutoff in cutoffs)}),
        },
        scoring=make_delta_theta_scorer(contrast=contrast),
    )


def compare(
    model: Any,
    X: Any,
    y: Any,
    stated: Stated,
    *,
    cv: Any = None,
    scan: Any = None,
    baselines: bool = True,
    contrasts: Any = None,
    rivals: Mapping[str, Any] | None = None,
    name: str = LEARNED,
) -> Comparison:
    """Evaluate the model and the other methods. Warnings are collected, not issued."""
    X, found = read_once(model, X), Findings()
    if isinstance(scan, tuple | list) and len(scan) == 2:  # Any other is refused below.
        scan = read_once(model, scan[0]), scan[1]

    def others(atom_number: float | None, reference: Any) -> dict[str, Any]:
        simple = baselines_for(regressor, atom_number, reference.phase is not None)
        return {**(rivals or {}), **(simple if baselines else {})}

    with found.listen(names=file_names(X)):
        predictions = everything = predict_held_out(model, X, y, None, scan=scan)
        regressor = everything.measured.regressor
        result = Comparison(everything, stated, found=found)
        if cv is not None or needs_folds(model, everything):
            given = regressor.atom_number
            if previous_regressor(model) and in_atoms(regressor):
                given = trained_atom_number(regressor)  # The old map knows the scale.
            cv = DEFAULT_FOLDS if cv is None else cv
            rest = others(given, read_y(model, y, len(everything.shots)))
            predictions, outcomes = _in_folds(result, model, X, cv, scan, rest)
        result.methods[name] = assess(predictions, stated, contrasts)
    if not result.folds or previous_regressor(model):
        stated = _carried_over(result.own, stated)
    if not result.folds:
        outcomes = others(stated.atom_number, everything.reference)

    known = {DriftWarning, FailedShotWarning, *map(type, found.heard)}
    angle = result.own.angle is not None  # Every row must show the same figure.
    for method, outcome in outcomes.items():
        heard = Findings()
        try:
            if isinstance(outcome, Exception):
                raise outcome
            shots = outcome if result.folds else _within(predictions, outcome)
            with heard.listen():
                result.methods[method] = assess(
                    shots, stated, contrasts, as_angle=angle
                )
        except Exception as error:  # The model's own figures stand without it.
            result.remarks.append((f"No figure for {method}:", error))
        # A coarser method's outliers and trends are its own errors, and not the run's.
        new = [one for one in heard.distinct() if type(one) not in known]
        result.remarks += [(f"For {method} only:", warning) for warning in new]
    return result


def _in_folds(
    result: Comparison, model: Any, X: Any, cv: Any, scan: Any, rivals: dict[str, Any]
) -> tuple[Predictions, dict[str, Any]]:
    """Cross-validate on the training shots that did not fail."""
    measured, maps = result.everything.measured, result.fold_maps
    judged = training_of(measured.regressor).outlier_mask_
    if judged is not None and len(judged) != len(measured.counts):
        raise ValueError(
            "With cv, X must be the model's training shots, but X has "
            f"{len(measured.counts)} and the model's outlier_mask_ has {len(judged)}. "
            "Give the training shots, or leave out cv if these are held out."
        )
    kept = ~failed_in_training(measured)
    frames = as_frames(X) if kept.all() else as_frames(X)[kept]

    def keep_maps(fitted: Any) -> None:
        if len(maps) < DEFAULT_FOLDS:
            new, last = measure(fitted, frames).maps, (maps or [measured.maps])[-1]
            maps.append(last if np.array_equal(new, last) else new)

    y, place = result.everything.reference[kept].y, np.cumsum(kept) - 1
    if isinstance(cv, PredefinedSplit) or np.iterable(cv):
        # Folds that are written out number the shots as X does, failed ones included.
        cv = [
            (place[train[kept[train]]], place[test[kept[test]]])
            for train, test in split_shots(cv, len(kept))
            if kept[test].any()
        ]
    result.folds = split_shots(cv, len(frames), [model], y)
    shots = np.flatnonzero(kept)
    return predict_in_folds(
        model, frames, y, result.folds, shots, rivals, keep_maps, scan=scan
    )


def _carried_over(own: Assessment, stated: Stated) -> Stated:
    """Add what the model knows of later shots, and the other methods cannot learn.

    The regressor's ``atom_number`` describes the training shots. These may hold
    another number, and it is the model that carries the scale over to them.
    """
    shots, (number, error) = own.predictions, own.atom_number
    if own.slope and not own.slope.scan and shots.reference.phase is None:
        contrast, contrast_error = own.slope.contrast
        stated = replace(stated, contrast=contrast, contrast_error=contrast_error)
    # The few shots of a recalibration, which come in folds, give no scale.
    own_scale = (
        np.ptp(shots.reference.jz) and shots.scale.error and not shots.cross_validated
    )
    if not np.isfinite(number) or (own_scale and stated.atom_number is None):
        return stated
    known = error if 1 <= error < np.inf else None
    return replace(stated, atom_number=number, atom_number_error=known)


def _within(shots: Predictions, rival: Any) -> Predictions:
    """Fit a regressor in folds of shots that the model's steps never saw."""
    scan = shots.scan and (shots.scan.measured.maps, shots.scan.phase)
    maps, cv = shots.measured.maps, min(DEFAULT_FOLDS, len(shots.shots))
    with Findings().listen():
        return predict_held_out(rival, maps, shots.reference.y, cv, scan=scan)
