"""What every page has: its warnings, each once, its settings, and its writing."""

import os
from collections.abc import Callable, Iterable, Mapping
from datetime import UTC, datetime
from functools import cache
from typing import Any
from warnings import WarningMessage

from skcal._findings import Findings, Message, announce
from skcal._optional import require
from skcal._storage.atomic import atomic_write, check_destination
from skcal.report import _text
from skcal.report._render import without_garbage_collection
from skcal.report._settings import settings_tables

Path = str | os.PathLike[str]
Wording = Callable[[Exception], str]
"""A function that words a warning or an error. ``str`` gives Python's terms."""


class Note(UserWarning):
    """Plain text that was given as a warning. It is shown without a kind."""


def worded(text: str, word: Wording) -> str:
    """Word a text that may name options."""
    return word(Note(text)) if isinstance(text, Message) else text


def read_given(settings: Any, warnings: Any) -> tuple[dict[str, Any], list[Any]]:
    """Check a user's settings. Return warnings, their records and texts as warnings."""
    if not isinstance(settings, Mapping | None):
        raise ValueError(f"settings must map names to text; got {settings!r}.")
    if isinstance(warnings, str) or not isinstance(warnings, Iterable):
        warnings = [warnings]
    said = [one.message if isinstance(one, WarningMessage) else one for one in warnings]
    if wrong := [one for one in said if not isinstance(one, str | Exception)]:
        raise ValueError(
            "warnings must list warnings, records from warnings.catch_warnings, or "
            f"text; got {wrong[0]!r}."
        )
    return dict(settings or {}), [Note(s) if isinstance(s, str) else s for s in said]


def issue_new(earlier: list[Warning], found: Findings) -> list[Warning]:
    """Issue what was found and not said earlier. Return all, each once."""
    shown = Findings([*earlier, *found.caught]).distinct()
    announce(warning for warning in shown if warning in found.caught)
    return shown


def check_page(path: Path) -> None:
    """Refuse, before any work, a page that could not be drawn or written."""
    check_destination(path)
    with without_garbage_collection():
        for library in "matplotlib", "jinja2":
            require(library, extra="plot", purpose="Writing a report")


def write_page(
    path: Path,
    template: str,
    *,
    model: Any,
    settings: dict[str, Any],
    warnings: list[Warning],
    word: Wording,
    **parts: Any,
) -> None:
    """Write a page, which begins with the warnings and ends with the settings."""
    by_kind: dict[str, list[str]] = {}  # So that one kind cannot bury the others.
    for warning in warnings:
        kind = "" if isinstance(warning, Note) else type(warning).__name__
        by_kind.setdefault(kind, []).append(word(warning))
    page = (
        _templates()
        .get_template(template)
        .render(
            written=datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC"),
            tables=settings_tables(settings, model),
            warnings=by_kind,
            text=_text,
            **parts,
        )
    )
    with atomic_write(path) as file:
        # A file name in another encoding reaches Python as text that UTF-8 refuses.
        file.write(page.encode("utf-8", "backslashreplace"))


@cache
def _templates() -> Any:
    import jinja2

    return jinja2.Environment(
        loader=jinja2.PackageLoader("skcal.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
