"""Cut an array into shots, and each shot into its exposures."""

from collections.abc import Iterator
from itertools import product
from typing import Any

from numpy.typing import NDArray

from skcal._findings import Message, Option
from skcal._frames.stack import ArrayShot
from skcal.io._errors import BadFileError, Keyword, refusal
from skcal.io._runs.axes import outer_axes
from skcal.io._runs.entries import Entry, Exposure
from skcal.io._runs.formats.layout import MAX_PIXELS, MAX_SHOTS
from skcal.io._runs.select import Choice
from skcal.io._runs.shots import FileArray, FileFrame


def cut_into_shots(
    where: str, name: str, array: FileArray | NDArray[Any], choice: Choice, alone: bool
) -> Iterator[Entry]:
    """Yield the shots of an array. ``alone`` says that it is the whole run."""
    shape, layout = array.shape, array.layout if isinstance(array, FileArray) else None
    if not 2 <= len(shape) <= 4 or min(shape) < 1:
        raise BadFileError(
            f"{where} has the shape {shape}. Frames are (height, width), (shots, "
            "height, width) or (shots, exposures, height, width), and not empty."
        )
    # In a frame that is split, a number picks one of its parts and not a page.
    part = choice.page if choice.split > 1 and isinstance(choice.page, int) else None
    choice = choice if part is None else choice._replace(page=None)
    outer = outer_axes(where, shape, layout, choice)
    lengths = [shape[axis] for axis in outer] or [1]
    height, width = (n for axis, n in enumerate(shape) if axis not in outer)
    if height * width > MAX_PIXELS:
        raise BadFileError(
            f"{where} claims the shape {shape}, beyond the limit of {MAX_PIXELS:,} "
            "pixels a frame. Its header is likely corrupt."
        )
    if height % choice.split:
        raise refusal(
            f"{where} has frames of {height} rows, which ",
            Option("split", choice.split),
            " does not divide equally.",
        )
    height //= choice.split
    parts = _pick(where, choice.split, choice.argument, part)
    pages = _pick(where, lengths[-1], choice.argument, choice.page)
    # The last of the outer axes is the one that has pages.
    shots, exposures = (range(lengths[0]), pages) if len(outer) == 2 else (pages, [0])
    if len(exposures) * len(parts) > 3:
        raise refusal(
            f"{where} has the shape {shape}, which makes {len(exposures) * len(parts)} "
            "exposures a shot. Choose one by number, as in ",
            Option("frame", 0),
            ", or set ",
            Option("shot_axis"),
            ".",
        )
    one_page = len(outer) < 2 and isinstance(choice.page, int)
    numbered = lengths[0] > 1 and not one_page
    unsaid = choice.page is None and choice.shot_axis is None
    if len(outer) == 1 and numbered and unsaid and not alone:
        raise refusal(
            f"{where} holds {lengths[0]} frames, as {shape}, and is one of several. If "
            "they are the exposures of one shot, choose by number, as in ",
            Option("frame", (choice.name, 0) if choice.name else 0),
            ". If each is a shot, pass ",
            Option("shot_axis", outer[0]),
            ".",
        )
    check_shot_count(where, len(shots))
    for shot in shots:
        entry = Entry(
            f"{name}[{shot}]" if numbered else name,
            serial=layout.serial if layout else None,
            time=layout.time if layout else None,
        )
        for exposure, part in product(exposures, parts):
            fixed = dict(zip(outer, (shot, exposure), strict=False))
            index = tuple(fixed.get(axis, slice(None)) for axis in range(len(shape)))
            rows = slice(part * height, (part + 1) * height)
            frame = (
                FileFrame(array, index, rows)
                if isinstance(array, FileArray)
                else ArrayShot(array[index][rows], 0)
            )
            entry.exposures.setdefault(choice.argument, []).append(
                Exposure(frame, (height, width), array.dtype, lengths[0] * one_page)
            )
            if layout and not entry.fault and (fault := layout.fault(index)):
                entry.fault = f"{layout.path} {fault}."
        yield entry


def _pick(where: str, count: int, argument: str, page: int | slice | None) -> range:
    """Return the chosen ones of so many frames."""
    # A slice of one page is empty where an index would be out of range.
    chosen = slice(page, page + 1 or None) if isinstance(page, int) else page
    if not (pages := range(count)[chosen or slice(None)]):
        raise BadFileError(
            Message(
                f"{where} lacks the frame for ",
                Option(argument, page),
                f": it holds {count}, numbered from 0.",
            )
        )
    return pages


def check_shot_count(where: str, count: int) -> None:
    """Refuse a run whose mere list of shots would fill the memory."""
    if count > MAX_SHOTS:
        raise refusal(
            f"{where} has {count:,} shots, beyond the limit of {MAX_SHOTS:,}. Open "
            "fewer files, or a range of pages with ",
            Keyword("frame"),
            ". If the shots lie on another axis, set ",
            Keyword("shot_axis"),
            ".",
        )
