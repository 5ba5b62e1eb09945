"""What ``demo``, ``fit`` and ``evaluate`` do with a model: evaluate, print, write."""

import json
import math
from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

import click

from skcal._findings import finding_in
from skcal._storage.export import export_model
from skcal._storage.persistence import save_model
from skcal._version import __version__
from skcal.cli._console import print_table
from skcal.cli._destinations import Outputs
from skcal.cli._flags import Options
from skcal.cli._journal import Journal
from skcal.cli._options import command_line
from skcal.cli._wording import describe
from skcal.report import Report, build_report

_STATED = (
    "contrast",
    "contrast_error",
    "contrasts",
    "atom_number",
    "atom_number_error",
    "cycle_time",
)


def publish(
    model: Any,
    X: Any,
    y: Any,
    options: Options,
    outputs: Outputs,
    journal: Journal,
    **arguments: Any,
) -> None:
    """Evaluate a model, and replace all the outputs or none.

    The ``arguments`` of `build_report` overrule what the options state.
    """
    command = command_line(options)
    stated: Options = {name: options.get(name) for name in _STATED} | {
        "settings": {"Command": command}
    }
    with journal.explaining(X):
        report = build_report(model, X, y, word=describe, **stated | arguments)
    if options.get("strict") and journal.serious:
        raise ValueError(
            "--strict is set, so nothing was written. "
            + journal.quote(journal.serious[0])
        )
    print_table(report.table())
    if journal.serious:
        click.echo("Read the warnings before you quote these figures.")

    report = replace(report, warnings=journal.warnings)
    writers = {
        "report": report.write,
        "json": lambda path: path.write_text(_as_json(report, command, journal)),
        "model": lambda path: save_model(model, path),
        "export": lambda path: export_model(model, path),
    }
    with journal.listen(names=getattr(X, "names", ())), outputs.drafts() as drafts:
        for kind, draft in drafts.items():
            writers[kind](draft)
    *others, last = map(str, outputs.paths.values())
    click.echo(f"Wrote {' and '.join(filter(None, [', '.join(others), last]))}")


def _as_json(report: Report, command: str, journal: Journal) -> str:
    (_, figures), *baselines = report.evaluations.items()
    content = {
        "skcal_version": __version__,
        "command": command,
        "figures": figures,
        "baselines": dict(baselines),
        "findings": [
            {
                "kind": found and found.kind,  # Another library's warning has none.
                "category": type(warning).__name__,
                "serious": warning in journal.serious,
                "message": describe(warning),
                "shots": (found.names or found.shots) if found else [],
                "numbers": found.numbers if found else {},
            }
            for warning in report.warnings
            for found in [finding_in(warning)]
        ],
        "left_out": {name: reason for name, reason, *_ in report.left_out},
    }
    return json.dumps(_plain(content), indent=2, allow_nan=False, default=str) + "\n"


def _plain(value: Any) -> Any:
    """Return a value in JSON's own types, which have no NaN and no infinity."""
    if is_dataclass(value):
        value = {f.name: getattr(value, f.name) for f in fields(value) if f.repr}
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
