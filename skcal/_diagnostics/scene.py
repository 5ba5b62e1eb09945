"""Guards on the mean frame: leftover background, and a line through a cloud."""

from itertools import combinations

import numpy as np

from skcal._findings import Finding, Message, Option
from skcal._numerics.clouds import IGNORED, Clouds
from skcal._numerics.grid import Floats
from skcal._numerics.robust import median
from skcal.exceptions import BackgroundWarning, DividingLineWarning

# Half of the 5% that must be caught, as uneven background is underestimated.
_BACKGROUND_SHARE = 0.025
# In one of several clouds, this much fakes 0.2 dB. A cloud that is nearly empty is
# judged as if it had the second share of all counts.
_BACKGROUND_OF_CLOUD, _EMPTY_CLOUD = 0.05, 0.005
# Twice what alpha="auto" allows, so it is met only by a forced or a hopeless fit.
_FAINT_EXCESS = 0.04
# A Gaussian cloud is at this share of its peak 2 widths out, beyond which lie 2%.
_DENSITY_AT_LINE = 0.13
# Two clouds on fewer superpixels show no gap, and on this many show it clearly.
_LEAST_ACROSS, _FINE_ACROSS = 6, 12


def background_share(mean_map: Floats, used: np.ndarray, noise: float) -> float:
    """Estimate the share of the counts that is a pedestal under the clouds.

    A pedestal shows as a plateau among the dimmest superpixels, whereas the tails of
    clouds fall on towards zero. ``noise`` is the error of a dim superpixel's mean.
    """
    total = mean_map[used].sum()
    mean_map = np.where(used, mean_map, np.nan)
    mean_map = mean_map[np.ix_(used.any(axis=1), used.any(axis=0))]
    # The last row and column may be remainders, smaller than the other blocks.
    full = mean_map[tuple(slice(-1 if n > 4 else None) for n in mean_map.shape)]
    ordered = np.sort(full[~np.isnan(full)])
    if len(ordered) < 12 or any(1 < n < 5 for n in mean_map.shape):
        return 0.0  # So coarse a grid has no superpixel without atoms.
    dimmest, dim = ordered[len(ordered) // 20], ordered[len(ordered) // 4]
    if dim + 3 * noise < 0:
        level = dim + 3 * noise
    else:
        level = max(dimmest - (dim - dimmest) / 4, 0)
        if min(full.shape) > 6:  # A sloping pedestal is judged by its flat corners.
            level = max(level, np.fmax(*map(_flat_corners, (mean_map, full))).mean())
    return float(level * used.sum() / abs(total)) if total else 0.0


def _flat_corners(mean_map: Floats) -> Floats:
    """Return what is left of each corner if its slope goes on for one more step."""
    corners = mean_map[np.ix_([0, -1], [0, -1])]
    inner = mean_map[np.ix_([1, -2], [1, -2])]
    return np.fmax(corners - np.abs(inner - corners), 0)


def check_background(
    mean_map: Floats, clouds: Clouds, spread: Floats, n_shots: int
) -> Finding | None:
    """Find background in the counts, or too much of it taken off."""
    noise = median(spread) / np.sqrt(n_shots)
    share = background_share(mean_map, clouds.labels != IGNORED, noise)
    if share > _BACKGROUND_SHARE:
        return Finding(
            "background",
            BackgroundWarning,
            "At least {share:.0%} of the counts look like background. It inflates N, "
            "so Δθ reads too small: squeezing that is not there.",
            "Subtract it: give signal and background pairs, or "
            "SuperpixelBinner(background=...).",
            numbers={"share": share},
        )
    if share < -_BACKGROUND_SHARE:
        return Finding(
            "negative_background",
            BackgroundWarning,
            "Empty superpixels are negative, by {share:.0%} of all counts, which "
            "biases N and Δθ.",
            "Check that the background is subtracted only once, and that the signal "
            "frame comes first in each pair.",
            numbers={"share": -share},
        )
    if clouds.count == 2:
        return None
    counts = mean_map.ravel()[clouds.used]
    return _check_faint_clouds(mean_map, clouds, abs(share * counts.mean()) - noise)


def _check_faint_clouds(
    mean_map: Floats, clouds: Clouds, level: float
) -> Finding | None:
    """Find a pedestal that is little of all counts, but much of one cloud's."""
    totals = np.abs(clouds.totals(mean_map.ravel()))
    totals = totals.clip(_EMPTY_CLOUD * totals.sum() + 1e-300)
    shares = level * clouds.members.sum(axis=1) / totals
    if not shares.max() > _BACKGROUND_OF_CLOUD:
        return None
    return Finding(
        "cloud_background",
        BackgroundWarning,
        "Background, left in or taken off too far, makes up {share:.0%} of cloud "
        "{cloud}. That biases its share, and can pass for squeezing.",
        "Subtract the background in full, or give tighter labels.",
        numbers={"share": float(shares.max()), "cloud": int(shares.argmax())},
    )


def check_faint_excess(share: float) -> Finding | None:
    """Find a map that takes its atom number from where there are few atoms."""
    if not share > _FAINT_EXCESS:
        return None
    return Finding(
        "map_counts_background",
        BackgroundWarning,
        "The map draws an extra {share:.0%} of N from the faintest superpixels. It has "
        "probably learned to count leftover background, which fakes squeezing.",
        "Subtract the background more fully, or raise alpha.",
        numbers={"share": share},
    )


def check_dividing_line(mean_map: Floats, clouds: Clouds) -> Finding | None:
    """Find many atoms where the regions of two clouds meet."""
    density = mean_map - max(np.sort(mean_map, axis=None)[mean_map.size // 4], 0)
    density = density.clip(0)
    worst = 0.0
    for pair in combinations(range(clouds.count), 2):
        sides = sum(
            sign * (clouds.labels == k) for sign, k in zip((1, -1), pair, strict=True)
        )
        sides = np.asarray(sides)
        peak = density[sides != 0].max()
        ignored = clouds.labels == IGNORED
        for d, s, gap in (density, sides, ignored), (density.T, sides.T, ignored.T):
            across = len(d) if clouds.count == 2 else s.any(axis=1).sum()
            if across >= _LEAST_ACROSS and peak:
                touching = np.sqrt(d[:-1] * d[1:])[s[:-1] * s[1:] < 0]
                between = d[1:-1][(s[:-2] * s[2:] < 0) & gap[1:-1]]
                found = max(touching.max(initial=0), between.max(initial=0)) / peak
                # Coarse blocks carry the clouds' tails up to the line.
                if found > _DENSITY_AT_LINE * max(_FINE_ACROSS / across, 1):
                    worst = max(worst, found)
    if not worst:
        return None
    remedy = Message(
        "Use ",
        Option("regions", "auto"),
        " or another side, centre the ",
        Option("roi"),
        " on the gap, or let the clouds fly further apart.",
    )
    return Finding(
        "dividing_line",
        DividingLineWarning,
        "The dividing line cuts through a cloud: the density there is {density:.0%} of "
        "the peak. Atoms are counted on the wrong side, which weakens the response to "
        "Jz.",
        remedy
        if clouds.count == 2
        else "Check the labels, or separate the clouds more.",
        numbers={"density": float(worst)},
    )
