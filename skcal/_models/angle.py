"""The estimator that minimises Δθ itself."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils import Tags

from skcal._diagnostics.envelope import find_spikes
from skcal._diagnostics.guards import warn_failed, warn_leaning
from skcal._models.base import CountRegressor, Training
from skcal._numerics.grid import Floats
from skcal._numerics.outliers import disagreeing, lost_response, unfollowed
from skcal._numerics.robust import median
from skcal._numerics.screening import LEAST_SHOTS, Screening
from skcal._numerics.selection import AUTO_ALPHAS, Choice, choose_alpha
from skcal._numerics.solve import Solution, penalty_unit
from skcal._validation import check_flag, check_number

_MOST_PASSES = 5
_WARN_LEANING = 0.04


class NeighborPenalizedAngleRegressor(CountRegressor):
    """Learn one weight for each superpixel by minimising the variance of the angle.

    Minimises over γ and u, with mean(c)·γ held fixed::

        Σ_i w_i (β0 + ½ Σ_j (s_j − f_i) c_ij γ_j − u y_i)²  +  λ Σ_<a,b> (γ_a − γ_b)²

    and sets β = γ/u. The notation is that of
    :class:`NeighborPenalizedDifferenceRegressor`. With the scale fixed the map cannot
    shrink, so every shot is used and N is not biased low.

    With ``atom_number``, u is 1 and ``y`` may be left out. The shots must then all be
    prepared with equal populations: a mean imbalance would be absorbed into the map.

    Parameters
    ----------
    alpha : "auto", float or sequence of float, default="auto"
        Strength of the neighbour penalty, λ = ``alpha`` · (T/2000)², with T the mean
        total of absolute counts. Of a sequence, one is chosen by closed-form
        leave-one-out. ``"auto"`` stands for 37 values from 1e-2 to 1e7.
    fit_intercept : bool, default=False
        Whether to fit β0.
    atom_number : float, default=None
        The known mean atom number of the training shots. Without it the reference sets
        the scale, and noise in the reference that is independent of the true Jz makes
        N high by the factor 1 + var(noise)/var(Jz).
    reject_outliers : bool, default=True
        Find failed shots and leave them out, with one warning. It takes 20 shots.
    regions : str or array of shape (rows, cols), default="right"
        As for :class:`NeighborPenalizedDifferenceRegressor`.
    grid_shape : (int, int), default=None
        Rows and columns of superpixels, needed only for flat input.

    Attributes
    ----------
    coef_ : ndarray of shape (rows * cols,)
        β, in atoms per count. It is 0 in ignored superpixels.
    coef_std_ : ndarray of shape (rows * cols,)
        The posterior standard deviation of each weight; NaN if ``alpha`` is 0.
    intercept_ : float
        β0, in atoms.
    alpha_ : float
        The strength that was used.
    alphas_ : ndarray of shape (candidates,)
        The strengths that were tried.
    loo_curve_ : ndarray of shape (candidates,)
        For each, the root-mean-square leave-one-out angle in radians at contrast 1.
        Divide by the contrast to compare with Δθ.
    loo_residuals_ : ndarray of shape (shots,)
        Each shot's angle error under the fit without it, in the same units.
    outlier_mask_ : ndarray of shape (shots,)
        True for the shots that were left out as failed.
    signs_ : ndarray of shape (rows, cols)
        +1 for ↑, −1 for ↓ and 0 for ignored.
    mean_counts_ : ndarray of shape (rows * cols,)
        The fitted shots' mean.
    count_spread_ : ndarray of shape (rows * cols,)
        Their scatter at equal atom number.
    n_shots_ : int
        Number of fitted shots.

    Examples
    --------
    >>> from skcal.datasets import make_shots
    >>> run = make_shots(300, random_state=0)
    >>> model = NeighborPenalizedAngleRegressor(atom_number=390_000).fit(run.X)
    >>> round(model.predict_atom_number(run.X).mean())
    390000
    """

    def __init__(
        self,
        alpha: str | float | Sequence[float] = "auto",
        *,
        fit_intercept: bool = False,
        atom_number: float | None = None,
        reject_outliers: bool = True,
        regions: Any = "right",
        grid_shape: tuple[int, int] | None = None,
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.atom_number = atom_number
        self.reject_outliers = reject_outliers
        self.regions = regions
        self.grid_shape = grid_shape

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = self.atom_number is None
        return tags

    @property
    def coef_std_map_(self) -> Floats:
        """``coef_std_`` on the grid of superpixels."""
        return self.coef_std_.reshape(self.signs_.shape)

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
        y : array-like of shape (shots,) or (shots, 2), default=None
            The reference Jz in atoms, and optionally the frequency shift δ/Δ. It may
            be left out for balanced shots if ``atom_number`` is given.
        sample_weight : array-like of shape (shots,), default=None
            A weight of k counts a shot k times.

        Returns
        -------
        self
        """
        alphas = _candidates(self.alpha)
        check_flag(self.fit_intercept, "fit_intercept")
        check_flag(self.reject_outliers, "reject_outliers")
        given = self._read_training(X, y, sample_weight)
        shots, place = _merge_repeats(given)
        screening = shots.screen()
        if self.reject_outliers and len(shots.jz) >= LEAST_SHOTS:
            choice, failed = self._fit_good_shots(shots, alphas, screening)
        else:
            choice, failed = self._choose(shots, alphas), np.zeros(len(shots.jz), bool)

        good = shots.select(~failed)
        if failed.any():
            screening = good.screen()
        self._store(good, choice.solution)
        deviation = choice.path.map_deviation(choice.penalty)
        self.coef_std_ = deviation * np.abs(self.signs_.ravel())
        self.alphas_, self.loo_curve_ = alphas, choice.curve
        self.alpha_ = float(alphas[choice.chosen])
        self.outlier_mask_ = (place >= 0) & failed[place]
        fitted = (place >= 0) & ~self.outlier_mask_
        residuals = np.empty(len(place))
        residuals[fitted] = choice.residuals[(np.cumsum(~failed) - 1)[place[fitted]]]
        residuals[~fitted] = _residuals(given.select(~fitted), choice.solution)
        self.loo_residuals_ = 2 * residuals / choice.path.form.problem.fixed_total

        if (
            not self._check_training(shots, screening)
            and choice.leaning > _WARN_LEANING
        ):
            warn_leaning(choice.leaning)
        if self.reject_outliers:
            marked, fate = self.outlier_mask_, "They were left out: see outlier_mask_."
        else:
            marked = (place >= 0) & screening.suspect[place]
            fate = "They were kept, and can ruin the map. Set reject_outliers=True."
        warn_failed(np.flatnonzero(marked), len(marked), fate)
        return self

    def _choose(self, shots: Training, alphas: Floats) -> Choice:
        problem = shots.problem(
            fit_intercept=self.fit_intercept,
            atom_number=self.atom_number,
            free_scale=True,
        )
        return choose_alpha(problem, alphas, penalty_unit(shots.counts, shots.weights))

    def _fit_good_shots(
        self, shots: Training, alphas: Floats, screening: Screening
    ) -> tuple[Choice, NDArray[np.bool_]]:
        """Fit without every doubtful shot, then take back those that the fit explains.

        Failed shots in a fit would hide one another, hence the cautious start.
        """

        def leaves_enough(failed: NDArray[np.bool_]) -> bool:
            # What marks most shots, or all that carry signal, is not a failure.
            if failed.mean() > 0.4:
                return False
            return self.atom_number is not None or bool(np.ptp(shots.jz[~failed]))

        certain = failed = np.zeros(len(shots.jz), dtype=bool)
        for marked in screening.empty, find_spikes(shots.counts, shots.signs):
            if leaves_enough(certain | marked):
                certain = failed = certain | marked
        if leaves_enough(doubtful := certain | screening.extreme | screening.suspect):
            failed = doubtful
        wary = False
        for passes_left in reversed(range(_MOST_PASSES)):
            choice = self._choose(shots.select(~failed), alphas)
            residuals, slack = np.empty((2, len(failed)))
            residuals[~failed], slack[~failed] = choice.residuals, choice.slack
            residuals[failed] = _residuals(shots.select(failed), choice.solution)
            slack[failed] = median(choice.slack)
            expected = choice.solution.scale * (shots.jz - median(shots.jz))
            if self.atom_number is None and (
                lost := lost_response(residuals, expected, ~failed)
            ):
                wary = True  # From here on, a far reading must prove itself.
                residuals, expected = residuals - lost * expected, (1 + lost) * expected
            root = np.sqrt(np.minimum(shots.weights / median(shots.weights), 1))
            found = certain | disagreeing(root * residuals, slack, expected, ~failed)
            if wary:
                found |= unfollowed(residuals, expected, ~failed)
            if (found == failed).all() or not leaves_enough(found) or not passes_left:
                break
            failed = found
        return choice, failed


def _candidates(alpha: Any) -> Floats:
    if isinstance(alpha, str) and alpha == "auto":
        return AUTO_ALPHAS.copy()
    if isinstance(alpha, str) or np.size(alpha) == 0:
        raise ValueError(f"alpha must be 'auto', a number or numbers; got {alpha!r}.")
    if np.size(alpha) == 1:
        return np.array([check_number(np.ravel(alpha)[0], "alpha", minimum=0)])
    return np.array([check_number(a, "Each alpha of a list", above=0) for a in alpha])


def _residuals(shots: Training, solution: Solution) -> Floats:
    gamma, intercept, scale = solution
    return intercept + shots.design() @ gamma - scale * shots.jz


def _merge_repeats(given: Training) -> tuple[Training, NDArray[np.intp]]:
    """Turn identical shots into one of greater weight, and drop those of no weight.

    A copy left in the fit would make a shot's held-out residual look small. Also
    returns where each given shot went, or −1.
    """
    place = np.full(len(given.jz), -1)
    firsts: list[int] = []
    alike: dict[tuple[float, ...], list[int]] = {}
    keys = np.column_stack([given.jz, given.shift, given.counts.sum(axis=1)]).tolist()
    for shot in np.flatnonzero(given.weights).tolist():
        candidates = alike.setdefault(tuple(keys[shot]), [])
        for other in candidates:
            if np.array_equal(given.counts[shot], given.counts[other]):
                place[shot] = place[other]
                break
        else:
            place[shot] = len(firsts)
            firsts.append(shot)
            candidates.append(shot)
    if len(firsts) == len(place):
        return given, place
    weights = np.bincount(place[place >= 0], given.weights[place >= 0]).astype(float)
    return given.select(np.array(firsts), weights), place
