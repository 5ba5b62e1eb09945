"""The held-out figures of a model, and of other methods on the same shots."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.model_selection import PredefinedSplit

from skcal._findings import Findings, Message, Option
from skcal._imaging.binner import SuperpixelBinner
from skcal._imaging.steps import FrameStep
from skcal._models.interface import can_refit, failed_in_training, measure, unwrap
from skcal._models.population import PopulationMap
from skcal._models.scale import Scale
from skcal._numerics.grid import Floats
from skcal._stack.frames import as_frames
from skcal._stack.stack import ArrayShot, ShotStack
from skcal.exceptions import DriftWarning, FailedShotWarning
from skcal.metrics._errors import Stated, best_scale
from skcal.metrics._evaluate import summarize
from skcal.metrics._evaluation import Evaluation
from skcal.metrics._folds import DEFAULT_FOLDS, Folds, split_shots
from skcal.metrics._held_out import (
    Predictions,
    needs_folds,
    predict_held_out,
    predict_in_folds,
)
from skcal.metrics._populations import Contrast, PopulationNoise, summarize_populations
from skcal.plot._kinds import counts_shares, scans_fringe
from skcal.report._methods import baselines_in_folds, baselines_on_later_shots
from skcal.report._warnings import file_names

LEARNED = "learned map"

Figures = Evaluation | dict[str, PopulationNoise]
Outcomes = dict[str, Predictions | Exception]


@dataclass
class Comparison:
    """What the report says about the noise, and the shots behind it."""

    name: str  # Of the model's own row.
    everything: Predictions  # All of X, by the model as it was given.
    predictions: Predictions  # The evaluated shots, held out.
    y: NDArray[Any] | None  # Of the evaluated shots.
    folds: Folds  # As indices among them. Empty if the model was not refitted.
    fold_maps: list[Floats]  # Their superpixels under the first folds' imaging steps.
    stated: Stated
    contrasts: Mapping[str, Contrast] | None
    evaluations: dict[str, Figures] = field(default_factory=dict)
    warnings: list[Warning] = field(default_factory=list)  # Of the model alone.
    remarks: list[tuple[str, Exception]] = field(default_factory=list)  # On the rest.

    @property
    def headline(self) -> Figures:
        return self.evaluations[self.name]

    @property
    def atom_number(self) -> tuple[float, float]:
        """The true mean N and its standard error: NaN in camera counts."""
        if isinstance(headline := self.headline, Evaluation):
            return headline.unbiased_atom_number, headline.atom_number_error
        return true_atom_number(self.predictions, self.stated)

    @property
    def rejected(self) -> NDArray[np.intp]:
        """The indices in X of the shots that were not evaluated."""
        return np.setdiff1d(self.everything.shots, self.predictions.shots)

    @property
    def scans_fringe(self) -> bool:
        """Whether y holds phases."""
        return scans_fringe(self.predictions, self.y)

    @property
    def baseline_folds(self) -> int:
        """The number of folds for the other methods, where the model needs none."""
        return min(DEFAULT_FOLDS, len(self.predictions.shots))


def true_atom_number(predictions: Predictions, stated: Stated) -> tuple[float, float]:
    """Return the mean N and its error, from what training or the user says of it."""
    scale = best_scale(predictions, stated, Scale(np.nan, np.nan))
    number = float(predictions.measured.atom_number.mean()) / scale.value
    return number, number * scale.error / scale.value


def compare(
    model: Any,
    X: Any,
    y: ArrayLike | None,
    stated: Stated,
    *,
    cv: Any = None,
    baselines: bool = True,
    contrasts: Mapping[str, Contrast] | None = None,
    rivals: Mapping[str, Any] | None = None,
    name: str = LEARNED,
) -> Comparison:
    """Evaluate the model and the other methods. Warnings are returned, not issued."""
    X, regressor, rivals = read_once(model, X), unwrap(model)[1], dict(rivals or {})
    if isinstance(regressor, PopulationMap) and y is not None and np.ndim(y) == 1:
        y = np.tile(y, (len(X), 1))
    found = Findings()
    with found.listen(names=file_names(X)):
        everything = predict_held_out(model, X, y, None)
        y = None if y is None else np.asarray(y, dtype=np.float64)
        result = Comparison(name, everything, everything, y, [], [], stated, contrasts)
        if cv is None and needs_folds(model, everything):
            cv = DEFAULT_FOLDS
        if cv is not None:
            if baselines and can_refit(model):
                rivals |= baselines_in_folds(regressor)
            outcomes = _refit(result, model, X, cv, rivals)
        result.evaluations[name] = _figures(result, result.predictions, stated)
    result.warnings = found.distinct()

    if cv is None:
        if isinstance(result.headline, Evaluation) and not result.scans_fringe:
            stated = replace(
                stated,
                contrast=result.headline.contrast,
                contrast_error=result.headline.contrast_error,
            )
        atom_number, error = _atom_number_carried_over(result)
        if baselines:
            rivals |= baselines_on_later_shots(
                everything.measured, atom_number, scan=result.scans_fringe
            )
        outcomes = {key: _within(result, rival) for key, rival in rivals.items()}
        if atom_number is not None:
            stated = replace(stated, atom_number=atom_number, atom_number_error=error)
    for method, outcome in outcomes.items():
        _add_method(result, method, outcome, stated)
    return result


def _figures(result: Comparison, predictions: Predictions, stated: Stated) -> Figures:
    if counts_shares(result.everything.measured.regressor, result.stated.contrast):
        return summarize_populations(predictions, stated, result.contrasts)
    if result.contrasts:
        raise ValueError(
            Message(
                "Leave out ",
                Option("contrasts"),
                " here, where the figure is an angle: contrasts combine the shares of "
                "a population model.",
            )
        )
    return summarize(predictions, stated)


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
        if isinstance(step, SuperpixelBinner):
            shots = [_UnchangingShot(counts, i) for i, counts in enumerate(frames)]
            return ShotStack(shots, frames.shape[1:], frames.dtype)
    return X


def _refit(
    result: Comparison, model: Any, X: Any, cv: Any, rivals: dict[str, Any]
) -> Outcomes:
    """Replace the model's predictions by those of a refit for each fold."""
    measured, maps = result.everything.measured, result.fold_maps
    n_trained = len(getattr(measured.regressor, "outlier_mask_", measured.counts))
    if n_trained != len(measured.counts):
        raise ValueError(
            "With cv, X must be the model's training shots, but X has "
            f"{len(measured.counts)} and the model's outlier_mask_ has {n_trained}. "
            "Give the training shots, or leave out cv if these are held out."
        )
    kept = ~failed_in_training(measured)
    frames = as_frames(X) if kept.all() else as_frames(X)[kept]

    def keep_maps(fitted: Any) -> None:
        if len(maps) < DEFAULT_FOLDS:
            new, last = measure(fitted, frames).maps, (maps or [measured.maps])[-1]
            maps.append(last if np.array_equal(new, last) else new)

    result.y = None if result.y is None else result.y[kept]
    result.folds = _folds(model, result.y, cv, kept)
    result.predictions, outcomes = predict_in_folds(
        model, frames, result.y, result.folds, np.flatnonzero(kept), rivals, keep_maps
    )
    return outcomes


def _folds(model: Any, y: Floats | None, cv: Any, kept: NDArray[np.bool_]) -> Folds:
    """Return the folds, as indices among the kept shots."""
    if not isinstance(cv, PredefinedSplit) and not np.iterable(cv):
        return split_shots(cv, int(kept.sum()), [model], y)
    # Folds that are written out number the shots as X does, rejected ones included.
    place = np.cumsum(kept) - 1
    return [
        (place[train[kept[train]]], place[test[kept[test]]])
        for train, test in split_shots(cv, len(kept))
        if kept[test].any()
    ]


def _atom_number_carried_over(result: Comparison) -> tuple[float | None, float | None]:
    """Return N and its error for methods that these shots give no scale of their own.

    The regressor's ``atom_number`` describes the training shots. These may hold
    another number, and it is the model that carries the scale over to them.
    """
    predictions, (number, error) = result.predictions, result.atom_number
    own_scale = np.ptp(predictions.target.jz) > 0 and predictions.scale.error != 0
    if not np.isfinite(number) or (own_scale and result.stated.atom_number is None):
        return None, None
    return number, error if 1 <= error < np.inf else None


def _within(result: Comparison, rival: Any) -> Predictions | Exception:
    """Fit a regressor in folds of shots that the model's steps never saw."""
    maps, cv = result.predictions.measured.maps, result.baseline_folds
    with Findings().listen():
        try:
            return predict_held_out(rival, maps, result.y, cv)
        except Exception as error:  # The model's own figures stand without it.
            return error


def _add_method(
    result: Comparison, name: str, outcome: Predictions | Exception, stated: Stated
) -> None:
    found = Findings()
    with found.listen():
        try:
            if isinstance(outcome, Exception):
                raise outcome
            result.evaluations[name] = _figures(result, outcome, stated)
        except Exception as error:  # The model's own figures stand without it.
            result.remarks.append((f"No figure for {name}:", error))
    # A coarser method's outliers and trends are its own errors, and not the run's.
    known = {DriftWarning, FailedShotWarning, *map(type, result.warnings)}
    result.remarks += [
        (f"For {name} only:", warning)
        for warning in found.distinct()
        if type(warning) not in known
    ]
