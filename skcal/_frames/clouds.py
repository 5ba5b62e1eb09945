"""Which superpixels belong to which cloud."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from skcal._statistics import Floats

IGNORED = -1
JZ = np.array([-0.5, 0.5])
"""The contrast whose product with the populations (↓, ↑) is Jz."""
READOUTS = ("down_up", "up_total")
# For each ↑ side: the axis that is divided, and the sign of its far end.
SIDES = {"right": (1, 1), "left": (1, -1), "bottom": (0, 1), "top": (0, -1)}


@dataclass(frozen=True, eq=False)
class Clouds:
    """A label from 0 to K − 1 for each superpixel, or `IGNORED`.

    Two clouds are ↓ and then ↑. What is measured from them is a *contrast*: one
    coefficient for each cloud's population, such as `JZ`.

    `members`, `paint` and `totals` describe the regions of the frame. Those
    are the populations too, unless the readout is ``"up_total"``, where region 0 holds
    all atoms. `table`, `populations` and `in_total` allow for that.
    """

    labels: NDArray[np.intp]  # (rows, cols)
    readout: str = "down_up"
    panels: int = 1  # Images side by side, whose superpixels are no neighbours.
    ensembles: Any = None  # (2, 2): each one's clouds as (↓, ↑), if there are two.

    @classmethod
    def from_signs(cls, signs: Floats) -> Self:
        """Read +1 as ↑, −1 as ↓ and 0 as ignored."""
        return cls(np.where(signs == 0, IGNORED, signs > 0).astype(np.intp))

    @property
    def signs(self) -> Floats:
        """The inverse of `from_signs`, on the grid."""
        return self.paint(2 * JZ).reshape(self.grid)

    @property
    def grid(self) -> tuple[int, int]:
        rows, cols = self.labels.shape
        return rows, cols

    @cached_property
    def count(self) -> int:
        """K, the number of clouds."""
        return int(self.labels.max()) + 1

    @cached_property
    def used(self) -> NDArray[np.bool_]:
        """``(cells,)``: False where a superpixel is ignored."""
        return self.labels.ravel() != IGNORED

    @cached_property
    def members(self) -> Floats:
        """``(K, cells)``: 1 where a superpixel belongs to the cloud, and else 0."""
        return (self.labels.ravel() == np.arange(self.count)[:, None]).astype(float)

    @cached_property
    def table(self) -> Floats:
        """``(K, cells)``: how much each superpixel counts toward each population."""
        table = self.members.copy()
        if self.readout == "up_total":
            down, up = (0, 1) if self.ensembles is None else self.ensembles.T
            table[down] -= table[up]
        return table

    @cached_property
    def in_total(self) -> Floats:
        """``(cells,)``: 1 where a superpixel counts toward N, and else 0."""
        return self.table.sum(axis=0)

    @cached_property
    def in_panels(self) -> Floats:
        """``(panels, cells)``: 1 where a superpixel lies in the panel, and else 0."""
        rows, cols = self.grid
        return np.tile(np.eye(self.panels).repeat(cols // self.panels, axis=1), rows)

    def populations(self, counts: Floats) -> Floats:
        """Sum into each population: ``(..., cells)`` to ``(..., K)``."""
        return counts @ self.table.T

    def in_each(self, populations: Floats) -> Floats:
        """Return the atoms in each of two ensembles: ``(..., 4)`` to ``(..., 2)``."""
        return populations[..., self.ensembles].sum(axis=-1)

    def up_shares(self, populations: Floats) -> Floats:
        """Return each of two ensembles' share of ↑, or NaN where its N ≤ 0."""
        atoms = self.in_each(populations)
        up = populations[..., self.ensembles[:, 1]]
        return up / np.where(atoms > 0, atoms, np.nan)

    def paint(self, values: Floats) -> Floats:
        """Give each superpixel its cloud's value: ``(..., K)`` to ``(..., cells)``."""
        return values @ self.members

    def totals(self, counts: Floats) -> Floats:
        """Sum over each cloud: ``(..., cells)`` to ``(..., K)``."""
        return counts @ self.members.T


def plain_populations(counts: Floats, clouds: Clouds, mapped: Floats) -> Floats:
    """Return plain counting's populations, or a map's if each panel has its gain."""
    return mapped if clouds.panels > 1 else clouds.populations(counts)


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
