"""What ``frame``, ``background``, ``dark``, ``shot_axis`` and ``split`` ask for."""

from collections.abc import Set
from contextlib import suppress
from itertools import combinations
from numbers import Integral
from typing import Any

from skcal._findings import Option
from skcal.io._errors import BadFileError, Keyword, refusal
from skcal.io._paths import find_files, is_path
from skcal.io._runs.formats import NAMING_READERS, READERS, list_arrays, suffix
from skcal.io._runs.select import Choice, match_names


def _is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _name_and_page(value: Any) -> tuple[str | None, int | slice | None] | None:
    """Read a name, a page or both. Return None if the value is none of these."""
    if isinstance(value, str):
        return value.strip("/"), None
    name = None
    if isinstance(value, tuple) and len(value) == 2 and isinstance(value[0], str):
        name, value = value[0].strip("/"), value[1]
    if _is_integer(value):
        return name, int(value)
    return (name, value) if isinstance(value, slice) else None


def check_arguments(
    frame: Any, background: Any, dark: Any, shot_axis: Any, split: Any
) -> tuple[Choice, dict[str, Any]]:
    """Return the signal's choice, and the other exposures that were asked for."""
    picked = (None, None) if frame is None else _name_and_page(frame)
    if picked is None:
        raise refusal(
            Option("frame"),
            f" must be a name, a page number, a slice or (name, page): {frame!r}.",
        )
    if dark is not None and background is None:
        raise refusal(
            Keyword("dark"),
            " needs ",
            Keyword("background"),
            ", the probe frame. To subtract a dark frame from fluorescence frames, "
            "pass it as ",
            Keyword("background"),
            ".",
        )
    if not (shot_axis is None or _is_integer(shot_axis)):
        raise refusal(Option("shot_axis"), f" must be an integer, not {shot_axis!r}.")
    if not (split is None or (_is_integer(split) and split > 0)):
        raise refusal(Option("split"), f" must be a positive integer, not {split!r}.")
    given = {"background": background, "dark": dark}
    companions = {key: value for key, value in given.items() if value is not None}
    return Choice("frame", *picked, shot_axis, int(split or 1)), companions


def sort_companions(
    source: Any, signal: Choice, companions: dict[str, Any]
) -> tuple[list[Choice], dict[str, Any]]:
    """Return what to pick from the source itself, and the exposures that lie apart."""
    choices, apart = [signal], {}
    for argument, value in companions.items():
        picked = _name_and_page(value)
        if picked is None or (isinstance(value, str) and _means_files(value, source)):
            apart[argument] = value
        else:
            name = signal.name if picked[0] is None else picked[0]
            choices.append(
                signal._replace(argument=argument, name=name, page=picked[1])
            )
    for earlier, choice in combinations(choices, 2):
        if earlier.name == choice.name and earlier.page == choice.page:
            raise refusal(
                Keyword(earlier.argument),
                " and ",
                Keyword(choice.argument),
                " pick the same frames.",
            )
        if earlier is signal and (signal.name, signal.page) == (choice.name, None):
            raise refusal(
                Keyword(choice.argument),
                " picks a page, so ",
                Keyword("frame"),
                " must pick one too.",
            )
    return choices, apart


def is_files(value: Any) -> bool:
    """Tell a path, or a collection of paths, from frames."""
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    texts = kind in ("U", "O") and getattr(value, "ndim", 0) == 1
    if texts or isinstance(value, list | tuple | Set):
        return all(map(is_path, value))
    return is_path(value)


def _means_files(text: str, source: Any) -> bool:
    """Tell whether a string is a path, or else the name of an array in each file."""
    if suffix(text) in READERS or not is_files(source):
        return True
    theirs, name = set(), text.strip("/")
    with suppress(FileNotFoundError, ValueError):
        theirs = set(find_files(text, mixed=True))
    for path in find_files(source, theirs, mixed=True):
        if READERS.get(suffix(path)) in NAMING_READERS:
            with suppress(BadFileError):
                return bool(theirs) and not match_names(name, list_arrays(path, name))
    return True
