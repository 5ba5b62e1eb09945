"""Turn the camera frames of a cold-atom experiment into atom counts."""

from skcal import datasets, exceptions, metrics
from skcal._angle import NeighborPenalizedAngleRegressor
from skcal._baselines import MeanPositionRegressor, PlainCountRegressor
from skcal._binner import SuperpixelBinner
from skcal._difference import NeighborPenalizedDifferenceRegressor
from skcal._inference import flag_out_of_range, predict_angle, predict_atom_number
from skcal._persistence import load_model, save_model
from skcal._version import __version__

__all__ = [
    "MeanPositionRegressor",
    "NeighborPenalizedAngleRegressor",
    "NeighborPenalizedDifferenceRegressor",
    "PlainCountRegressor",
    "SuperpixelBinner",
    "__version__",
    "datasets",
    "exceptions",
    "flag_out_of_range",
    "load_model",
    "metrics",
    "predict_angle",
    "predict_atom_number",
    "save_model",
]
