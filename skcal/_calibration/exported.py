"""The regressor of a loaded export."""

from typing import Any, NoReturn

from skcal._calibration.base import CountRegressor
from skcal._calibration.calibration import Calibration


class ExportedMap(CountRegressor):
    """The regressor of a loaded export. It predicts, and cannot be fitted again."""

    atom_number = None

    def __init__(self, *, grid_shape: tuple[int, int] | None = None) -> None:
        self.grid_shape = grid_shape

    @property
    def _takes(self) -> str:  # type: ignore[override]
        return self._calibration_.takes if self.__sklearn_is_fitted__() else "jz"

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> NoReturn:
        raise TypeError("An export holds only the fitted map. Fit a new model instead.")


def holding(learned: Calibration) -> ExportedMap:
    """Return the regressor that predicts with this calibration."""
    regressor = ExportedMap(grid_shape=learned.clouds.grid)._with(learned)
    regressor.n_features_in_ = learned.weights.size
    return regressor


ExportedFringeMap = ExportedPopulationMap = ExportedMap  # As older pickles call it.
