"""The paper's way to the minimum of its cost."""

import numpy as np
from scipy import optimize, sparse

from skcal._calibration.cost import Problem, Solution
from skcal._statistics import Floats


def neighbor_steps(shape: tuple[int, int], panels: int = 1) -> sparse.csr_array:
    """Return the matrix that takes a flat map to its step across each shared edge."""
    cell = np.arange(shape[0] * shape[1]).reshape(shape[0], panels, -1)
    first = np.concatenate([cell[..., :-1].ravel(), cell[:-1].ravel()])
    second = np.concatenate([cell[..., 1:].ravel(), cell[1:].ravel()])
    identity = sparse.csr_array(sparse.identity(cell.size))
    return identity[first] - identity[second]


def solve_bfgs(problem: Problem, penalty: float) -> tuple[Solution, bool]:
    """Descend on the cost with u = 1 from a flat map, as the paper does.

    The only offset it knows is the intercept. Also returns whether the descent
    reached the minimum.
    """
    a, y, w = problem.design(), problem.reference, problem.weights
    mean, has_intercept = problem.held_counts, problem.offsets.shape[1] > 0
    steps = neighbor_steps(problem.clouds.grid, problem.clouds.panels)
    laplacian = steps.T @ steps
    # The best β0 for any β is minus the mean residual, which centring builds in.
    a_mean, y_mean = w @ a / w.sum(), w @ y / w.sum()
    if has_intercept:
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
    intercept = np.array([y_mean - a_mean @ beta] * has_intercept)
    # Status 2, no further progress in floating point, is the usual end.
    return Solution(beta, intercept, 1.0), result.status in (0, 2)
