"""Simulated runs, with the truth behind them."""

from skcal.datasets._fluorescence import make_shots

__all__ = ["make_shots"]
