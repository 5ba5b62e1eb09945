"""Telling failed shots from noise, by their held-out residuals.

``expected`` is the signal that the reference announces, in the residuals' units, and
``fitted`` marks the shots that the map was learned from.
"""

import numpy as np
from numpy.typing import NDArray

from skcal._numerics.grid import Floats
from skcal._numerics.robust import MAD_TO_SIGMA, deviations, median
from skcal._numerics.screening import AGREEMENT

Mask = NDArray[np.bool_]

_OUTLIER_SIGMAS = 4.5
# Readings this close to their median, in robust standard deviations, are ordinary.
_ORDINARY, _FAR = 2.0, 2.5


def disagreeing(
    residuals: Floats, slack: Floats, expected: Floats, fitted: Mask
) -> Mask:
    """Mark the held-out residuals that are too large for noise."""
    # An unusual shot is predicted less well, but a cosmic ray must not excuse itself.
    scores = np.nan_to_num(np.abs(residuals) * np.sqrt(slack.clip(0.25)))
    sigma = MAD_TO_SIGMA * median(scores[fitted])
    limit = (_OUTLIER_SIGMAS + 40 / fitted.sum()) * sigma
    rounding = 1e-6 * np.abs(expected[fitted]).max()
    return (scores > max(limit, rounding)) & (
        np.abs(residuals) > (1 - AGREEMENT) * np.abs(expected)
    )


def lost_response(residuals: Floats, expected: Floats, fitted: Mask) -> float:
    """Return the share by which the ordinary shots respond more than the fit expects.

    False readings that stay in a fit lower its response until they look like noise.
    The result is 0 unless it is significant.
    """
    core = fitted & (deviations(expected) < _ORDINARY)
    if core.sum() < 10 or not np.ptp(expected[core]):
        return 0.0
    x, y = (v[core] - v[core].mean() for v in (expected, residuals))
    slope = x @ y / (x @ x)
    error = (y - slope * x).std(ddof=2) / np.linalg.norm(x)
    return float(slope) if slope > max(2 * error, 0.05) else 0.0


def unfollowed(residuals: Floats, expected: Floats, fitted: Mask) -> Mask:
    """Mark the far readings whose frames look more like an ordinary shot's."""
    distance = deviations(expected)
    core = fitted & (distance < _ORDINARY)
    miss, signal = (
        np.abs(v - median(v[core])) for v in (residuals, residuals + expected)
    )
    return (
        (distance > _FAR)
        & (miss * median(signal[core]) > signal * median(miss[core]))
        & (miss > (1 - AGREEMENT) * np.abs(expected))
    )
