# The public names. `__init__.py` reads this file, and imports each on its first use.
# A name without `as` is there for pickles to find, and stays out of `__all__`.

from skcal import datasets as datasets
from skcal import exceptions as exceptions
from skcal import io as io
from skcal import metrics as metrics
from skcal._calibration.angle import (
    NeighborPenalizedAngleRegressor as NeighborPenalizedAngleRegressor,
)
from skcal._calibration.columns import as_jz as as_jz
from skcal._calibration.columns import as_phase as as_phase
from skcal._calibration.columns import as_shares as as_shares
from skcal._calibration.compare_run import compare_run as compare_run
from skcal._calibration.ellipse import (
    NeighborPenalizedEllipseRegressor as NeighborPenalizedEllipseRegressor,
)
from skcal._calibration.exported import (
    ExportedFringeMap,  # noqa: F401
    ExportedMap,  # noqa: F401
    ExportedPopulationMap,  # noqa: F401
)
from skcal._calibration.fringe import (
    NeighborPenalizedFringeRegressor as NeighborPenalizedFringeRegressor,
)
from skcal._calibration.inference import flag_out_of_range as flag_out_of_range
from skcal._calibration.inference import predict_angle as predict_angle
from skcal._calibration.inference import predict_atom_number as predict_atom_number
from skcal._calibration.inference import predict_populations as predict_populations
from skcal._calibration.paper import MeanPositionRegressor as MeanPositionRegressor
from skcal._calibration.paper import (
    NeighborPenalizedDifferenceRegressor as NeighborPenalizedDifferenceRegressor,
)
from skcal._calibration.paper import PlainCountRegressor as PlainCountRegressor
from skcal._calibration.population import (
    NeighborPenalizedPopulationRegressor as NeighborPenalizedPopulationRegressor,
)
from skcal._calibration.recalibrate import recalibrate as recalibrate
from skcal._frames.background import BackgroundPredictor as BackgroundPredictor
from skcal._frames.optical_density import OpticalDensity as OpticalDensity
from skcal._frames.superpixels import SuperpixelBinner as SuperpixelBinner
from skcal._storage.export import export_model as export_model
from skcal._storage.export import load_export as load_export
from skcal._storage.persistence import load_model as load_model
from skcal._storage.persistence import save_model as save_model
from skcal._version import __version__ as __version__
