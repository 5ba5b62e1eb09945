"""The exact minimum of a `Problem`, by turning it into plain ridge regression.

Write A for the design, with one row for each of the shots' residuals, so that

    r = A γ − u y + O b

1. The map is γ = γ0 + level · pivot + P z, where P comes from `SmoothBasis` and the
   pivot is flat. The neighbour penalty is then λ|z|². γ0 is an old map, or else 0.
2. If m·γ = N is held fixed, with m = mean(c), that sets the level for each z. Two
   ensembles hold several such sums, each with a pivot that is flat over its own part.
3. What remains unpenalised (u if it is free, b, and each panel's level unless step 2
   has fixed it) is the vector f, with columns F. For any z the best f is linear in z,
   so F is projected out:

    minimise |D z − t|² + λ|z|²,        f = f0 − S z

In the penalty, each pair of cells that share an edge counts once, and nothing wraps
around. It is then diagonal in the basis of the type-II cosine transform, and P is those
cosines, each divided by the root of its eigenvalue. No edge crosses the seam between
two panels, so each panel has its own cosines and its own constant.
"""

from functools import lru_cache

import numpy as np
from scipy import fft, linalg

from skcal._calibration.cost import Problem, Solution
from skcal._statistics import Floats, slabs

# Beyond this ratio of trace to λ, squaring the design costs too many digits.
CONDITION_LIMIT = 1e10


class RidgeForm:
    """A problem as ridge regression. Every row is multiplied by the root of its weight.

    Without ``smooth``, P is the identity, which serves λ = 0.

    ================  ====================  ==========================================
    design            (rows, cells)         D
    target            (rows)                t
    start             (cells)               γ where z and f are 0
    pivots            (held sums, cells)
    level_slopes      (held sums, cells)    m·P / (m·pivot)
    free_levels       (levels, cells)       ∂γ/∂f for the last entries of f
    free_basis        (rows, rank of F)     Orthonormal columns that span F
    free_inverse      (free, rows)          The pseudo-inverse of F
    free_at_zero      (free)                f0
    free_slope        (free, cells)         S
    ================  ====================  ==========================================
    """

    def __init__(self, problem: Problem, *, smooth: bool = True) -> None:
        self.problem, mean = problem, problem.held_counts
        grid, panels = problem.clouds.grid, problem.clouds.panels
        self.basis = SmoothBasis(grid, panels) if smooth else IdentityBasis()
        n_cells = problem.counts.shape[1]
        self.start = np.zeros(n_cells) if problem.old_map is None else problem.old_map
        self.pivots = self.level_slopes = np.empty((0, n_cells))
        # Each panel's constant. Without a penalty, z holds those too.
        levels = problem.clouds.in_panels[: panels * smooth]
        if mean is not None:  # Step 2.
            parts, means = problem.held_sums()
            self.pivots = parts if smooth else means
            means = means / np.sum(means * self.pivots, axis=1, keepdims=True)
            flat = self.pivots.sum(axis=0)
            missing = problem.fixed_total - mean @ self.start
            self.start = self.start + missing * flat / (mean @ flat)
            self.level_slopes = self.basis.project(means)
            levels = levels[1:] - levels[1:] @ means.T @ self.pivots
            if len(levels):  # Drop those that the held sums have already settled.
                levels = levels * problem.clouds.used
                _, sizes, levels = np.linalg.svd(levels, full_matrices=False)
                levels = levels[sizes > 1e-9]
        # The first entries of f are u and b, and the free levels follow them.
        self.n_terms = problem.free_scale + problem.offsets.shape[1]
        self.free_levels = levels

        design, responses = self._design(np.vstack([self.start, levels, self.pivots]))
        responses, of_pivots = np.hsplit(responses, [1 + len(levels)])
        _subtract_product(design, of_pivots, self.level_slopes)
        y = problem.reference.repeat(problem.n_combinations)
        target = (0 if problem.free_scale else y) - responses[:, 0]
        offsets = problem.offsets.repeat(problem.n_combinations, 0)
        columns = np.column_stack(
            [*[-y] * problem.free_scale, offsets, responses[:, 1:]]
        )
        self.root_weights = root = np.sqrt(problem.weights).repeat(
            problem.n_combinations
        )
        if (root != 1).any():
            design *= root[:, None]
        self._project_out(design, root * target, root[:, None] * columns)  # Step 3.

    def _design(self, maps: Floats) -> tuple[Floats, Floats]:
        """Return A P, and A times each of a few ``(any, cells)`` maps."""
        n_shots, per_shot = len(self.problem), self.problem.n_combinations
        n_maps, n_cells = maps.shape
        design = np.empty((n_shots, per_shot, n_cells))
        responses = np.empty((n_shots, per_shot, n_maps))
        for shots in slabs((n_shots, per_shot * n_cells)):
            a = self.problem.design(shots)
            design[shots] = self.basis.project(a).reshape(-1, per_shot, n_cells)
            responses[shots] = (a @ maps.T).reshape(-1, per_shot, n_maps)
        return design.reshape(-1, n_cells), responses.reshape(-1, n_maps)

    def _project_out(self, design: Floats, target: Floats, columns: Floats) -> None:
        self.free_basis, inverse = _orthonormalise(columns)
        overlap = self.free_basis.T @ design
        self.free_inverse = inverse @ self.free_basis.T
        self.free_at_zero = self.free_inverse @ target
        self.free_slope = inverse @ overlap
        _subtract_product(design, self.free_basis, overlap)
        self.design, self.is_wide = design, design.shape[0] < design.shape[1]
        self.target = target - self.free_basis @ (self.free_basis.T @ target)
        # Singular values this small are what the projection left.
        size = float(np.linalg.norm(overlap))
        self.rounding = max(design.shape) * float(np.finfo(float).eps) * size

    def solution(self, modes: Floats) -> Solution:
        """Return the γ, b and u that belong to the amplitudes z."""
        free = self.free_at_zero - self.free_slope @ modes
        gamma = self.start + self.basis.expand(modes)
        gamma += free[self.n_terms :] @ self.free_levels
        return Solution(
            gamma=gamma - self.level_slopes @ modes @ self.pivots,
            offsets=free[int(self.problem.free_scale) : self.n_terms],
            scale=float(free[0]) if self.problem.free_scale else 1.0,
        )

    def gram(self) -> Floats:
        """Return the smaller of the two Gram matrices: of shots, or of modes."""
        design = self.design
        return design @ design.T if self.is_wide else design.T @ design

    def svd(self) -> tuple[Floats, Floats, Floats]:
        """Return U, s and Vᵀ of the design, without its null directions."""
        u, s, vt = np.linalg.svd(self.design, full_matrices=False)
        keep = s > self.rounding + max(self.design.shape) * np.finfo(float).eps * s[0]
        return u[:, keep], s[keep], vt[keep]


def _subtract_product(matrix: Floats, left: Floats, right: Floats) -> None:
    """Do ``matrix -= left @ right`` in slabs, as the matrix may be very large."""
    for rows in slabs(matrix.shape) if len(right) else ():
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


@lru_cache(maxsize=8)
def _cosines(length: int) -> Floats:
    return fft.dct(np.eye(length), axis=0, norm="ortho")


class SmoothBasis:
    """The matrix P, applied without forming it. Its constant columns are zero."""

    def __init__(self, shape: tuple[int, int], panels: int = 1) -> None:
        self.shape, self.panel = shape, (shape[0], shape[1] // panels)
        down, across = (
            4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2 for n in self.panel
        )
        eigenvalues = down[:, None] + across
        eigenvalues[0, 0] = np.inf
        self.scale = np.tile(eigenvalues**-0.5, panels)

    def project(self, maps: Floats) -> Floats:
        """Return ``maps @ P`` for one flat map, or one in each row."""
        modes = self._transform(maps.reshape(-1, *self.shape), inverse=False)
        modes *= self.scale
        return modes.reshape(maps.shape)

    def expand(self, modes: Floats) -> Floats:
        """Return ``modes @ P.T``: the flat maps with these amplitudes."""
        scaled = modes.reshape(-1, *self.shape) * self.scale
        return self._transform(scaled, inverse=True).reshape(modes.shape)

    def row_norms_squared(self) -> Floats:
        """Return the diagonal of ``P @ P.T``."""
        down, across = (_cosines(n) ** 2 for n in self.panel)
        return ((down.T @ self.scale**2).reshape(-1, len(across)) @ across).ravel()

    def _transform(self, grids: Floats, *, inverse: bool) -> Floats:
        rows, cols = self.panel
        if max(rows, cols) > 256:
            transform = fft.idctn if inverse else fft.dctn
            by_panel = grids.reshape(len(grids), rows, -1, cols)
            return transform(by_panel, axes=(1, 3), norm="ortho").reshape(grids.shape)
        # On short axes two matrix products are quicker than the fast transform.
        down, across = (_cosines(n).T if inverse else _cosines(n) for n in self.panel)
        return down @ (grids.reshape(-1, cols) @ across.T).reshape(grids.shape)


class IdentityBasis:
    """P = 1, for the unpenalised problem, whose ties go to the smallest |β|."""

    def project(self, maps: Floats) -> Floats:
        return maps

    def expand(self, modes: Floats) -> Floats:
        return modes
