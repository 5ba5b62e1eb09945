"""Which superpixels count as ↑ (+1), as ↓ (−1) or not at all (0)."""

from typing import Any

import numpy as np

from skcal._statistics import Floats

# For each ↑ side: the axis that is divided, and the sign of its far end.
SIDES = {"right": (1, 1), "left": (1, -1), "bottom": (0, 1), "top": (0, -1)}


def region_signs(regions: Any, mean_map: Floats) -> Floats:
    """Return the sign of each superpixel for the ``regions`` parameter."""
    if not isinstance(regions, str):
        return _checked_array(regions, mean_map.shape)
    if regions == "auto":
        axis, split = _valley(mean_map)
        return np.where(np.indices(mean_map.shape)[axis] >= split, 1.0, -1.0)
    if regions not in SIDES:
        raise ValueError(
            f"regions must be one of {[*SIDES, 'auto']}, or an array of +1, -1 and 0; "
            f"got {regions!r}."
        )
    axis, sign = SIDES[regions]
    length = mean_map.shape[axis]
    if length < 2:
        raise ValueError(
            f"The regions cannot divide a grid of shape {mean_map.shape} at the "
            f"{regions}: it has 1 feature(s) along that axis. Use smaller blocks, or "
            "another side."
        )
    # The middle line of an odd grid straddles the centre, so it gets the sign 0.
    return sign * np.sign(np.indices(mean_map.shape)[axis] - (length - 1) / 2)


def _checked_array(regions: Any, shape: tuple[int, ...]) -> Floats:
    signs = np.array(regions)
    if signs.shape not in [shape, (int(np.prod(shape)),)]:
        raise ValueError(
            f"regions has shape {signs.shape}, but the grid of superpixels is {shape}. "
            "Give one value for each superpixel."
        )
    if signs.dtype.kind not in "iuf" or set(np.unique(signs)) - {0} != {1, -1}:
        raise ValueError(
            "regions must hold +1 for the ↑ cloud, -1 for the ↓ cloud, and nothing "
            f"else but 0 for ignored superpixels; got {np.unique(signs)[:6]}."
        )
    return signs.reshape(shape).astype(np.float64)


def _valley(mean_map: Floats) -> tuple[int, int]:
    """Return the axis with the deepest valley, and the first index beyond it."""
    best = (0.0, 0, 0)
    for axis in (1, 0):
        profile = mean_map.sum(axis=1 - axis)
        span = np.ptp(profile)
        if len(profile) < 3 or span == 0:
            continue
        before = np.maximum.accumulate(profile)[:-1]
        after = np.maximum.accumulate(profile[::-1])[::-1][1:]
        depth = (np.minimum(before, after) - (profile[:-1] + profile[1:]) / 2) / span
        # A wide, empty valley is divided in its middle, not where noise is lowest.
        floor = np.flatnonzero(depth > depth.max() - 1e-3)
        best = max(best, (depth.max(), axis, int(floor[len(floor) // 2]) + 1))
    if best[0] < 0.1:
        raise ValueError(
            "The mean frame shows no valley between two clouds. Use smaller blocks, "
            "or state the regions, as by the side of the ↑ cloud."
        )
    return best[1], best[2]
