"""The two methods that the paper compares its map with."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags

from skcal._models.base import CountRegressor, Training
from skcal._numerics.grid import Floats
from skcal._numerics.screening import cloud_moments
from skcal._numerics.solve import Problem, Solution, solve_direct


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
        given = self._read_training(X, y, sample_weight)
        self._fit_shots(given.select(given.weights > 0))
        return self

    def _fit_shots(self, shots: Training) -> None:
        raise NotImplementedError

    def _least_angle_variance(
        self, shots: Training, parts: Floats, signs: Floats
    ) -> Solution:
        """Weigh a few sums of counts, by the cost that does not shrink the weights."""
        problem = Problem(
            parts,
            signs[None],
            shots.shift,
            shots.jz,
            shots.weights,
            mean_counts=shots.weights @ parts / shots.weights.sum(),
            atom_number=self.atom_number,
        )
        return solve_direct(problem, penalty=0)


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

    def _fit_shots(self, shots: Training) -> None:
        total = shots.mean_counts().sum()
        scale = total / self.atom_number if self.atom_number else self._slope(shots)
        self._store(shots, Solution(np.ones(shots.signs.size), 0.0, scale))

    def _slope(self, shots: Training) -> float:
        # Each cloud has its own gain here, or their constant imbalance would turn
        # changes of the atom number into noise on the slope.
        clouds = cloud_moments(shots.counts, shots.signs)[:, :, 0]
        return self._least_angle_variance(shots, clouds, np.array([1.0, -1.0])).scale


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

    def _fit_shots(self, shots: Training) -> None:
        mean = cloud_moments(shots.mean_counts()[None], shots.signs)[0]
        self.mean_position_ = _centroids(mean, np.zeros(4))
        moments = cloud_moments(shots.counts, shots.signs)
        parts = np.column_stack([moments[:, :, 0], self._displaced_counts(moments)])
        signs = np.array([1.0, -1, 1, 1, 1, 1])
        gamma, _, scale = self._least_angle_variance(shots, parts, signs)
        flat = np.where(shots.signs.ravel() > 0, gamma[0], gamma[1])
        self._store(shots, Solution(flat, 0.0, scale))
        self.position_coef_ = gamma[2:] / (scale or np.inf)

    def _displaced_counts(self, moments: Floats) -> Floats:
        """Return the ↑ counts times each centroid's displacement."""
        moved = _centroids(moments, self.mean_position_) - self.mean_position_
        return moments[:, 0, :1] * moved

    def _measure(self, counts: Floats) -> tuple[Floats, Floats]:
        jz, atom_number = super()._measure(counts)
        moments = cloud_moments(counts, self.signs_)
        extra = self._displaced_counts(moments) @ self.position_coef_
        return jz + extra / 2, atom_number + extra


def _centroids(moments: Floats, fallback: Floats) -> Floats:
    """Return row and column of both clouds; ``fallback`` where one has no counts."""
    totals = np.repeat(moments[..., 0], 2, axis=-1)
    sums = moments[..., 1:3].reshape(totals.shape)
    return np.where(totals > 0, sums / np.where(totals > 0, totals, 1), fallback)
