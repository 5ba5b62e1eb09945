"""What the commands say, and what ``demo`` and ``fit`` write."""

import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from skcal._findings import in_folds
from skcal._storage.persistence import save_model
from skcal.cli._wording import one_line
from skcal.exceptions import CalibrationWarning
from skcal.metrics import Evaluation
from skcal.metrics._evaluation import response_text
from skcal.report import write_report

Caught = list[warnings.WarningMessage]


@contextmanager
def collect_warnings() -> Iterator[Caught]:
    """Gather warnings, and print one line for each kind at the end, come what may."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CalibrationWarning)
        try:
            yield caught
        finally:
            for message in summarize_warnings(caught):
                click.echo(f"Warning: {message}", err=True)


def summarize_warnings(caught: Caught) -> list[Warning]:
    """Return the first warning of each kind, which says if others name other shots."""
    first: dict[type[Warning], str] = {}
    others: Counter[type[Warning]] = Counter()
    distinct = {(w.category, str(w.message)): w.message for w in caught}
    for (category, text), warning in distinct.items():
        if category not in first:
            first[category] = one_line(text)
        elif not in_folds(warning):
            others[category] += 1
    return [
        category(
            text
            + f" (And {others[category]} more of this kind.)" * bool(others[category])
        )
        for category, text in first.items()
    ]


def publish(
    model: Any,
    X: Any,
    y: Any,
    *,
    contrast: float,
    folds: int,
    output: Path,
    report: Path,
    title: str,
    settings: dict[str, str],
    caught: Caught,
    others: dict[str, Evaluation] | None = None,
) -> None:
    """Cross-validate a fitted model, write it with its report, and print the table."""
    results = write_report(
        report,
        model,
        X,
        y,
        contrast=contrast,
        cv=folds,
        title=title,
        settings=settings,
        warnings=summarize_warnings(caught),
    )
    save_model(model, output)
    click.echo(_table(results | (others or {}), folds))
    if any(issubclass(warning.category, CalibrationWarning) for warning in caught):
        click.echo("Read the warnings before you quote these figures.")
    click.echo(f"Wrote {output} and {report}")


def _table(results: dict[str, Evaluation], folds: int) -> str:
    learned = next(iter(results.values()))
    lines = [
        f"{learned.n_shots} shots, each held out of fitting and tuning ({folds} folds)",
        f"{'':26}{'Δθ (mrad)':>10}{'95% interval':>18}{'squeezing':>11}{'mean N':>9}"
        f"{'response':>13}",
    ]
    for name, result in results.items():
        interval = " to ".join(f"{1e3 * limit:.3f}" for limit in result.interval)
        lines.append(
            f"{name:26}{1e3 * result.delta_theta:10.3f}{interval:>18}"
            f"{result.squeezing_db:8.1f} dB{result.atom_number:9.0f}"
            f" {response_text(result):>12}"
        )
    lines.append(f"{'QPN limit at the first N':26}{1e3 * learned.qpn:10.3f}")
    return "\n".join(lines)
