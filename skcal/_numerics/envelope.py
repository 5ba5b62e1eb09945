"""The range of cloud shapes that a calibration saw.

Each cloud's mean shape is scaled to the shot's own counts on that side, so neither
the atom number nor Jz matters. What is left over is compared, superpixel by
superpixel, with its spread in training.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, special

from skcal._numerics.grid import Floats
from skcal._numerics.robust import MAD_TO_SIGMA, median

_EMPTY_BELOW = 0.03
_LEAST_THRESHOLD = 8.0


def _leftover(counts: Floats, signs: Floats, mean: Floats) -> tuple[Floats, Floats]:
    """Return the counts less the scaled mean clouds, and the ↑ and ↓ scales."""
    sides = np.array([signs > 0, signs < 0], dtype=np.float64)
    usual = sides @ mean
    scales = counts @ sides.T / np.where(usual == 0, np.inf, usual)
    leftover = scales @ (sides * -mean)
    leftover += counts
    return leftover, scales


def shape_spread(counts: Floats, signs: Floats, mean: Floats) -> Floats:
    """Return each superpixel's root-mean-square leftover."""
    leftover, _ = _leftover(counts, signs, mean)
    return np.sqrt(np.einsum("ij,ij->j", leftover, leftover) / len(counts))


def outside_envelope(
    counts: Floats, signs: Floats, mean: Floats, spread: Floats, n_training: int
) -> NDArray[np.bool_]:
    """Mark the shots that are empty, or whose shape training never came near."""
    leftover, scales = _leftover(counts, signs, mean)
    used = signs != 0
    empty = counts @ used < _EMPTY_BELOW * mean[used].sum()
    # The dimmest superpixels show the noise that does not scale with the atoms. The
    # rest grows as N² (jitter), and shrinks no faster than N (shot noise).
    floor = median(spread[used]) ** 2 + (1e-6 * np.abs(mean).max()) ** 2
    scale = np.where(signs > 0, scales[:, :1], scales[:, 1:]).clip(0)
    variance = floor * np.maximum(scale, 1) + spread**2 * np.maximum(scale, scale**2)
    # Spreads from few shots are uncertain, which Student's t allows for.
    student = -special.stdtrit(max(n_training - 1, 1), 1e-4 / used.sum())
    limit = max(_LEAST_THRESHOLD, student) ** 2 * variance
    return empty | (leftover**2 > limit)[:, used].any(axis=1)


def find_spikes(counts: Floats, signs: Floats) -> NDArray[np.bool_]:
    """Mark the shots in which one superpixel stands far out and its neighbours do not.

    Jitter moves whole regions together; a cosmic ray does not.
    """
    some = counts[:: max(1, len(counts) // 60)]  # Enough for medians, and quicker.
    usual = np.sort(some, axis=0)[len(some) // 2]
    leftover, _ = _leftover(counts, signs.ravel(), usual)
    sizes = np.abs(leftover[:: max(1, len(counts) // 60)])
    sigma = MAD_TO_SIGMA * np.sort(sizes, axis=0)[len(some) // 2]
    # Sparse counts have no median spread: a share of the largest stands in.
    sigma = np.maximum(sigma, max(median(sigma), 0.02 * sigma.max()))
    if not sigma.all():
        return np.zeros(len(counts), dtype=bool)
    leftover *= np.abs(signs.ravel()) / sigma
    spiked = leftover.max(axis=1) > 15
    for shot in np.flatnonzero(spiked):
        score = leftover[shot].reshape(signs.shape)
        around = ndimage.median_filter(np.abs(score), size=3, mode="mirror")
        spiked[shot] = ((score > 15) & (score > 6 * around)).any()
    return spiked
