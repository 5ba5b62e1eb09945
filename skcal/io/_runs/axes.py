"""Which axis of an array counts the shots, and which the exposures."""

import math

import numpy as np

from skcal._findings import Option
from skcal.io._errors import blame, refusal
from skcal.io._runs.formats.layout import WINDOW_BYTES, Layout, Recent
from skcal.io._runs.select import Choice

_NARROWEST_FRAME = 16  # Pixels. A shorter last axis is unlikely to be a frame's width.
_PLANES_SAMPLED = 9
_CLEAR_RATIO = 2  # Of the spread along one axis to that along the other.
_QUICK_BYTES = 8 * WINDOW_BYTES  # A look at a larger array can take many seconds.


def outer_axes(
    where: str, shape: tuple[int, ...], layout: Layout | None, choice: Choice
) -> list[int]:
    """Return the axis of shots and that of exposures, as far as the array has them.

    They are as given, as the file states, or as is customary.
    """
    if len(shape) == 2:
        return []
    names = layout.axes if layout else ""
    stated = [axis for axis, name in enumerate(names) if name not in "YX"]
    stated *= len(stated) == len(shape) - 2
    stated.sort(key=lambda axis: {"T": 0, "C": 2, "S": 2}.get(names[axis], 1))
    if (shots := choice.shot_axis) is None:
        paged = choice.page is not None
        shots = stated[0] if stated else _customary_axis(where, layout, paged)
    elif not -len(shape) <= shots < len(shape):
        raise refusal(
            f"{where} has the shape {shape}: no ", Option("shot_axis", shots), "."
        )
    shots %= len(shape)
    rest = [a for a in (stated if shots in stated else range(4)) if a != shots]
    # Where the shots come after the pixels, the exposures may do so too.
    if len(shape) == 4 and shots > 1 and shape[rest[-1]] < shape[0]:
        rest.reverse()
    return [shots, *rest][: len(shape) - 2]


def _customary_axis(where: str, layout: Layout | None, paged: bool) -> int:
    if layout is None:
        return 0
    shape = layout.shape
    if layout.shots_last and _follows_custom(layout, paged):
        return -1
    coloured = shape[-1] in (3, 4)
    if not (layout.shots_last or (coloured and min(shape[-3:-1]) >= _NARROWEST_FRAME)):
        return 0
    raise refusal(
        f"{where} has the shape {shape}, and its shots could lie on the first axis or "
        "the last. Pass ",
        Option("shot_axis", 0),
        f" for {shape[0]} shots, or ",
        Option("shot_axis", -1),
        f" for {shape[-1]}.",
        " If the last axis holds colours, save the frames in greyscale." * coloured,
    )


def _follows_custom(layout: Layout, paged: bool) -> bool:
    """Tell whether the shots clearly lie last, as MATLAB and Igor users put them."""
    shape = layout.shape
    if len(shape) == 4:
        return shape[2] <= 3 < min(shape[:2])
    if shape[2] <= (3 if paged else 1) < shape[0]:
        return True
    # The other reading must give far more elongated frames.
    custom, other = (max(pair) / min(pair) for pair in (shape[:2], shape[-2:]))
    if not custom <= 2 < other / custom:
        return False
    large = math.prod(shape) * layout.dtype.itemsize > _QUICK_BYTES
    if shape[2] < _NARROWEST_FRAME or (large and not layout.from_python):
        return True
    # Yet frames can be long strips, and Python puts the shots first in any format.
    seen = _shots_look_last(layout)
    return not layout.from_python if seen is None else seen


def _shots_look_last(layout: Layout) -> bool | None:
    """Judge by the counts, or return None if they do not show.

    Shots differ from one another, but by less than the rows of a cloud's image do.
    """
    places = np.linspace(0, layout.shape[1] - 1, _PLANES_SAMPLED).astype(int).tolist()
    indices = [(slice(None), place, slice(None)) for place in places]
    if any(map(layout.fault, indices)):
        return None
    layout.recent = Recent()
    with blame(layout.path):
        plane = np.mean([layout.read(index) for index in indices], axis=0, dtype=float)
    layout.recent = None
    first, last = (plane.std(axis=axis).mean() for axis in (0, 1))
    still = [not np.ptp(plane, axis=axis).any() for axis in (0, 1)]
    if any(still):
        return None if all(still) else still[0]
    clear = max(first, last) > _CLEAR_RATIO * min(first, last)
    return bool(last < first) if clear else None
