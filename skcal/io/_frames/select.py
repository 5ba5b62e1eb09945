"""Which array of a file is meant, and which frames of it make each shot."""

import math
from collections.abc import Iterator
from fnmatch import fnmatchcase
from numbers import Integral
from typing import Any, NamedTuple

from skcal._findings import Message, Option
from skcal.io._errors import BadFileError, Keyword, listing, refusal
from skcal.io._frames.axes import exposure_axis, find_shot_axis
from skcal.io._frames.formats.layout import (
    MAX_PIXELS,
    MAX_SHOTS,
    Index,
    Layout,
    Unreadable,
)
from skcal.io._paths import natural_key


class Choice(NamedTuple):
    """What ``frame``, ``background`` or ``dark`` picks out of each file."""

    argument: str
    name: str | None = None
    page: int | slice | None = None

    @property
    def is_pattern(self) -> bool:
        """Whether the name may fit many arrays."""
        return bool(set(self.name or "") & set("*?"))


def parse_choice(argument: str, value: Any) -> Choice | None:
    """Read a name, a page or both. Return None if the value is none of these."""
    if value is None:
        return Choice(argument)
    if isinstance(value, str):
        return Choice(argument, value.strip("/"))
    name = None
    if isinstance(value, tuple) and len(value) == 2 and isinstance(value[0], str):
        name, value = value[0].strip("/"), value[1]
    if isinstance(value, slice):
        return Choice(argument, name, value)
    if isinstance(value, Integral) and not isinstance(value, bool):
        return Choice(argument, name, int(value))
    return None


def match_names(wanted: str, arrays: dict[str, Layout]) -> list[str]:
    """Return the names that are ``wanted``, end in it, or fit it as a pattern."""
    if wanted in arrays:
        return [wanted]
    pattern = wanted.casefold().replace("[", "[[]")
    found = [
        name
        for name in arrays
        if fnmatchcase(name.casefold(), pattern)
        or fnmatchcase(name.casefold(), f"*/{pattern}")
    ]
    return sorted(found, key=lambda name: (arrays[name].rank or 0, natural_key(name)))


def choose_arrays(path: str, arrays: dict[str, Layout], choice: Choice) -> list[str]:
    """Return the names of the arrays that a choice means."""
    images = {
        name: array
        for name, array in arrays.items()
        if 2 <= len(array.shape) <= 4 and array.dtype.kind in "buif"
    }
    if choice.name is None:
        # MATLAB's scalars and a table of references have two axes too.
        large = [n for n, a in images.items() if len(a.shape) > 2 or min(a.shape) > 2]
        found = large or list(images)
    else:
        found = match_names(choice.name, images)
    many = choice.is_pattern
    # Links give one array several names. Shots may share a background in that way.
    if not many or choice.argument == "frame":
        found = _without_aliases(found, images, shortcuts_only=many)
    if len(found) == 1 or (found and many):
        return found
    shown = {name: images[name] for name in found} or images or arrays
    there = listing(
        f"{name!r} ({array.reason})"
        if isinstance(array, Unreadable)
        else f"{name!r} {array.shape} {array.dtype}".removeprefix("'' ")
        for name, array in shown.items()
    )
    if found:
        raise refusal(
            f"{path} holds several arrays: {there}. Name one, as in ",
            Option(choice.argument, found[0]),
            ", or give a pattern with * if each is a shot.",
        )
    lack = "no frames" if choice.name is None else f"no frames named {choice.name!r}"
    raise BadFileError(
        Message(
            f"{path} has {lack} for ",
            Keyword(choice.argument),
            f". It holds {there}.",
            " Frames are plain arrays of real numbers, of 2 to 4 axes." * (not images),
        )
    )


def _without_aliases(
    names: list[str], arrays: dict[str, Layout], shortcuts_only: bool
) -> list[str]:
    seen = {name for name in names if not arrays[name].original}
    kept = []
    for name in names:
        array = arrays[name]
        if array.original not in seen or (shortcuts_only and not array.shortcut):
            kept.append(name)
            seen.add(array.original or name)
    return kept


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


def split_shots(
    where: str,
    shape: tuple[int, ...],
    layout: Layout | None,
    choice: Choice,
    *,
    shot_axis: int | None,
    alone: bool,
) -> Iterator[tuple[int | None, list[Index]]]:
    """Yield each shot's number in the array, if it has many, and its frames.

    ``alone`` says that this array is the whole run, and not one of many.
    """
    if not 2 <= len(shape) <= 4 or min(shape) < 1:
        raise BadFileError(
            f"{where} has the shape {shape}. Frames are (height, width), (shots, "
            "height, width) or (shots, exposures, height, width), and not empty."
        )
    page = choice.page
    if len(shape) == 2:
        _check_size(where, shape, [])
        _pages(where, 1, choice)
        yield None, [_index(shape, {})]
        return
    axis = find_shot_axis(where, shape, layout, shot_axis, paged=page is not None)
    if len(shape) == 3:
        _check_size(where, shape, [axis])
        if page is None and shape[axis] > 1 and shot_axis is None and not alone:
            raise refusal(
                f"{where} holds {shape[axis]} frames, as {shape}, and is one of "
                "several. If they are the exposures of one shot, choose by number, as "
                "in ",
                Option("frame", (choice.name, 0) if choice.name else 0),
                ". If each is a shot, pass ",
                Option("shot_axis", axis),
                ".",
            )
        pages = _pages(where, shape[axis], choice)
        check_shot_count(where, len(pages))
        numbered = shape[axis] > 1 and not isinstance(page, int)
        for number in pages:
            yield number if numbered else None, [_index(shape, {axis: number})]
        return
    inner = exposure_axis(shape, layout, axis)
    _check_size(where, shape, [axis, inner])
    exposures = _pages(where, shape[inner], choice)
    if len(exposures) > 3:
        raise refusal(
            f"{where} has the shape {shape}, which makes {shape[inner]} exposures a "
            "shot. Choose one by number, as in ",
            Option("frame", 0),
            ", or set ",
            Option("shot_axis"),
            ".",
        )
    check_shot_count(where, shape[axis])
    for number in range(shape[axis]):
        frames = [_index(shape, {axis: number, inner: e}) for e in exposures]
        yield number if shape[axis] > 1 else None, frames


def _index(shape: tuple[int, ...], fixed: dict[int, int]) -> Index:
    return tuple(fixed.get(axis, slice(None)) for axis in range(len(shape)))


def _pages(where: str, count: int, choice: Choice) -> range:
    page, pages = choice.page, range(count)
    if isinstance(page, int):
        pages = pages[page:][:1] if page >= -count else range(0)
    elif page is not None:
        pages = pages[page]
    if not pages:
        raise BadFileError(
            Message(
                f"{where} lacks the frame for ",
                Option(choice.argument, page),
                f": it holds {count}, numbered from 0.",
            )
        )
    return pages


def _check_size(where: str, shape: tuple[int, ...], outer: list[int]) -> None:
    frames = math.prod(shape[axis] for axis in outer)
    if math.prod(shape) // frames > MAX_PIXELS:
        raise BadFileError(
            f"{where} claims the shape {shape}, beyond the limit of {MAX_PIXELS:,} "
            "pixels a frame. Its header is likely corrupt."
        )
