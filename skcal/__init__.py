"""Turn the camera frames of a cold-atom experiment into atom counts."""

from skcal import datasets, exceptions, metrics
from skcal._angle import NeighborPenalizedAngleRegressor
from skcal._background import BackgroundPredictor
from skcal._baselines import MeanPositionRegressor, PlainCountRegressor
from skcal._binner import SuperpixelBinner
from skcal._difference import NeighborPenalizedDifferenceRegressor
from skcal._export import export_model, load_export
from skcal._inference import flag_out_of_range, predict_angle, predict_atom_number
from skcal._optical_density import OpticalDensity
from skcal._persistence import load_model, save_model
from skcal._version import __version__

__all__ = [
    "BackgroundPredictor",
    "MeanPositionRegressor",
    "NeighborPenalizedAngleRegressor",
    "NeighborPenalizedDifferenceRegressor",
    "OpticalDensity",
    "PlainCountRegressor",
    "SuperpixelBinner",
    "__version__",
    "datasets",
    "exceptions",
    "export_model",
    "flag_out_of_range",
    "load_export",
    "load_model",
    "metrics",
    "predict_angle",
    "predict_atom_number",
    "save_model",
]
