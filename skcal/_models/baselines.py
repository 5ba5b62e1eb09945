"""The two methods that the paper compares its map with."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags

from skcal._diagnostics.failed_shots import screen
from skcal._estimator import all_or_nothing
from skcal._models.base import CountRegressor
from skcal._models.scale import UNCHECKED, scale_from_plain_counts
from skcal._numerics.clouds import Clouds
from skcal._numerics.grid import Floats
from skcal._numerics.problem import Problem, Solution
from skcal._numerics.solve import solve_direct

_NO_OFFSETS = np.empty(0)


class _Baseline(CountRegressor):
    def __init__(
        self,
        *,
        atom_number: float | None = None,
        regions: Any = "right",
        grid_shape: tuple[int, int] | None = None,
    ) -> None:
        self.atom_number = atom_number
        self.regions = regions
        self.grid_shape = grid_shape

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = self.atom_number is None
        return tags

    @all_or_nothing
    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Learn the few parameters.

        Parameters
        ----------
        X : array-like of shape (shots, rows, cols) or (shots, rows * cols)
            Superpixel counts, with the background subtracted.
        y : array-like of shape (shots,) or (shots, 2), default=None
            The reference Jz, and optionally δ/Δ. It may be left out for balanced
            shots if ``atom_number`` is given.
        sample_weight : array-like of shape (shots,), default=None
            A weight of k counts a shot k times.

        Returns
        -------
        self
        """
        frames = self._read_superpixels(X, y, sample_weight)
        shots = self._read_jz(frames, y).select(frames.weights > 0)
        self._fit_shots(shots)
        pairing = None if self.atom_number else screen(shots).pairing
        self._store_scale(
            scale_from_plain_counts(pairing, shots, self._mean_atom_number, UNCHECKED)
        )
        return self

    def _fit_shots(self, shots: Problem) -> None:
        raise NotImplementedError

    def _least_angle_variance(
        self, shots: Problem, parts: Floats, labels: list[int]
    ) -> Solution:
        """Weigh a few sums of counts, by the cost that does not shrink the weights."""
        problem = replace(shots, counts=parts, clouds=Clouds(np.array([labels])))
        return solve_direct(problem.with_scale_held(self.atom_number), penalty=0)


class PlainCountRegressor(_Baseline):
    """Count atoms with one gain for every superpixel: the paper's "no correction".

    The gain follows from ``atom_number``, or else from the slope of the counted
    difference on the reference. An uneven camera leaves a constant offset in the
    angle, which does not enter Δθ.

    Parameters
    ----------
    atom_number : float, default=None
        The known mean atom number of the training shots.
    regions : str or array of shape (rows, cols), default="right"
        As for :class:`NeighborPenalizedDifferenceRegressor`.
    grid_shape : (int, int), default=None
        Rows and columns of superpixels, needed only for flat input.

    Attributes
    ----------
    coef_ : ndarray of shape (rows * cols,)
        The gain in atoms per count, repeated.
    intercept_ : float
        Always 0.
    """

    def _fit_shots(self, shots: Problem) -> None:
        total = shots.mean_counts().sum()
        scale = total / self.atom_number if self.atom_number else self._slope(shots)
        self._store(shots, Solution(np.ones(shots.counts.shape[1]), _NO_OFFSETS, scale))

    def _slope(self, shots: Problem) -> float:
        # Each cloud has its own gain here, or their constant imbalance would turn
        # changes of the atom number into noise on the slope.
        totals = shots.clouds.totals(shots.counts)
        return self._least_angle_variance(shots, totals, [0, 1]).scale


class MeanPositionRegressor(_Baseline):
    """Multiply all ↑ counts by one weight that is linear in the clouds' centroids.

    This is the paper's "mean-position correction". It is fitted by least angle
    variance, so that it competes on equal terms.

    Parameters
    ----------
    atom_number : float, default=None
        The known mean atom number of the training shots.
    regions : str or array of shape (rows, cols), default="right"
        As for :class:`NeighborPenalizedDifferenceRegressor`.
    grid_shape : (int, int), default=None
        Rows and columns of superpixels, needed only for flat input.

    Attributes
    ----------
    coef_ : ndarray of shape (rows * cols,)
        Atoms per count while the clouds are at their mean position.
    intercept_ : float
        Always 0.
    mean_position_ : ndarray of shape (4,)
        Mean row and column of the ↑ cloud and of the ↓ cloud, in superpixels.
    position_coef_ : ndarray of shape (4,)
        Change of the ↑ weight with each of them.
    """

    def _fit_shots(self, shots: Problem) -> None:
        clouds = shots.clouds
        mean = clouds.moments(shots.mean_counts()[None])[0]
        self.mean_position_ = _centroids(mean, np.zeros(4))
        moments = clouds.moments(shots.counts)
        parts = np.column_stack([moments[:, :, 0], self._displaced_counts(moments)])
        gamma, _, scale = self._least_angle_variance(shots, parts, [0, 1, 1, 1, 1, 1])
        self._store(shots, Solution(clouds.paint(gamma[:2]), _NO_OFFSETS, scale))
        self.position_coef_ = gamma[2:] / (scale or np.inf)

    def _displaced_counts(self, moments: Floats) -> Floats:
        """Return the ↑ counts times each centroid's displacement."""
        moved = _centroids(moments, self.mean_position_) - self.mean_position_
        return moments[:, 1, :1] * moved

    def _populations(self, counts: Floats) -> Floats:
        populations = super()._populations(counts)
        moments = Clouds(self.labels_).moments(counts)
        populations[:, 1] += self._displaced_counts(moments) @ self.position_coef_
        return populations


def _centroids(moments: Floats, fallback: Floats) -> Floats:
    """Return row and column of ↑ and of ↓; ``fallback`` where one has no counts."""
    moments = moments[..., ::-1, :]
    totals = np.repeat(moments[..., 0], 2, axis=-1)
    sums = moments[..., 1:3].reshape(totals.shape)
    return np.where(totals > 0, sums / np.where(totals > 0, totals, 1), fallback)
