"""Finding atoms beyond a mask, in what is left of a frame after its background."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from skcal._numerics.blocks import block_sums
from skcal._numerics.grid import Floats

_TILES_ACROSS = 24
_SHARE_OF_PEAK = 0.03


def _tiles(image: Floats) -> Floats:
    """Average in tiles. Those that the edge cuts short are damped, being noisier."""
    height, width = image.shape
    size = -(-max(height, width) // _TILES_ACROSS)
    return block_sums(image, (0, height, 0, width), (size, size)) / size**2


def tile_noise(misfits: Iterable[Floats], mask: NDArray[np.bool_]) -> float:
    """Return the root mean square of the tiles beyond the mask, in atom-free frames."""
    beyond = _tiles((~mask).astype(np.float64)) > 0
    tiles = [_tiles(misfit * ~mask)[beyond] for misfit in misfits]
    return float(np.sqrt(np.mean(np.square(tiles))))


def stands_out(misfit: Floats, mask: NDArray[np.bool_], limit: float) -> bool:
    """Say whether a tile beyond the mask exceeds ``limit`` with the atoms' sign."""
    everywhere = _tiles(misfit)
    peak = everywhere.flat[np.abs(everywhere).argmax()]
    highest = (np.sign(peak) * _tiles(misfit * ~mask)).max()
    return bool(highest > max(limit, _SHARE_OF_PEAK * abs(peak)))
