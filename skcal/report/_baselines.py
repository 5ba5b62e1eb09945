"""What a lab would do without a learned map, as unfitted regressors by name."""

from typing import Any

from sklearn.base import clone

from skcal._models.baselines import MeanPositionRegressor, PlainCountRegressor
from skcal._models.fringe import FringeMap, NeighborPenalizedFringeRegressor
from skcal._models.interface import Measurement
from skcal._models.population import NeighborPenalizedPopulationRegressor, PopulationMap

PLAIN, MEAN_POSITION = "plain counting", "mean-position correction"

# Under this penalty the weights differ by less than a part in a million. Shots that
# the coarser method alone would call failed stay in, as they do for the others.
_FLAT_MAP: dict[str, Any] = {"alpha": 1e13, "reject_outliers": False}


def baselines_in_folds(regressor: Any) -> dict[str, Any]:
    """Return the baselines for the training shots. Each fold finds its own clouds."""
    if isinstance(regressor, FringeMap | PopulationMap):
        return {PLAIN: clone(regressor).set_params(**_FLAT_MAP)}
    return _against_jz(regressor.atom_number, regressor.regions)


def baselines_on_later_shots(
    measured: Measurement, atom_number: float | None, *, scan: bool
) -> dict[str, Any]:
    """Return the baselines for other shots, on the clouds that the model found.

    ``atom_number`` is None if the reference sets it, or if nothing does. ``scan`` says
    that these shots scan a fringe.
    """
    regressor: Any = measured.regressor
    flat: dict[str, Any] = {"atom_number": atom_number, **_FLAT_MAP}
    if scan:
        flat |= {"regions": regressor.signs_, "frequency": regressor.frequency_}
        return {PLAIN: NeighborPenalizedFringeRegressor(**flat)}
    if isinstance(regressor, PopulationMap) or (
        isinstance(regressor, FringeMap) and atom_number is None
    ):
        flat["clouds"] = regressor.labels_
        return {PLAIN: NeighborPenalizedPopulationRegressor(**flat)}
    return _against_jz(atom_number, regressor.signs_)


def _against_jz(atom_number: float | None, regions: Any) -> dict[str, Any]:
    return {
        PLAIN: PlainCountRegressor(atom_number=atom_number, regions=regions),
        MEAN_POSITION: MeanPositionRegressor(atom_number=atom_number, regions=regions),
    }
