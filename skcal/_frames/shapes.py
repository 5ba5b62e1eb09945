"""What the clouds' shapes say, before any map is learned."""

from typing import NamedTuple

import numpy as np

from skcal._calibration.cost import Problem, share_errors
from skcal._checks.rule import LEAST_SHOTS
from skcal._frames.clouds import Clouds
from skcal._statistics import ROUNDING, Floats, Mask, median

# A line through a Gaussian cloud, to 2.8 widths on each side, is this full on average.
_FULLEST_PROFILE = 0.45
_BRIGHT = 0.02  # Of a cloud's peak. Fainter superpixels show mostly the camera's noise.
_FEW_COUNTS = 100  # A shot of fewer whole counts may repeat by nature.
_CUBIC = np.array([(i, j) for i in range(4) for j in range(4 - i)])  # Down, across.
_SHOTS_FOR_NOISE = 100  # So many tell a cloud's noise to a few percent.


def is_picture(mean: Floats, clouds: Clouds) -> bool:
    """Tell a picture of clouds from detectors or traces, which have no empty field.

    Regions of one row or column are traces, unless one shows a cloud's profile: a
    narrow peak near its middle, twice as high as the floor.
    """
    for region in clouds.members.reshape(-1, *clouds.grid) > 0:
        line = mean.reshape(clouds.grid)[region]
        if len(line) > max(region.sum(axis=0).max(), region.sum(axis=1).max()):
            return True
        above, middle = line - line.min(), (len(line) - 1) / 2
        narrow = above.mean() < _FULLEST_PROFILE * above.max()
        central = abs(line.argmax() - middle) < middle / 2
        if narrow and central and above.max() > line.min():
            return True
    return False


def panel_columns(clouds: Clouds) -> list[tuple[slice, slice]]:
    """Return the index of each panel in a ``(rows, cols)`` map."""
    width = clouds.grid[1] // clouds.panels
    return [np.s_[:, k * width : (k + 1) * width] for k in range(clouds.panels)]


class Moments(NamedTuple):
    """Where each cloud's region has its counts: down and across, in superpixels."""

    totals: Floats  # (..., K)
    centres: Floats  # (..., K, 2), NaN without counts
    widths: Floats  # (..., K, 2), standard deviations, NaN if there is none


def cloud_moments(counts: Floats, clouds: Clouds) -> Moments:
    """Return the moments of ``(cells,)`` or of ``(shots, cells)``."""
    places = np.indices(clouds.grid).reshape(2, -1)
    sums = _weighted_sums(counts, clouds, np.array([clouds.used, *places, *places**2]))
    means = sums / np.where(sums[..., :1] > 0, sums[..., :1], np.nan)
    variances = means[..., 3:] - means[..., 1:3] ** 2
    widths = np.sqrt(np.where(variances > ROUNDING, variances, np.nan))
    return Moments(sums[..., 0], means[..., 1:3], widths)


def shape_changes(counts: Floats, clouds: Clouds, mean: Floats) -> Floats:
    """Return how each cloud differs from that in ``mean``, as ``(shots, K, 4)``.

    These are its move down and across and its swelling down and across, in widths,
    times its counts. So a nearly empty cloud, which has no position, gives about 0.
    """
    _, centres, widths = cloud_moments(mean, clouds)
    places = (np.indices(clouds.grid).reshape(2, -1) - centres[..., None]) / widths[
        ..., None
    ]
    powers = np.concatenate([places, (places**2 - 1) / 2], axis=1)
    return _weighted_sums(counts, clouds, np.where(np.isnan(powers), 0, powers))


def _weighted_sums(counts: Floats, clouds: Clouds, weights: Floats) -> Floats:
    """Sum over each region with ``([K,] M, cells)`` weights, to ``(..., K, M)``."""
    kernels = (clouds.members[:, None] * weights).reshape(-1, counts.shape[-1])
    return (counts @ kernels.T).reshape(*counts.shape[:-1], clouds.count, -1)


def displacements(counts: Floats, clouds: Clouds, mean: Floats) -> Floats:
    """Return by how many widths each shot's clouds have moved or swollen, rms."""
    changes = shape_changes(counts, clouds, mean)
    squares = np.sum(clouds.totals(counts).clip(0) ** 2, axis=1)
    return np.sqrt(
        np.sum(changes**2, axis=(1, 2)) / 2 / np.where(squares, squares, np.inf)
    )


def _scales(counts: Floats, clouds: Clouds, mean: Floats) -> Floats:
    """Return each cloud's counts over those in ``mean``, as ``(shots, K)``.

    Superpixels below zero have no say, as they could cancel a faint cloud.
    """
    lit = clouds.members * (mean > 0)
    return counts @ lit.T / np.where(lit.any(axis=1), lit @ mean, np.inf)


def leftover(counts: Floats, clouds: Clouds, mean: Floats) -> tuple[Floats, Floats]:
    """Return the counts less each mean cloud, scaled to the shot, and those scales.

    Neither the atom number nor the shares matter to what is left.
    """
    scales = _scales(counts, clouds, mean)
    return counts - scales @ (clouds.members * mean), scales


def shape_spread(
    counts: Floats, clouds: Clouds, mean: Floats, weights: Floats | None = None
) -> Floats:
    """Return each superpixel's root-mean-square `leftover`, without forming those.

    Rounding hides a spread below about 1e-7 of the counts, far under any shot noise.
    """
    if weights is not None and np.ptp(weights):
        counts = counts * np.sqrt(weights / weights.mean())[:, None]
    shapes, scales = clouds.members * mean, _scales(counts, clouds, mean)
    explained = shapes * (2 * scales.T @ counts - scales.T @ scales @ shapes)
    squares = np.einsum("ij,ij->j", counts, counts) - explained.sum(axis=0)
    return np.sqrt(squares.clip(0) / len(counts))


def bright_cells(mean: Floats, clouds: Clouds) -> Mask:
    """Mark the superpixels that show more of their cloud than of the camera's noise."""
    peaks = clouds.paint((clouds.members * mean).max(axis=1))
    return clouds.used & (mean > _BRIGHT * peaks.clip(0))


def noise_terms(counts: Floats, clouds: Clouds) -> Floats:
    """Return each cloud's dark variance and counts per atom, as ``(K, 2)``.

    A cloud that fills, moves or swells changes log(counts) by a smooth polynomial. What
    is left of a superpixel has the variance dark + (counts per atom) · mean. What the
    shots do not show is NaN.
    """
    counts = counts[:: -(-len(counts) // _SHOTS_FOR_NOISE)]
    mean, terms = counts.mean(axis=0), np.full((clouds.count, 2), np.nan)
    regions, variance = clouds.members > 0, counts.var(axis=0)
    for k, lit in enumerate(regions & bright_cells(mean, clouds)):
        # A small cloud has too few superpixels for the cubic terms.
        orders = _CUBIC[_CUBIC.sum(axis=1) <= 2 + (lit.sum() >= 2 * len(_CUBIC))]
        if len(counts) < LEAST_SHOTS or lit.sum() < len(orders) + 3:
            continue
        root, ratios = np.sqrt(mean[lit]), (counts[:, lit] / mean[lit]).clip(_BRIGHT)
        powers = np.prod(
            np.argwhere(lit.reshape(clouds.grid)) ** orders[:, None], axis=2
        )
        smooth = np.linalg.qr((root * powers).T)[0]
        left = root * (np.log(ratios) - np.log(ratios).mean(axis=0))
        squares = np.sum((left - left @ smooth @ smooth.T) ** 2 * ratios, axis=1)
        kept = 1 - np.sum(smooth**2, axis=1)  # The share of its noise that each keeps.
        dark = np.sort(variance[regions[k]])[regions[k].sum() // 10]
        of_atoms = median(squares) - (of_dark := dark * kept @ root**-2)
        terms[k] = dark, of_atoms / kept.sum() * (of_atoms > of_dark / 2)
    return np.where(terms > 0, terms, np.nan)


def counting_noise(shots: Problem) -> float:
    """Return the shares' shot noise as an angle, from the frames alone.

    Added with the signs of a chessboard, a cloud's superpixels keep the noise of their
    sum, and lose its signal.
    """
    clouds, mean = shots.clouds, shots.mean_counts()
    board = (-1.0) ** np.indices(clouds.grid).sum(axis=0).ravel()
    usual = np.abs(clouds.populations(mean))  # A faint cloud may be below 0.
    noisy = usual + clouds.populations(leftover(shots.counts, clouds, mean)[0] * board)
    errors = share_errors(noisy, np.broadcast_to(usual / usual.sum(), noisy.shape))
    return float(np.sqrt(np.mean(errors**2)))


def fingerprints(counts: Floats) -> Floats:
    """Return one number for each shot that no other shot is likely to share."""
    return counts @ (2 + np.cos(np.arange(counts.shape[1]) ** 1.5))


def match_fingerprints(new: Floats, known: Floats) -> Mask:
    """Mark the new fingerprints that are known, to within rounding."""
    known, tolerance = np.sort(known[~np.isnan(known)]), ROUNDING**2 * np.abs(new)
    return known.searchsorted(new - tolerance) < known.searchsorted(
        new + tolerance, "right"
    )


def find_repeats(counts: Floats, clouds: Clouds, spread: Floats | None = None) -> Mask:
    """Mark the shots that equal an earlier one, where noise rules that out.

    ``spread`` is the calibration's `shape_spread`. Blank shots are never marked.
    """
    repeats, prints = np.zeros(len(counts), dtype=bool), np.sort(fingerprints(counts))
    if not (np.diff(prints) <= ROUNDING**2 * np.abs(prints[1:])).any():
        return repeats  # A quick look settles nearly every run.
    shots = np.flatnonzero(np.ptp(counts, axis=1))
    keys = [hash(shot.tobytes()) for shot in counts[shots]]
    _, firsts, copies = np.unique(keys, return_index=True, return_counts=True)
    if len(firsts) < len(shots):
        pairs = copies @ (copies - 1) / (len(shots) * (len(shots) - 1))
        chance = _chance_of_repeat(counts[np.sort(shots[firsts])], clouds, spread)
        repeats[np.delete(shots, firsts)] = pairs > 100 * chance
    return repeats


def _chance_of_repeat(shots: Floats, clouds: Clouds, spread: Floats | None) -> float:
    """Return about how likely two sound shots are to be equal, from distinct ones."""
    if spread is None and len(shots) > 1:
        spread = shape_spread(shots, clouds, shots.mean(axis=0))
    some = shots[:LEAST_SHOTS, shots[:LEAST_SHOTS].any(axis=0)]
    top, wide = np.abs(some).max(), some.shape[1] > clouds.count
    # Without noise, all shots are mixtures of a few shapes, such as one for each cloud.
    sizes = np.linalg.svd(np.c_[some / top, np.ones(len(some))], compute_uv=False)
    rigid = wide and spread is not None and spread.max() < ROUNDING * top
    if rigid or sizes[-1] < ROUNDING * sizes[0] or some.shape[1] < clouds.count:
        return 1.0
    if len(shots) == 1:
        return float(np.abs(some).sum() < _FEW_COUNTS and (some == some.round()).all())
    # A detector that counts few atoms has few values to choose from. Its smallest step
    # is one atom, and n atoms scatter over √n steps, or as many as are seen.
    steps = np.diff(np.sort(shots, axis=0), axis=0)
    atoms = shots / np.where(steps > 0, steps, np.inf).min(axis=0)
    choices = 1 + np.maximum(4 * atoms.var(axis=0), atoms.mean(axis=0))
    return float(np.prod(choices**-0.5))
