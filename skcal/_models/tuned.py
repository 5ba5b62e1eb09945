"""The base of the regressors that tune themselves and leave out failed shots."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skcal._diagnostics.failed_shots import (
    Mask,
    Screening,
    failed_finding,
    fit_good_shots,
    held_out_residuals,
)
from skcal._diagnostics.scene import check_faint_excess
from skcal._findings import Finding
from skcal._models.base import CountRegressor
from skcal._numerics.grid import Floats
from skcal._numerics.problem import Problem
from skcal._numerics.selection import AUTO_ALPHAS, Choice, choose_alpha
from skcal._validation import check_flag, check_number

Alpha = str | float | Sequence[float]


class Tuned(NamedTuple):
    """A fit to the distinct shots."""

    choice: Choice
    failed: Mask  # The shots that it left out.
    suspect: Mask  # Those that look failed at first sight.


class SelfTuningRegressor(CountRegressor):
    """Chooses ``alpha`` by closed-form leave-one-out, and leaves out failed shots."""

    alpha: Alpha
    reject_outliers: bool

    @property
    def coef_std_map_(self) -> Floats:
        """``coef_std_`` on the grid of superpixels."""
        return self.coef_std_.reshape(self.labels_.shape)

    def _check_tuning(self) -> None:
        self.alphas_ = _candidates(self.alpha)
        check_flag(self.reject_outliers, "reject_outliers")

    def _hold_scale(self, shots: Problem) -> Problem:
        """Fix the mean N: to ``atom_number``, or else to the mean of the counts."""
        self._in_atoms = self.atom_number is not None
        total = self.atom_number or float(shots.mean_counts().sum())
        return shots.with_scale_held(total)

    def _tune(self, shots: Problem, screening: Screening) -> Tuned:
        fit = partial(choose_alpha, alphas=self.alphas_)
        if self.reject_outliers:
            return Tuned(*fit_good_shots(shots, fit, screening), screening.suspect)
        return Tuned(fit(shots), np.zeros(len(shots), dtype=bool), screening.suspect)

    def _store_tuned(
        self,
        given: Problem,
        place: NDArray[np.intp],
        tuned: Tuned,
        intercept: float = 0,
    ) -> None:
        """Keep the fit. ``place`` takes each given shot to a distinct one, or to −1."""
        choice, good = tuned.choice, tuned.choice.problem
        self._store(good, choice.solution, intercept)
        self.coef_std_ = choice.path.map_deviation(choice.penalty) * good.clouds.used
        self.alpha_, self.loo_curve_ = float(self.alphas_[choice.chosen]), choice.curve
        self.outlier_mask_ = (place >= 0) & tuned.failed[place]
        left_out = (place < 0) | self.outlier_mask_
        rows = (np.cumsum(~tuned.failed) - 1)[place[~left_out]]
        repeated = choice._replace(
            residuals=choice.residuals[rows], slack=choice.slack[rows]
        )
        angles = 2 * held_out_residuals(given, repeated, left_out)[0] / good.fixed_total
        self.loo_residuals_ = angles[:, 0] if good.n_contrasts == 1 else angles
        # A held-out residual's variance is that of the noise over 1 − leverage.
        self.map_noise_ = float(np.sqrt(np.mean(1 / choice.slack)) - 1)

    def _check_tuned(
        self, mean_map: Floats, place: NDArray[np.intp], tuned: Tuned
    ) -> list[Finding | None]:
        """Return the findings on the scene, the map and the failed shots."""
        background, line = self._check_scene(mean_map)
        if self.reject_outliers:
            failed = failed_finding(
                "failed_shots",
                self.outlier_mask_,
                "They were left out.",
                "See outlier_mask_.",
            )
        else:
            failed = failed_finding(
                "failed_shots_kept",
                (place >= 0) & tuned.suspect[place],
                "They were kept, and can ruin the map.",
                "Set reject_outliers=True.",
            )
        faint = check_faint_excess(tuned.choice.faint_excess)
        return [background or faint, line, failed]


def first_shots(place: NDArray[np.intp]) -> NDArray[np.intp]:
    """Return where in the given shots each distinct one first stands."""
    distinct, firsts = np.unique(place, return_index=True)
    return firsts[distinct >= 0]


def _candidates(alpha: Any) -> Floats:
    if isinstance(alpha, str) and alpha == "auto":
        return AUTO_ALPHAS.copy()
    if isinstance(alpha, str) or np.size(alpha) == 0:
        raise ValueError(f"alpha must be 'auto', a number or numbers; got {alpha!r}.")
    if np.size(alpha) == 1:
        return np.array([check_number(np.ravel(alpha)[0], "alpha", minimum=0)])
    return np.array([check_number(a, "Each alpha of a list", above=0) for a in alpha])
