"""Reading the frames that a transformer is given, without copying them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from skcal._stack import ShotStack, stack_array
from skcal._validation import as_real_array

Frames = NDArray[Any] | ShotStack


def as_frames(X: Any) -> Frames:
    """Return X as an array or a lazy stack."""
    if isinstance(X, ShotStack):
        return X
    if type(X).__module__.startswith("h5py") and getattr(X, "ndim", 0) > 2:
        from skcal.io import open_shots

        return open_shots(X, shot_axis=0)
    return as_real_array(X, "X")


def as_stack(frames: Frames) -> ShotStack:
    """Return a lazy stack, whichever of the two ``frames`` is."""
    return frames if isinstance(frames, ShotStack) else stack_array(frames)


def match_shots(frames: Frames, shapes: list[tuple[int, ...]], advice: str) -> Frames:
    """Return shots of one of these shapes. A lone shot gains the axis of shots."""
    if frames.shape[1:] in shapes:
        return frames
    if frames.shape in shapes:
        return np.asarray(frames)[None]
    wanted = " or ".join(str(shape) for shape in shapes)
    raise ValueError(
        f"X has shape {frames.shape}, but the model was fitted on shots of shape "
        f"{wanted}. {advice}"
    )


def shot_labels(stack: ShotStack, chosen: NDArray[np.bool_]) -> list[str]:
    """Return the index of each chosen shot, with its file's name if it has one."""
    shots = ((int(index), stack._shots[index]) for index in np.flatnonzero(chosen))
    return [f"{i} ({shot.name})" if shot.path else str(i) for i, shot in shots]
