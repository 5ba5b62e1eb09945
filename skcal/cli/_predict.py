"""``skcal predict``."""

import csv
import io
from pathlib import Path
from typing import Any

import click

from skcal._models.inference import flag_out_of_range, predict_angle
from skcal._models.interface import measure
from skcal._storage.atomic import atomic_write
from skcal._storage.export import EXPORT_SUFFIXES, load_export
from skcal._storage.persistence import load_model
from skcal.cli._files import (
    CONTRAST,
    EXISTING_FILE,
    FILE,
    SELECTORS,
    check_outputs,
    frame_files,
    open_source,
    source_options,
)
from skcal.cli._output import collect_warnings


@click.command()
@click.argument("model_file", metavar="MODEL", type=EXISTING_FILE)
@source_options
@click.option(
    "-o", "--output", type=FILE, required=True, help="The CSV table to write."
)
@click.option(
    "--contrast", type=CONTRAST, help="The Ramsey contrast.  [default: as given to fit]"
)
def predict(
    model_file: Path,
    source: tuple[str, ...],
    output: Path,
    contrast: float | None,
    skip_bad: bool,
    **selectors: Any,
) -> None:
    """Write Jz, N, the angle and an out-of-range flag for each shot in SOURCE.

    MODEL is a saved model, or an export (.npz or .mat). A saved model runs code when it
    is loaded: use only your own. Pages and dataset names given to fit are remembered.

    \b
    Examples:
      skcal predict model.joblib today/ -o results.csv
      skcal predict map.mat "atoms_*.tif" --background "bg_*.tif" \\
          --contrast 0.92 -o results.csv
    """
    with collect_warnings():
        is_export = model_file.suffix.lower() in EXPORT_SUFFIXES
        model = load_export(model_file) if is_export else load_model(model_file)
        remembered = getattr(model, "skcal_options_", {})
        contrast = contrast or remembered.get("contrast")
        if contrast is None:
            raise click.UsageError(
                f"{model_file} records no contrast: give --contrast."
            )
        for name in SELECTORS:
            if selectors[name] is None:
                selectors[name] = remembered.get(name)
        shots = open_source(source, selectors, skip_bad)
        check_outputs([output], [model_file, *frame_files(shots)])

        measured = measure(model, shots)
        regressor, counts = measured.regressor, measured.maps
        if len(counts) != len(shots):
            raise ValueError(
                "The model takes two frames a shot. Say which is which, with --frame "
                "and --background."
            )
        flags = flag_out_of_range(regressor, counts)
        columns = {
            "file": [_as_text(name) for name in shots.names],
            "Jz": regressor.predict(counts).tolist(),
            "N": regressor.predict_atom_number(counts).tolist(),
            "angle_rad": predict_angle(regressor, counts, contrast=contrast).tolist(),
            "out_of_range": flags.astype(int).tolist(),
        }
        _write_table(output, columns)
        click.echo(f"Wrote {len(shots)} shots to {output}; {flags.sum()} out of range.")


def _as_text(name: str) -> str:
    """Keep a spreadsheet from running a file name as a formula."""
    return "'" + name if name.lstrip().startswith(("=", "+", "-", "@")) else name


def _write_table(path: Path, columns: dict[str, list[Any]]) -> None:
    table = io.StringIO()
    csv.writer(table).writerows([list(columns), *zip(*columns.values(), strict=True)])
    text = table.getvalue()
    with atomic_write(path) as file:
        # Excel takes UTF-8 for a legacy code page unless it finds a byte-order mark.
        file.write(text.encode("ascii" if text.isascii() else "utf-8-sig", "replace"))
