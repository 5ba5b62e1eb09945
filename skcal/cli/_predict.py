"""``skcal predict``."""

from functools import partial
from typing import Any

import click

from skcal._findings import announce
from skcal._models.comparison import compare_measured
from skcal._optional import require
from skcal._stack.stack import shots_of
from skcal._storage.atomic import drafts_of
from skcal.cli._config import config_option
from skcal.cli._destinations import REPORT, RESULTS, check_outputs, force_option
from skcal.cli._journal import Journal, open_journal
from skcal.cli._options import command_line, settle
from skcal.cli._results import Predictor
from skcal.cli._source import (
    CONTRAST,
    EXISTING_FILE,
    FILE,
    POSITIVE,
    Options,
    frame_files,
    guard_options,
    named_files,
    naming_undefined_pixels,
    open_source,
    source_options,
    tell_left_out,
)
from skcal.cli._table import write_table
from skcal.cli._watch import watch
from skcal.cli._wording import describe
from skcal.io._roster import shot_numbers
from skcal.report import write_run_report


@click.command()
@click.argument("model", type=EXISTING_FILE)
@source_options
@guard_options
@click.option(
    "--contrast", type=CONTRAST, help="The Ramsey contrast.  [default: the model's]"
)
@click.option(
    "--arcsine/--no-arcsine", help="Invert the fringe, for angles that are not small."
)
@click.option(
    "-o", "--output", type=FILE, required=True, help="The CSV table to write."
)
@click.option("--report", type=FILE, help="Also write a report of the run, as HTML.")
@click.option(
    "--watch/--no-watch",
    help="Add each new shot to the table until Ctrl-C, and resume an earlier table.",
)
@click.option(
    "--stop-after",
    type=POSITIVE,
    metavar="SECONDS",
    help="End --watch when no shot has come for so long.",
)
@force_option
@config_option
def predict(**options: Any) -> None:
    """Write Jz, N, the angle and each population for every shot in SOURCE.

    MODEL is a saved model, or an export (.npz or .mat). A saved model runs code when it
    is loaded: use only your own. Pages and dataset names given to fit are remembered.

    \b
    Examples:
      skcal predict model.joblib today/ -o results.csv --report today.html
      skcal predict model.joblib "today/*.tif" -o results.csv --watch
      skcal predict map.mat "atoms_*.tif" --background "bg_*.tif" \\
          --contrast 0.92 -o results.csv
    """
    settle(options, {"watch": ["report", "exclude"]}, {"stop_after": ["watch"]})
    if options["report"]:
        for library in "matplotlib", "jinja2":
            require(library, extra="cli", purpose="The report")
    outputs = [(options["output"], RESULTS), (options["report"], REPORT)]
    inputs = [options["model"], *named_files(options)]
    check_outputs(outputs, inputs, force=options["force"])
    with open_journal() as journal:
        with journal.listen():
            predictor = Predictor.load(options)
        predictor.tell_units()
        if options["watch"]:
            watch(predictor, options, journal)
        else:
            _predict_run(predictor, options, journal)


def _predict_run(predictor: Predictor, options: Options, journal: Journal) -> None:
    output, report = options["output"], options["report"]
    shots = open_source(options)
    check_outputs([(output, RESULTS), (report, REPORT)], frame_files(shots), force=True)
    predictor.check_shape(shots.shape[1:])
    with naming_undefined_pixels(shots, predictor.roi), journal.listen(shots.names):
        paths = [shot.path for shot in shots_of(shots)]
        measured, columns = predictor.columns(
            shots, shots.names, shot_numbers(shots), paths
        )
        comparison = compare_measured(measured, predictor.contrast)
        announce(comparison.findings)
    click.echo(comparison)
    tell_left_out(shots)

    with drafts_of(*filter(None, [output, report])) as (table, *pages):
        write_table(table, columns)
        for page in pages:
            with journal.listen(shots.names):
                write_run_report(
                    page,
                    predictor.model,
                    shots,
                    contrast=options["contrast"],
                    numbers=columns["shot"],
                    title=f"Run {output.stem}",
                    settings={"Command": command_line(options)},
                    warnings=journal.warnings,
                    word=partial(describe, names=shots.names),
                )
    flagged = sum(columns["out_of_range"])
    click.echo(f"Wrote {len(shots)} shots to {output}; {flagged} out of range.")
    if report:
        click.echo(f"Wrote {report}")
