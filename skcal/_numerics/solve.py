"""The exact minimum of a `Problem`, by turning it into plain ridge regression.

Write A for the design, with one row for each of the shots' residuals, so that

    r = A γ − u y + O b

1. The map is γ = level · pivot + P z, where P comes from `SmoothBasis` and the pivot is
   flat. The neighbour penalty is then λ|z|².
2. If m·γ = N is held fixed, with m = mean(c), then level = (N − m·P z) / (m·pivot).
3. What remains unpenalised (the level if it is free, u if it is free, and b) is the
   vector f, with columns F. For any z the best f is linear in z, so F is projected out:

    minimise |D z − t|² + λ|z|²,        f = f0 − S z
"""

import numpy as np
from scipy import linalg

from skcal._numerics.grid import Floats, IdentityBasis, SmoothBasis
from skcal._numerics.problem import Problem, Solution
from skcal._numerics.slabs import slabs

# Beyond this ratio of trace to λ, squaring the design costs too many digits.
CONDITION_LIMIT = 1e10


class RidgeForm:
    """A problem as ridge regression. Every row is multiplied by the root of its weight.

    Without ``smooth``, P is the identity, which serves λ = 0.
    """

    design: Floats  # D, (rows, cells)
    target: Floats  # t, (rows,)
    root_weights: Floats  # (rows,)
    pivot: Floats  # (cells,)
    level_slope: Floats  # m·P / (m·pivot), (cells,); 0 if the level is free
    level_at_zero: float  # N / (m·pivot); 0 if the level is free
    free_basis: Floats  # Orthonormal columns that span F, (rows, rank of F)
    free_inverse: Floats  # The pseudo-inverse of F, (free, rows)
    free_at_zero: Floats  # f0, (free,)
    free_slope: Floats  # S, (free, cells)
    rounding: float  # Singular values this small are what the projection left.

    def __init__(self, problem: Problem, *, smooth: bool = True) -> None:
        self.problem, mean = problem, problem.held_counts
        self.basis = SmoothBasis(problem.clouds.grid) if smooth else IdentityBasis()
        self.free_level = smooth and mean is None
        n_cells = problem.counts.shape[1]
        self.pivot = np.ones(n_cells) if smooth or mean is None else mean
        design, pivot_response = self._design_in_basis()  # Step 1: A P and A pivot.

        self.level_at_zero, self.level_slope = 0.0, np.zeros(n_cells)
        if mean is not None:  # Step 2.
            self.level_at_zero = problem.fixed_total / float(mean @ self.pivot)
            self.level_slope = self.basis.project(mean) / (mean @ self.pivot)
            _subtract_product(design, pivot_response[:, None], self.level_slope[None])

        y = problem.reference.repeat(problem.n_contrasts)
        target = (0 if problem.free_scale else y) - self.level_at_zero * pivot_response
        free = [pivot_response] * self.free_level + [-y] * problem.free_scale
        columns = np.column_stack(
            [*free, problem.offsets.repeat(problem.n_contrasts, 0)]
        )
        self.root_weights = root = np.sqrt(problem.weights).repeat(problem.n_contrasts)
        if (root != 1).any():
            design *= root[:, None]
        self._project_out(design, root * target, root[:, None] * columns)  # Step 3.

    def _design_in_basis(self) -> tuple[Floats, Floats]:
        n_shots, per_shot = len(self.problem), self.problem.n_contrasts
        n_cells = len(self.pivot)
        design = np.empty((n_shots, per_shot, n_cells))
        response = np.empty((n_shots, per_shot))
        for shots in slabs((n_shots, per_shot * n_cells)):
            a = self.problem.design(shots)
            design[shots] = self.basis.project(a).reshape(-1, per_shot, n_cells)
            response[shots] = (a @ self.pivot).reshape(-1, per_shot)
        return design.reshape(-1, n_cells), response.ravel()

    def _project_out(self, design: Floats, target: Floats, columns: Floats) -> None:
        self.free_basis, inverse = _orthonormalise(columns)
        overlap = self.free_basis.T @ design
        self.free_inverse = inverse @ self.free_basis.T
        self.free_at_zero = self.free_inverse @ target
        self.free_slope = inverse @ overlap
        _subtract_product(design, self.free_basis, overlap)
        self.design = design
        self.target = target - self.free_basis @ (self.free_basis.T @ target)
        size = float(np.linalg.norm(overlap))
        self.rounding = max(design.shape) * float(np.finfo(float).eps) * size

    def solution(self, modes: Floats) -> Solution:
        """Return the γ, b and u that belong to the amplitudes z."""
        free = self.free_at_zero - self.free_slope @ modes
        level = self.level_at_zero - self.level_slope @ modes
        return Solution(
            gamma=(free[0] if self.free_level else level) * self.pivot
            + self.basis.expand(modes),
            offsets=free[len(free) - self.problem.offsets.shape[1] :],
            scale=float(free[0]) if self.problem.free_scale else 1.0,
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
