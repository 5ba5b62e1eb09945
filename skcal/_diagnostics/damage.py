"""The former name of `skcal._diagnostics.streaks`."""

from skcal._diagnostics.streaks import (
    MOST_EXAMPLES,
    CameraNoise,
    measure_noise,
    unpack_noise,
)

__all__ = ["MOST_EXAMPLES", "CameraNoise", "measure_noise", "unpack_noise"]
