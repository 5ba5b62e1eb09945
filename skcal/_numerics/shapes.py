"""What the clouds' shapes say, before any map is learned."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from skcal._numerics.clouds import Clouds
from skcal._numerics.grid import Floats
from skcal._numerics.pairing import Pairing

# With fewer shots, the clouds' widths would use up too many degrees of freedom.
_SHOTS_FOR_WIDTHS = 40


def _scaled(counts: Floats, clouds: Clouds, mean: Floats) -> tuple[Floats, Floats]:
    """Return the mean clouds ``(K, cells)``, and each shot's scales ``(shots, K)``."""
    usual = clouds.totals(mean)
    scales = clouds.totals(counts) / np.where(usual == 0, np.inf, usual)
    return clouds.members * mean, scales


def leftover(counts: Floats, clouds: Clouds, mean: Floats) -> tuple[Floats, Floats]:
    """Return the counts less each mean cloud, scaled to the shot, and those scales.

    Neither the atom number nor the shares matter to what is left.
    """
    shapes, scales = _scaled(counts, clouds, mean)
    left = scales @ -shapes
    left += counts
    return left, scales


def shape_spread(counts: Floats, clouds: Clouds, mean: Floats) -> Floats:
    """Return each superpixel's root-mean-square `leftover`, without forming those.

    Rounding hides a spread below about 1e-7 of the counts, far under any shot noise.
    """
    shapes, scales = _scaled(counts, clouds, mean)
    explained = shapes * (2 * scales.T @ counts - scales.T @ scales @ shapes)
    squares = np.einsum("ij,ij->j", counts, counts) - explained.sum(axis=0)
    return np.sqrt(squares.clip(0) / len(counts))


def derivative(frame: Floats, axis: int) -> Floats:
    """Differentiate to fourth order, as clouds are only a few superpixels wide."""
    stencil = np.array([1, -8, 0, 8, -1]) / 12
    return ndimage.correlate1d(frame, stencil, axis, mode="nearest")


def plain_pairing(
    imbalance: Floats,
    jz: Floats,
    shift: Floats,
    moments: Floats,
    totals: Floats,
    used: NDArray[np.bool_],
) -> Pairing:
    """Regress the plain imbalance on jz/totals, and the clouds' positions and widths.

    A map with hundreds of weights can fit any reference. This has about ten parameters,
    so it can be tested like any small regression, and nothing shrinks its slope.
    """
    # A nearly empty cloud has no position, and its moments count for nothing.
    moments = moments.transpose(1, 2, 0).copy()  # NumPy is quick along a last axis.
    typical = (moments @ used)[..., None]
    typical = typical[:, 1:] / np.where(typical[:, :1] == 0, 1, typical[:, :1])
    shape = moments[:, 1:] - typical * moments[:, :1]
    shape = shape[:, : 4 if used.sum() >= _SHOTS_FOR_WIDTHS else 2]
    # The shift is in both imbalance and reading, even of an unrelated run.
    spread = shift[used].std() if used.any() else 0
    nuisance = np.vstack(
        [shape.reshape(-1, len(jz)) / totals, shift / (spread or np.inf)]
    )
    return Pairing(imbalance, jz, used, nuisance, 1 / totals)


def displacements(counts: Floats, clouds: Clouds) -> Floats:
    """Return by how many widths each shot's clouds have moved or swollen, rms.

    Each cloud counts as its atoms do, so a nearly empty one, which has no position,
    counts for nothing.
    """
    moments = clouds.moments(counts)
    atoms, usual = moments[..., :1].clip(0), moments.sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        centre, square = np.split(usual[:, 1:] / usual[:, :1], 2, axis=1)
        variance = square - centre**2
        moved = moments[..., 1:3] - centre * atoms
        swollen = (moments[..., 3:] - square * atoms - 2 * centre * moved) / 2
        away = np.where(variance > 0, (moved**2 + swollen**2 / variance) / variance, 0)
        squares = away.mean(axis=2).sum(axis=1) / (atoms**2).sum(axis=(1, 2))
    return np.sqrt(np.nan_to_num(squares, posinf=0))


def fingerprints(counts: Floats) -> Floats:
    """Return one number for each shot that no other shot is likely to share."""
    return counts @ (2 + np.cos(np.arange(counts.shape[1]) ** 1.5))


def match_fingerprints(new: Floats, known: Floats) -> NDArray[np.bool_]:
    """Mark the new fingerprints that are known, to within rounding."""
    known, slack = np.sort(known[~np.isnan(known)]), 1e-12 * np.abs(new)
    return known.searchsorted(new - slack) < known.searchsorted(new + slack, "right")
