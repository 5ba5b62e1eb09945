"""The base of the regressors that tune themselves and leave out failed shots."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skcal._calibration.base import CountRegressor
from skcal._calibration.cost import Problem, merge_repeats
from skcal._calibration.failed_shots import (
    Screening,
    failed_finding,
    fit_good_shots,
    held_out_residuals,
)
from skcal._calibration.smoothing import AUTO_ALPHAS, Choice, choose_alpha
from skcal._checks.scene import check_faint_excess
from skcal._findings import Finding, renumber
from skcal._statistics import Floats, Mask
from skcal._validation import check_flag, check_number

Alpha = str | float | Sequence[float]


class Tuned(NamedTuple):
    """A fit to the distinct shots."""

    choice: Choice
    failed: Mask  # The shots that it left out.
    suspect: Mask  # Those that look failed at first sight.


class Learned(NamedTuple):
    """What a subclass makes of the distinct shots."""

    tuned: Tuned
    faults: Sequence[Finding | None]  # They number the distinct shots.
    pose: Callable[[Problem], Problem] = lambda shots: shots  # As in the last solve.
    intercept: float = 0


class SelfTuningRegressor(CountRegressor):
    """Chooses ``alpha`` by closed-form leave-one-out, and leaves out failed shots."""

    alpha: Alpha
    reject_outliers: bool
    coef_std_: Floats
    loo_curve_: Floats
    outlier_mask_: Mask
    map_noise_: float

    @property
    def coef_std_map_(self) -> Floats:
        """``coef_std_`` on the grid of superpixels."""
        return self.coef_std_.reshape(self.labels_.shape)

    def _pose(self, given: Problem) -> Problem:
        """Fix the mean N: to ``atom_number``, or else to the mean of the counts."""
        self._in_atoms = self.atom_number is not None
        counted = float(given.mean_counts() @ given.clouds.in_total)
        return given.with_scale_held(self.atom_number or counted)

    def _solve(self, shots: Problem) -> Learned:
        """Call `_tune` as often as this kind of reference needs."""
        raise NotImplementedError

    def _learn_map(self, given: Problem) -> list[Finding | None]:
        self.alphas_ = _candidates(self.alpha)
        check_flag(self.reject_outliers, "reject_outliers")
        given = self._pose(given)
        shots, place = merge_repeats(given)
        tuned, faults, pose, intercept = self._solve(shots)
        choice = tuned.choice
        self._store(choice.problem, choice.solution, intercept)
        store_errors(self, pose(given), place, tuned, self.alphas_)
        self.response_, self.response_error_ = 1.0, choice.scale_error()
        self._store_floor()
        return [
            check_faint_excess(choice.faint_excess),
            self._check_failed((place >= 0) & tuned.suspect[place]),
            *(renumber(fault, first_shots(place)) for fault in faults if fault),
        ]

    def _tune(self, shots: Problem, screening: Screening) -> Tuned:
        fit = partial(choose_alpha, alphas=self.alphas_)
        if self.reject_outliers:
            return Tuned(*fit_good_shots(shots, fit, screening), screening.suspect)
        return Tuned(fit(shots), np.zeros(len(shots), dtype=bool), screening.suspect)

    def _check_failed(self, suspect: Mask) -> Finding | None:
        if self.reject_outliers:
            return left_out_finding(self.outlier_mask_)
        fate = "They were kept, and can ruin the map."
        remedy = "Set reject_outliers=True."
        return failed_finding("failed_shots_kept", suspect, fate, remedy)

    def _store_floor(self) -> None:
        """Note the noise that no map removes, which a recalibration starts from."""
        angle = self.loo_curve_[self.alphas_ == self.alpha_][0] / (1 + self.map_noise_)
        self._floor = float(angle * np.sqrt(abs(self._mean_atom_number)) / 2)

    def _upgrade(self, version: int) -> None:
        super()._upgrade(version)
        if hasattr(self, "map_noise_"):
            self._store_floor()


def store_errors(
    regressor: Any,
    given: Problem,
    place: NDArray[np.intp],
    tuned: Tuned,
    alphas: Floats,
) -> None:
    """Keep how good the fit is. ``place`` takes each shot to a distinct one, or −1."""
    choice, good = tuned.choice, tuned.choice.problem
    regressor.coef_std_ = choice.path.map_deviation(choice.penalty) * good.clouds.used
    regressor.alphas_, regressor.alpha_ = alphas, float(alphas[choice.chosen])
    regressor.loo_curve_ = choice.curve
    regressor.outlier_mask_ = (place >= 0) & tuned.failed[place]
    left_out = (place < 0) | regressor.outlier_mask_
    rows = (np.cumsum(~tuned.failed) - 1)[place[~left_out]]
    repeated = choice._replace(
        residuals=choice.residuals[rows], slack=choice.slack[rows]
    )
    angles = 2 * held_out_residuals(given, repeated, left_out)[0] / good.fixed_total
    regressor.loo_residuals_ = angles[:, 0] if good.n_contrasts == 1 else angles
    # A held-out residual's variance is that of the noise over 1 − leverage.
    regressor.map_noise_ = float(np.sqrt(np.mean(1 / choice.slack)) - 1)


def left_out_finding(failed: Mask) -> Finding | None:
    """Name the shots that a fit left out."""
    fate, remedy = "They were left out.", "See outlier_mask_."
    return failed_finding("failed_shots", failed, fate, remedy)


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
