"""The warnings of a page: each once, in the words of whoever asked for it."""

from collections.abc import Callable, Iterable
from typing import Any
from warnings import WarningMessage, warn

from skcal._findings import Message, as_warning, in_folds, name_shots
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


def distinct(heard: Iterable[Warning]) -> list[Warning]:
    """Keep the first of each, and drop what folds say of a fault already named."""
    heard = list(heard)
    named = {type(warning) for warning in heard if not in_folds(warning)}
    first: dict[Any, Warning] = {}
    for warning in heard:
        if not (in_folds(warning) and type(warning) in named):
            first.setdefault(_identity(warning), warning)
    return list(first.values())


def _identity(warning: Warning) -> tuple[Any, ...]:
    """A fit and its evaluation find the same fault, with slightly other numbers."""
    finding = getattr(warning, "finding", None)
    if finding is None:
        return type(warning), str(warning)
    return type(warning), finding.kind, finding.shots or finding.names


def issue_new(
    earlier: list[Warning], heard: list[Warning], X: Any, stacklevel: int
) -> list[Warning]:
    """Issue what was heard of X and not said earlier. Return all, each once."""
    found = [_with_file_names(warning, X) for warning in heard]
    shown = distinct([*earlier, *found])
    for warning in shown:
        if warning in found:
            warn(warning, stacklevel=stacklevel + 1)
    return shown


def _with_file_names(warning: Warning, X: Any) -> Warning:
    """Call the shots of a warning about X by their files, if they have any."""
    finding = getattr(warning, "finding", None)
    if finding is None or not isinstance(X, ShotStack) or not shots_of(X)[0].path:
        return warning
    return as_warning(name_shots(finding, X.names))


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
