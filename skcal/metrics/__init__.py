"""The angular resolution Δθ, and what follows from it. Angles are in radians."""

from skcal.metrics._evaluate import Evaluation, evaluate
from skcal.metrics._resolution import delta_theta, squeezing_db
from skcal.metrics._scorer import make_delta_theta_scorer

__all__ = [
    "Evaluation",
    "delta_theta",
    "evaluate",
    "make_delta_theta_scorer",
    "squeezing_db",
]
