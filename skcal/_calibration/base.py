"""What every regressor shares: one fit with its guards, and predicting from a map."""

import warnings
from dataclasses import astuple
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.exceptions import DataConversionWarning
from sklearn.metrics import r2_score
from sklearn.utils import Tags

from skcal._calibration.cost import Problem, Solution
from skcal._calibration.counts import SuperpixelReader, Superpixels
from skcal._calibration.reference import JzReference, Reference
from skcal._calibration.residuals import Residuals
from skcal._calibration.scale import TRUSTED, UNCHECKED
from skcal._checks.readout import check_readout
from skcal._checks.scene import check_background, check_dividing_line
from skcal._checks.streaks import MOST_EXAMPLES, CameraNoise, measure_noise
from skcal._docs import fill_doc
from skcal._estimator import all_or_nothing
from skcal._findings import Finding, Message, Option, announce
from skcal._frames.clouds import JZ, READOUTS, Clouds
from skcal._frames.reading import evenly_spaced
from skcal._frames.regions import region_signs
from skcal._frames.shapes import fingerprints, shape_spread
from skcal._statistics import Estimate, Floats
from skcal._validation import check_number, check_weights


class CountRegressor(RegressorMixin, SuperpixelReader):
    """A map β that turns superpixel counts into the populations of the clouds.

    A subclass says what its ``y`` is, and how `_learn_map` finds the map. Code outside
    this package uses a regressor through `skcal._calibration.interface`.
    """

    atom_number: float | None
    regions: Any
    readout: str

    _kind_of_y: ClassVar[type[Reference]] = JzReference
    _readout, _n_panels = "down_up", 1  # As they were in the fit.
    _in_atoms = True  # Or else in camera counts.
    _fingerprints: Floats | None = None  # Of the shots given to fit; NaN if unused.
    # Some fitted shots, whose noise is worked out only if it is asked for. A pickle
    # holds that result in their place.
    _examples: Floats | None = None
    _noise: tuple[Any, Any] | None = None
    # The noise of a residual under a perfect map, over √N, or NaN; and whether a
    # reference Jz had taken the atoms' own noise out of it.
    _floor, _had_reference = np.nan, True
    # After a recalibration: the model before it, the shots of all earlier ones, and
    # how much of the change is still unknown, as 1/alpha.
    _previous: "CountRegressor | None" = None
    _earlier_fingerprints: Floats = np.empty(0)
    _unresolved = 0.0

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.target_tags.required = self.atom_number is None
        # The model has the form of a population difference, whatever the data are.
        tags.regressor_tags.poor_score = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    @property
    def coef_map_(self) -> Floats:
        """β on the grid of superpixels, in atoms per count."""
        return self.coef_.reshape(self.labels_.shape)

    @property
    def signs_(self) -> Floats:
        """+1 for ↑, −1 for ↓ and 0 for ignored superpixels, if there are two clouds."""
        if self.labels_.max() != 1:
            raise AttributeError("signs_ describes two clouds. Use labels_.")
        return self._clouds.signs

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
        self._check_parameters(y)
        frames = self._read_superpixels(X, sample_weight)
        clouds = Clouds(self._find_labels(frames, y), self.readout, frames.panels)
        counts = frames.counts if clouds.used.all() else frames.counts * clouds.used
        reference = self._training_reference(y, frames._replace(counts=counts), clouds)
        self._remember_shots(frames.counts, frames.weights > 0)
        self._had_reference, self._unresolved = bool(reference.jz.any()), 0.0
        given = reference.problem(counts, clouds, frames.weights)
        faults = [
            *self._learn_map(given),
            check_readout(given, self.coef_, self._mean_atom_number),
        ]
        if self.atom_number or not self._in_atoms:
            self.response_, self.response_error_ = TRUSTED

        mean_map = frames.mean_map
        background = check_background(
            mean_map, clouds, self.count_spread_, self.n_shots_
        )
        announce([background, check_dividing_line(mean_map, clouds)])
        # What the map makes of leftover background is the same fault.
        named = background and background.category
        announce(fault for fault in faults if fault and fault.category is not named)
        return self

    @fill_doc
    def predict(self, X: ArrayLike) -> Floats:
        """Return Jz, half the population difference, in atoms.

        Parameters
        ----------
        {counts}

        Returns
        -------
        ndarray of shape (shots,)
        """
        return self._populations(self._read_counts(X)) @ JZ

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
        return self._populations(self._read_counts(X)).sum(axis=1)

    def score(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return R² of Jz against what ``y`` predicts.

        R² rewards a map that shrinks, so tune with the Δθ scorer instead.
        """
        shots = self._residuals(self._populations(self._read_counts(X)), y)
        expected = shots.reference.jz + shots.reference.shares @ JZ * shots.atom_number
        weights = check_weights(sample_weight, len(expected))
        return float(r2_score(expected, shots.populations @ JZ, sample_weight=weights))

    # What a subclass may change.

    def _find_labels(self, frames: Superpixels, y: Any) -> Any:
        return Clouds.from_signs(region_signs(self.regions, frames.mean_map)).labels

    def _training_reference(
        self, y: Any, frames: Superpixels, clouds: Clouds
    ) -> Reference:
        if np.shape(np.asarray(y))[1:] == (1,):  # As scikit-learn's estimators do.
            warnings.warn(
                "A column-vector y was passed when a 1d array was expected. It is "
                f"taken as {self._kind_of_y.meaning}.",
                DataConversionWarning,
                stacklevel=4,
            )
        return self._kind_of_y.read(y, len(frames.counts), clouds.count)

    def _learn_map(self, given: Problem) -> list[Finding | None]:
        """Find the map and `_store` it. Return what is wrong with the given shots."""
        raise NotImplementedError

    def _populations(self, counts: Floats) -> Floats:
        """Return the atoms in each cloud, ``(shots, K)``, for flat counts."""
        populations = counts @ (self._clouds.table * self.coef_).T
        populations[:, :2] += 2 * self.intercept_ * JZ
        return populations

    def _reference(self, y: Any, populations: Floats, as_in_fit: bool) -> Reference:
        """Read the ``y`` of new shots. Some maps take more kinds than their fit did."""
        return self._kind_of_y.read(y, *populations.shape)

    def _fringe_figures(self) -> tuple[Estimate | None, float]:
        """Return the contrast that the fit measured, if any, and z at mid-fringe."""
        return None, 0.0

    def _follow_fringe(self, drifts: Floats, error: float) -> None:
        """Take over the sizes of `Reference.drifts`, and the error of the first."""

    def _scale_of_format_1(self) -> Estimate:
        return UNCHECKED

    # What they share.

    @property
    def _clouds(self) -> Clouds:
        return Clouds(self.labels_, self._readout, self._n_panels)

    @property
    def _mean_atom_number(self) -> float:
        return float(self.mean_counts_ * self._clouds.in_total @ self.coef_)

    def _check_parameters(self, y: Any) -> None:
        if self.atom_number is not None:
            check_number(self.atom_number, "atom_number", above=0)
        if not isinstance(self.readout, str) or self.readout not in READOUTS:
            raise ValueError(f"readout must be in {READOUTS}; got {self.readout!r}.")
        if y is None and self.__sklearn_tags__().target_tags.required:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is "
                "None. To calibrate on balanced shots, use "
                "NeighborPenalizedAngleRegressor(atom_number=...)."
            )

    def _residuals(self, populations: Floats, y: Any) -> Residuals:
        reference = self._reference(y, populations, as_in_fit=False)
        refuse_jz_in_counts(reference, self._in_atoms)
        return Residuals(populations, reference, self._fringe_figures()[1])

    def _remember_shots(self, counts: Floats, used: Any) -> None:
        """Note which shots the map is learned from, and forget any earlier ones."""
        self._fingerprints = np.where(used, fingerprints(counts), np.nan)
        self._previous, self._earlier_fingerprints = None, np.empty(0)

    def _store(self, shots: Problem, solution: Solution, intercept: float = 0) -> None:
        """Keep the map, and the range of the shots that it was learned from."""
        scale, clouds = solution.scale or np.inf, shots.clouds  # N = 0 then warns.
        self.labels_, self._readout, self._n_panels = astuple(clouds)
        self.mean_counts_ = shots.weights @ shots.counts / shots.weights.sum()
        self.count_spread_ = shape_spread(shots.counts, clouds, self.mean_counts_)
        self.n_shots_ = len(shots)
        self._examples = shots.counts[evenly_spaced(len(shots), MOST_EXAMPLES)]
        self.intercept_ = float(intercept / scale)
        self.coef_ = np.where(clouds.used, solution.gamma / scale, 0)

    def _camera_noise(self) -> CameraNoise | None:
        if self._examples is None:
            return None if self._noise is None else CameraNoise(*self._noise)
        return measure_noise(self._examples, self._clouds, self.mean_counts_)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if state.pop("_examples", None) is not None and self.__sklearn_is_fitted__():
            noise = self._camera_noise()
            state["_noise"] = noise and tuple(noise)
        return state

    def _upgrade(self, version: int) -> None:
        if "signs_" in vars(self):  # Format 1, and fitted.
            self.labels_ = Clouds.from_signs(self.__dict__.pop("signs_")).labels
            self.response_, self.response_error_ = (
                TRUSTED if self.atom_number else self._scale_of_format_1()
            )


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
