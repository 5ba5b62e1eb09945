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
    both = isinstance(value, tuple) and len(value) == 2 and isinstance(value[0], str)
    name, page = (value[0].strip("/"), value[1]) if both else (None, value)
    if _is_integer(page):
        return name, int(page)
    return (name, page) if isinstance(page, slice) else None


def check_arguments(
    frame: Any, background: Any, dark: Any, shot_axis: Any, split: Any
) -> tuple[Choice, dict[str, Any]]:
    """Return the signal's choice, and the other exposures that were asked for."""
    picked = _name_and_page(frame)
    for name, value, sound, form in [
        ("frame", frame, picked, "a name, a page number, a slice or (name, page)"),
        ("shot_axis", shot_axis, _is_integer(shot_axis), "an integer"),
        ("split", split, _is_integer(split) and split > 0, "a positive integer"),
    ]:
        if value is not None and not sound:
            raise refusal(Option(name), f" must be {form}, not {value!r}.")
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
    given = {"background": background, "dark": dark}
    companions = {key: value for key, value in given.items() if value is not None}
    return Choice(
        "frame", *(picked or (None, None)), shot_axis, int(split or 1)
    ), companions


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
        whole = earlier is signal and signal.page is None
        if earlier.name == choice.name and (whole or earlier.page == choice.page):
            raise refusal(
                Keyword(earlier.argument),
                " and ",
                Keyword(choice.argument),
                " pick the same frames. Where one picks a page, the other must pick "
                "one too, and another.",
            )
    return choices, apart


def is_files(value: Any) -> bool:
    """Tell a path, or a collection of paths, from frames."""
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    texts = kind in ("U", "O") and getattr(value, "ndim", 0) == 1
    many = texts or isinstance(value, list | tuple | Set)
    return all(map(is_path, value if many else [value]))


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
