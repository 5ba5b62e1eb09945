"""The two methods that the paper compares its map with."""

from dataclasses import replace
from typing import Any

import numpy as np

from skcal._calibration.cost import Problem, Solution
from skcal._calibration.solve import solve_direct
from skcal._calibration.untuned import UntunedRegressor
from skcal._docs import fill_doc
from skcal._frames.clouds import Clouds
from skcal._frames.shapes import cloud_moments
from skcal._statistics import Floats

_NO_OFFSETS = np.empty(0)


class _Baseline(UntunedRegressor):
    def __init__(
        self,
        *,
        atom_number: float | None = None,
        regions: Any = "right",
        readout: str = "down_up",
        grid_shape: tuple[int, int] | None = None,
    ) -> None:
        self.atom_number = atom_number
        self.regions = regions
        self.readout = readout
        self.grid_shape = grid_shape

    def _least_angle_variance(
        self, shots: Problem, parts: Floats, labels: list[int]
    ) -> Solution:
        """Weigh a few sums of counts, by the cost that does not shrink the weights."""
        clouds = Clouds(np.array([labels]), shots.clouds.readout)
        problem = replace(shots, counts=parts, clouds=clouds)
        return solve_direct(problem.with_scale_held(self.atom_number), penalty=0)


@fill_doc
class PlainCountRegressor(_Baseline):
    """Count atoms with one gain for every superpixel: the paper's "no correction".

    The gain follows from ``atom_number``, or else from the slope of the counted
    difference on the reference. An uneven camera leaves a constant offset in the
    angle, which does not enter Δθ.

    Parameters
    ----------
    atom_number : float, default=None
        The known mean atom number of the training shots. With it the reference Jz,
        ``y``, may be left out for balanced shots.
    {regions}
    {readout}
    {grid_shape}

    Attributes
    ----------
    coef_ : ndarray of shape (rows * cols,)
        The gain in atoms per count, repeated.
    intercept_ : float
        Always 0.
    """

    def _fit_shots(self, shots: Problem) -> None:
        total = float(shots.mean_counts() @ shots.clouds.in_total)
        scale = total / self.atom_number if self.atom_number else self._slope(shots)
        self._store(shots, Solution(np.ones(shots.counts.shape[1]), _NO_OFFSETS, scale))

    def _slope(self, shots: Problem) -> float:
        # Each cloud has its own gain here, or their constant imbalance would turn
        # changes of the atom number into noise on the slope.
        totals = shots.clouds.totals(shots.counts)
        return self._least_angle_variance(shots, totals, [0, 1]).scale


@fill_doc
class MeanPositionRegressor(_Baseline):
    """Multiply all ↑ counts by one weight that is linear in the clouds' centroids.

    This is the paper's "mean-position correction". It is fitted by least angle
    variance, so that it competes on equal terms.

    Parameters
    ----------
    atom_number : float, default=None
        The known mean atom number of the training shots. With it the reference Jz,
        ``y``, may be left out for balanced shots.
    {regions}
    {readout}
    {grid_shape}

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
        clouds, counts = shots.clouds, shots.counts
        centres = cloud_moments(shots.mean_counts(), clouds).centres
        self.mean_position_ = np.nan_to_num(centres[::-1].ravel())
        parts = np.c_[clouds.totals(counts), self._displaced_counts(counts, clouds)]
        gamma, _, scale = self._least_angle_variance(shots, parts, [0, 1, 1, 1, 1, 1])
        self._store(shots, Solution(clouds.paint(gamma[:2]), _NO_OFFSETS, scale))
        self.position_coef_ = gamma[2:] / (scale or np.inf)

    def _displaced_counts(self, counts: Floats, clouds: Clouds) -> Floats:
        """Return the ↑ counts times each centroid's displacement, or 0 without one."""
        totals, centres, _ = cloud_moments(counts, clouds)
        moved = centres[:, ::-1].reshape(-1, 4) - self.mean_position_
        return totals[:, 1:] * np.nan_to_num(moved)

    def _populations(self, counts: Floats) -> Floats:
        clouds = self._clouds
        extra = self._displaced_counts(counts, clouds) @ self.position_coef_
        as_up = clouds.table[:, clouds.members[1].argmax()]
        return super()._populations(counts) + np.outer(extra, as_up)
