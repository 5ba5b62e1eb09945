"""What to change when the training shots varied too little to fix the map or N."""

import numpy as np

from skcal._frames.shapes import bright_cells
from skcal._squeezing.methods_compared import MethodsCompared

# Δθ raised by this share loses 0.7 dB, and an error of N this large is ±0.7 dB in the
# interval of the squeezing. Less is not worth a new calibration.
_MOST_LOSS = 0.08
# Natural jitter is about 5% of a cloud's width, and three times that on top gives 15%.
_LEAST_MOVEMENT = 0.1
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
    # A Gaussian cloud that moves by a share of its width changes by as much.
    bright = bright_cells(fit.mean_counts, clouds)
    change, size = np.linalg.norm(
        [fit.count_spread * bright, fit.mean_counts * bright], axis=1
    )
    if (fit.map_noise or 0) > _MOST_LOSS and change < _LEAST_MOVEMENT * size:
        advice.append(
            "The clouds hardly moved during training, so the map is poorly known. Its "
            f"errors raise the noise by about {fit.map_noise:.0%}. Displace and resize "
            "the clouds on purpose, by 3 to 5 times their jitter, or take more shots."
        )
    elif (fit.map_noise or 0) > _MOST_LOSS and result.refits:
        notes.append(
            "The clouds moved a lot in these shots, which makes them hard to predict. "
            "Measure the noise on ordinary shots, which will do better."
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
