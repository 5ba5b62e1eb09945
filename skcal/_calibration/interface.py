"""All that the rest of the package may ask of a model."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from skcal._calibration.base import CountRegressor
from skcal._calibration.exported import ExportedMap
from skcal._calibration.population import PopulationMap
from skcal._calibration.reference import JzReference, Reference
from skcal._calibration.residuals import Residuals
from skcal._checks.training_range import Envelope
from skcal._findings import Message, Option
from skcal._frames.clouds import JZ, Clouds
from skcal._frames.panels import with_panels
from skcal._frames.shapes import fingerprints, match_fingerprints
from skcal._statistics import Estimate, Floats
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


def _steps(model: Any) -> list[Any]:
    if hasattr(model, "best_estimator_"):
        return _steps(model.best_estimator_)
    if isinstance(model, Pipeline):
        active = [step for _, step in model.steps if step not in (None, "passthrough")]
        return [inner for step in active for inner in _steps(step)]
    return [model]


@dataclass(frozen=True)
class Measurement:
    """Shots as a fitted regressor sees them."""

    regressor: CountRegressor
    counts: Floats  # (shots, cells)
    populations: Floats  # (shots, K), in atoms or else in counts: see `in_atoms`

    def __getitem__(self, shots: Any) -> Self:
        counts, populations = self.counts[shots], self.populations[shots]
        return replace(self, counts=counts, populations=populations)

    @property
    def clouds(self) -> Clouds:
        return clouds_of(self.regressor)

    @property
    def maps(self) -> Floats:
        """The counts as ``(shots, rows, cols)``, which the regressor accepts."""
        clouds = self.clouds
        return with_panels(self.counts.reshape(-1, *clouds.grid), clouds.panels)

    @property
    def atom_number(self) -> Floats:
        return self.populations.sum(axis=1)

    @property
    def jz(self) -> Floats:
        require_two_clouds(self.populations)
        return self.populations @ JZ

    def of_counts(self, counts: Floats) -> "Measurement":
        """Measure other ``(shots, cells)`` with the same regressor."""
        return Measurement(self.regressor, counts, self.regressor._populations(counts))

    def reference(self, y: Any, *, as_in_fit: bool = False) -> Reference:
        """Read ``y`` as this regressor means it."""
        return self.regressor._reference(y, self.populations, as_in_fit)

    def residuals(self, y: Any) -> Residuals:
        """Set the shots beside ``y``."""
        return self.regressor._residuals(self.populations, y)


def measure(model: Any, X: Any) -> Measurement:
    """Pass X through a fitted regressor, Pipeline or search."""
    transformers, regressor = unwrap(model)
    for transformer in transformers:
        X = transformer.transform(X)
    counts = regressor._read_counts(X)
    return Measurement(regressor, counts, regressor._populations(counts))


def require_two_clouds(populations: Floats) -> None:
    """Refuse a Jz or an angle of more than two clouds."""
    if populations.shape[1] != 2:
        raise ValueError(
            f"Jz and the angle need two clouds, but the model has "
            f"{populations.shape[1]}. Use predict_populations, and "
            "skcal.metrics.population_noise."
        )


def last_step(model: Any) -> Any:
    """Return the regressor of a model that need not be fitted."""
    step = _steps(model)[-1]
    return last_step(step.estimator) if hasattr(step, "estimator") else step


def read_y(model: Any, y: Any, n_shots: int) -> Reference:
    """Read ``y`` as the fit of a model would. The model need not be fitted."""
    return getattr(last_step(model), "_kind_of_y", JzReference).read(y, n_shots)


def previous_regressor(model: Any) -> CountRegressor | None:
    """Return the regressor that a model was recalibrated from, if it was."""
    return getattr(last_step(model), "_previous", None)


def can_refit(model: Any) -> bool:
    """Say whether a model, fitted or not, is more than a loaded export."""
    exported = isinstance(last_step(model), ExportedMap)
    return not exported or previous_regressor(model) is not None


def clouds_of(regressor: CountRegressor) -> Clouds:
    """Return which superpixels count toward which population."""
    return regressor._clouds


def predicts_shares(regressor: CountRegressor) -> bool:
    """Say whether ``predict`` gives each cloud's share, and not Jz."""
    return isinstance(regressor, PopulationMap)


def in_atoms(regressor: CountRegressor) -> bool:
    """Say whether the populations are atoms, and not camera counts."""
    return regressor._in_atoms


def trained_scale(regressor: CountRegressor) -> Estimate:
    """Return the map's N over the true N, as far as the training shots tell."""
    return Estimate(regressor.response_, regressor.response_error_)


def envelope_of(regressor: CountRegressor) -> Envelope:
    """Return the range of the training shots."""
    return Envelope(
        regressor._clouds,
        regressor.coef_,
        regressor.mean_counts_,
        regressor.count_spread_,
        regressor.n_shots_,
        regressor._camera_noise,
    )


def trained_atom_number(regressor: CountRegressor) -> float:
    """Return the mean N of the training shots, as the map counts it."""
    return regressor._mean_atom_number


def fringe_figures(regressor: CountRegressor) -> tuple[Estimate | None, float]:
    """Return the contrast that the fit measured, and the imbalance at mid-fringe.

    The contrast is None if the fit saw no scan, and NaN if that showed no fringe.
    """
    return regressor._fringe_figures()


def contrast_of(regressor: CountRegressor, given: float | None) -> float:
    """Return the contrast that was given, or else the one that a fringe measured."""
    if given is not None:
        return check_contrast(given)
    measured = fringe_figures(regressor)[0]
    if measured is None or np.isnan(measured.value):
        why = "measures none" if measured is None else "could not fix its fringe"
        raise ValueError(Message(f"The model {why}: give ", Option("contrast"), "."))
    return float(measured.value)


class Overlap(NamedTuple):
    """How some shots relate to a regressor's training set."""

    seen: NDArray[np.bool_]  # (shots,): it was fitted on these.
    n_trained: int
    whole: bool  # They are the training set, with or without its unused shots.


def training_overlap(measured: Measurement) -> Overlap:
    """Find the training shots among the measured ones, in any order."""
    regressor, counts = measured.regressor, measured.counts
    known = regressor._fingerprints
    if known is None:
        whole = _has_the_training_mean(regressor, counts)
        return Overlap(np.full(len(counts), whole), regressor.n_shots_, whole)
    prints = fingerprints(counts)
    seen = match_fingerprints(prints, known)
    trained = ~np.isnan(known)
    whole = len(counts) == len(known) and seen.sum() >= trained.sum()
    seen |= match_fingerprints(prints, regressor._earlier_fingerprints)
    return Overlap(seen, int(trained.sum()), bool(whole))


def failed_in_training(measured: Measurement) -> NDArray[np.bool_]:
    """Mark those of the training shots, in any order, that the fit left out."""
    known = measured.regressor._fingerprints
    failed = getattr(measured.regressor, "outlier_mask_", None)
    if failed is None or not failed.any():
        return np.zeros(len(measured.counts), dtype=bool)
    if known is None:  # Format 1 knows them only by their place.
        return failed
    return match_fingerprints(fingerprints(measured.counts), known[failed])


def adopt_failed_shots(regressor: Any, judge: Any) -> None:
    """Record that a regressor was fitted on just the shots that ``judge`` kept."""
    regressor.outlier_mask_ = judge.outlier_mask_
    regressor._fingerprints = judge._fingerprints


def _has_the_training_mean(regressor: CountRegressor, counts: Floats) -> bool:
    """Recognise the training set of a model of format 1, which kept only its mean."""
    rejected = getattr(regressor, "outlier_mask_", ())
    if len(rejected) == len(counts):
        counts = counts[~np.asarray(rejected)]
    used = regressor._clouds.used
    difference = (counts.mean(axis=0) - regressor.mean_counts_)[used]
    return bool(np.abs(difference).max() <= 1e-11 * np.abs(counts).max())
