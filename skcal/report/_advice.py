"""What to change when the training shots varied too little to fix the map or N."""

import numpy as np

from skcal._calibration.interface import Measurement
from skcal._frames.shapes import shape_changes, shape_spread
from skcal._squeezing.methods_compared import MethodsCompared
from skcal._statistics import Floats

# Δθ raised by this share loses 0.7 dB, and an error of N this large is ±0.7 dB in the
# interval of the squeezing. Less is not worth a new calibration.
_MOST_LOSS = 0.08
# Natural jitter is about 5% of a cloud's width, and three times that on top gives 15%.
_LEAST_MOVEMENT = 0.1
# Superpixels below this share of their cloud's brightest hold mostly noise.
_BRIGHT = 0.02
# The far tails of the clouds hold much less than this share of the counts.
_MOST_UNCOUNTED = 0.02


def advise(result: MethodsCompared) -> tuple[list[str], list[str]]:
    """Return notes on how to read the figures, and advice on what limits the fit."""
    notes, advice, own, shots = [], [], result.own, result.measured
    fit = shots.calibration
    mean, clouds = shots.counts.mean(axis=0), fit.clouds
    uncounted = mean[~clouds.used].sum() / mean.sum()
    if fit.found_clouds and uncounted > _MOST_UNCOUNTED:
        notes.append(
            f"{uncounted:.0%} of the counts lie outside the {clouds.count} clouds, and "
            "are in neither N nor the shares. If the frames show more clouds, "
            "check that these are the ones you meant."
        )
    if (fit.map_noise or 0) > _MOST_LOSS:
        if (moved := movement(shots)) < _LEAST_MOVEMENT:
            advice.append(
                f"The clouds moved by less than {_LEAST_MOVEMENT:.0%} of their width "
                "during training, so the map is poorly known. Its errors raise the "
                f"noise by about {fit.map_noise:.0%}. Displace and resize them on "
                "purpose, by 3 to 5 times their jitter, or take more shots."
            )
        elif result.refits and np.isfinite(moved):
            notes.append(
                f"The clouds moved by {moved:.0%} of their width, which makes these "
                "shots hard to predict. Shots that move less will do better: measure "
                "the noise on those."
            )
    # Later shots may have reduced the error, and the user may have added to it.
    error = np.min([one.error / one.value for one in (own.atom_number, fit.scale)])
    if not result.stated.atom_number and _MOST_LOSS < error < np.inf:
        advice.append(
            f"The reference varied so little that N is known only to {error:.0%}. "
            "Vary the imbalance on purpose, by about 2% of N where the reference "
            "follows it, or take more shots."
        )
    return notes, advice


def movement(shots: Measurement) -> float:
    """Return the rms displacement of the clouds in training, over their width.

    It is measured on ``shots``. If those are not the training shots, the difference
    follows from how much the shapes scatter: a Gaussian cloud that moves by a share ε
    of its width along each axis changes its counts by ε of their root-mean-square.
    """
    fit = shots.calibration
    clouds, counts, mean = fit.clouds, shots.counts, shots.counts.mean(axis=0)
    bright = mean > _BRIGHT * clouds.paint((clouds.members * mean).max(axis=1))

    def scatter(spread: Floats, usual: Floats) -> float:
        seen = bright & clouds.used
        return np.sum(spread[seen] ** 2) / np.sum(usual[seen] ** 2)

    moves = shape_changes(counts * bright, clouds, mean * bright)[..., :2]
    with np.errstate(divide="ignore", invalid="ignore"):
        here = np.sum(moves**2) / 2 / np.sum(clouds.totals(counts * bright) ** 2)
        more = scatter(fit.count_spread, fit.mean_counts)
        more -= scatter(shape_spread(counts, clouds, mean), mean)
    return float(np.sqrt(np.maximum(here + more, 0)))
