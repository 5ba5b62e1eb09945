"""``skcal fit``."""

import math
from contextlib import ExitStack
from itertools import compress
from pathlib import Path
from typing import Any

import click

from skcal._findings import list_shots
from skcal._stack.stack import ShotStack, shots_of
from skcal._stack.threads import one_blas_thread
from skcal._validation import wrong_shares
from skcal.cli._calibration import Destinations, publish
from skcal.cli._fit_options import fit_options, named_contrasts, settle_fit_options
from skcal.cli._journal import open_journal
from skcal.cli._model import fit_pipeline, grid_for
from skcal.cli._options import command_line
from skcal.cli._source import (
    Options,
    frame_files,
    named_files,
    open_source,
    parse_selector,
)
from skcal.io import join_reference

# On fewer superpixels, BLAS's threads gain nothing, and on a busy computer lose much.
_LARGE_GRID = 2000


@click.command()
@fit_options
def fit(**options: Any) -> None:
    """Calibrate on the frames in SOURCE, and write a model and a report.

    SOURCE is a file, a folder, a pattern or several files. The model is fitted to all
    shots; every figure comes from cross-validation, with the tuning repeated in each
    fold.

    \b
    Examples:
      skcal fit run/ --reference cavity.csv --contrast 0.92 -o model.joblib
      skcal fit run/ --reference scan.csv --phase phi -o model.joblib
      skcal fit run/ --clouds 3 --named-contrast m=-1,0,1 -o model.joblib
      skcal fit "run/atoms_*.tif" --background "run/bg_*.tif" \\
          --atom-number 390000 --contrast 0.92 -o model.joblib
      skcal fit run/ --frame 0 --background 1 --dark 2 --absorption \\
          --atom-mask mask.png --reference jz.csv --contrast 0.9 -o model.joblib
    """
    settle_fit_options(options)
    contrasts, output = named_contrasts(options), options["output"]
    report = options["report"] or output.with_suffix(".html")
    destinations = Destinations(output, report, options["export"])
    with open_journal() as journal, ExitStack() as limits:
        inputs = [options["reference"], options["atom_mask"], *named_files(options)]
        destinations.check(inputs, force=True)  # A long run takes a while to open.
        shots = open_source(options)
        destinations.check([*inputs, *frame_files(shots)], force=options["force"])
        shots, y = _join_reference(shots, options)
        if options["shares"]:
            _check_shares(y, shots.names, options["reference"])
        if len(shots) < 2 * options["folds"]:
            raise ValueError(
                f"{len(shots)} shots are too few for --folds {options['folds']}. A "
                "calibration needs about 60, or 30 if the clouds are moved on purpose."
            )
        if math.prod(grid_for(shots.shape[-2:], options).grid_shape_) < _LARGE_GRID:
            limits.enter_context(one_blas_thread())
        with journal.naming_the_cause(), journal.listen(shots.names):
            model = fit_pipeline(shots, y, options)
        model.skcal_options_ = _remembered(shots, options) | {"contrasts": contrasts}
        publish(
            model,
            shots,
            y,
            destinations,
            journal,
            strict=options["strict"],
            contrast=options["contrast"],
            contrast_error=options["contrast_error"],
            atom_number_error=options["atom_number_error"],
            contrasts=contrasts,
            cv=options["folds"],
            title=f"Calibration {output.stem}",
            settings={"Command": command_line(options)},
        )


def _join_reference(shots: ShotStack, options: Options) -> tuple[ShotStack, Any]:
    table = options["reference"]
    if table is None:
        return shots, None
    columns: dict[str, Any] = {
        name: False if options[name] == "none" else _column(options[name])
        for name in ("jz", "frequency_shift", "key", "phase")
    }
    if options["shares"]:
        columns["shares"] = [_column(n.strip()) for n in options["shares"].split(",")]
    return join_reference(
        shots,
        shots if table == "shots" and not Path(table).is_file() else table,
        detuning=options["detuning"],
        skip_bad=options["skip_bad"],
        **columns,
    )


def _check_shares(shares: Any, names: list[str], table: str) -> None:
    """Name the shots by file: an index means nothing once some are left out."""
    if bad := list(compress(names, wrong_shares(shares))):
        raise ValueError(
            f"The shares in {table} must be at least 0 and sum to 1, but do not for "
            f"{list_shots(bad)}. Give --shares a column for each cloud, with (%) in "
            "the header of percentages; or name those shots in --exclude."
        )


def _column(text: str | None) -> str | int | None:
    number = parse_selector(text)
    return number if isinstance(number, int) else text


def _remembered(shots: ShotStack, options: Options) -> Options:
    """Return what ``predict`` should assume: the contrast, and the files' layout."""
    names = ["contrast", "frame", "shot_axis"]
    if options["predict_background"]:
        pages = parse_selector(options["frame"])
        if isinstance(pages[1] if isinstance(pages, tuple) else pages, slice):
            names.remove("frame")  # With no background between, it would drop shots.
    elif len(set(shots_of(shots)[0].files())) == 1:
        names += ["background", "dark"]  # Never another run's background files.
    return {name: options[name] for name in names}
