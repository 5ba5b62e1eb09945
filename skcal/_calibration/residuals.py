"""Moved to `skcal._squeezing.noise`."""

from skcal._squeezing.noise import Residuals as Residuals
