"""Reaching the calibration within any model, and measuring shots with it."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from skcal._calibration.base import CountRegressor, residuals_of
from skcal._calibration.calibration import Calibration
from skcal._calibration.exported import ExportedMap
from skcal._calibration.reference import KINDS, Reference, later_reference
from skcal._findings import Message, Option
from skcal._frames.clouds import JZ, Clouds
from skcal._frames.panels import with_panels
from skcal._frames.shapes import fingerprints, match_fingerprints
from skcal._squeezing.noise import Residuals
from skcal._statistics import Floats, Mask
from skcal._validation import check_contrast


def unwrap(model: Any) -> tuple[list[Any], CountRegressor]:
    """Return a fitted model's transformers in order, and its regressor."""
    *transformers, regressor = _steps(model)
    check_is_fitted(regressor)
    if not isinstance(regressor, CountRegressor):
        raise TypeError(
            "model must be an skcal regressor, a Pipeline that ends in one, or a "
            f"search over either with refit=True; got {type(regressor).__name__}."
        )
    return transformers, regressor


def calibration_of(model: Any) -> Calibration:
    """Return what a fitted regressor, Pipeline or search has learned."""
    return unwrap(model)[1]._calibration_


def inner(model: Any) -> Any:
    """Return what a frozen model or a fitted search predicts with, or else None."""
    if isinstance(model, FrozenEstimator):
        return model.estimator
    return (
        vars(model).get("best_estimator_") if isinstance(model, BaseEstimator) else None
    )


def _active(pipeline: Pipeline) -> list[Any]:
    return [step for _, step in pipeline.steps if step not in (None, "passthrough")]


def _steps(model: Any) -> list[Any]:
    if isinstance(model, Pipeline):
        return [each for step in _active(model) for each in _steps(step)]
    return [model] if inner(model) is None else _steps(inner(model))


def _wrappers(model: Any) -> list[Any]:
    """Return a model, what its last step is, and so on down to the regressor."""
    within = _active(model)[-1] if isinstance(model, Pipeline) else inner(model)
    if within is None:  # It may be a search that has not been run.
        within = getattr(model, "estimator", None)
    return [model] if within is None else [model, *_wrappers(within)]


def read_y(model: Any, y: Any, n_shots: int) -> Reference:
    """Read ``y`` as the fit of a model would. The model need not be fitted."""
    last = _wrappers(model)[-1]
    return KINDS[last._takes if isinstance(last, CountRegressor) else "jz"].read(
        y, n_shots
    )


def recalibrated_from(model: Any) -> Calibration | None:
    """Return the calibration that a model was recalibrated from, if it was."""
    last = _steps(model)[-1]
    fitted = isinstance(last, CountRegressor) and last.__sklearn_is_fitted__()
    return last._calibration_.previous if fitted else None


def can_refit(model: Any) -> bool:
    """Say whether a model can learn its map again: an export or a frozen one cannot."""
    if any(isinstance(one, FrozenEstimator) for one in _wrappers(model)):
        return False
    exported = isinstance(_wrappers(model)[-1], ExportedMap)
    return not exported or recalibrated_from(model) is not None


@dataclass(frozen=True)
class MeasuredShots:
    """Shots as a fitted regressor sees them."""

    regressor: CountRegressor
    counts: Floats  # (shots, cells)
    populations: Floats  # (shots, K), in atoms or else in counts: see `in_atoms`

    def __getitem__(self, shots: Any) -> Self:
        counts, populations = self.counts[shots], self.populations[shots]
        return replace(self, counts=counts, populations=populations)

    @property
    def calibration(self) -> Calibration:
        return self.regressor._calibration_

    @property
    def clouds(self) -> Clouds:
        return self.calibration.clouds

    @property
    def maps(self) -> Floats:
        """The counts as ``(shots, rows, cols)``, which the regressor accepts."""
        clouds = self.clouds
        maps = self.counts.reshape(-1, *clouds.grid)
        return maps if clouds.panels == 1 else with_panels(maps, clouds.panels)

    @property
    def atom_number(self) -> Floats:
        return self.populations.sum(axis=1)

    @property
    def jz(self) -> Floats:
        require_two_clouds(self.populations)
        return self.populations @ JZ

    def of_counts(self, counts: Floats) -> "MeasuredShots":
        """Measure other ``(shots, cells)`` with the same regressor."""
        return MeasuredShots(
            self.regressor, counts, self.calibration.populations(counts)
        )

    def reference(self, y: Any, *, as_in_fit: bool = False) -> Reference:
        """Read ``y`` as this regressor means it."""
        return later_reference(
            self.calibration, self.populations, y, as_in_fit=as_in_fit
        )

    def residuals(self, y: Any) -> Residuals:
        """Set the shots beside ``y``."""
        return residuals_of(self.calibration, self.populations, y)


def measure(model: Any, X: Any) -> MeasuredShots:
    """Pass X through a fitted regressor, Pipeline or search."""
    transformers, regressor = unwrap(model)
    for transformer in transformers:
        X = transformer.transform(X)
    counts = regressor._counts(X)
    return MeasuredShots(regressor, counts, regressor._calibration_.populations(counts))


def require_two_clouds(populations: Floats) -> None:
    """Refuse a Jz or an angle of more than two clouds."""
    if populations.shape[1] != 2:
        raise ValueError(
            f"Jz and the angle need two clouds, but the model has "
            f"{populations.shape[1]}. Use predict_populations, and "
            "skcal.metrics.population_noise."
        )


def contrast_of(model: Any, given: float | None) -> float:
    """Return the contrast that was given, or else the one that a fringe measured."""
    if given is not None:
        return check_contrast(given)
    measured = calibration_of(model).contrast
    if measured is None or np.isnan(measured):
        why = "measures none" if measured is None else "could not fix its fringe"
        raise ValueError(Message(f"The model {why}: give ", Option("contrast"), "."))
    return measured


class Overlap(NamedTuple):
    """How some shots relate to a regressor's training set."""

    seen: Mask  # (shots,): it was fitted on these.
    n_trained: int
    whole: bool  # They are the training set, with or without its unused shots.


def training_overlap(measured: MeasuredShots) -> Overlap:
    """Find the training shots among the measured ones, in any order."""
    learned, counts = measured.calibration, measured.counts
    if (known := learned.fingerprints) is None:
        whole = _has_the_training_mean(learned, counts)
        return Overlap(np.full(len(counts), whole), learned.n_shots, whole)
    prints, n_trained = fingerprints(counts), int((~np.isnan(known)).sum())
    seen = match_fingerprints(prints, known)
    whole = len(counts) in (len(known), n_trained) and seen.sum() >= n_trained
    if learned.earlier_fingerprints is not None:
        seen |= match_fingerprints(prints, learned.earlier_fingerprints)
    return Overlap(seen, n_trained, bool(whole))


def failed_in_training(measured: MeasuredShots) -> Mask:
    """Mark those of the training shots, in any order, that the fit left out."""
    known, failed = measured.calibration.fingerprints, measured.calibration.failed
    if failed is None or not failed.any():
        return np.zeros(len(measured.counts), dtype=bool)
    if known is None:  # Format 1 knows them only by their place.
        return failed
    return match_fingerprints(fingerprints(measured.counts), known[failed])


def adopt_failed_shots(regressor: CountRegressor, judge: CountRegressor) -> None:
    """Record that a regressor was fitted on just the shots that ``judge`` kept."""
    own, judged = regressor._calibration_, judge._calibration_
    regressor._calibration_ = replace(
        own, failed=judged.failed, fingerprints=judged.fingerprints
    )


def _has_the_training_mean(learned: Calibration, counts: Floats) -> bool:
    """Recognise the training set of a model of format 1, which kept only its mean."""
    if learned.failed is not None and len(learned.failed) == len(counts):
        counts = counts[~learned.failed]
    difference = (counts.mean(axis=0) - learned.mean_counts)[learned.clouds.used]
    return bool(np.abs(difference).max() <= 1e-11 * np.abs(counts).max())
