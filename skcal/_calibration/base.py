"""What every regressor shares: one fit with its checks, and predicting from a map."""

import warnings
from copy import copy
from dataclasses import asdict, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.exceptions import DataConversionWarning
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skcal._calibration.calibration import Calibration
from skcal._calibration.columns import IN_WORDS
from skcal._calibration.cost import Problem
from skcal._calibration.counts import Superpixels, read_counts, read_training_counts
from skcal._calibration.ellipse_fit import resolution_of
from skcal._calibration.old_formats import GONE, from_attributes
from skcal._calibration.reference import KINDS, Reference, later_reference
from skcal._checks.scene import (
    check_background,
    check_dividing_line,
    check_readout,
    check_repeats,
)
from skcal._docs import fill_doc
from skcal._estimator import VersionedEstimator, all_or_nothing
from skcal._findings import Finding, Message, Option, announce
from skcal._frames.clouds import JZ, READOUTS, Clouds, region_signs
from skcal._frames.shapes import fingerprints
from skcal._squeezing.noise import Residuals
from skcal._statistics import Floats
from skcal._validation import check_number, check_weights

Fitted = tuple[Calibration, list[Finding | None]]
"""What a fit has learned, and what is wrong with the shots that it was given."""

# The fitted attributes, and the field of the `Calibration` that each one reads.
ATTRIBUTES = {
    "coef_": "weights",
    "coef_std_": "weight_errors",
    "outlier_mask_": "failed",
    "labels_": "labels",
    "intercept_": "intercept",
    "mean_position_": "mean_position",
    "position_coef_": "position_coef",
    "response_": "response",
    "response_error_": "response_error",
    "mean_counts_": "mean_counts",
    "count_spread_": "count_spread",
    "n_shots_": "n_shots",
    "n_shots_fitted_": "n_shots_fitted",
    "alpha_": "alpha",
    "alphas_": "alphas",
    "loo_curve_": "loo_curve",
    "loo_residuals_": "loo_residuals",
    "map_noise_": "map_noise",
    "contrast_": "contrast",
    "contrast_error_": "contrast_error",
    "midpoint_": "midpoint",
    "phase_offset_": "phase_offset",
    "frequency_": "frequency",
    "frequency_error_": "frequency_error",
    "decay_time_": "decay_time",
    "ellipse_": "ellipse",
}


class CountRegressor(RegressorMixin, VersionedEstimator):
    """A map β that turns superpixel counts into the populations of the clouds.

    A subclass says what its ``y`` is, and how `_learn_map` finds the map. Once it is
    fitted, all that it does follows from its `Calibration`.
    """

    atom_number: float | None
    regions: Any
    readout: str

    _takes = "jz"  # What y means to `fit`,
    _needs_y = False  # and whether it needs that even with ``atom_number``.
    _calibration_: Calibration

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        without_n = self._takes == "jz" and self.atom_number is None
        tags.target_tags.required = self._needs_y or self._takes == "phase" or without_n
        tags.target_tags.multi_output = self._takes == "shares"
        tags.target_tags.single_output = self._takes != "shares"
        # The model has the form of a population difference, whatever the data are.
        tags.regressor_tags.poor_score = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return "_calibration_" in vars(self)

    @all_or_nothing
    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Learn the map.

        Parameters
        ----------
        X : array-like of shape (shots, rows, cols) or (shots, rows * cols)
            Superpixel counts, with the background subtracted.
        y : array-like, default=None
            The reference, as the description of the class says: each shot's Jz, phase
            or shares. Jz is in atoms, and a second column may hold the frequency shift
            δ/Δ.
        sample_weight : array-like of shape (shots,), default=None
            A weight of k counts a shot k times.

        Returns
        -------
        self
        """
        atom_number = self._total_atoms()
        self._check_parameters(y)
        frames = read_training_counts(self, X, sample_weight)
        clouds = self._find_clouds(frames, y)
        counts = frames.counts if clouds.used.all() else frames.counts * clouds.used
        reference = self._training_reference(y, frames._replace(counts=counts), clouds)
        given = reference.problem(counts, clouds, frames.weights)
        learned, faults = self._learn_map(given)
        learned = replace(
            learned,
            takes=self._takes,
            takes_flat=frames.flat,
            atom_number_given=atom_number,
            had_reference=bool(reference.jz[frames.weights > 0].any()),
            fingerprints=np.where(frames.weights, fingerprints(frames.counts), np.nan),
        )
        if learned.atom_number_given or not learned.in_atoms:
            learned = replace(learned, response=1.0, response_error=0.0)

        faults.append(check_readout(given, learned.weights, learned.atom_number))
        background = check_background(
            frames.mean_map, clouds, learned.count_spread, learned.n_shots
        )
        line = check_dividing_line(frames.mean_map, clouds)
        used = (
            counts if frames.weights.all() else counts * (frames.weights > 0)[:, None]
        )
        announce([check_repeats(used, clouds), background, line])
        # What the map makes of leftover background is the same fault.
        named = background and background.category
        announce(fault for fault in faults if fault and fault.category is not named)
        self._calibration_ = learned
        return self

    @fill_doc
    def predict(self, X: ArrayLike) -> Floats:
        """Return Jz, half the population difference, in atoms.

        A population regressor gives each cloud's share of the atoms instead, and NaN
        for a shot with N ≤ 0. An ellipse regressor gives each ensemble's share of ↑.

        Parameters
        ----------
        {counts}

        Returns
        -------
        ndarray of shape (shots,), (shots, clouds) or (shots, 2)
        """
        populations = self._populations(X)
        return KINDS[self._calibration_.takes].predict(populations, self._calibration_)

    @fill_doc
    def predict_atom_number(self, X: ArrayLike) -> Floats:
        """Return N, the number of atoms in all clouds.

        Parameters
        ----------
        {counts}

        Returns
        -------
        ndarray of shape (shots,)
        """
        return self._populations(X).sum(axis=1)

    def score(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> float:
        """Return R² of Jz against what ``y`` predicts; −inf if a scan had no fringe.

        R² rewards a map that shrinks, so tune with the Δθ scorer instead. A population
        regressor gives that scorer's figure itself: minus the noise of the shares, as
        an angle in radians at contrast 1. It is −1/√N for unsqueezed atoms under a
        perfect camera, and −inf if a shot has N ≤ 0. An ellipse regressor gives minus
        the error of the differential phase from one shot.
        """
        populations, learned = self._populations(X), self._calibration_
        if learned.takes == "phase" and not learned.has_fringe:
            return -np.inf
        weights = check_weights(sample_weight, len(populations))
        if learned.ellipse:
            return -resolution_of(learned.clouds.up_shares(populations), weights)
        shots = residuals_of(learned, populations, y)
        shots, weights = shots[weights > 0], weights[weights > 0]
        if learned.takes != "shares":
            expected = shots.reference.shares @ JZ * shots.atom_number
            expected, jz = expected + shots.reference.jz, shots.populations @ JZ
            return float(r2_score(expected, jz, sample_weight=weights))
        if len(weights) == 1 and not shots.without_atoms.any():  # It has no spread.
            return -float(np.sqrt(np.mean(shots.errors**2)))
        return -shots.resolution(1.0, weights)

    @property
    def coef_map_(self) -> Floats:
        """β on the grid of superpixels, in atoms per count."""
        return self.coef_.reshape(self.labels_.shape)

    @property
    def coef_std_map_(self) -> Floats:
        """``coef_std_`` on the grid of superpixels."""
        return self.coef_std_.reshape(self.labels_.shape)

    @property
    def n_clouds_(self) -> int:
        """K, the number of clouds."""
        return self._calibration_.clouds.count

    @property
    def signs_(self) -> Floats:
        """+1 for ↑, −1 for ↓ and 0 for ignored superpixels, if there are two clouds."""
        if self.n_clouds_ != 2:
            raise AttributeError("signs_ describes two clouds. Use labels_.")
        return self._calibration_.clouds.signs

    # What a subclass may change.

    def _total_atoms(self) -> float | None:
        """Check ``atom_number``, and return the mean N of all clouds together."""
        if self.atom_number is None:
            return None
        return check_number(self.atom_number, "atom_number", above=0)

    def _find_clouds(self, frames: Superpixels, y: Any) -> Clouds:
        labels = Clouds.from_signs(region_signs(self.regions, frames.mean_map)).labels
        return Clouds(labels, self.readout, frames.panels)

    def _training_reference(
        self, y: Any, frames: Superpixels, clouds: Clouds
    ) -> Reference:
        if np.shape(np.asarray(y))[1:] == (1,):  # As scikit-learn's estimators do.
            warnings.warn(
                "A column-vector y was passed when a 1d array was expected. It is "
                f"taken as {IN_WORDS[self._takes]}.",
                DataConversionWarning,
                stacklevel=4,
            )
        return KINDS[self._takes].read(y, len(frames.counts), clouds.count)

    def _learn_map(self, given: Problem) -> Fitted:
        raise NotImplementedError

    # What they share.

    def _check_parameters(self, y: Any) -> None:
        if not isinstance(self.readout, str) or self.readout not in READOUTS:
            raise ValueError(f"readout must be in {READOUTS}; got {self.readout!r}.")
        if y is None and self.__sklearn_tags__().target_tags.required:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is "
                "None. To calibrate on balanced shots, use "
                "NeighborPenalizedAngleRegressor(atom_number=...)."
            )

    def _counts(self, X: Any) -> Floats:
        check_is_fitted(self)
        return read_counts(self, X, self._calibration_)

    def _populations(self, X: Any) -> Floats:
        counts = self._counts(X)
        return self._calibration_.populations(counts)

    def _with(self, learned: Calibration) -> Self:
        twin = copy(self)
        twin._calibration_ = learned
        return twin

    def __getstate__(self) -> dict[str, Any]:
        """Store plain fields, so that no pickle depends on where our classes live."""
        state = super().__getstate__()
        if "_calibration_" in state:
            state["_calibration_"] = asdict(self._calibration_)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if fields := state.get("_calibration_"):
            previous = fields["previous"] and Calibration(**fields["previous"])
            self._calibration_ = Calibration(**fields | {"previous": previous})

    def _upgrade(self, version: int) -> None:
        state, gone = vars(self), {*ATTRIBUTES, *GONE}
        self.__dict__ = {name: state[name] for name in state if name not in gone}
        if "coef_" in state:
            self._calibration_ = from_attributes(state, ATTRIBUTES)


def _fitted_attribute(name: str, field: str) -> property:
    def read(regressor: CountRegressor) -> Any:
        if (
            value := getattr(vars(regressor).get("_calibration_"), field, None)
        ) is None:
            raise AttributeError(
                f"This {type(regressor).__name__} has no {name}: it is not fitted, or "
                "its kind of fit gives none."
            )
        return value

    def write(regressor: CountRegressor, value: Any) -> None:
        regressor._calibration_ = replace(regressor._calibration_, **{field: value})

    return property(read, write)


for _name, _field in ATTRIBUTES.items():
    setattr(CountRegressor, _name, _fitted_attribute(_name, _field))


def residuals_of(learned: Calibration, populations: Floats, y: Any) -> Residuals:
    """Set shots that this calibration has measured beside their ``y``."""
    reference = later_reference(learned, populations, y)
    refuse_jz_in_counts(reference, learned.in_atoms)
    return Residuals(populations, reference, learned.mid_fringe)


def refuse_jz_in_counts(reference: Reference, in_atoms: bool) -> None:
    """Refuse a reference Jz for a model that counts in camera counts."""
    if not in_atoms and reference.jz.any():
        why = "The reference Jz is in atoms, but the model counts in camera counts."
        raise ValueError(Message(why, " Give ", Option("atom_number"), "."))


def require_scale(shots: Problem, atom_number: float | None) -> None:
    """Refuse a reference Jz that cannot tell how many atoms a count is."""
    if atom_number is None and np.ptp(shots.reference[shots.weights > 0]) == 0:
        raise ValueError(
            Message(
                "The reference has a single value, so it cannot set the number of "
                "atoms per count. Give ",
                Option("atom_number"),
                ", or a reference that varies.",
            )
        )
