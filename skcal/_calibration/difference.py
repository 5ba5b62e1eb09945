"""Moved."""

from skcal._calibration.paper import NeighborPenalizedDifferenceRegressor  # noqa: F401
