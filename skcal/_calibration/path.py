"""Solutions, held-out residuals and error bars for any λ, from one decomposition."""

import numpy as np

from skcal._calibration.cost import Problem, Solution
from skcal._calibration.solve import CONDITION_LIMIT, RidgeForm, SmoothBasis
from skcal._statistics import Floats, slabs

_LEAST_UNFITTED = 1e-14


class RidgePath:
    """The decomposition design = U s Vᵀ of a problem's ridge form.

    It serves every λ from ``least_penalty`` up. If that is 0 it serves λ = 0 alone,
    because ties then go to the smallest map and not the smoothest.
    """

    def __init__(self, problem: Problem, least_penalty: float) -> None:
        self.form = form = RidgeForm(problem, smooth=least_penalty > 0)
        gram = form.gram()
        self.vt: Floats | None = None  # Not formed when the problem is wide.
        if np.trace(gram) >= CONDITION_LIMIT * least_penalty:
            self.u, self.s, self.vt = form.svd()
        else:
            squares, vectors = np.linalg.eigh(gram)
            keep = squares > max(1e-14 * squares[-1], form.rounding**2)
            self.s, vectors = np.sqrt(squares[keep]), vectors[:, keep]
            if form.is_wide:
                self.u = vectors
            else:
                self.u, self.vt = form.design @ vectors / self.s, vectors.T
        self.amplitudes = self.u.T @ form.target

    def _modes(self, penalties: Floats) -> Floats:
        shrunk = self.amplitudes / (self.s**2 + penalties[:, None])
        if self.vt is not None:
            return (shrunk * self.s) @ self.vt
        return (shrunk @ self.u.T) @ self.form.design

    def solutions(self, penalties: Floats) -> list[Solution]:
        """Return the minimum for each λ."""
        return [self.form.solution(modes) for modes in self._modes(penalties)]

    def leave_one_out(self, penalties: Floats) -> tuple[Floats, Floats]:
        """Return each shot's residuals under the fit to all others, and 1 − leverage.

        Both are ``(shots, R, penalties)``. With H the hat matrix, the R residuals of a
        shot are held out together by its block of (1 − H)⁻¹. λ and mean(c) keep the
        values that all shots give. A shot that alone fixes part of the fit gets NaN.
        """
        form, per_shot = self.form, self.form.problem.n_combinations
        unfitted = penalties / (self.s[:, None] ** 2 + penalties)
        shape = len(form.problem), per_shot
        u = self.u.reshape(*shape, len(self.s))
        free = form.free_basis.reshape(*shape, form.free_basis.shape[1])
        # Summing what is left unfitted, not subtracting the fit, keeps the digits
        # when the leverage is close to 1.
        outside = np.eye(per_shot) - sum(a @ a.swapaxes(1, 2) for a in (free, u))
        spanned = np.einsum("irr->ir", outside) < 1e-9
        outside *= ~spanned[:, None] & ~spanned[..., None]
        residual = (self.u @ self.amplitudes - form.target) * ~spanned.ravel()
        residual = residual[:, None] - self.u @ (unfitted * self.amplitudes[:, None])
        residual = (residual / form.root_weights[:, None]).reshape(*shape, -1)

        held_out, unfitted_share = np.empty((2, *residual.shape))
        for shots in slabs((len(u), per_shot**2 * len(self.s))):
            pairs = u[shots, :, None] * u[shots, None]
            block = np.tensordot(pairs, unfitted, 1) + outside[shots, ..., None]
            unfitted_share[shots] = np.einsum("irrp->irp", block)
            held_out[shots] = _solve_blocks(block, residual[shots])
        return held_out, np.where(
            unfitted_share < _LEAST_UNFITTED, np.nan, unfitted_share
        )

    def log_evidence(
        self, penalties: Floats, known_noise: float = 0.0, n_known: int = 0
    ) -> Floats:
        """Return the log marginal likelihood of each λ, up to a constant.

        The noise is integrated out. ``n_known`` earlier residuals may have measured it.
        """
        unfitted = penalties / (self.s[:, None] ** 2 + penalties)
        freedom = len(self.form.target) - self.form.free_basis.shape[1] + n_known
        cost = self.cost(penalties) + n_known * known_noise**2 + 1e-300
        return (np.log(unfitted).sum(axis=0) - freedom * np.log(cost)) / 2

    def cost(self, penalties: Floats) -> Floats:
        """Return the least cost for each λ, with the penalty in it."""
        unfitted = penalties / (self.s[:, None] ** 2 + penalties)
        outside = self.form.target - self.u @ self.amplitudes
        return outside @ outside + self.amplitudes**2 @ unfitted

    def noise_variance(self, penalty: float) -> float:
        """Return the variance of a residual of weight 1, allowing for the fit."""
        form, fitted = self.form, self.s**2 / (self.s**2 + penalty)
        freedom = len(form.target) - form.free_basis.shape[1] - fitted.sum()
        residual = form.target - self.u @ (fitted * self.amplitudes)
        return float(residual @ residual / freedom) if freedom > 1e-9 else np.nan

    def free_covariance(self, penalty: float) -> Floats:
        """Return the posterior covariance of a free u and b, over the noise variance.

        It includes what the map leaves open: f = f0 − S z, and z is uncertain.
        """
        form, terms = self.form, slice(self.form.n_terms)
        slope, inverse = form.free_slope[terms], form.free_inverse[terms]
        if self.vt is not None:
            seen = self.vt @ slope.T
        else:
            seen = (self.u / self.s).T @ (form.design @ slope.T)
        covariance = seen.T @ (seen / (self.s[:, None] ** 2 + penalty))
        if penalty:
            covariance += (slope @ slope.T - seen.T @ seen) / penalty
        return covariance + inverse @ inverse.T

    def map_deviation(self, penalty: float) -> Floats:
        """Return the posterior standard deviation of each β_j = γ_j/u.

        The penalty is read as a Gaussian prior on the steps of the map, and the noise
        level is that of the residuals. NaN when λ = 0, which gives no prior.
        """
        form = self.form
        if not isinstance(form.basis, SmoothBasis):
            return np.full(form.design.shape[1], np.nan)
        fitted = self.s**2 / (self.s**2 + penalty)

        # u δβ = (P + left @ right) δz: the level follows z through the constraint,
        # and so does f, of which u and the free levels move β.
        [(gamma, _, scale)] = self.solutions(np.array([penalty]))
        if scale == 0:
            return np.full_like(gamma, np.nan)
        moves = np.zeros((form.n_terms, len(gamma)))
        moves[: int(form.problem.free_scale)] = -gamma / scale
        moves = np.vstack([moves, form.free_levels])  # u ∂β/∂f
        variance = (moves * (form.free_inverse @ form.free_inverse.T @ moves)).sum(0)
        lefts = -np.vstack([form.pivots, moves])
        rights = np.vstack([form.level_slopes, form.free_slope])
        prior = (
            form.basis.row_norms_squared()
            + 2 * (lefts * form.basis.expand(rights)).sum(axis=0)
            + (lefts * (rights @ rights.T @ lefts)).sum(axis=0)
        )
        vt = self.vt
        if vt is None:
            # On very fine grids, directions that the shots barely touch are skipped.
            # That can only overstate the variance, by at most 2% of the prior's.
            touched = fitted > (0.02 if form.design.size > 1e6 else 0)
            vt, fitted = (self.u / self.s)[:, touched].T @ form.design, fitted[touched]
        for rows in slabs(vt.shape):
            learned = form.basis.expand(vt[rows]) + (vt[rows] @ rights.T) @ lefts
            prior -= fitted[rows] @ learned**2
        variance += np.maximum(prior, 0) / penalty
        return np.sqrt(self.noise_variance(penalty) * variance) / abs(scale)


def _solve_blocks(blocks: Floats, right: Floats) -> Floats:
    """Solve ``(shots, R, R, penalties)`` systems, with NaN for the singular ones."""
    singular = (
        np.einsum("irrp->irp", blocks).min(axis=1, keepdims=True) < _LEAST_UNFITTED
    )
    if blocks.shape[1] == 1:
        return right / np.where(singular, np.nan, blocks[:, 0])
    blocks = np.moveaxis(blocks, 3, 1) + _LEAST_UNFITTED * np.eye(blocks.shape[1])
    solved = np.linalg.solve(blocks, right.swapaxes(1, 2)[..., None])[..., 0]
    return np.where(singular, np.nan, solved.swapaxes(1, 2))
