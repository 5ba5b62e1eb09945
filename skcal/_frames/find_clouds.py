"""Find the clouds in a mean frame, and divide the grid between them.

A cloud is a peak with enough *prominence*: its height above the highest pass that
leads to a higher peak. Ripples on a cloud have little, however high they lie.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from skcal._findings import Finding, FindingError, Message, Option
from skcal._frames.clean_frame import clean_frames
from skcal._frames.clouds import IGNORED
from skcal._statistics import Floats, Mask
from skcal.exceptions import DividingLineWarning

Indices = NDArray[np.intp]

# Prominence over the field's noise, for a peak that may be a cloud and for a sure one.
_POSSIBLE, _SURE = 4.5, 6.0
# Prominence over the peak's own height. Clouds 3 widths apart have the first, and a
# valley as deep as the second is no ripple.
_APART, _DEEP = 0.15, 0.5
# Unless their number is given, peaks below this share of the highest may be ghosts.
_FAINTEST = 0.01
# A number of clouds picks none out if the next peak is this nearly as prominent.
_TIE = 0.9
# Labels reach this many widths beyond where a cloud fades into the field.
_REACH = 3.5
_GIVE_CLOUDS = Message("Give ", Option("clouds"), " as a number or as labels")


class _Peaks(NamedTuple):
    """Every local maximum of a map, from the lowest to the highest."""

    frame: Floats  # (rows, cols): the height above the empty field
    noise: float  # The standard deviation of that field.
    basins: Indices  # (rows, cols): the peak that each pixel climbs to
    places: Indices  # (peaks, 2)
    heights: Floats  # (peaks,)
    prominences: Floats  # (peaks,)
    beyond: Indices  # (peaks,): the basin across the pass that sets the prominence


def label_clouds(
    mean_map: ArrayLike, n_clouds: int | None = None, *, expected: int | None = None
) -> tuple[Indices, Finding | None]:
    """Label each cell of a mean frame with its cloud.

    Neighbours are divided at the valley between them, and labels reach far into the
    tails. An offset, fringes, noise and hot pixels are allowed for, but on a grid so
    coarse that clouds fill single cells, a hot cell cannot be told from a cloud.

    Parameters
    ----------
    mean_map : array of shape (rows, cols)
        Mean counts, in which atoms are bright.
    n_clouds : int, default=None
        Take this many of the most prominent clouds, and ignore any others.
    expected : int, default=None
        A number that decides only if the frame leaves it in doubt.

    Returns
    -------
    labels : ndarray of shape (rows, cols)
        0 to K − 1, and −1 far from every cloud. A row is numbered from the left, a
        column from the top, and a grid row by row, even if it is tilted.
    doubt : Finding or None
        Names the peaks that may be clouds too, and have no label of their own.

    Raises
    ------
    ValueError
        If there is no cloud, there are fewer than ``n_clouds``, or as many peaks are in
        doubt as are sure.
    """
    image = np.asarray(mean_map, dtype=np.float64)
    if (n_clouds or expected) == image.size:  # Each cell is a detector, or a box.
        return np.arange(image.size).reshape(image.shape), None

    peaks, n_bright = None, 0
    for height, noise in clean_frames(image):
        # In a frame without noise, rounding errors must not pass for peaks.
        other = _survey(height, max(noise, 1e-5 * np.abs(image).max()))
        bright = sum(other.prominences > max(_SURE * other.noise, height.max() / 3))
        # A tight, regular array passes for fringes, and then loses most of its clouds.
        if bright > 2 * n_bright:
            peaks, n_bright = other, bright
    if peaks is None:
        raise _unclear("No cloud stands out of the mean frame.")
    chosen, apart, doubtful = _choose(peaks, n_clouds, expected)

    labels, centres = _divide(peaks, np.concatenate([chosen, apart]))
    numbers = np.full(len(centres) + 1, IGNORED)
    numbers[_reading_order(centres[: len(chosen)])] = np.arange(len(chosen))
    places = list(map(tuple, peaks.places[doubtful].tolist()))
    doubt = Finding(
        "doubtful_cloud",
        DividingLineWarning,
        "{n_clouds} clouds are counted. There may be more at the superpixels (row, "
        "column) {places}. A peak that is too faint is left out, and one that is too "
        "close to its neighbour is counted as part of it.",
        Message(_GIVE_CLOUDS, " to settle it."),
        numbers={"n_clouds": len(chosen), "places": places},
    )
    return numbers[labels], doubt if places else None


def _survey(height: Floats, noise: float) -> _Peaks:
    """Climb from every pixel to its peak, and flood the map from the top down."""
    order = np.argsort(height, axis=None, kind="stable")
    rank = np.argsort(order).reshape(height.shape)  # Ranks have no ties.
    uphill = ndimage.maximum_filter(rank, 3, mode="nearest").ravel()[order]
    tops, basin_of = np.unique(_chain_ends(uphill), return_inverse=True)
    levels = height.ravel()[order]

    # A pass is the highest pair of neighbouring pixels that joins two basins.
    neighbours = [
        (rank[1:], rank[:-1]),
        (rank[:, 1:], rank[:, :-1]),
        (rank[1:, 1:], rank[:-1, :-1]),
        (rank[1:, :-1], rank[:-1, 1:]),
    ]
    pairs = np.vstack([np.c_[a.ravel(), b.ravel()] for a, b in neighbours])
    pairs = pairs[np.argsort(-pairs.min(axis=1), kind="stable")]
    first = np.unique(np.sort(basin_of[pairs]) @ [len(tops), 1], return_index=True)[1]

    # `summit` is the highest peak that the flood has so far joined each basin to.
    prominences, beyond, summit = levels[tops], *np.tile(range(len(tops)), (2, 1))
    for pair in pairs[np.sort(first)]:
        (lower, _), (higher, across) = sorted((summit[b], b) for b in basin_of[pair])
        if lower != higher:
            prominences[lower] -= max(levels[pair.min()], 0)
            summit[summit == lower], beyond[lower] = higher, across
    places = np.column_stack(np.unravel_index(order[tops], height.shape))
    return _Peaks(
        height, noise, basin_of[rank], places, levels[tops], prominences, beyond
    )


def _chain_ends(links: Indices) -> Indices:
    """Follow each link to the end of its chain, which links to itself."""
    while not np.array_equal(further := links[links], links):
        links = further
    return links


def _choose(
    peaks: _Peaks, n_clouds: int | None, expected: int | None
) -> tuple[Indices, Indices, Indices]:
    """Return the peaks to count, those to leave out, and those that are in doubt.

    Any other peak is counted with its neighbour.
    """

    def stand_out(sigmas: float, dip: float, share: float = 0) -> Mask:
        least = max(sigmas * peaks.noise, share * peaks.heights.max())
        return peaks.prominences > np.maximum(least, dip * peaks.heights)

    possible = stand_out(_POSSIBLE, _APART * 2 / 3, _FAINTEST)
    # Ripples come in all depths, so one casts doubt on any shallow valley.
    rippled = (stand_out(_POSSIBLE, 0, _FAINTEST) & ~possible).any()
    sure = stand_out(_SURE, _DEEP if rippled else _APART, _FAINTEST)
    possible |= stand_out(_SURE, _DEEP, _FAINTEST / 10)
    least, most = sure.sum(), possible.sum()
    if not n_clouds and least < most and least <= (expected or 0) <= most:
        n_clouds = expected
    if not n_clouds:
        if most >= 2 * least:
            raise _unclear(
                f"The mean frame shows between {least} and {most} clouds: some peaks "
                "are faint, or barely apart."
            )
        doubtful = np.flatnonzero(possible & ~sure)
        return np.flatnonzero(sure), doubtful[stand_out(0, _DEEP)[doubtful]], doubtful

    # The user's word that there is another cloud makes up for a shallow valley.
    found = np.flatnonzero(stand_out(_POSSIBLE, _APART / 4))
    chosen, rest = np.split(found[np.argsort(-peaks.prominences[found])], [n_clouds])
    if len(chosen) < n_clouds:
        raise _unclear(
            f"The mean frame shows only {len(chosen)} of the {n_clouds} clouds asked "
            "for."
        )
    if (peaks.prominences[rest] > _TIE * peaks.prominences[chosen[-1]]).any():
        raise _unclear(
            f"The mean frame shows {len(found)} clouds, and no {n_clouds} of them "
            "stand out from the rest."
        )
    return chosen, rest[stand_out(_SURE, _DEEP)[rest]], rest[:0]


def _unclear(evidence: str) -> FindingError:
    remedy = Message(
        _GIVE_CLOUDS,
        ", or lower ",
        Option("block_size"),
        " if clouds merge. Atoms must be brighter than the field around them, so "
        "absorption frames need their optical density.",
    )
    return FindingError(
        Finding("unclear_clouds", DividingLineWarning, evidence, remedy)
    )


def _divide(peaks: _Peaks, clouds: Indices) -> tuple[Indices, Floats]:
    """Return each pixel's place in ``clouds`` or −1, and centres as ``(clouds, 2)``."""
    # Every other basin joins the neighbour to which it has the highest pass.
    joins = peaks.beyond.copy()
    joins[clouds] = clouds
    basins = _chain_ends(joins)[peaks.basins]

    # Valleys mean nothing down in the field's noise, so distance decides there.
    fade = max(3 * peaks.noise, _FAINTEST * peaks.heights[clouds].min())
    cores = np.full(basins.shape, IGNORED)
    centres, reaches = np.empty((len(clouds), 2)), np.empty(len(clouds))
    for label, peak in enumerate(clouds):
        own = (basins == peak) & (peaks.frame > fade)
        parts, _ = ndimage.label(own, np.ones((3, 3)))
        core = parts == parts[*peaks.places[peak]]
        cores[core] = label
        places, weights = np.argwhere(core), peaks.frame[core]
        centres[label] = np.average(places, axis=0, weights=weights**2)
        moments = np.cov(places.T, aweights=weights, ddof=0)
        reaches[label] = 1.5 + _REACH * np.sqrt(np.linalg.norm(moments, 2))
    distance, nearest = ndimage.distance_transform_edt(
        cores == IGNORED, return_indices=True
    )
    labels = cores[*nearest]
    for label, peak in enumerate(clouds):  # At a core's edge the slope still tells.
        labels[(distance < 2) & (basins == peak)] = label
    return np.where(distance <= reaches[labels], labels, IGNORED), centres


def _reading_order(centres: Floats) -> Indices:
    """Return the clouds in the order in which they are numbered."""
    # Rows run from each cloud to its nearest neighbour at the side, if it has one.
    steps = centres[:, None] - centres
    distance = np.linalg.norm(steps, axis=2) + np.diag(np.full(len(centres), np.inf))
    sideways = np.where(np.abs(steps[..., 1]) > np.abs(steps[..., 0]), distance, np.inf)
    near = sideways < 1.3 * sideways.min()
    tilt = np.median(np.arctan(np.divide(*steps[near].T))) if near.any() else 0.0
    down = centres @ [np.cos(tilt), -np.sin(tilt)]
    across = centres @ [np.sin(tilt), np.cos(tilt)]
    ordered = np.sort(down)
    starts = ordered[1:][np.diff(ordered) > distance.min() / 2]
    return np.lexsort([across, np.searchsorted(starts, down, side="right")])
