"""``skcal inspect``."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import click
import numpy as np

from skcal._checks.scene import check_background
from skcal._findings import announce
from skcal._frames.clouds import Clouds
from skcal._frames.find_clouds import label_clouds
from skcal._frames.panels import with_panels
from skcal._frames.regions import region_signs
from skcal._frames.stack import ShotStack
from skcal._frames.steps import frame_findings, raw_faults
from skcal._frames.superpixels import SuperpixelBinner
from skcal._statistics import Floats
from skcal._validation import check_size
from skcal.cli._commands import fit
from skcal.cli._destinations import Outputs
from skcal.cli._flags import Options
from skcal.cli._guess import (
    guess_exposures,
    guess_layout,
    guess_reference,
    pick_pages,
    short_path,
)
from skcal.cli._journal import open_journal
from skcal.cli._options import command_line, settle
from skcal.cli._picture import atoms_in, draw_mean_frame, mean_shot
from skcal.cli._source import SELECTORS, files_of, jobs_of, open_source, tell_left_out
from skcal.cli._states import grid_for
from skcal.cli._wording import one_line
from skcal.exceptions import SkippedShotWarning
from skcal.io._errors import listing
from skcal.io._numbering import numbering_gaps, shot_numbers
from skcal.io._runs.describe import Contents, describe_source
from skcal.report._text import count

_MOST_LISTED = 20
_PASSED_ON = (*SELECTORS, "source", "roi", "exclude")
# A side names the clouds if its line puts nearly every superpixel with its own cloud.
_SAME_DIVISION = 0.95


def run(options: Options) -> None:
    """Describe a run, draw its mean frame, and suggest a fit."""
    settle(options, {}, {})
    with open_journal() as journal:
        contents = describe_source(files_of(options["source"]))
        paths = tuple(path for one in contents.holdings for path in one.paths)
        picture = _picture_path(options["output"], paths)
        Outputs(options, picture=picture)
        _list_contents(contents)
        with journal.listen():
            shots = _open(contents, options)
        suggested = {name: options[name] for name in _PASSED_ON}
        suggested["skip_bad"] = SkippedShotWarning in map(type, journal.heard)
        with journal.listen(names=shots.names):
            _describe_run(shots, options)

        frame, absorption = atoms_in(mean_shot(shots))
        grid, mean_map, labels = _find_clouds(with_panels(frame, shots.panels), options)
        unit = "optical density" if absorption else "counts"
        draw_mean_frame(picture, frame, grid, labels, unit)
        click.echo(f"Drew the mean frame in {picture}")

        if shots.ndim == 3:
            suggested["background_level"] = _pedestal(frame, mean_map)
        if absorption:
            click.echo(
                "The atoms cast a shadow. Add --atom-mask if you can. If these are "
                "fluorescence frames, swap the signal and --background instead."
            )
        else:  # The background frame holds the dark counts too.
            suggested |= {"dark": None, "next_dark": None}
        suggested |= {"absorption": absorption, "block_size": grid.block_shape_[0]}
        suggested |= _suggest_calibration(shots, paths, mean_map, labels)
    click.echo(command_line(suggested | {"output": "model.joblib"}, fit))


def _open(contents: Contents, options: Options) -> ShotStack:
    """Open the run. If the options do not say how, add a guess to them."""
    options["skip_bad"] = True
    if all(options[name] in (None, ()) for name in SELECTORS):
        source = {"source": options["source"]} if len(contents.holdings) == 1 else {}
        options |= guess_layout(contents.holdings) | source
        shots = open_source(options)
        if not (exposures := guess_exposures(shots, options["frame"])):
            return shots
        options |= exposures
    elif options["split"] and options["frame"] is None:
        options |= pick_pages(None, range(options["split"]))
    return open_source(options)


def _picture_path(given: Path | None, frames: tuple[str, ...]) -> Path:
    if given is None:
        # Among the frames, a PNG file would later be taken for one of them.
        among = any(Path(path).parent == Path.cwd() for path in frames)
        return Path("skcal-inspect.pdf" if among else "skcal-inspect.png")
    if given.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise click.UsageError(f"-o {given} must end in .png, .pdf or .svg.")
    return given


def _list_contents(contents: Contents) -> None:
    for one in contents.holdings[:_MOST_LISTED]:
        files, each = len(one.paths), one.arrays // len(one.paths)
        name = f"{one.name!r}, " * bool(one.name) + f"{each} arrays of " * (each > 1)
        click.echo(
            f"{short_path(one.files)}: {count(files, 'file')}, {name}shape "
            f"{one.shape}, {one.dtype}"
        )
    if (rest := len(contents.holdings) - _MOST_LISTED) > 0:
        click.echo(f"... and {rest} more kinds of array")
    for why in list(contents.unreadable.values())[:_MOST_LISTED]:
        click.echo(f"Unreadable: {one_line(why)}")


def _describe_run(shots: ShotStack, options: Options) -> None:
    numbers, (*_, height, width) = shot_numbers(shots), shots.shape
    exposures = shots.shape[1] if shots.ndim == 4 else 1
    gaps = [
        f"{gap[0]}-{gap[-1]}" if len(gap) > 1 else gap[0]
        for gap in numbering_gaps(shots)
    ]
    click.echo(
        f"{count(len(shots), 'shot')}, numbered {min(numbers)} to {max(numbers)}, each "
        f"{exposures} × {height} × {width} pixels of {shots.dtype}"
    )
    click.echo(f"Gaps in the numbers: {listing(gaps) if gaps else 'none'}")
    tell_left_out(shots.skipped)
    faults = raw_faults(shots, n_jobs=jobs_of(options))
    defined = np.isfinite(faults.peak)
    if defined.any():
        shot = int(np.where(defined, faults.peak, -np.inf).argmax())
        click.echo(f"Peak: {faults.peak[shot]:g} counts, in {shots.names[shot]}")
    if not defined.all():
        names = listing(np.array(shots.names)[~defined].tolist())
        click.echo(f"NaN or infinite pixels, to repair or --exclude: in {names}")
    click.echo(
        f"Clipped pixels: {faults.clipped.sum()}, in "
        + count(int(np.count_nonzero(faults.clipped)), "shot")
    )
    announce(frame_findings(faults, shots))


def _find_clouds(
    frame: Floats, options: Options
) -> tuple[SuperpixelBinner, Floats, Any]:
    """Return the grid to suggest, the frame on it, and its sure clouds' labels."""
    usual = grid_for(frame, options)
    check_size(1, math.prod(usual.grid_shape_))
    tried = []
    # Small clouds merge on the usual grid: take the coarsest that shows as many.
    for finer in [1] if options["block_size"] else [1, 2, 4]:
        block = math.ceil(usual.block_shape_[0] / finer)
        grid = grid_for(frame, options | {"block_size": block})
        mean_map = np.asarray(grid.transform(frame[None])[0])
        labels, doubt = np.full(mean_map.shape, -1), None
        with suppress(ValueError):
            labels, doubt = label_clouds(mean_map)
        tried.append((grid, mean_map, labels, doubt))
    grid, mean_map, labels, doubt = max(tried, key=lambda one: one[2].max())
    found = labels.max() + 1 or "not sure; see the picture"
    click.echo(
        "Clouds on a grid of {} × {} superpixels: {}".format(*labels.shape, found)
    )
    announce([doubt])
    return grid, mean_map, labels


def _pedestal(frame: Floats, mean_map: Floats) -> str | None:
    """Return the level of the empty pixels, if it would draw a warning."""
    everywhere = Clouds(np.zeros(mean_map.shape, dtype=np.intp))
    if not check_background(mean_map, everywhere, np.zeros(mean_map.size), 1):
        return None
    click.echo(
        "The frames hold background. --background-level below is a guess from the "
        "dimmest pixels: frames without atoms, as --background, are better."
    )
    return f"{np.quantile(frame, 0.1):.4g}"


def _suggest_calibration(
    shots: ShotStack, paths: tuple[str, ...], mean_map: Floats, labels: Any
) -> Options:
    clouds = int(labels.max()) + 1
    if clouds < 2:
        click.echo("A calibration needs at least two clouds: try --roi.")
    reference = {} if clouds > 2 else guess_reference(shots, paths)
    if not reference:
        click.echo(
            "This line takes the shots to be prepared alike. With a log, replace "
            "--clouds by --reference LOG and --contrast C, or --phase COLUMN."
            + " --group joins clouds into the states ↓ and ↑."
            * (clouds > 2)
        )
        return {"clouds": max(clouds, 2)}
    if "phase" not in reference:
        click.echo("Put your Ramsey contrast in the place of CONTRAST.")
        reference["contrast"] = "CONTRAST"
    if clouds == 2:
        sides = {side: region_signs(side, mean_map) for side in ("right", "bottom")}
        for side, signs in sides.items():
            if np.mean(signs * (2 * labels - 1), where=labels >= 0) > _SAME_DIVISION:
                click.echo(f"Check that the ↑ cloud is the one at the {side}.")
                return reference | {"regions": side}
    return reference | {"regions": "auto"}
