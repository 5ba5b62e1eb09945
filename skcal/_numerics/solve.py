"""The one least-squares problem behind every regressor.

    minimise  Σ_i w_i (β0 + a_i·γ − u y_i)²  +  λ Σ_<a,b> (γ_a − γ_b)²,    β = γ/u

The paper's cost has u = 1. The angle variance frees u and holds mean(c)·γ fixed. A
known atom number has u = 1 and mean(c)·γ = N.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from skcal._numerics.grid import Floats, IdentityBasis, SmoothBasis, neighbor_steps
from skcal._numerics.slabs import slabs

# Beyond this ratio of trace to λ, squaring the design costs too many digits.
CONDITION_LIMIT = 1e10


def design_matrix(counts: Floats, signs: Floats, frequency_shift: Floats) -> Floats:
    """Return a_ij = ½ c_ij (s_j − f_i), which makes the residual linear in β."""
    design = 0.5 * signs - 0.5 * frequency_shift[:, None]
    design *= counts
    return design


def penalty_unit(counts: Floats, weights: Floats) -> float:
    """Return (T/2000)², the λ of ``alpha=1``, where T is the mean of Σ_j |c_ij|."""
    total = sum(
        (weights[rows] @ np.abs(counts[rows])).sum() for rows in slabs(counts.shape)
    )
    return float(total / weights.sum() / 2000) ** 2


@dataclass(frozen=True)
class Problem:
    """The terms of the cost, for the shots that have weight."""

    counts: Floats  # c_ij
    signs: Floats  # s_j, on the grid
    shift: Floats  # f_i
    reference: Floats  # y_i
    weights: Floats  # w_i
    fit_intercept: bool = False
    mean_counts: Floats | None = None  # mean(c), when mean(c)·γ is held fixed
    atom_number: float | None = None  # Its fixed value. Without one, u is free.

    def design(self, shots: slice = slice(None)) -> Floats:
        """Return a_ij. It is made when asked for, being as large as the counts."""
        return design_matrix(self.counts[shots], self.signs.ravel(), self.shift[shots])

    @property
    def grid(self) -> tuple[int, int]:
        rows, cols = self.signs.shape
        return rows, cols

    @property
    def free_scale(self) -> bool:
        return self.mean_counts is not None and self.atom_number is None

    @property
    def fixed_total(self) -> float:
        """mean(c)·γ. With u free any value serves, and this one makes γ about 1."""
        assert self.mean_counts is not None
        return self.atom_number or float(self.mean_counts.sum())


class Solution(NamedTuple):
    """The minimum, before the division by u."""

    gamma: Floats
    intercept: float
    scale: float  # u


class RidgeForm:
    """A problem rewritten as: minimise |design z − target|² + λ|z|².

    The map is γ = level · pivot + P z, with P from `SmoothBasis`. A constraint fixes
    the level. What else the penalty does not see (the level if it is free, u and β0)
    is projected out here, and recovered in `solution`.
    """

    def __init__(self, problem: Problem, *, smooth: bool = True) -> None:
        self.problem = problem
        self.basis = SmoothBasis(problem.grid) if smooth else IdentityBasis()
        y, mean = problem.reference, problem.mean_counts
        n_shots, n_cells = shape = len(y), problem.signs.size
        self.pivot = np.ones(n_cells) if smooth or mean is None else mean
        design, flat_response = np.empty(shape), np.empty(n_shots)
        for rows in slabs(shape):
            a = problem.design(rows)
            design[rows], flat_response[rows] = self.basis.project(a), a @ self.pivot

        free = []
        target = y
        if mean is None:
            if smooth:
                free.append(flat_response)
        else:
            self.pivot_total = float(mean @ self.pivot)
            self.mean_modes = self.basis.project(mean)
            ratio = flat_response / self.pivot_total
            _subtract_product(design, ratio[:, None], self.mean_modes[None])
            if problem.free_scale:
                free.append(-y)
                target = np.zeros(n_shots)
            target = target - problem.fixed_total * ratio
        if problem.fit_intercept:
            free.append(np.ones(n_shots))

        self.root_weights = root = np.sqrt(problem.weights)
        if (root != 1).any():
            design *= root[:, None]
        columns = np.reshape(free, (len(free), n_shots)).T * root[:, None]
        self.free_basis, inverse = _orthonormalise(columns)
        overlap, target = self.free_basis.T @ design, root * target
        self.free_inverse = inverse @ self.free_basis.T
        self.free_at_zero = self.free_inverse @ target
        self.free_slope = inverse @ overlap  # free = free_at_zero − free_slope @ z
        _subtract_product(design, self.free_basis, overlap)
        self.design = design
        self.target = target - self.free_basis @ (self.free_basis.T @ target)
        # Directions this small are what rounding left of the projection.
        self.rounding = max(shape) * np.finfo(float).eps * np.linalg.norm(overlap)

    def solution(self, modes: Floats) -> Solution:
        """Return the map, β0 and u that belong to the amplitudes z."""
        problem = self.problem
        free = self.free_at_zero - self.free_slope @ modes
        if problem.mean_counts is not None:
            level = problem.fixed_total - float(self.mean_modes @ modes)
            level /= self.pivot_total
        else:
            level = free[0] if isinstance(self.basis, SmoothBasis) else 0.0
        return Solution(
            gamma=level * self.pivot + self.basis.expand(modes),
            intercept=float(free[-1]) if problem.fit_intercept else 0.0,
            scale=float(free[0]) if problem.free_scale else 1.0,
        )

    def gram(self) -> Floats:
        """Return the smaller of the two Gram matrices: of shots, or of modes."""
        design = self.design
        return design @ design.T if self.is_wide else design.T @ design

    @property
    def is_wide(self) -> bool:
        return self.design.shape[0] < self.design.shape[1]

    def svd(self) -> tuple[Floats, Floats, Floats]:
        """Return U, s and Vᵀ of the design, without its null directions."""
        u, s, vt = np.linalg.svd(self.design, full_matrices=False)
        keep = s > self.rounding + max(self.design.shape) * np.finfo(float).eps * s[0]
        return u[:, keep], s[keep], vt[keep]


def _subtract_product(matrix: Floats, left: Floats, right: Floats) -> None:
    """Do ``matrix -= left @ right`` in slabs, as the matrix may be very large."""
    for rows in slabs(matrix.shape):
        matrix[rows] -= np.dot(left[rows], right)


def _orthonormalise(columns: Floats) -> tuple[Floats, Floats]:
    """Return an orthonormal Q and the R for which ``columns @ R`` is Q."""
    norms = np.linalg.norm(columns, axis=0)
    norms[norms == 0] = 1
    u, s, vt = np.linalg.svd(columns / norms, full_matrices=False)
    keep = s > 1e-12
    return u[:, keep], vt[keep].T / s[keep] / norms[:, None]


def solve_direct(problem: Problem, penalty: float) -> Solution:
    """Return the exact minimum; with λ = 0, the one with the smallest |γ|."""
    form = RidgeForm(problem, smooth=penalty > 0)
    gram = form.gram()
    if np.trace(gram) >= CONDITION_LIMIT * penalty:
        u, s, vt = form.svd()
        return form.solution(vt.T @ (s / (s**2 + penalty) * (u.T @ form.target)))
    gram.flat[:: len(gram) + 1] += penalty
    factor = np.linalg.cholesky(gram).T, False
    if form.is_wide:
        modes = linalg.cho_solve(factor, form.target, check_finite=False) @ form.design
    else:
        modes = linalg.cho_solve(factor, form.target @ form.design, check_finite=False)
    return form.solution(modes)


def solve_bfgs(problem: Problem, penalty: float) -> tuple[Solution, bool]:
    """Descend on the cost with u = 1 from a flat map, as the paper does.

    Also returns whether the descent reached the minimum.
    """
    a, y, w, mean = (
        problem.design(),
        problem.reference,
        problem.weights,
        problem.mean_counts,
    )
    steps = neighbor_steps(problem.grid)
    laplacian = steps.T @ steps
    # The best β0 for any β is minus the mean residual, which centring builds in.
    a_mean, y_mean = w @ a / w.sum(), w @ y / w.sum()
    if problem.fit_intercept:
        a, y = a - a_mean, y - y_mean

    def tangent(vector: Floats) -> Floats:
        return (
            vector if mean is None else vector - mean * (mean @ vector / (mean @ mean))
        )

    # Natural units for β and the cost make the tolerance independent of the gain.
    spread = float(np.sqrt(w @ y**2)) or 1.0
    unit = spread / (float(np.sqrt(w @ (a**2).sum(axis=1))) or 1.0)
    start = np.zeros(a.shape[1])
    if mean is not None:
        pivot = np.ones_like(mean) if penalty > 0 else mean
        start = problem.fixed_total * pivot / (mean @ pivot)

    def cost(x: Floats, origin: Floats) -> tuple[float, Floats]:
        """Return the change of the cost from ``origin``, and its gradient."""
        step = unit * tangent(x)
        moved, rougher = a @ step, laplacian @ step
        residual, roughness = a @ origin - y + moved, laplacian @ origin + rougher
        change = w @ (moved * (2 * residual - moved))
        change += penalty * step @ (2 * roughness - rougher)
        gradient = (w * residual) @ a + penalty * roughness
        return float(change) / (2 * spread**2), unit * tangent(gradient) / spread**2

    # The first descent ends when rounding hides the change in the cost. Further ones,
    # measured from there, gain the remaining digits.
    beta = start
    for _ in range(3):
        result = optimize.minimize(
            cost, np.zeros_like(beta), (beta,), "BFGS", True, options={"gtol": 1e-13}
        )
        beta = beta + unit * tangent(result.x)
    intercept = float(y_mean - a_mean @ beta) if problem.fit_intercept else 0.0
    # Status 2, no further progress in floating point, is the usual end.
    return Solution(beta, intercept, 1.0), result.status in (0, 2)
