"""Find the clouds in a mean frame, and divide the grid between them.

A cloud is a peak with enough *prominence*: its height above the highest pass that
leads to a higher peak. Ripples on a cloud have little, however high they lie.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from skcal._findings import Finding, FindingError, Message, Option
from skcal._frames.clean_frame import CleanFrame, clean_frames
from skcal._frames.clouds import IGNORED
from skcal._statistics import Floats
from skcal.exceptions import DividingLineWarning

Indices = NDArray[np.intp]

# Larger frames are binned to about this many pixels, which bounds the time taken.
_MOST_PIXELS = 512**2
# Each pair is the least for a peak that may be a cloud, and for one that surely is.
# Prominence over the field's standard deviation:
_OVER_SPREAD = (4.5, 6.0)
# Prominence over the deepest trough, which is as deep as a crest is high:
_OVER_TROUGH = (1.3, 1.7)
# Prominence over the peak's own height. Smoothed clouds pass from 3 widths apart.
_DIP = (0.1, 0.15)
# A valley this deep is no ripple.
_DEEP = 0.5
# Unless their number is given, peaks below this share of the highest may be ghosts,
# and below the second share they are.
_FAINTEST, _GHOST = 0.01, 0.001
# A number of clouds picks none out if the next peak is this nearly as prominent.
_TIE = 0.9
# Labels reach this many widths beyond where a cloud fades into the field.
_REACH = 3.5


class _Peaks(NamedTuple):
    """Every local maximum of a map, and how their basins join."""

    basins: Indices  # (rows, cols): the peak that each pixel climbs to
    places: Indices  # (peaks, 2)
    heights: Floats  # (peaks,)
    prominences: Floats  # (peaks,)
    passes: Indices  # (pairs, 2): neighbouring basins, the highest pass first


def label_clouds(
    mean_map: ArrayLike, n_clouds: int | None = None, *, expected: int | None = None
) -> tuple[Indices, Finding | None]:
    """Return the labels of `find_clouds`, and a finding on any peaks in doubt."""
    give = Message("Give ", Option("clouds"), " as a number or as labels")
    try:
        labels, doubtful = find_clouds(mean_map, n_clouds, expected=expected)
    except ValueError as error:
        remedy = Message(
            give,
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
        Message(give, " to settle it."),
        numbers={"n_clouds": int(labels.max()) + 1, "places": doubtful},
    )
    return labels, doubt if doubtful else None


def find_clouds(
    mean_map: ArrayLike, n_clouds: int | None = None, *, expected: int | None = None
) -> tuple[Indices, list[tuple[int, ...]]]:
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
    doubtful : list of (row, column)
        The peaks that may be clouds too, and have no label of their own.

    Raises
    ------
    ValueError
        If there is no cloud, there are fewer than ``n_clouds``, or more peaks are in
        doubt than the sure ones can outweigh.
    """
    image = np.asarray(mean_map, dtype=np.float64)
    if image.ndim != 2 or not image.size or not np.isfinite(image).all():
        raise ValueError(
            "Clouds are found in a mean frame of finite numbers, with shape "
            f"(rows, columns); got shape {image.shape}."
        )
    if n_clouds == image.size:  # The cells are the user's own boxes.
        return np.arange(image.size).reshape(image.shape), []

    block = int(np.ceil(np.sqrt(image.size / _MOST_PIXELS)))
    cells = np.ix_(*(np.arange(n) // block for n in image.shape))
    image = ndimage.uniform_filter(image, block, origin=-(block // 2))[::block, ::block]

    for frame in clean_frames(image / (np.abs(image).max() or 1)):
        peaks = _survey(frame.height)
        if _stand_out(peaks, frame, sure=True).any():
            break
    else:
        raise ValueError("No cloud stands out of the mean frame.")
    chosen, rest = _sure_and_doubtful(peaks, frame)
    if len(rest) and expected and len(chosen) <= expected <= len(chosen) + len(rest):
        n_clouds = n_clouds or expected
    if n_clouds:
        chosen, rest = _most_prominent(peaks, frame, n_clouds)
    elif len(rest) >= len(chosen):
        raise ValueError(
            f"The mean frame shows between {len(chosen)} and {len(chosen) + len(rest)} "
            "clouds: some peaks are faint, or barely apart."
        )
    # Peaks beyond a deep valley are left out, and the others join a neighbour.
    apart = _stand_out(peaks, frame, sure=bool(n_clouds), dip=_DEEP)[rest]
    labels, centres = _divide(peaks, frame, np.concatenate([chosen, rest[apart]]))
    numbers = np.full(len(centres) + 1, IGNORED)
    numbers[_reading_order(centres[: len(chosen)])] = np.arange(len(chosen))
    doubtful = [] if n_clouds else (block * peaks.places[rest]).tolist()
    return numbers[labels][cells], list(map(tuple, doubtful))


def _survey(height: Floats) -> _Peaks:
    """Climb from every pixel to its peak, and flood the map from the top down."""
    order = np.argsort(height, axis=None, kind="stable")
    rank = np.argsort(order).reshape(height.shape)  # Ranks have no ties.
    uphill = ndimage.maximum_filter(rank, 3, mode="nearest").ravel()[order]
    while not np.array_equal(further := uphill[uphill], uphill):
        uphill = further
    tops, basin_of_rank = np.unique(uphill, return_inverse=True)
    basins, sorted_heights = basin_of_rank[rank], height.ravel()[order]

    pairs = np.concatenate(
        [
            np.column_stack([a.ravel(), b.ravel()])
            for a, b in [
                (rank[1:], rank[:-1]),
                (rank[:, 1:], rank[:, :-1]),
                (rank[1:, 1:], rank[:-1, :-1]),
                (rank[1:, :-1], rank[:-1, 1:]),
            ]
        ]
    )
    pairs = pairs[basin_of_rank[pairs[:, 0]] != basin_of_rank[pairs[:, 1]]]
    pairs = pairs[np.argsort(-pairs.min(axis=1), kind="stable")]
    passes = np.sort(basin_of_rank[pairs], axis=1)
    first = np.sort(np.unique(passes @ [len(tops), 1], return_index=True)[1])
    passes, levels = passes[first], sorted_heights[pairs[first].min(axis=1)]

    heights = sorted_heights[tops]
    prominences, owner = heights.copy(), list(range(len(tops)))
    for pair, level in zip(passes.tolist(), levels, strict=True):
        lower, higher = sorted(_root(owner, peak) for peak in pair)
        if lower != higher:
            prominences[lower], owner[lower] = heights[lower] - max(level, 0), higher
    places = np.column_stack(np.unravel_index(order[tops], height.shape))
    return _Peaks(basins, places, heights, prominences, passes)


def _root(owner: list[int], peak: int) -> int:
    while owner[peak] != peak:
        owner[peak] = owner[owner[peak]]
        peak = owner[peak]
    return peak


def _stand_out(
    peaks: _Peaks, frame: CleanFrame, *, sure: bool, dip: float = 0
) -> NDArray[np.bool_]:
    """Mark the peaks that are no roughness of the field, and lie beyond such a dip."""
    least = max(
        _OVER_SPREAD[sure] * frame.spread,
        _OVER_TROUGH[sure] * -frame.height.min(),
        _FAINTEST / 100 * peaks.heights.max(),
        1e-9,  # Rounding, in a frame scaled to 1.
    )
    return peaks.prominences > np.maximum(least, dip * peaks.heights)


def _sure_and_doubtful(peaks: _Peaks, frame: CleanFrame) -> tuple[Indices, Indices]:
    """Return the peaks that are surely clouds, and the others that may be."""
    stand_out = partial(_stand_out, peaks, frame)
    share = peaks.prominences / peaks.heights.max()
    possible = stand_out(sure=False, dip=_DIP[False]) & (share > _FAINTEST)
    # Ripples come in all depths, so one casts doubt on any shallow valley.
    rippled = (stand_out(sure=False) & (share > _FAINTEST) & ~possible).any()
    sure = possible & stand_out(sure=True, dip=_DEEP if rippled else _DIP[True])
    possible |= stand_out(sure=True, dip=_DEEP) & (share > _GHOST)
    return np.flatnonzero(sure), np.flatnonzero(possible & ~sure)


def _most_prominent(
    peaks: _Peaks, frame: CleanFrame, n_clouds: int
) -> tuple[Indices, Indices]:
    """Return so many peaks to count, and the others that may be clouds."""
    # The user's word that there is another cloud makes up for a shallow valley.
    found = np.flatnonzero(_stand_out(peaks, frame, sure=False, dip=_DIP[False] / 3))
    found = found[np.argsort(-peaks.prominences[found])]
    chosen, rest = found[:n_clouds], found[n_clouds:]
    if len(chosen) < n_clouds:
        raise ValueError(
            f"The mean frame shows only {len(chosen)} of the {n_clouds} clouds asked "
            "for."
        )
    if len(rest) and peaks.prominences[rest[0]] > _TIE * peaks.prominences[chosen[-1]]:
        raise ValueError(
            f"The mean frame shows {len(found)} clouds, and no {n_clouds} of them "
            "stand out from the rest."
        )
    return chosen, rest


def _divide(
    peaks: _Peaks, frame: CleanFrame, clouds: Indices
) -> tuple[Indices, Floats]:
    """Return each pixel's place in ``clouds`` or −1, and centres as ``(clouds, 2)``."""
    # Every other basin joins the neighbour to which it has the highest pass.
    owner, fixed = list(range(len(peaks.heights))), set(clouds.tolist())
    for pair in peaks.passes.tolist():
        minor, major = sorted((_root(owner, p) for p in pair), key=fixed.__contains__)
        if minor not in fixed:
            owner[minor] = major
    basins = np.array([_root(owner, peak) for peak in range(len(owner))])[peaks.basins]

    # Valleys mean nothing down in the field's roughness, so distance decides there.
    fade = max(3 * frame.spread, _FAINTEST * peaks.heights[clouds].min())
    cores = np.full(basins.shape, IGNORED)
    centres, reaches = np.empty((len(clouds), 2)), np.empty(len(clouds))
    for label, peak in enumerate(clouds):
        own = np.where(basins == peak, frame.height, 0)
        parts, _ = ndimage.label(own > fade, np.ones((3, 3)))
        core = parts == parts.flat[own.argmax()]
        cores[core] = label
        places, weights = np.argwhere(core), own[core]
        centres[label] = np.average(places, axis=0, weights=weights**2)
        moments = np.cov(places.T, aweights=weights, ddof=0)
        reaches[label] = 1.5 + _REACH * np.sqrt(np.linalg.norm(moments, 2))
    distance, nearest = ndimage.distance_transform_edt(
        cores == IGNORED, return_indices=True
    )
    labels = cores[tuple(nearest)]
    for label, peak in enumerate(clouds):  # At a core's edge the slope still tells.
        labels[(distance < 2) & (basins == peak)] = label
    return np.where(distance <= reaches[labels], labels, IGNORED), centres


def _reading_order(centres: Floats) -> Indices:
    """Return the clouds in the order in which they are numbered."""
    if len(centres) == 1:
        return np.zeros(1, dtype=np.intp)
    offsets = centres - centres.mean(axis=0)
    axes = np.linalg.svd(offsets, full_matrices=False)[2]
    along, aside = axes @ offsets.T
    if np.ptp(aside) < 0.75 * np.diff(np.sort(along)).min():  # One row, or one column.
        return np.argsort(along * axes[0, np.abs(axes[0]).argmax()])

    steps = centres[:, None] - centres
    distance = np.linalg.norm(steps, axis=2)
    np.fill_diagonal(distance, np.inf)
    # The rows run from each cloud to its nearest neighbour at the side.
    sideways = np.where(np.abs(steps[..., 1]) > np.abs(steps[..., 0]), distance, np.inf)
    near = (sideways < 1.1 * sideways.min(axis=1, keepdims=True)) & (
        sideways < 1.3 * sideways.min()
    )
    tilt = np.median(np.arctan(np.divide(*steps[near].T))) if near.any() else 0.0
    down = centres @ [np.cos(tilt), -np.sin(tilt)]
    across = centres @ [np.sin(tilt), np.cos(tilt)]
    ordered = np.sort(down)
    starts = ordered[1:][np.diff(ordered) > np.median(distance.min(axis=1)) / 2]
    return np.lexsort([across, np.searchsorted(starts, down, side="right")])
