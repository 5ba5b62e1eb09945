"""The angular resolution Δθ, and what follows from it. Angles are in radians."""

from skcal._estimator import pickle_by_public_name as _pickle_by_public_name
from skcal._storage import class_paths as _class_paths
from skcal.metrics._allan import AllanDeviation, allan_deviation
from skcal.metrics._evaluate import evaluate
from skcal.metrics._evaluation import Evaluation
from skcal.metrics._populations import PopulationNoise, population_noise
from skcal.metrics._projection_noise import ProjectionNoise, projection_noise
from skcal.metrics._resolution import delta_theta, squeezing_db
from skcal.metrics._scorer import DeltaThetaScorer, make_delta_theta_scorer

__all__ = [
    "AllanDeviation",
    "Evaluation",
    "PopulationNoise",
    "ProjectionNoise",
    "allan_deviation",
    "delta_theta",
    "evaluate",
    "make_delta_theta_scorer",
    "population_noise",
    "projection_noise",
    "squeezing_db",
]

for _kind in DeltaThetaScorer, *map(globals().get, __all__):
    if isinstance(_kind, type):
        _pickle_by_public_name(_kind)
_class_paths.keep_former_paths(__name__)
