"""What ``demo`` and ``fit`` do with a fitted model: evaluate, print and write."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import click

from skcal._optional import require
from skcal._storage.atomic import drafts_of
from skcal._storage.export import export_model
from skcal._storage.persistence import save_model
from skcal.cli._destinations import EXPORT, MODEL, REPORT, check_outputs
from skcal.cli._journal import Journal
from skcal.cli._wording import describe
from skcal.report import build_report


class Destinations(NamedTuple):
    """The files of one calibration."""

    model: Path
    report: Path
    export: Path | None = None

    def check(self, inputs: Iterable[str | Path | None], *, force: bool) -> None:
        """Fail before the work if they cannot all be written."""
        for library in "matplotlib", "jinja2":
            require(library, extra="cli", purpose="The report")
        outputs = zip(self, (MODEL, REPORT, EXPORT), strict=True)
        check_outputs(outputs, inputs, force=force)


def publish(
    model: Any,
    X: Any,
    y: Any,
    destinations: Destinations,
    journal: Journal,
    *,
    strict: bool = False,
    **report_options: Any,
) -> None:
    """Cross-validate a model, and replace all its files or none."""
    names = getattr(X, "names", ())
    word = partial(describe, names=names)
    with journal.naming_the_cause(), journal.listen(names):
        report = build_report(model, X, y, word=word, **report_options)
    if strict:
        journal.refuse_if_warned()
    click.echo(report.table())
    if journal.serious:
        click.echo("Read the warnings before you quote these figures.")

    paths = [path for path in destinations if path]
    with journal.listen(names), drafts_of(*paths) as (saved, page, *exports):
        replace(report, warnings=journal.warnings).write(page)
        save_model(model, saved)
        for export in exports:
            export_model(model, export)
    click.echo(f"Wrote {', '.join(map(str, paths[:-1]))} and {paths[-1]}")
