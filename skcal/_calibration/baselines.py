"""Moved."""

from skcal._calibration.paper import MeanPositionRegressor, PlainCountRegressor  # noqa: F401
