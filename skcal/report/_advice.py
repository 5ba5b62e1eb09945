"""What to change when a calibration is limited by too little leverage."""

from numbers import Integral

import numpy as np

from skcal._models.base import CountRegressor
from skcal._models.interface import Measurement, envelope_of, trained_scale
from skcal._numerics.grid import Floats
from skcal._numerics.shapes import shape_spread

# Errors of the map that raise Δθ by more than this share cost a third of a dB.
_MOST_MAP_NOISE = 0.04
# Natural jitter is about 5% of a cloud's width, and three times that on top gives 15%.
_LEAST_MOVEMENT = 0.1
# An error of N beyond this share is ±0.35 dB in the interval of the squeezing.
_MOST_SCALE_ERROR = 0.04
# Superpixels below this share of their cloud's brightest hold mostly noise.
_BRIGHT = 0.02
# The far tails of the clouds hold much less than this share of the counts.
_MOST_UNCOUNTED = 0.02


def leverage_advice(
    regressor: CountRegressor, moved: float, scale_error: float
) -> list[str]:
    """Say what limits the fit, from `movement` and the relative error of N."""
    advice = []
    map_noise = getattr(regressor, "map_noise_", 0.0)
    if map_noise > _MOST_MAP_NOISE and moved < _LEAST_MOVEMENT:
        advice.append(
            f"Too little leverage on the map: its errors raise the noise by about "
            f"{map_noise:.0%}, and in training the clouds moved by less than "
            f"{_LEAST_MOVEMENT:.0%} of their width. Displace and resize them on "
            "purpose, by 3 to 5 times their jitter, or take more shots."
        )
    # Later shots may have reduced the error, and the user may have added to it.
    trained = trained_scale(regressor)
    error = np.minimum(scale_error, trained.error / trained.value)
    if _MOST_SCALE_ERROR < error < np.inf:
        advice.append(
            f"Too little leverage on N: it is known only to {error:.0%}. Vary the "
            "imbalance on purpose, by about 2% of N where the reference follows it, or "
            "take more shots."
        )
    return advice


def displacement_note(regressor: CountRegressor, moved: float) -> list[str]:
    """Say that folds of displaced shots are harder to predict than ordinary shots."""
    map_noise = getattr(regressor, "map_noise_", 0.0)
    if not (map_noise > _MOST_MAP_NOISE and moved >= _LEAST_MOVEMENT):
        return []
    return [
        f"The clouds moved by {moved:.0%} of their width, which makes these shots hard "
        "to predict. Shots that move less will do better: measure the noise on those."
    ]


def uncounted_note(regressor: CountRegressor, shots: Measurement) -> list[str]:
    """Say so if the fit chose the clouds, and much of the light is in none of them."""
    if not isinstance(getattr(regressor, "clouds", None), Integral | str):
        return []
    mean = np.mean(shots.maps, axis=0).ravel()
    share = mean[~envelope_of(regressor).clouds.used].sum() / mean.sum()
    if not share > _MOST_UNCOUNTED:
        return []
    return [
        f"{share:.0%} of the counts lie outside the {regressor.labels_.max() + 1} "
        "clouds, and are in neither N nor the shares. If the frames show more clouds, "
        "check that these are the ones you meant."
    ]


def movement(regressor: CountRegressor, shots: Measurement) -> float:
    """Return the rms displacement of the clouds in training, over their width.

    It is measured on ``shots``. If those are not the training shots, the difference
    follows from how much the shapes scatter: a Gaussian cloud that moves by a share ε
    of its width along each axis changes its counts by ε of their root-mean-square.
    """
    trained = envelope_of(regressor)
    clouds, counts, mean = trained.clouds, shots.counts, shots.counts.mean(axis=0)
    bright = mean > _BRIGHT * clouds.paint((clouds.members * mean).max(axis=1))

    def scatter(spread: Floats, usual: Floats) -> float:
        seen = bright & clouds.used
        return np.sum(spread[seen] ** 2) / np.sum(usual[seen] ** 2)

    moments = clouds.moments(counts * bright)
    # The atoms weigh each shot and cloud, as an empty one has no position.
    atoms, usual = moments[..., :1].clip(0), moments.sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        centre = usual[:, 1:3] / usual[:, :1]
        width = (usual[:, 3:] / usual[:, :1] - centre**2).sum(axis=1)
        away = ((moments[..., 1:3] - centre * atoms) ** 2).sum(axis=(0, 2))
        here = (away / width).sum() / (atoms**2).sum()
        more = scatter(trained.spread, trained.mean)
        more -= scatter(shape_spread(counts, clouds, mean), mean)
    return float(np.sqrt(np.maximum(here + more, 0)))
