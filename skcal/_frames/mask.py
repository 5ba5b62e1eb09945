"""The mask around the atoms, and finding atoms beyond it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from skcal._findings import Message, Option
from skcal._frames.blocks import Grid, block_sums
from skcal._statistics import Floats

_FEWEST_EMPTY = 16
# Atoms are sought in so many tiles along the frame, down to this share of their peak.
_TILES_ACROSS, _SHARE_OF_PEAK = 24, 0.03


def check_mask(atom_mask: Any, frame_shape: tuple[int, ...]) -> NDArray[np.bool_]:
    """Return ``atom_mask`` if it fits the frames and leaves enough pixels empty."""
    mask = np.asarray(atom_mask)
    needed = max(_FEWEST_EMPTY, mask.size // 100)
    if mask.shape != frame_shape:
        fault = (
            f"has shape {mask.shape}, but the frames have {frame_shape}. Give one "
            "value for each pixel, True where atoms may be."
        )
    elif not (mask.dtype == bool or np.isin(mask, (0, 1)).all()) or not mask.any():
        fault = "must be True where atoms may be, and False elsewhere."
    elif (empty := mask.size - np.count_nonzero(mask)) < needed:
        fault = (
            f"leaves too few pixels without atoms: {empty}, where {needed} are needed. "
            "Shrink the mask, or take larger frames."
        )
    else:
        return mask.astype(bool)
    raise ValueError(Message(Option("atom_mask"), f" {fault}"))


def tiles(image: Floats, mask: NDArray[np.bool_]) -> Floats:
    """Average in tiles: ``(2, rows, cols)``, for all pixels and those beyond the mask.

    Tiles that the edge cuts short are damped, being noisier.
    """
    size = -(-max(image.shape) // _TILES_ACROSS)
    grid, parts = Grid.whole(image.shape, size), (image, np.where(mask, 0.0, image))
    return np.array([block_sums(part, grid) for part in parts]) / size**2


def stands_out(misfit: Floats, limit: float) -> bool:
    """Say whether a tile beyond the mask exceeds ``limit`` with the atoms' sign."""
    everywhere, beyond = misfit
    peak = everywhere.flat[np.abs(everywhere).argmax()]
    return bool((np.sign(peak) * beyond).max() > max(limit, _SHARE_OF_PEAK * abs(peak)))
