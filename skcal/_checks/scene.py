"""Guards on the mean frame: unclear clouds, background, and a line through a cloud."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from skcal._findings import Finding, FindingError, Message, Option
from skcal._frames.clouds import IGNORED, Clouds
from skcal._frames.find_clouds import find_clouds
from skcal._frames.shapes import is_picture, panel_columns
from skcal._statistics import Floats, median, robust_std
from skcal.exceptions import BackgroundWarning, DividingLineWarning

# Half of the 5% that must be caught, as uneven background is underestimated.
_BACKGROUND_SHARE = 0.025
# In one of several clouds, this much fakes 0.2 dB. A cloud that is nearly empty is
# judged as if it had the second share of all counts.
_BACKGROUND_OF_CLOUD, _EMPTY_CLOUD = 0.05, 0.005
# With few atoms, the camera's noise would pass for a pedestal. So this many errors
# are taken off the plateau's mean, and this many of one superpixel's off the corners.
_NOISE_SIGMAS, _CORNER_SIGMAS = 3.5, 1.3
# Twice what alpha="auto" allows, so it is met only by a forced or a hopeless fit.
_FAINT_EXCESS = 0.04
# A Gaussian cloud is at this share of its peak 2 widths out, beyond which lie 2%.
_DENSITY_AT_LINE = 0.13
# Two clouds on fewer superpixels show no gap, and on this many show it clearly.
_LEAST_ACROSS, _FINE_ACROSS = 6, 12
_AROUND = np.array([[1.0, 1, 1], [1, 0, 1], [1, 1, 1]])
_GIVE_CLOUDS = Message("Give ", Option("clouds"), " as a number or as labels")


def label_clouds(
    mean_map: Floats, n_clouds: int | None = None, *, expected: int | None = None
) -> tuple[NDArray[np.intp], Finding | None]:
    """Return the labels of `find_clouds`, and a finding on any peaks in doubt."""
    try:
        labels, doubtful = find_clouds(mean_map, n_clouds, expected=expected)
    except ValueError as error:
        remedy = Message(
            _GIVE_CLOUDS,
            ", or lower ",
            Option("block_size"),
            " if clouds merge. Atoms must be brighter than the field, so absorption "
            "frames need their optical density.",
        )
        unclear = Finding("unclear_clouds", DividingLineWarning, str(error), remedy)
        raise FindingError(unclear) from None
    doubt = Finding(
        "doubtful_cloud",
        DividingLineWarning,
        "{n_clouds} clouds are counted. There may be more at the superpixels (row, "
        "column) {places}: a faint peak is left out, and one that is barely apart is "
        "counted with its neighbour.",
        Message(_GIVE_CLOUDS, " to settle it."),
        numbers={"n_clouds": int(labels.max()) + 1, "places": doubtful},
    )
    return labels, doubt if doubtful else None


def _pedestal(mean_map: Floats, used: NDArray[np.bool_], noise: Floats) -> float:
    """Return the level that surely lies under the clouds, of either sign.

    A pedestal shows as a plateau among the dimmest superpixels, whereas the tails of
    clouds fall on towards zero. ``noise`` is the error of each superpixel's mean.
    """
    # The dark ones are chosen by their neighbours, so that their own noise has no say.
    around = ndimage.correlate(mean_map, _AROUND, mode="mirror")
    maps = np.array([np.where(used, mean_map, np.nan), around, noise])
    maps = maps[:, used.any(axis=1)][..., used.any(axis=0)]
    # The last row and column may be remainders, smaller than the other blocks.
    full = maps[:, *(slice(-1 if n > 4 else None) for n in maps[0].shape)]
    values, around, noise = full[:, ~np.isnan(full[0])]
    if len(values) < 12 or any(1 < n < 5 for n in maps[0].shape):
        return 0.0  # So coarse a grid has no superpixel without atoms.
    dark = np.argsort(around)[: len(values) // 4]
    level = median(values[dark])
    error = np.sort(noise[dark])[len(dark) // 5]  # Without the jitter of any tails.
    dimmest, dim = np.sort(values)[[len(values) // 20, len(dark)]]
    low, high = dimmest - (dim - dimmest) / 4 - 2 * error, dim + 3 * error
    # With few atoms that is too coarse. A plateau that is as flat as its noise allows
    # can be averaged, but for the noise that all its superpixels share.
    scatter = robust_std(values[dark]) ** 2
    if scatter < 2 * error**2:
        shared = max(error**2 - 2 * scatter, 0)
        doubt = _NOISE_SIGMAS * np.sqrt(error**2 / len(dark) + shared / 2)
        low, high = max(low, level - doubt), min(high, level + doubt)
    if min(full[0].shape) > 6:  # A sloping one is judged by its flat corners.
        corners = np.fmax(_flat_corners(maps[0]), _flat_corners(full[0]))
        low = max(low, corners.mean() - _CORNER_SIGMAS * error)
    return float(high if high < 0 else max(low, 0))


def _flat_corners(mean_map: Floats) -> Floats:
    """Return what is left of each corner if its slope goes on for one more step."""
    corners = mean_map[:: len(mean_map) - 1, :: mean_map.shape[1] - 1]
    inner = mean_map[1 :: len(mean_map) - 3, 1 :: mean_map.shape[1] - 3]
    return np.fmax(corners - np.abs(inner - corners), 0)


def check_background(
    mean_map: Floats, clouds: Clouds, spread: Floats, n_shots: int
) -> Finding | None:
    """Find background in the counts, or too much of it taken off, in any panel."""
    totals = np.abs(clouds.totals(mean_map.ravel()))
    simple, n_cells = clouds.count == 2 and clouds.panels == 1, mean_map.size
    if not (totals.any() and is_picture(mean_map, clouds)):
        return None
    # A quick look at the dim superpixels and the corners settles most pairs of clouds.
    dim = np.sort(mean_map, axis=None)[[n_cells // 20, n_cells // 4]]
    corners = mean_map[*(slice(None, None, max(n - 2, 1)) for n in clouds.grid)]
    most = max(np.abs(dim).max(), corners.max()) * n_cells / totals.sum()
    if simple and clouds.used.all() and most < _BACKGROUND_SHARE:
        return None
    noise, levels = spread.reshape(clouds.grid) / n_shots**0.5, np.empty(clouds.grid)
    for panel in panel_columns(clouds):
        used = clouds.labels[panel] != IGNORED
        levels[panel] = _pedestal(mean_map[panel], used, noise[panel])
    pedestals = clouds.totals(levels.ravel())
    shares = pedestals / totals.sum()
    if (share := float(shares.clip(0).sum())) > _BACKGROUND_SHARE:
        return Finding(
            "background",
            BackgroundWarning,
            "At least {share:.0%} of the counts look like background. It inflates N, "
            "so Δθ reads too small: squeezing that is not there.",
            "Subtract it: give signal and background pairs, or "
            "SuperpixelBinner(background=...).",
            numbers={"share": share},
        )
    if (share := float(-shares.clip(max=0).sum())) > _BACKGROUND_SHARE:
        return Finding(
            "negative_background",
            BackgroundWarning,
            "Empty superpixels are negative, by {share:.0%} of all counts, which "
            "biases N and Δθ.",
            "Check that the background is subtracted only once, and that the signal "
            "frame comes first in each pair.",
            numbers={"share": share},
        )
    # A pedestal that is little of all counts may be much of one cloud's.
    shares = np.abs(pedestals) / totals.clip(_EMPTY_CLOUD * totals.sum())
    if simple or shares.max() <= _BACKGROUND_OF_CLOUD:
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
    low, dim = np.sort(mean_map, axis=None)[[mean_map.size // 20, mean_map.size // 4]]
    # Noise reaches about as far above the empty field as it does below zero.
    density = (mean_map - max(dim, 0) - 2 * max(min(dim, 0) - low, 0)).clip(0)
    worst = max(
        _density_at_line(turn(density[panel]), turn(clouds.labels[panel]))
        for panel in panel_columns(clouds)
        for turn in (np.asarray, np.transpose)
    )
    if not (worst and is_picture(mean_map, clouds)):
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


def _density_at_line(density: Floats, labels: NDArray[np.intp]) -> float:
    """Return the worst share of their peak where one cloud's rows meet another's."""
    # Two regions touch, or have one ignored row between them.
    gap = labels[1:-1] == IGNORED
    first = np.concatenate([labels[:-1], np.where(gap, labels[:-2], IGNORED)])
    second = np.concatenate([labels[1:], labels[2:]])
    found = np.concatenate([np.sqrt(density[:-1] * density[1:]), density[1:-1]])
    meet, worst = (first != second) & (np.minimum(first, second) != IGNORED), 0.0
    for a, b in set(zip(first[meet].tolist(), second[meet].tolist(), strict=True)):
        both = (labels == a) | (labels == b)
        across = len(labels) if labels.max() == 1 else both.any(axis=1).sum()
        share = found[(first == a) & (second == b)].max() / (
            density[both].max() or np.inf
        )
        # Coarse blocks carry the clouds' tails up to the line.
        limit = _DENSITY_AT_LINE * max(_FINE_ACROSS / across, 1)
        worst = max(worst, share * (across >= _LEAST_ACROSS and share > limit))
    return worst
