"""Former names."""

from skcal._calibration.curve import ScannedShots as Trace
from skcal._calibration.period import are_phases
from skcal._checks.fringe import check_later_scan

__all__ = ["Trace", "are_phases", "check_later_scan"]
