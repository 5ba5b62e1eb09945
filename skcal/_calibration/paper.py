"""The three methods of Malia, Wu, Martínez-Rincón and Kasevich."""

from dataclasses import replace
from typing import Any

import numpy as np

from skcal._calibration.base import CountRegressor, Fitted, require_scale
from skcal._calibration.calibration import Calibration, displaced_counts
from skcal._calibration.cost import Problem, Solution
from skcal._calibration.descent import solve_bfgs
from skcal._calibration.failed_shots import failed_finding, screen
from skcal._calibration.solve import solve_direct
from skcal._checks.reference import check_reference_fit
from skcal._docs import fill_doc
from skcal._frames.clouds import Clouds
from skcal._frames.shapes import cloud_moments
from skcal._statistics import Floats, LineFit
from skcal._validation import check_flag, check_number

# The imbalances that enter the response are kept this far from 0, or it would diverge.
_MOST_IMBALANCE = 0.95


class _PaperMethod(CountRegressor):
    """Solves once against a reference Jz, and only names the shots that look failed."""

    def _fit_shots(self, shots: Problem) -> Calibration:
        raise NotImplementedError

    def _learn_map(self, given: Problem) -> Fitted:
        require_scale(given, self.atom_number)
        shots = given.select(given.weights > 0)
        learned, screening = self._fit_shots(shots), screen(shots)
        learned = _with_response(learned, screening.line, shots)
        order, suspect = np.flatnonzero(given.weights), np.zeros(len(given), dtype=bool)
        suspect[order] = screening.suspect
        failed = failed_finding(
            "failed_shots_kept",
            suspect,
            "They were kept, and can ruin the map.",
            "Drop them, or use NeighborPenalizedAngleRegressor, which leaves them out.",
        )
        return learned, [
            failed,
            check_reference_fit(screening, order, learned.atom_number),
        ]


def _with_response(
    learned: Calibration, plain: LineFit | None, shots: Problem
) -> Calibration:
    """Measure the map's N over the true N by plain counting, which nothing shrinks.

    The plain imbalance I rises with Jz/totals at 2 · gain · (1 − I²)/(1 − (2 Jz/N)²),
    and the true N is totals/gain. The last factor allows for clouds of unequal gain.
    For ↑ over the total it is (1 + I)/(1 + 2 Jz/N).
    """
    atom_number = learned.atom_number
    if plain is None or not plain.error >= 0 or not atom_number > 0:
        return learned
    per_shot = [
        plain.measured,
        2 * shots.reference / atom_number,
        1 / np.asarray(plain.gain),
    ]
    *z, totals = np.average(per_shot, axis=1, weights=plain.weights)
    z = np.clip(z, -_MOST_IMBALANCE, _MOST_IMBALANCE)
    seen, expected = 1 + z if learned.up_total else 1 - z**2
    factor = float(atom_number / (2 * totals) * expected / seen)
    return replace(
        learned, response=factor * plain.slope, response_error=factor * plain.error
    )


@fill_doc
class NeighborPenalizedDifferenceRegressor(_PaperMethod):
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

    _needs_y = True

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

    def _fit_shots(self, shots: Problem) -> Calibration:
        intercept = check_flag(self.fit_intercept, "fit_intercept")
        fitted = self._beyond_cutoff(shots).with_intercept(intercept)
        penalty = check_number(self.alpha, "alpha", minimum=0)
        if check_flag(self.scale_penalty, "scale_penalty"):
            penalty *= fitted.penalty_unit()
        if self.solver not in ("direct", "bfgs"):
            raise ValueError(f"solver must be 'direct' or 'bfgs'; got {self.solver!r}.")
        solve = solve_direct if self.solver == "direct" else solve_bfgs
        solution = solve(fitted, penalty)
        return Calibration.of_fit(
            shots,
            solution,
            intercept=float(solution.offsets.sum()),
            response=np.nan,  # Least squares has shrunk the map by something.
            cutoff=float(self.cutoff),
            n_shots_fitted=len(fitted),
        )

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


class _Baseline(_PaperMethod):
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

    def _fit_shots(self, shots: Problem) -> Calibration:
        total = float(shots.mean_counts() @ shots.clouds.in_total)
        if self.atom_number:
            scale = total / self.atom_number
        else:
            # Each cloud has its own gain here, or their constant imbalance would turn
            # changes of the atom number into noise on the slope.
            totals = shots.clouds.totals(shots.counts)
            scale = self._least_angle_variance(shots, totals, [0, 1]).scale
        flat = np.ones(shots.counts.shape[1])
        return Calibration.of_fit(shots, Solution(flat, np.empty(0), scale))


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

    def _fit_shots(self, shots: Problem) -> Calibration:
        clouds, counts = shots.clouds, shots.counts
        centres = cloud_moments(shots.mean_counts(), clouds).centres
        position = np.nan_to_num(centres[::-1].ravel())
        parts = np.c_[clouds.totals(counts), displaced_counts(counts, clouds, position)]
        solution = self._least_angle_variance(shots, parts, [0, 1, 1, 1, 1, 1])
        return Calibration.of_fit(
            shots,
            solution._replace(gamma=clouds.paint(solution.gamma[:2])),
            mean_position=position,
            position_coef=solution.gamma[2:] / (solution.scale or np.inf),
        )
