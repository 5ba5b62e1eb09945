"""The warnings of a page: each once, in the words of whoever asked for it."""

from collections.abc import Callable, Iterable
from typing import Any
from warnings import WarningMessage

from skcal._findings import Findings, Message, announce
from skcal._stack.stack import ShotStack, shots_of

Wording = Callable[[Exception], str]
"""A function that words a warning or an error. ``str`` gives Python's terms."""

Given = Iterable[Warning | WarningMessage | str]


class Note(UserWarning):
    """Plain text that was given as a warning. It is shown without a kind."""


def read_warnings(given: Any) -> list[Any]:
    """Return warnings, records of warnings and plain texts all as warnings."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        given = [given]
    read: list[Any] = []
    for item in given:
        if isinstance(item, WarningMessage):
            said = item.message
            read.append(said if isinstance(said, Warning) else item.category(said))
        elif isinstance(item, Exception):
            read.append(item)
        elif isinstance(item, str):
            read.append(Note(item))
        else:
            raise ValueError(
                "warnings must list warnings, records from warnings.catch_warnings, or "
                f"text; got {item!r}."
            )
    return read


def issue_new(earlier: list[Warning], found: Findings) -> list[Warning]:
    """Issue what was found and not said earlier. Return all, each once."""
    shown = Findings([*earlier, *found.heard]).distinct()
    announce(warning for warning in shown if warning in found.heard)
    return shown


def file_names(X: Any) -> list[str]:
    """Return the names of the shots of X, if they come from files."""
    return X.names if isinstance(X, ShotStack) and shots_of(X)[0].path else []


def by_kind(warnings: list[Warning], word: Wording) -> dict[str, list[str]]:
    """Group the texts, so that one kind cannot bury the others."""
    groups: dict[str, list[str]] = {}
    for warning in warnings:
        kind = "" if isinstance(warning, Note) else type(warning).__name__
        groups.setdefault(kind, []).append(word(warning))
    return groups


def worded(text: str, word: Wording) -> str:
    """Word a text that may name options."""
    return word(Note(text)) if isinstance(text, Message) else text
