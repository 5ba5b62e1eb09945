"""The estimator that minimises Δθ itself."""

from typing import Any

import numpy as np

from skcal._calibration.base import require_scale
from skcal._calibration.cost import Problem
from skcal._calibration.failed_shots import screen
from skcal._calibration.tuned import Alpha, Learned, SelfTuningRegressor
from skcal._checks.reference import check_reference_fit, check_scatter
from skcal._docs import fill_doc
from skcal._statistics import Floats
from skcal._validation import check_flag


@fill_doc
class NeighborPenalizedAngleRegressor(SelfTuningRegressor):
    """Learn one weight for each superpixel by minimising the variance of the angle.

    Minimises over γ and u, with mean(c)·γ held fixed::

        Σ_i w_i (β0 + ½ Σ_j (s_j − f_i) c_ij γ_j − u y_i)²  +  λ Σ_<a,b> (γ_a − γ_b)²

    and sets β = γ/u. The notation is that of
    :class:`NeighborPenalizedDifferenceRegressor`. With the scale fixed the map cannot
    shrink, so every shot is used and N is not biased low.

    ``y`` is the reference Jz. With ``atom_number``, u is 1 and ``y`` may be left out.
    The shots must then all be prepared with equal populations: a mean imbalance would
    be absorbed into the map.

    Parameters
    ----------
    {alpha}
    fit_intercept : bool, default=False
        Whether to fit β0.
    atom_number : float, default=None
        The known mean atom number of the training shots. Without it the reference sets
        the scale, and noise in the reference that is independent of the true Jz makes
        N high by the factor 1 + var(noise)/var(Jz).
    {reject_outliers}
    {regions}
    {readout}
    {grid_shape}

    Attributes
    ----------
    {map_attributes}
    {tuning_attributes}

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
        readout: str = "down_up",
        grid_shape: tuple[int, int] | None = None,
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.atom_number = atom_number
        self.reject_outliers = reject_outliers
        self.regions = regions
        self.readout = readout
        self.grid_shape = grid_shape

    def _fix_scale(self, given: Problem) -> Problem:
        require_scale(given, self.atom_number)
        given = given.with_intercept(check_flag(self.fit_intercept, "fit_intercept"))
        return given.with_scale_held(self.atom_number)

    def _solve(self, shots: Problem, alphas: Floats) -> Learned:
        screening = screen(shots)
        tuned = self._tune(shots, alphas, screening)
        if tuned.failed.any():
            screening = screen(shots, tuned.failed)
        solution, order = tuned.choice.solution, np.arange(len(shots))
        scale = solution.scale or np.inf
        atom_number = tuned.choice.problem.fixed_total / scale
        fault = check_reference_fit(screening, order, atom_number)
        if not shots.reference.any():
            fault = fault or check_scatter(tuned.choice, self.atom_number)
        return Learned(
            tuned, [fault], {"intercept": float(solution.offsets.sum() / scale)}
        )
