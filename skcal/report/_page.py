"""Filling in a template, and writing the page."""

import os
from collections.abc import Mapping
from datetime import UTC, datetime
from functools import cache
from typing import Any

from skcal._optional import require
from skcal._storage.atomic import atomic_write, check_destination
from skcal.report._render import without_garbage_collection
from skcal.report._settings import Table, model_tables, versions
from skcal.report._text import count

Path = str | os.PathLike[str]


def check_page(path: Path) -> None:
    """Refuse, before any work, a page that could not be drawn or written."""
    check_destination(path)
    for library in "matplotlib", "jinja2":
        with without_garbage_collection():
            require(library, extra="plot", purpose="Writing a report")


def read_settings(settings: Mapping[str, object] | None) -> dict[str, Any]:
    if settings is not None and not isinstance(settings, Mapping):
        raise ValueError(f"settings must map names to text; got {settings!r}.")
    return dict(settings or {})


def write_page(path: Path, template: str, model: Any, run: Table, **parts: Any) -> None:
    """Write a page, which ends with the settings of the run and of the model."""
    page = (
        _templates()
        .get_template(template)
        .render(
            written=datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC"),
            tables=[("Run", run), *model_tables(model), ("Versions", versions())],
            **parts,
        )
    )
    with atomic_write(path) as file:
        # A file name in another encoding reaches Python as text that UTF-8 refuses.
        file.write(page.encode("utf-8", "backslashreplace"))


@cache
def _templates() -> Any:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("skcal.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals["count"] = count
    return environment
