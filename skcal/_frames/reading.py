"""Reading the frames that a transformer is given, without copying them."""

from dataclasses import replace
from pkgutil import resolve_name
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skcal._findings import Finding, FindingError, Message, Option
from skcal._frames.stack import ShotStack, shots_of, stack_array
from skcal._validation import as_real_array

Frames = NDArray[Any] | ShotStack

UNDEFINED_PIXELS = Finding(
    "undefined_pixels",
    UserWarning,
    "X contains NaN or infinity in {shots}.",
    "Repair those pixels, crop them away, or drop the shots.",
)


def as_frames(X: Any) -> Frames:
    """Return X as an array or a lazy stack."""
    if isinstance(X, ShotStack):
        return X
    if type(X).__module__.startswith("h5py") and getattr(X, "ndim", 0) > 2:
        # Formats are not known here, and those who know them import this module.
        return resolve_name("skcal.io:open_shots")(X, shot_axis=0)  # type: ignore[no-any-return]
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


def about_shots(
    finding: Finding, frames: Frames, chosen: NDArray[np.bool_], **numbers: Any
) -> Finding | None:
    """Return the finding for the chosen shots, with their files' names, if any are."""
    if not (indices := np.flatnonzero(chosen).tolist()):
        return None
    shots = shots_of(frames[indices]) if isinstance(frames, ShotStack) else []
    names = tuple(shot.name for shot in shots if shot.path)
    return replace(finding, shots=tuple(indices), names=names, numbers=numbers)


def evenly_spaced(n_shots: int, most: int) -> NDArray[np.intp]:
    """Return the indices of at most so many shots, from the first to the last."""
    return np.unique(np.linspace(0, n_shots - 1, most).round().astype(np.intp))


def check_mask(atom_mask: Any, frame_shape: tuple[int, ...]) -> NDArray[np.bool_]:
    """Return ``atom_mask`` if it fits the frames and leaves enough pixels empty."""
    mask = np.asarray(atom_mask)
    if mask.shape != frame_shape:
        raise _bad_mask(
            f"has shape {mask.shape}, but the frames have {frame_shape}. Give one "
            "value for each pixel, True where atoms may be."
        )
    if not (mask.dtype == bool or np.isin(mask, (0, 1)).all()) or not mask.any():
        raise _bad_mask("must be True where atoms may be, and False elsewhere.")
    mask = mask.astype(bool)
    needed = max(16, mask.size // 100)
    if mask.size - np.count_nonzero(mask) < needed:
        raise _bad_mask(
            f"leaves too few pixels without atoms: {(~mask).sum()}, where {needed} "
            "are needed. Shrink the mask, or take larger frames."
        )
    return mask


def _bad_mask(fault: str) -> ValueError:
    return ValueError(Message(Option("atom_mask"), f" {fault}"))


def check_pixels(counts: NDArray[Any], name: str) -> NDArray[Any]:
    """Return one shot's counts, refusing NaN and infinity."""
    if counts.dtype.kind == "f" and not np.isfinite(counts).all():
        raise FindingError(
            replace(UNDEFINED_PIXELS, names=(name.removeprefix("shot "),))
        )
    return counts
