"""The angular resolution Δθ, and what follows from it. Angles are in radians."""

from skcal._calibration.ellipse_fit import EllipseFit
from skcal._estimator import pickle_by_public_name as _pickle_by_public_name
from skcal._squeezing.allan import AllanDeviation, allan_deviation
from skcal._squeezing.evaluate import evaluate
from skcal._squeezing.evaluation import Evaluation
from skcal._squeezing.populations import PopulationNoise, population_noise
from skcal._squeezing.projection_noise import ProjectionNoise, projection_noise
from skcal._squeezing.resolution import delta_theta, squeezing_db
from skcal._squeezing.scorer import DeltaThetaScorer, make_delta_theta_scorer
from skcal._squeezing.two_ensembles import fit_ellipse
from skcal._storage import class_paths as _class_paths

__all__ = [
    "AllanDeviation",
    "EllipseFit",
    "Evaluation",
    "PopulationNoise",
    "ProjectionNoise",
    "allan_deviation",
    "delta_theta",
    "evaluate",
    "fit_ellipse",
    "make_delta_theta_scorer",
    "population_noise",
    "projection_noise",
    "squeezing_db",
]

for _kind in DeltaThetaScorer, *map(globals().get, __all__):
    if isinstance(_kind, type):
        _pickle_by_public_name(_kind)
_class_paths.keep_former_paths(__name__)
