"""The paper's way to the minimum of its cost."""

import warnings

import numpy as np
from scipy import optimize
from sklearn.exceptions import ConvergenceWarning

from skcal._calibration.cost import Problem, Solution
from skcal._calibration.solve import RidgeForm
from skcal._statistics import Floats


def solve_bfgs(problem: Problem, penalty: float) -> Solution:
    """Descend on |D z − t|² + λ|z|² from a flat map, as the paper does."""
    form = RidgeForm(problem, smooth=penalty > 0)
    # Natural units for z and the cost make the tolerance independent of the gain.
    size, spread = np.linalg.norm(form.design) or 1, np.linalg.norm(form.target) or 1
    design, target, ridge = form.design / size, form.target / spread, penalty / size**2

    def cost(step: Floats, origin: Floats) -> tuple[float, Floats]:
        """Return half the change of the cost from ``origin``, and its gradient."""
        slope = (design @ origin - target) @ design + ridge * origin
        bend = (design @ step) @ design + ridge * step
        return float(step @ (slope + bend / 2)), slope + bend

    # The first descent ends when rounding hides the change in the cost. Further ones,
    # measured from there, gain the remaining digits.
    modes = np.zeros(design.shape[1])
    for _ in range(3):
        result = optimize.minimize(
            cost, 0 * modes, (modes,), "BFGS", True, options={"gtol": 1e-13}
        )
        modes = modes + result.x
    if result.status not in (0, 2):  # 2, no progress in floating point, is usual.
        message = "BFGS stopped short of the minimum. Use solver='direct'."
        warnings.warn(message, ConvergenceWarning, stacklevel=6)
    return form.solution(modes * spread / size)
