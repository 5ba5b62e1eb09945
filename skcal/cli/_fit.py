"""``skcal fit``."""

import warnings
from pathlib import Path
from typing import Any

import click
from sklearn.pipeline import Pipeline

from skcal._diagnostics.failed_shots import failed_finding
from skcal._findings import announce, name_shots
from skcal._numerics.regions import SIDES
from skcal._optional import require
from skcal._stack.stack import ShotStack, shots_of
from skcal._storage.export import export_model
from skcal.cli._files import (
    CONTRAST,
    EXISTING_FILE,
    FILE,
    SELECTORS,
    check_outputs,
    frame_files,
    open_source,
    parse_selector,
    source_options,
)
from skcal.cli._model import build_pipeline
from skcal.cli._options import check_combination, command_line
from skcal.cli._output import collect_warnings, publish
from skcal.exceptions import CalibrationWarning, FailedShotWarning, SkippedShotWarning
from skcal.io import read_reference

POSITIVE = click.FloatRange(0, min_open=True)


@click.command()
@source_options
@click.option("-o", "--output", type=FILE, required=True, help="The model to write.")
@click.option("--contrast", type=CONTRAST, required=True, help="The Ramsey contrast.")
@click.option(
    "--reference",
    help="The table of reference Jz, or 'shots' for each HDF5 file's own attributes.",
)
@click.option("--jz", help="The Jz column: a name, or a number from 0.")
@click.option("--frequency-shift", help="The frequency-shift column, or 'none'.")
@click.option("--key", help="The column of file names or shot numbers, or 'none'.")
@click.option("--detuning", type=float, help="Δ in Hz, if the shift is in Hz.")
@click.option(
    "--atom-number",
    type=POSITIVE,
    help="The known mean N. With it, balanced shots need no reference.",
)
@click.option(
    "--estimator",
    type=click.Choice(["angle", "paper"]),
    default="angle",
    help="Least angle variance, or the paper's cost with its search.",
)
@click.option(
    "--regions",
    type=click.Choice([*SIDES, "auto"]),
    default="right",
    help="The side of the ↑ cloud.",
)
@click.option(
    "--block-size",
    type=click.IntRange(1),
    help="Pixels along a superpixel.  [default: 1/16 of the longer side]",
)
@click.option(
    "--roi", type=int, nargs=4, metavar="TOP BOTTOM LEFT RIGHT", help="Pixels to use."
)
@click.option("--background-level", type=float, help="Counts to take from each pixel.")
@click.option("--saturation-level", type=float, help="Warn of pixels this bright.")
@click.option("--absorption", is_flag=True, help="--background is the probe frame.")
@click.option(
    "--i-sat", help="Saturation intensity in counts, or inf.  [default: auto]"
)
@click.option(
    "--predict-background",
    is_flag=True,
    help="Learn the background or probe, so that predict needs one frame a shot.",
)
@click.option(
    "--atom-mask", type=EXISTING_FILE, help="An image, nonzero where atoms may be."
)
@click.option("--report", type=FILE, help="The report.  [default: OUTPUT as .html]")
@click.option("--export", type=FILE, help="Also write plain data, .npz or .mat.")
@click.option("--folds", type=click.IntRange(2), default=5, help="For the held-out Δθ.")
@click.option("--jobs", type=int, help="Workers that read the files.")
@click.option(
    "--strict",
    is_flag=True,
    help="Fail, and write nothing, if the fit draws a warning.",
)
def fit(**options: Any) -> None:
    """Calibrate on the frames in SOURCE, and write a model and a report.

    SOURCE is a file, a folder, a pattern or several files. The model is fitted to all
    shots; every Δθ comes from cross-validation, with the tuning repeated in each fold.

    \b
    Examples:
      skcal fit run/ --reference cavity.csv --contrast 0.92 -o model.joblib
      skcal fit "run/atoms_*.tif" --background "run/bg_*.tif" \\
          --atom-number 390000 --contrast 0.92 -o model.joblib
      skcal fit run/ --frame 0 --background 1 --dark 2 --absorption \\
          --atom-mask mask.png --reference jz.csv --contrast 0.9 -o model.joblib
    """
    check_combination(options)
    for library in "matplotlib", "jinja2":
        require(library, extra="cli", purpose="The report")
    output, export = options["output"], options["export"]
    report = options["report"] or output.with_suffix(".html")
    with collect_warnings() as caught:
        selectors = {name: options[name] for name in SELECTORS}
        shots = open_source(options["source"], selectors, options["skip_bad"])
        inputs = [options["reference"], options["atom_mask"], *frame_files(shots)]
        check_outputs([output, report, export], inputs)
        if len(shots) < 2 * options["folds"]:
            raise ValueError(
                f"{len(shots)} shots are too few for {options['folds']} folds. A "
                "calibration needs about 60 or more."
            )
        y = _read_reference(shots, options)
        model, shots, y = _fit_good_shots(shots, y, options)
        model.skcal_options_ = _remembered(shots, options)
        if options["strict"] and any(_is_serious(w.category) for w in caught):
            raise ValueError(
                "--strict is set and the fit drew a warning: nothing was written."
            )
        publish(
            model,
            shots,
            y,
            contrast=options["contrast"],
            folds=options["folds"],
            output=output,
            report=report,
            title=f"Calibration {output.stem}",
            settings={"Command": command_line(options)},
            caught=caught,
        )
        if options["estimator"] == "paper" and options["atom_number"] is None:
            click.echo(
                "The paper's cost reads N low by about the response, which overstates "
                "the squeezing. --atom-number prevents that."
            )
        if export:
            export_model(model, export)
            click.echo(f"Wrote {export}")


def _read_reference(shots: ShotStack, options: dict[str, Any]) -> Any:
    table = options["reference"]
    if table is None:
        return None
    columns: dict[str, Any] = {
        name: False if options[name] == "none" else parse_selector(options[name])
        for name in ("jz", "frequency_shift", "key")
    }
    source = shots if table == "shots" and not Path(table).is_file() else table
    return read_reference(source, shots=shots, detuning=options["detuning"], **columns)


def _fit_good_shots(
    shots: ShotStack, y: Any, options: dict[str, Any]
) -> tuple[Pipeline, ShotStack, Any]:
    """Return the fitted model, and the shots and reference that it was given."""
    paper = options["estimator"] == "paper"
    with warnings.catch_warnings():
        told_later = CalibrationWarning if paper else FailedShotWarning
        warnings.simplefilter("ignore", told_later)
        model = build_pipeline(shots, y, options | {"estimator": "angle"})
        model.fit(shots, y)
    failed = model[-1].outlier_mask_
    if finding := failed_finding("failed_shots", failed, "They were left out.", ""):
        announce([name_shots(finding, shots.names)])
    if paper:  # Its cost has no defence against failed shots.
        shots, y = shots[~failed], y[~failed]
        model = build_pipeline(shots, y, options).fit(shots, y)
    return model, shots, y


def _is_serious(category: type[Warning]) -> bool:
    """Shots that were left out, on request or as failed, do no harm."""
    harmless = category in (FailedShotWarning, SkippedShotWarning)
    return issubclass(category, CalibrationWarning) and not harmless


def _remembered(shots: ShotStack, options: dict[str, Any]) -> dict[str, Any]:
    """Return what ``predict`` should assume: the contrast, and the files' layout."""
    names = ["contrast", "frame", "shot_axis"]
    if options["predict_background"]:
        if isinstance(parse_selector(options["frame"]), slice):
            names.remove("frame")  # With no background between, it would drop shots.
    elif len(set(shots_of(shots)[0].files())) == 1:
        names += ["background", "dark"]  # Never another run's background files.
    return {name: options[name] for name in names}
