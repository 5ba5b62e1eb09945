"""These have moved."""

from skcal._checks.reference import LAGS
from skcal._statistics import LineFit

__all__ = ["LAGS", "LineFit", "Pairing"]

Pairing = LineFit
LineFit.line = property(lambda self: self)  # type: ignore[attr-defined]
