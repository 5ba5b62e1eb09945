"""The estimator that minimises Δθ itself."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags

from skcal._diagnostics.failed_shots import screen
from skcal._diagnostics.reference import check_reference_fit
from skcal._estimator import all_or_nothing
from skcal._findings import announce
from skcal._models.scale import Scale
from skcal._models.tuned import Alpha, SelfTuningRegressor, first_shots
from skcal._numerics.problem import merge_repeats
from skcal._numerics.selection import Choice
from skcal._validation import check_flag


class NeighborPenalizedAngleRegressor(SelfTuningRegressor):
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
    map_noise_ : float
        The share by which the errors of the map raise Δθ on shots like these.
    response_, response_error_ : float
        The map's N over the true N, as far as the training shots tell, and its standard
        error. With ``atom_number`` they are 1 and 0.
    outlier_mask_ : ndarray of shape (shots,)
        True for the shots that were left out as failed.
    signs_ : ndarray of shape (rows, cols)
        +1 for ↑, −1 for ↓ and 0 for ignored.
    labels_ : ndarray of shape (rows, cols)
        The same as labels: 1 for ↑, 0 for ↓ and −1 for ignored.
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
        alpha: Alpha = "auto",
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
        y : array-like of shape (shots,) or (shots, 2), default=None
            The reference Jz in atoms, and optionally the frequency shift δ/Δ. It may
            be left out for balanced shots if ``atom_number`` is given.
        sample_weight : array-like of shape (shots,), default=None
            A weight of k counts a shot k times.

        Returns
        -------
        self
        """
        self._check_tuning()
        intercept = check_flag(self.fit_intercept, "fit_intercept")
        frames = self._read_superpixels(X, y, sample_weight)
        given = self._read_jz(frames, y).with_intercept(intercept)
        shots, place = merge_repeats(given.with_scale_held(self.atom_number))

        screening = screen(shots)
        tuned = self._tune(shots, screening)
        self._store_tuned(given, place, tuned, tuned.choice.solution.offsets.sum())
        self._store_scale(_fitted_scale(tuned.choice))

        if tuned.failed.any():
            screening = screen(shots, tuned.failed)
        announce(self._check_tuned(frames.mean_map, place, tuned))
        order = first_shots(place)
        announce([check_reference_fit(screening, order, self._mean_atom_number)])
        return self

    def _scale_of_format_1(self) -> Scale:
        # The best-known weight is no surer than the scale that all weights share.
        used = self.coef_ != 0
        relative = self.coef_std_[used] / np.abs(self.coef_[used])
        return Scale(1.0, float(np.fmin.reduce(relative, initial=np.inf)))


def _fitted_scale(choice: Choice) -> Scale:
    """Return 1, as nothing shrinks u, with the relative error of u."""
    u = choice.solution.scale
    variance = choice.free_errors()[0, 0] if choice.problem.free_scale else 0
    return Scale(
        1.0, float(np.sqrt(variance) / abs(u)) if u and variance >= 0 else np.inf
    )
