"""Solutions, held-out residuals and error bars for any λ, from one decomposition."""

import numpy as np

from skcal._numerics.grid import Floats, SmoothBasis
from skcal._numerics.slabs import slabs
from skcal._numerics.solve import CONDITION_LIMIT, Problem, RidgeForm, Solution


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
        """Return each shot's residual under the fit to all others, and 1 − leverage.

        Both are ``(shots, penalties)``. λ and mean(c) keep the values that all shots
        give. A shot that alone determines part of the fit has a NaN residual.
        """
        form, u = self.form, self.u
        unfitted = penalties / (self.s[:, None] ** 2 + penalties)
        # Summing what is left unfitted, not subtracting the fit, keeps the digits
        # when the leverage is close to 1.
        outside = 1 - (form.free_basis**2).sum(axis=1) - (u**2).sum(axis=1)
        spanned = outside < 1e-9
        residual = np.where(spanned, 0, u @ self.amplitudes - form.target)[:, None]
        residual = residual - u @ (unfitted * self.amplitudes[:, None])
        slack = np.where(spanned, 0, outside)[:, None] + u**2 @ unfitted
        slack[slack < 1e-14] = np.nan
        return residual / slack / form.root_weights[:, None], slack

    def log_evidence(self, penalties: Floats) -> Floats:
        """Return the log marginal likelihood of each λ, up to a constant."""
        form = self.form
        unfitted = penalties / (self.s[:, None] ** 2 + penalties)
        outside = form.target - self.u @ self.amplitudes
        cost = outside @ outside + self.amplitudes**2 @ unfitted
        freedom = len(form.target) - form.free_basis.shape[1]
        return (np.log(unfitted).sum(axis=0) - freedom * np.log(cost + 1e-300)) / 2

    def map_deviation(self, penalty: float) -> Floats:
        """Return the posterior standard deviation of each β_j = γ_j/u.

        The penalty is read as a Gaussian prior on the steps of the map, and the noise
        level is that of the residuals. NaN when λ = 0, which gives no prior.
        """
        form = self.form
        if not isinstance(form.basis, SmoothBasis):
            return np.full(form.design.shape[1], np.nan)
        fitted = self.s**2 / (self.s**2 + penalty)
        freedom = len(form.target) - form.free_basis.shape[1] - fitted.sum()
        residual = form.target - self.u @ (fitted * self.amplitudes)
        noise = residual @ residual / freedom if freedom > 1e-9 else np.nan

        # u δβ = (P + left @ right) δz: the level follows z through the constraint,
        # and so does u where it is free.
        [(gamma, _, scale)] = self.solutions(np.array([penalty]))
        if scale == 0:
            return np.full_like(gamma, np.nan)
        left, right = [-form.pivot / form.pivot_total], [form.mean_modes]
        variance = np.zeros_like(gamma)
        if form.problem.free_scale:
            left.append(gamma / scale)
            right.append(form.free_slope[0])
            variance += left[1] ** 2 * (form.free_inverse[0] ** 2).sum()
        lefts, rights = np.array(left), np.array(right)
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
        return np.sqrt(noise * variance) / abs(scale)
