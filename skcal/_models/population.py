"""The estimator for any number of clouds."""

from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags

from skcal._diagnostics.failed_shots import Mask
from skcal._diagnostics.shares import check_scatter, check_shares, screen_shares
from skcal._estimator import all_or_nothing
from skcal._findings import Finding, Message, Option, announce, renumber
from skcal._models.base import CountRegressor, Superpixels, Target
from skcal._models.scale import TRUSTED
from skcal._models.tuned import Alpha, SelfTuningRegressor, first_shots
from skcal._numerics.clouds import IGNORED, Clouds
from skcal._numerics.find_clouds import find_clouds
from skcal._numerics.grid import Floats
from skcal._numerics.problem import Problem, merge_repeats, share_errors
from skcal._validation import check_number, check_size, check_weights, read_shares


class PopulationMap(CountRegressor):
    """A map that predicts each cloud's share of the atoms."""

    n_clouds_: int

    def predict(self, X: ArrayLike) -> Floats:
        """Return each cloud's share of the atoms. A shot with N ≤ 0 gives NaN.

        Parameters
        ----------
        X : array-like
            Superpixel counts in the shape seen by ``fit``, or the grid of one shot.

        Returns
        -------
        ndarray of shape (shots, clouds)
        """
        populations = self._populations(self._read_counts(X))
        total = populations.sum(axis=1, keepdims=True)
        return populations / np.where(total > 0, total, np.nan)

    def score(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> float:
        """Return minus the noise of the shares, as an angle in radians at contrast 1.

        Unsqueezed atoms under a perfect camera give −1/√N, and a shot with N ≤ 0 −inf.
        """
        populations = self._populations(self._read_counts(X))
        weights = check_weights(sample_weight, len(populations))
        shares = self._target(y, populations).shares[weights > 0]
        populations, weights = populations[weights > 0], weights[weights > 0]
        if not (populations.sum(axis=1) > 0).all():
            return -np.inf
        errors = share_errors(populations, shares)
        return -float(np.sqrt(np.average((errors**2).mean(axis=1), weights=weights)))

    def _target(self, y: Any, populations: Floats) -> Target:
        n_shots = len(populations)
        if y is None:
            atoms = populations.sum(axis=0).clip(1e-300)
            y = atoms / atoms.sum()
        shares = read_shares(y, *populations.shape)
        return Target(np.zeros(n_shots), shares, np.ones(n_shots))

    def _check_y(self, y: Any, counts: Floats, good: Mask) -> Finding | None:
        plain, mapped = Clouds(self.labels_).totals(counts), self._populations(counts)
        return check_shares(plain, mapped, read_shares(y, *plain.shape), good)


class NeighborPenalizedPopulationRegressor(PopulationMap, SelfTuningRegressor):
    """Learn one weight for each superpixel, to count the atoms in K clouds.

    Cloud k of shot i holds n_ik atoms, and should hold the share p_ik of their sum N_i.
    Minimises, with the mean atom number held fixed::

        ¼ Σ_ik w_i (n_ik − p_ik N_i)² / p_ik  +  λ Σ_<a,b> (β_a − β_b)²

    Without ``y`` the shots must all be prepared alike, and p is what plain counting
    gives. The noise of the camera then goes, but the mean shares keep its bias.

    Parameters
    ----------
    alpha : "auto", float or sequence of float, default="auto"
        As for :class:`NeighborPenalizedAngleRegressor`.
    clouds : "auto", int or array of shape (rows, cols), default="auto"
        ``"auto"`` finds the clouds in the mean frame, and a number takes that many of
        the most prominent. They are numbered from the left, from the top, or row by
        row. An array labels each superpixel from 0 to K − 1, or −1 to ignore it.
    atom_number : float, default=None
        The mean atom number of the training shots. Without it the model counts in
        camera counts, and no multinomial limit follows from it.
    reject_outliers : bool, default=True
        Find failed shots and leave them out, with one warning. It takes 20 shots.
    grid_shape : (int, int), default=None
        Rows and columns of superpixels, needed only for flat input.

    Attributes
    ----------
    labels_ : ndarray of shape (rows, cols)
        Each superpixel's cloud, from 0 to K − 1, or −1 where it is ignored.
    n_clouds_ : int
        K.
    coef_, coef_std_, alpha_, alphas_, loo_curve_, loo_residuals_, outlier_mask_
        As for :class:`NeighborPenalizedAngleRegressor`. With more than two clouds,
        ``loo_residuals_`` has K − 1 columns.

    Examples
    --------
    >>> from skcal.datasets import make_shots
    >>> run = make_shots(200, shares=[0.2, 0.5, 0.3], random_state=0)
    >>> model = NeighborPenalizedPopulationRegressor().fit(run.X, run.y)
    >>> model.predict(run.X).mean(axis=0).round(2)
    array([0.2, 0.5, 0.3])
    """

    def __init__(
        self,
        alpha: Alpha = "auto",
        *,
        clouds: Any = "auto",
        atom_number: float | None = None,
        reject_outliers: bool = True,
        grid_shape: tuple[int, int] | None = None,
    ) -> None:
        self.alpha = alpha
        self.clouds = clouds
        self.atom_number = atom_number
        self.reject_outliers = reject_outliers
        self.grid_shape = grid_shape

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = False
        tags.target_tags.multi_output = True
        tags.target_tags.single_output = False
        return tags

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
        y : array-like of shape (shots, clouds) or (clouds,), default=None
            The expected shares, which sum to 1. None stands for shots prepared alike.
        sample_weight : array-like of shape (shots,), default=None
            A weight of k counts a shot k times.

        Returns
        -------
        self
        """
        self._check_tuning()
        frames = self._read_superpixels(X, y, sample_weight)
        clouds = _read_clouds(self.clouds, frames.mean_map, y)
        check_size(len(frames.counts) * (clouds.count - 1), frames.mean_map.size)
        shares = _plain_shares(frames, clouds) if y is None else y
        given = self._hold_scale(_problem(frames, clouds, shares))
        shots, place = merge_repeats(given)

        tuned = self._tune(shots, screen_shares(shots))
        self._store_tuned(given, place, tuned)
        self._store_scale(TRUSTED)
        self.n_clouds_ = clouds.count

        fault = self._check_y(shots.shares, shots.counts, ~tuned.failed)
        fault = fault or check_scatter(tuned.choice, self.atom_number)
        announce(self._check_tuned(frames.mean_map, place, tuned))
        announce([fault and renumber(fault, first_shots(place))])
        return self


def _problem(frames: Superpixels, clouds: Clouds, y: ArrayLike) -> Problem:
    shares = read_shares(y, len(frames.counts), clouds.count)
    return Problem.of_shares(frames.within(clouds), clouds, shares, frames.weights)


def _plain_shares(frames: Superpixels, clouds: Clouds) -> Floats:
    """Return the mean shares of plain counting, which no failed shot may move."""
    equal = np.full(clouds.count, 1 / clouds.count)
    shots = merge_repeats(_problem(frames, clouds, equal))[0]
    totals = clouds.totals(shots.select(~screen_shares(shots).suspect).mean_counts())
    if totals.min() <= 0:
        raise ValueError(
            Message(
                f"Cloud {totals.argmin()} holds no counts. Check ",
                Option("clouds"),
                ", and that the background is subtracted only once.",
            )
        )
    return totals / totals.sum()


def _read_clouds(clouds: Any, mean_map: Floats, y: Any) -> Clouds:
    if mean_map.size < 2:
        raise ValueError("X has 1 feature(s), but each cloud needs a superpixel.")
    if isinstance(clouds, Integral):
        number = check_number(clouds, "clouds", minimum=2, integer=True)
        return Clouds(find_clouds(mean_map, int(number)))
    if isinstance(clouds, str) and clouds == "auto":
        shape = np.shape(np.asarray(y))
        labels = find_clouds(mean_map, expected=shape[-1] if shape else None)
        if labels.max() > 0:
            return Clouds(labels)
        raise ValueError(
            Message(
                "The mean frame shows only one cloud. Use a smaller ",
                Option("block_size"),
                ", or give ",
                Option("clouds"),
                " as a number or as labels.",
            )
        )
    labels, shapes = np.asarray(clouds), [mean_map.shape, (mean_map.size,)]
    if labels.dtype.kind not in "iuf" or labels.shape not in shapes:
        raise ValueError(
            "clouds must be 'auto', a whole number, or a label for each superpixel of "
            f"the grid {mean_map.shape}; got "
            f"{labels.shape if labels.ndim else clouds!r}."
        )
    present = set(np.unique(labels).tolist()) - {IGNORED}
    if len(present) < 2 or present != set(range(len(present))):
        raise ValueError(
            "clouds must label at least two clouds 0, 1, 2 and so on, with -1 for "
            f"ignored superpixels; got {np.unique(labels)[:8]}."
        )
    return Clouds(labels.reshape(mean_map.shape).astype(np.intp))
