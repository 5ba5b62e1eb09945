# The public names. `__init__.py` reads this file, and imports each on its first use.
# A name without `as` is there for pickles to find, and stays out of `__all__`.

from skcal import datasets as datasets
from skcal import exceptions as exceptions
from skcal import io as io
from skcal import metrics as metrics
from skcal._imaging.background import BackgroundPredictor as BackgroundPredictor
from skcal._imaging.binner import SuperpixelBinner as SuperpixelBinner
from skcal._imaging.optical_density import OpticalDensity as OpticalDensity
from skcal._models.angle import (
    NeighborPenalizedAngleRegressor as NeighborPenalizedAngleRegressor,
)
from skcal._models.baselines import MeanPositionRegressor as MeanPositionRegressor
from skcal._models.baselines import PlainCountRegressor as PlainCountRegressor
from skcal._models.comparison import compare_run as compare_run
from skcal._models.difference import (
    NeighborPenalizedDifferenceRegressor as NeighborPenalizedDifferenceRegressor,
)
from skcal._models.exported import ExportedFringeMap, ExportedMap, ExportedPopulationMap  # noqa: F401
from skcal._models.fringe import (
    NeighborPenalizedFringeRegressor as NeighborPenalizedFringeRegressor,
)
from skcal._models.inference import flag_out_of_range as flag_out_of_range
from skcal._models.inference import predict_angle as predict_angle
from skcal._models.inference import predict_atom_number as predict_atom_number
from skcal._models.inference import predict_populations as predict_populations
from skcal._models.population import (
    NeighborPenalizedPopulationRegressor as NeighborPenalizedPopulationRegressor,
)
from skcal._models.recalibration import recalibrate as recalibrate
from skcal._storage.export import export_model as export_model
from skcal._storage.export import load_export as load_export
from skcal._storage.persistence import load_model as load_model
from skcal._storage.persistence import save_model as save_model
from skcal._version import __version__ as __version__
