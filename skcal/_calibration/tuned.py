"""The base of the regressors that tune themselves and leave out failed shots."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skcal._calibration.base import CountRegressor, Fitted
from skcal._calibration.calibration import Calibration
from skcal._calibration.cost import Problem, first_shots, merge_repeats
from skcal._calibration.failed_shots import (
    Screening,
    failed_finding,
    fit_good_shots,
    held_out_residuals,
)
from skcal._calibration.smoothing import AUTO_ALPHAS, SmoothedFit, choose_alpha
from skcal._checks.scene import check_faint_excess
from skcal._findings import Finding, renumber
from skcal._statistics import Floats, Mask
from skcal._validation import check_flag, check_number

Alpha = str | float | Sequence[float]


class Tuned(NamedTuple):
    """A fit to the distinct shots."""

    choice: SmoothedFit
    failed: Mask  # The shots that it left out.
    suspect: Mask  # Those that look failed at first sight.


class Learned(NamedTuple):
    """What a subclass makes of the distinct shots."""

    tuned: Tuned
    faults: Sequence[Finding | None]  # They number the distinct shots.
    fields: Mapping[str, Any]  # Further fields of the `Calibration`.
    # Turns any shots into the linear problem that was solved last.
    linearise: Callable[[Problem], Problem] = lambda shots: shots


class SelfTuningRegressor(CountRegressor):
    """Chooses ``alpha`` by closed-form leave-one-out, and leaves out failed shots."""

    alpha: Alpha
    reject_outliers: bool

    def _fix_scale(self, given: Problem) -> Problem:
        """Fix the mean N: to ``atom_number``, or else to the mean of the counts."""
        counted = float(given.mean_counts() @ given.clouds.in_total)
        return given.with_scale_held(self.atom_number or counted)

    def _solve(self, shots: Problem, alphas: Floats) -> Learned:
        """Call `_tune` as often as this kind of reference needs."""
        raise NotImplementedError

    def _learn_map(self, given: Problem) -> Fitted:
        alphas = _candidates(self.alpha)
        check_flag(self.reject_outliers, "reject_outliers")
        given = self._fix_scale(given)
        shots, place = merge_repeats(given)
        tuned, faults, fields, linearise = self._solve(shots, alphas)
        choice, errors = tuned.choice, errors_of_fit(linearise(given), place, tuned)
        learned = Calibration.of_fit(
            choice.problem,
            choice.solution,
            in_atoms=given.free_scale or self.atom_number is not None,
            response_error=choice.scale_error(),
            **errors | dict(fields),
        )
        failed = left_out_finding(errors["failed"])
        if not self.reject_outliers:
            failed = failed_finding(
                "failed_shots_kept",
                (place >= 0) & tuned.suspect[place],
                "They were kept, and can ruin the map.",
                "Set reject_outliers=True.",
            )
        return replace(learned, floor=learned.noise_floor()), [
            check_faint_excess(choice.faint_excess),
            failed,
            *(renumber(fault, first_shots(place)) for fault in faults if fault),
        ]

    def _tune(self, shots: Problem, alphas: Floats, screening: Screening) -> Tuned:
        fit = partial(choose_alpha, alphas=alphas)
        if self.reject_outliers:
            return Tuned(*fit_good_shots(shots, fit, screening), screening.suspect)
        return Tuned(fit(shots), np.zeros(len(shots), dtype=bool), screening.suspect)


def errors_of_fit(
    given: Problem, place: NDArray[np.intp], tuned: Tuned
) -> dict[str, Any]:
    """Return the fields of a `Calibration` that say how good a tuned fit is.

    ``place`` takes each given shot to a distinct one, or to −1.
    """
    choice, good = tuned.choice, tuned.choice.problem
    failed = (place >= 0) & tuned.failed[place]
    left_out = (place < 0) | failed
    rows = (np.cumsum(~tuned.failed) - 1)[place[~left_out]]
    repeated = choice._replace(
        residuals=choice.residuals[rows], unfitted_share=choice.unfitted_share[rows]
    )
    angles = 2 * held_out_residuals(given, repeated, left_out)[0] / good.fixed_total
    return {
        "weight_errors": choice.path.map_deviation(choice.penalty) * good.clouds.used,
        "alphas": choice.alphas,
        "alpha": float(choice.alphas[choice.chosen]),
        "loo_curve": choice.curve,
        "loo_residuals": angles[:, 0] if good.n_combinations == 1 else angles,
        "failed": failed,
        # A held-out residual's variance is that of the noise over 1 − leverage.
        "map_noise": float(np.sqrt(np.mean(1 / choice.unfitted_share)) - 1),
    }


def left_out_finding(failed: Mask) -> Finding | None:
    """Name the shots that a fit left out."""
    fate, remedy = "They were left out.", "See outlier_mask_."
    return failed_finding("failed_shots", failed, fate, remedy)


def _candidates(alpha: Any) -> Floats:
    if isinstance(alpha, str) and alpha == "auto":
        return AUTO_ALPHAS.copy()
    if isinstance(alpha, str) or np.size(alpha) == 0:
        raise ValueError(f"alpha must be 'auto', a number or numbers; got {alpha!r}.")
    if np.size(alpha) == 1:
        return np.array([check_number(np.ravel(alpha)[0], "alpha", minimum=0)])
    return np.array([check_number(a, "Each alpha of a list", above=0) for a in alpha])
