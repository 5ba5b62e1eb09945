"""Which way up a mean frame best matches another."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from skcal._frames.clouds import Clouds
from skcal._frames.shapes import derivative, panel_columns
from skcal._statistics import Floats

# What a camera may have done to a frame, and how to undo it.
_UNDO: dict[str, Callable[[Floats], Floats]] = {
    "mirrored left to right": np.fliplr,
    "mirrored top to bottom": np.flipud,
    "rotated by 180°": np.flip,
    "transposed": np.transpose,
    "transposed about the other diagonal": lambda frame: np.flip(frame).T,
    "rotated by 90° clockwise": np.rot90,
    "rotated by 90° anticlockwise": lambda frame: np.rot90(frame, -1),
}
_ALIGNING_STEPS = 3


def turned_misfits(mean: Floats, usual: Floats, clouds: Clouds) -> dict[str, float]:
    """Return `misfit` for each way in which ``mean`` may have been turned.

    Both frames are ``(rows, cols)``. Each panel turns by itself, and only a square one
    can have been transposed.
    """
    panels = [mean[panel] for panel in panel_columns(clouds)]
    return {
        name: misfit(np.hstack([undo(panel) for panel in panels]), usual, clouds)
        for name, undo in _UNDO.items()
        if undo(panels[0]).shape == panels[0].shape
    }


def misfit(frame: Floats, usual: Floats, clouds: Clouds) -> float:
    """Return the share of Σ frame² that ``usual`` does not explain.

    Each cloud may have any number of atoms, and all may move and swell together.
    """
    used = clouds.used
    shapes = (clouds.members * usual.ravel()).reshape(-1, *clouds.grid)
    target = frame.ravel()[used]
    amounts: Floats = np.ones(clouds.count)
    shift = np.zeros(2)
    for step in range(_ALIGNING_STEPS + 1):
        moved = [ndimage.shift(shape, shift, mode="nearest") for shape in shapes]
        whole = np.tensordot(amounts, moved, axes=1)
        slopes = [derivative(whole, axis) for axis in (0, 1)]
        swelling = [derivative(slopes[axis], axis) for axis in (0, 1)]
        columns = np.reshape([*moved, *slopes, *swelling], (-1, frame.size))
        basis = columns[: None if step else clouds.count, used].T
        fit = np.linalg.lstsq(basis, target, rcond=None)[0]
        amounts[:] = fit[: clouds.count]
        if step:
            shift -= fit[clouds.count :][:2].clip(-1, 1)
    return float(np.sum((target - basis @ fit) ** 2) / (target @ target or np.inf))
