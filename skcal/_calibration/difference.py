"""The estimator of Malia, Wu, Martínez-Rincón and Kasevich."""

import warnings
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags

from skcal._calibration.cost import Problem, Solution
from skcal._calibration.descent import solve_bfgs
from skcal._calibration.scale import UNKNOWN
from skcal._calibration.solve import solve_direct
from skcal._calibration.untuned import UntunedRegressor
from skcal._docs import fill_doc
from skcal._validation import check_flag, check_number


@fill_doc
class NeighborPenalizedDifferenceRegressor(UntunedRegressor):
    """Learn one weight for each superpixel by least squares against a reference Jz.

    Minimises the cost of arXiv:2109.08221::

        Σ_i w_i (Jz_i − y_i − ½ f_i N_i)²  +  λ Σ_<a,b> (β_a − β_b)²

        Jz_i = β0 + ½ Σ_j s_j c_ij β_j,      N_i = Σ_j c_ij β_j

    Here c are the counts, s the signs of the regions, y the reference Jz and f the
    frequency shift δ/Δ. w_i is the shot's ``sample_weight`` if ``|y_i| ≥ cutoff``,
    and 0 otherwise.

    Least squares shrinks β, so N comes out low unless ``atom_number`` is given.
    ``response_`` measures by how much, and :func:`skcal.metrics.evaluate` corrects the
    squeezing for it. :class:`NeighborPenalizedAngleRegressor` has no such bias.

    Parameters
    ----------
    alpha : float, default=20
        Strength of the neighbour penalty. 0 gives the minimum-norm solution.
    cutoff : float, default=0
        Only shots whose reference is at least this far from 0 are fitted, in atoms.
    fit_intercept : bool, default=True
        Whether to fit β0. Turn it off if the mean angle must hold at other atom
        numbers.
    atom_number : float, default=None
        The known mean atom number of the fitted shots, which then fixes the scale.
    {regions}
    {readout}
    {grid_shape}
    scale_penalty : bool, default=True
        If true, λ = ``alpha`` · (T/2000)², with T the mean total of absolute counts,
        so that ``alpha`` does not depend on the camera's gain. Otherwise λ = ``alpha``.
    solver : {"direct", "bfgs"}, default="direct"
        One exact linear solve, or the paper's descent to the same minimum.

    Attributes
    ----------
    {map_attributes}
    n_shots_fitted_ : int
        Number of them beyond the cutoff, the paper's m_c.

    Examples
    --------
    >>> from skcal.datasets import make_shots
    >>> run = make_shots(500, random_state=0)
    >>> model = NeighborPenalizedDifferenceRegressor(cutoff=200).fit(run.X, run.y)
    >>> model.coef_map_.shape
    (12, 16)
    """

    _unmeasured_scale = UNKNOWN  # Least squares has shrunk the map by something.

    def __init__(
        self,
        alpha: float = 20.0,
        *,
        cutoff: float = 0.0,
        fit_intercept: bool = True,
        atom_number: float | None = None,
        regions: Any = "right",
        readout: str = "down_up",
        grid_shape: tuple[int, int] | None = None,
        scale_penalty: bool = True,
        solver: str = "direct",
    ) -> None:
        self.alpha = alpha
        self.cutoff = cutoff
        self.fit_intercept = fit_intercept
        self.atom_number = atom_number
        self.regions = regions
        self.readout = readout
        self.grid_shape = grid_shape
        self.scale_penalty = scale_penalty
        self.solver = solver

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def _fit_shots(self, shots: Problem) -> None:
        intercept = check_flag(self.fit_intercept, "fit_intercept")
        fitted = self._beyond_cutoff(shots).with_intercept(intercept)
        solution = self._solve(fitted)
        self._store(shots, solution, solution.offsets.sum())
        self.n_shots_fitted_ = len(fitted)

    def _beyond_cutoff(self, shots: Problem) -> Problem:
        cutoff = check_number(self.cutoff, "cutoff", minimum=0)
        fitted = shots.select(np.abs(shots.reference) >= cutoff)
        if len(fitted) == 0:
            raise ValueError(
                f"No shot passes cutoff={cutoff:g}: the largest |Jz| in y is "
                f"{np.abs(shots.reference).max():g}. Lower the cutoff."
            )
        if self.atom_number is not None:
            return fitted.with_scale_held(self.atom_number)
        if np.ptp(fitted.reference) == 0:
            raise ValueError(
                f"y has a single value over the {len(fitted)} sample(s) that pass "
                f"cutoff={cutoff:g}, so it cannot set the number of atoms per count. "
                "Lower the cutoff, or give atom_number."
            )
        return fitted

    def _solve(self, problem: Problem) -> Solution:
        penalty = check_number(self.alpha, "alpha", minimum=0)
        if check_flag(self.scale_penalty, "scale_penalty"):
            penalty *= problem.penalty_unit()
        if self.solver not in ("direct", "bfgs"):
            raise ValueError(f"solver must be 'direct' or 'bfgs'; got {self.solver!r}.")
        if self.solver == "direct":
            return solve_direct(problem, penalty)
        solution, converged = solve_bfgs(problem, penalty)
        if not converged:
            warnings.warn(
                "BFGS stopped short of the minimum. Use solver='direct'.",
                ConvergenceWarning,
                stacklevel=6,
            )
        return solution
