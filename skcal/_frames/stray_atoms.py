"""Finding atoms beyond a mask, in what is left of a frame after its background."""

import numpy as np
from numpy.typing import NDArray

from skcal._frames.blocks import Grid, block_sums
from skcal._statistics import Floats

_TILES_ACROSS = 24
_SHARE_OF_PEAK = 0.03


def tiles(image: Floats, mask: NDArray[np.bool_]) -> Floats:
    """Average in tiles: ``(2, rows, cols)``, for all pixels and those beyond the mask.

    Tiles that the edge cuts short are damped, being noisier.
    """
    size = -(-max(image.shape) // _TILES_ACROSS)
    grid, parts = Grid.whole(image.shape, size), (image, np.where(mask, 0.0, image))
    return np.array([block_sums(part, grid) for part in parts]) / size**2


def tile_noise(misfits: list[Floats], mask: NDArray[np.bool_]) -> float:
    """Return the root mean square beyond the mask, of the tiles of atom-free frames."""
    beyond = tiles(np.ones(mask.shape), mask)[1] > 0
    return float(np.sqrt(np.mean(np.square(misfits)[:, 1, beyond])))


def stands_out(misfit: Floats, limit: float) -> bool:
    """Say whether a tile beyond the mask exceeds ``limit`` with the atoms' sign."""
    everywhere, beyond = misfit
    peak = everywhere.flat[np.abs(everywhere).argmax()]
    return bool((np.sign(peak) * beyond).max() > max(limit, _SHARE_OF_PEAK * abs(peak)))
