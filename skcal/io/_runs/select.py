"""What is picked out of a file, and which of its arrays a name means."""

from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from skcal._findings import Message, Option, listing
from skcal.io._errors import BadFileError, Keyword, refusal
from skcal.io._paths import natural_key
from skcal.io._runs.formats.layout import Layout


class Choice(NamedTuple):
    """What ``frame``, ``background`` or ``dark`` picks out of each file."""

    argument: str
    name: str | None = None
    page: Any = None  # A number or a slice.
    shot_axis: int | None = None
    split: int = 1  # The frames that lie one above the other in each stored one.
    done: frozenset[str] | None = None  # HDF5 groups that a watcher has finished.

    @property
    def is_pattern(self) -> bool:
        """Whether the name may fit many arrays."""
        return bool(set(self.name or "") & set("*?"))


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
    # MATLAB's scalars and a table of references have two axes too.
    large = [n for n, a in images.items() if len(a.shape) > 2 or min(a.shape) > 2]
    found = (
        large or list(images)
        if choice.name is None
        else match_names(choice.name, images)
    )
    many = choice.is_pattern
    # Links give one array several names. Shots may share a background in that way.
    if not many or choice.argument == "frame":
        found = _without_aliases(found, images, shortcuts_only=many)
    if len(found) == 1 or (found and many):
        return found
    shown = {name: images[name] for name in found} or images or arrays
    there = listing(
        f"{name!r} ({array.obstacle})"
        if array.obstacle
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
