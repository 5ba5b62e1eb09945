"""The paper's search, for the command."""

from typing import Any

import numpy as np
from sklearn.model_selection import GridSearchCV

from skcal._calibration.paper import NeighborPenalizedDifferenceRegressor
from skcal.metrics import make_delta_theta_scorer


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
