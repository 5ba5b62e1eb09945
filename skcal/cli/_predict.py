"""``skcal predict``."""

import os

import click

from skcal._calibration.compare_run import compare_measured
from skcal._findings import announce
from skcal._frames.stack import shots_of
from skcal.cli._console import print_table
from skcal.cli._destinations import Outputs
from skcal.cli._flags import Options
from skcal.cli._journal import Journal
from skcal.cli._options import command_line, settle
from skcal.cli._results import Predictor
from skcal.cli._saved import open_run
from skcal.cli._source import print_left_out
from skcal.cli._table import write_table
from skcal.cli._watch import watch
from skcal.cli._wording import describe
from skcal.io._numbering import shot_numbers


def run(options: Options, journal: Journal) -> None:
    """Write a row for each shot of a run."""
    settle(
        options,
        {"watch": ["report", "exclude"]},
        {"stop_after": ["watch"], "cycle_time": ["report"]},
    )
    output, report = options["output"], options["report"]
    outputs = Outputs(options, table=output, report=report)
    predictor = Predictor(options)
    if options["watch"]:
        return watch(predictor, options, journal)
    shots, _ = open_run(options, outputs, predictor.model)
    with journal.explaining(shots):
        times = [os.stat(str(shot.path)).st_mtime for shot in shots_of(shots)]
        measured, columns = predictor.columns(
            shots, shots.names, shot_numbers(shots), times
        )
        comparison = compare_measured(measured, predictor.contrast)
        announce(comparison.findings)
    print_table(str(comparison))
    print_left_out(shots.skipped)

    with outputs.drafts() as drafts, journal.listen(names=shots.names):
        write_table(drafts["table"], columns)
        if report:
            from skcal.report import write_run_report  # It is slow to import.

            write_run_report(
                drafts["report"],
                predictor.model,
                shots,
                contrast=predictor.contrast,
                numbers=columns["shot"],
                cycle_time=options["cycle_time"],
                title=f"Run {output.stem}",
                settings={"Command": command_line(options)},
                warnings=journal.warnings,
                word=describe,
            )
    flagged, page = sum(columns["out_of_range"]), f"\nWrote {report}" * bool(report)
    click.echo(f"Wrote {len(shots)} shots to {output}; {flagged} out of range.{page}")
