"""What to change when a calibration is limited by too little leverage."""

import numpy as np

from skcal._models.base import CountRegressor
from skcal._models.interface import envelope_of, trained_scale

# Errors of the map that raise Δθ by more than this share cost a third of a dB.
_MOST_MAP_NOISE = 0.04
# Clouds that move by less than this share of their width have only their own jitter.
_LEAST_MOVEMENT = 0.15
# An error of N beyond this share is ±0.35 dB in the interval of the squeezing.
_MOST_SCALE_ERROR = 0.04
# Below this share of the brightest superpixel, the scatter is the camera's noise.
_BRIGHT = 0.05


def leverage_advice(regressor: CountRegressor, scale_error: float) -> list[str]:
    """Say what limits the fit. ``scale_error`` is the relative error of the N shown."""
    advice = []
    map_noise, moved = getattr(regressor, "map_noise_", 0.0), movement(regressor)
    if map_noise > _MOST_MAP_NOISE and moved < _LEAST_MOVEMENT:
        advice.append(
            f"Too little leverage on the map: its errors raise the noise by about "
            f"{map_noise:.0%}, and the clouds moved by only {moved:.0%} of their width "
            "in training. Displace and resize them on purpose, by 3 to 5 times their "
            "jitter, or take more shots."
        )
    # An error that the user stated, or that later shots have reduced, is not the fit's.
    trained = trained_scale(regressor)
    error = np.minimum(scale_error, trained.error / trained.value)
    if _MOST_SCALE_ERROR < error < np.inf:
        advice.append(
            f"Too little leverage on N: it is known only to {error:.0%}. Vary the "
            "imbalance on purpose, by about 2% of N where the reference follows it, or "
            "take more shots."
        )
    return advice


def movement(regressor: CountRegressor) -> float:
    """Return the training clouds' rms displacement and resizing, over their width.

    A Gaussian cloud that moves by a share ε of its width along each axis changes its
    counts by ε of their root-mean-square.
    """
    trained = envelope_of(regressor)
    bright = trained.mean > _BRIGHT * trained.mean.max()
    size = np.linalg.norm(trained.mean[bright])
    return float(np.linalg.norm(trained.spread[bright]) / size) if size else np.nan
