"""Simulated runs, with the truth behind them."""

from skcal.datasets._absorption import make_absorption_shots
from skcal.datasets._fluorescence import make_shots

__all__ = ["make_absorption_shots", "make_shots"]
