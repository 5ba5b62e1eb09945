"""What ``frame``, ``background``, ``dark`` and ``shot_axis`` ask for."""

from collections.abc import Set
from numbers import Integral
from typing import Any

from skcal._findings import Option
from skcal.io._errors import BadFileError, Keyword, refusal
from skcal.io._frames.formats import NAMING_READERS, READERS, list_arrays, suffix
from skcal.io._frames.select import Choice, match_names, parse_choice
from skcal.io._paths import find_files, is_path


def check_arguments(frame: Any, background: Any, dark: Any, shot_axis: Any) -> Choice:
    """Refuse arguments that no source could serve, and return the signal's choice."""
    signal = parse_choice("frame", frame)
    if signal is None:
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
    if isinstance(shot_axis, bool) or not isinstance(shot_axis, Integral | int | None):
        raise refusal(Option("shot_axis"), f" must be an integer, not {shot_axis!r}.")
    return signal


def sort_companions(
    source: Any, signal: Choice, companions: dict[str, Any]
) -> tuple[list[Choice], dict[str, Any]]:
    """Return what to pick from the source itself, and the exposures that lie apart."""
    choices, apart = [signal], {}
    for argument, value in companions.items():
        choice = parse_choice(argument, value)
        if choice is None or (isinstance(value, str) and _means_files(value, source)):
            apart[argument] = value
        elif choice.name is None:
            choices.append(choice._replace(name=signal.name))
        else:
            choices.append(choice)
    _check_distinct(choices)
    return choices, apart


def is_files(value: Any) -> bool:
    if isinstance(value, list | tuple | Set):
        return all(map(is_path, value))
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    if kind in ("U", "O") and getattr(value, "ndim", 0) == 1:
        return all(map(is_path, value))
    return is_path(value)


def _means_files(text: str, source: Any) -> bool:
    """Tell whether a string is a path, or else the name of an array in each file."""
    if suffix(text) in READERS or not is_files(source):
        return True
    try:
        theirs = set(find_files(text, mixed=True))
    except (FileNotFoundError, ValueError):
        theirs = set()
    paths = [
        path
        for path in find_files(source, theirs, mixed=True)
        if READERS.get(suffix(path)) in NAMING_READERS
    ]
    if paths and not theirs:
        return False
    name = text.strip("/")
    for path in paths:
        try:
            return not match_names(name, list_arrays(path, name))
        except BadFileError:
            continue
    return True


def _check_distinct(choices: list[Choice]) -> None:
    if len(choices) > 1 and choices[0].page is None:
        for choice in choices[1:]:
            if choice.page is not None and choice.name == choices[0].name:
                raise refusal(
                    Keyword(choice.argument),
                    " picks a page, so ",
                    Keyword("frame"),
                    " must pick one too.",
                )
    for number, choice in enumerate(choices):
        for earlier in choices[:number]:
            if choice[1:] == earlier[1:]:
                raise refusal(
                    Keyword(earlier.argument),
                    " and ",
                    Keyword(choice.argument),
                    " pick the same frames.",
                )
