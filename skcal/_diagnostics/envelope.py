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
from skcal._numerics.slabs import slabs

_EMPTY_BELOW = 0.03
_LEAST_THRESHOLD = 8.0


def _clouds(counts: Floats, signs: Floats, mean: Floats) -> tuple[Floats, Floats]:
    """Return the mean ↑ and ↓ clouds, and each shot's two scales for them."""
    sides = np.array([signs > 0, signs < 0], dtype=np.float64)
    usual = sides @ mean
    return sides * mean, counts @ sides.T / np.where(usual == 0, np.inf, usual)


def _leftover(counts: Floats, signs: Floats, mean: Floats) -> tuple[Floats, Floats]:
    """Return the counts less the scaled mean clouds, and the ↑ and ↓ scales."""
    clouds, scales = _clouds(counts, signs, mean)
    leftover = scales @ -clouds
    leftover += counts
    return leftover, scales


def shape_spread(counts: Floats, signs: Floats, mean: Floats) -> Floats:
    """Return each superpixel's root-mean-square leftover, without forming those.

    Rounding hides a spread below about 1e-7 of the counts, far under any shot noise.
    """
    clouds, scales = _clouds(counts, signs, mean)
    explained = clouds * (2 * scales.T @ counts - scales.T @ scales @ clouds)
    squares = np.einsum("ij,ij->j", counts, counts) - explained.sum(axis=0)
    return np.sqrt(squares.clip(0) / len(counts))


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
    sizes = np.abs(_leftover(some, signs.ravel(), usual)[0])
    sigma = MAD_TO_SIGMA * np.sort(sizes, axis=0)[len(some) // 2]
    # Sparse counts have no median spread: a share of the largest stands in.
    sigma = np.maximum(sigma, max(median(sigma), 0.02 * sigma.max()))
    spiked = np.zeros(len(counts), dtype=bool)
    if sigma.min() <= 1e-9 * np.abs(usual).max():
        return spiked
    for rows in slabs(counts.shape):
        scores = _leftover(counts[rows], signs.ravel(), usual)[0]
        scores /= sigma
        for shot in np.flatnonzero(scores.max(axis=1) > 15):
            score = scores[shot].reshape(signs.shape)
            around = ndimage.median_filter(np.abs(score), size=3, mode="mirror")
            spiked[rows][shot] = ((score > 15) & (score > 6 * around)).any()
    return spiked
