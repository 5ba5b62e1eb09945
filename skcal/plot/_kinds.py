"""Which figures and pictures apply to a model and its reference."""

from typing import Any

import numpy as np

from skcal._models.fringe import FringeMap
from skcal._models.population import PopulationMap
from skcal.metrics._held_out import Predictions


def counts_shares(regressor: Any, contrast: float | None) -> bool:
    """Say whether the figures are of shares. Two clouds with a contrast give Δθ."""
    return isinstance(regressor, PopulationMap) and (
        contrast is None or regressor.labels_.max() > 1
    )


def scans_fringe(predictions: Predictions, y: Any) -> bool:
    """Say whether a fringe model has read ``y`` as phases."""
    return (
        isinstance(predictions.measured.regressor, FringeMap)
        and y is not None
        and np.size(y) == len(predictions.shots)
        and not predictions.target.jz.any()
    )
