"""Turn the camera frames of a cold-atom experiment into atom counts."""

from skcal import datasets, exceptions, io, metrics
from skcal._imaging.background import BackgroundPredictor
from skcal._imaging.binner import SuperpixelBinner
from skcal._imaging.optical_density import OpticalDensity
from skcal._models.angle import NeighborPenalizedAngleRegressor
from skcal._models.baselines import MeanPositionRegressor, PlainCountRegressor
from skcal._models.comparison import compare_run
from skcal._models.difference import NeighborPenalizedDifferenceRegressor
from skcal._models.exported import (
    ExportedFringeMap,
    ExportedMap,
    ExportedPopulationMap,
)
from skcal._models.fringe import NeighborPenalizedFringeRegressor
from skcal._models.inference import (
    flag_out_of_range,
    predict_angle,
    predict_atom_number,
    predict_populations,
)
from skcal._models.population import NeighborPenalizedPopulationRegressor
from skcal._stack.frames import open_datasets_with as _open_datasets_with
from skcal._storage.class_paths import publish_classes as _publish_classes
from skcal._storage.export import export_model, load_export
from skcal._storage.persistence import load_model, save_model
from skcal._version import __version__

__all__ = [
    "BackgroundPredictor",
    "MeanPositionRegressor",
    "NeighborPenalizedAngleRegressor",
    "NeighborPenalizedDifferenceRegressor",
    "NeighborPenalizedFringeRegressor",
    "NeighborPenalizedPopulationRegressor",
    "OpticalDensity",
    "PlainCountRegressor",
    "SuperpixelBinner",
    "__version__",
    "compare_run",
    "datasets",
    "exceptions",
    "export_model",
    "flag_out_of_range",
    "load_export",
    "load_model",
    "metrics",
    "predict_angle",
    "predict_atom_number",
    "predict_populations",
    "save_model",
]

_publish_classes(__name__, map(globals().get, __all__))
_publish_classes(__name__, [ExportedMap, ExportedFringeMap, ExportedPopulationMap])
_open_datasets_with(io.open_shots)
