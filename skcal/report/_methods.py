"""The methods that a map is compared with, as unfitted estimators."""

from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from skcal._models.baselines import MeanPositionRegressor, PlainCountRegressor
from skcal._models.difference import NeighborPenalizedDifferenceRegressor
from skcal._models.fringe import FringeMap, NeighborPenalizedFringeRegressor
from skcal._models.interface import Measurement
from skcal._models.population import NeighborPenalizedPopulationRegressor, PopulationMap
from skcal.metrics._scorer import make_delta_theta_scorer

PLAIN, MEAN_POSITION = "plain counting", "mean-position correction"

# Under this penalty the weights differ by less than a part in a million. Shots that
# the coarser method alone would call failed stay in, as they do for the others.
_FLAT_MAP: dict[str, Any] = {"alpha": 1e13, "reject_outliers": False}


def paper_search(y: Any, *, contrast: float, **params: Any) -> GridSearchCV:
    """Return the search over λ and the cutoff, for the paper's cost with ``params``."""
    # The paper's best cutoff on |Jz| keeps a quarter of the shots.
    cutoffs = np.quantile(np.abs(np.reshape(y, (len(y), -1))[:, 0]), [0.25, 0.5, 0.75])
    return GridSearchCV(
        NeighborPenalizedDifferenceRegressor(**params),
        {
            "alpha": [0.2, 2, 20, 200, 2000],
            "cutoff": sorted({0.0, *(float(f"{cutoff:.2g}") for cutoff in cutoffs)}),
        },
        scoring=make_delta_theta_scorer(contrast=contrast),
    )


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
