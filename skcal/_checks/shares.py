"""These have moved."""

from skcal._calibration.failed_shots import screen_shares
from skcal._checks.reference import (
    check_scatter,
    check_shares,
    check_slip,
    counting_noise,
)

__all__ = [
    "check_scatter",
    "check_shares",
    "check_slip",
    "counting_noise",
    "screen_shares",
]
