"""``skcal inspect``: describe a run, draw its mean frame, and suggest a fit."""

import math
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import click
import numpy as np

from skcal._calibration.ellipse import PAIRINGS, NeighborPenalizedEllipseRegressor
from skcal._checks.scene import check_background
from skcal._findings import announce, listing
from skcal._frames.clouds import IGNORED, Clouds, region_signs
from skcal._frames.find_clouds import label_clouds
from skcal._frames.panels import with_panels
from skcal._frames.stack import ShotStack, run_of
from skcal._frames.steps import evenly_spaced, frame_findings, raw_faults
from skcal._frames.superpixels import SuperpixelBinner
from skcal._frames.sweep import with_progress
from skcal._statistics import Floats
from skcal._storage.atomic import atomic_write
from skcal._validation import check_size
from skcal.cli._commands import fit
from skcal.cli._destinations import PICTURE_MARK, Outputs
from skcal.cli._flags import Options
from skcal.cli._guess import (
    MOST_DETECTORS,
    atoms_in,
    guess_reference,
    open_by_guess,
    short_path,
)
from skcal.cli._journal import Journal
from skcal.cli._options import command_line, settle
from skcal.cli._source import SELECTORS, files_of, grid_for, jobs_of, print_left_out
from skcal.cli._wording import one_line
from skcal.exceptions import SkippedShotWarning
from skcal.io._numbering import (
    gaps_among,
    numbering_gaps,
    numbers_in_names,
    shot_numbers,
)
from skcal.io._runs.describe import Contents, describe_source
from skcal.plot import SuperpixelDisplay
from skcal.plot._axes import matplotlib_module
from skcal.plot._grid import draw_labels, find_layout, join_panels
from skcal.report._text import count

_MOST_LISTED = 20
_SHOTS_AVERAGED = 100
# A side names the clouds if its line puts nearly every superpixel with its own cloud.
_SAME_DIVISION = 0.95


def run(options: Options, journal: Journal) -> None:
    """Describe a run, draw its mean frame, and suggest a fit."""
    settle(options, {}, {})
    contents = describe_source(files_of(options["source"]))
    paths = [Path(path) for one in contents.holdings for path in one.paths]
    # Among the frames, a PNG file would later be taken for one of them.
    suffix = "pdf" if Path.cwd() in (path.parent for path in paths) else "png"
    picture = options["output"] or Path(f"skcal-inspect.{suffix}")
    if picture.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise click.UsageError(f"-o {picture} must end in .png, .pdf or .svg.")
    Outputs(options, picture=picture)
    _list_contents(contents)
    with journal.listen():
        shots = open_by_guess(contents.holdings, options)
    line = {name: options[name] for name in (*SELECTORS, "source", "roi", "exclude")}
    line["skip_bad"] = SkippedShotWarning in map(type, journal.caught)
    with journal.listen(names=shots.names):
        _describe_run(shots, options)

    some = shots[evenly_spaced(len(shots), _SHOTS_AVERAGED)]
    each = with_progress(some, len(some), "Averaging")
    mean: Any = sum(np.nan_to_num(one, posinf=0, neginf=0) / len(some) for one in each)
    frame, line["absorption"] = atoms_in(mean)
    with journal.listen():
        grid, mean_map, labels = _find_clouds(with_panels(frame, shots.panels), options)
    unit = "optical density" if line["absorption"] else "counts"
    draw_mean_frame(picture, frame, grid, mean_map, labels, unit)
    click.echo(f"Drew the mean frame in {picture}")

    whole = Clouds(np.zeros_like(labels))
    if shots.ndim == 3 and check_background(mean_map, whole, np.zeros(labels.size), 1):
        click.echo(
            "The frames still hold their background. The --background-level below is "
            "a guess from the dimmest pixels. It is better to give frames without "
            "atoms as --background."
        )
        line["background_level"] = f"{np.quantile(frame, 0.1):.4g}"
    if line["absorption"]:
        click.echo(
            "The atoms cast a shadow, so these look like absorption frames. Add "
            "--atom-mask if you can. If they are fluorescence frames, swap the signal "
            "and --background instead. If the second frame shows another state, as in "
            "a clock, give it as --next-frame."
        )
    else:  # The background frame holds the dark counts too.
        line |= {"dark": None, "next_dark": None}
    line |= (labels.max() == 3 and _suggest_ellipse(some, grid, labels, line)) or (
        _suggest_calibration(shots, paths[0].parent, mean_map, labels)
    )
    journal.print()
    line |= {"block_size": grid.block_shape_[0], "output": "model.joblib"}
    click.echo(command_line(line, fit))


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
    gaps, counted = numbering_gaps(shots), "the numbers"
    files = list(dict.fromkeys(str(shot.path) for shot in run_of(shots)))
    # Shots that share a file are numbered by their place, which hides a lost file.
    if not gaps and 1 < len(files) < len(run_of(shots)):
        gaps = gaps_among(numbers_in_names(files) or ())
        counted += " of the files" * bool(gaps)
    spans = [f"{gap[0]}-{gap[-1]}" if len(gap) > 1 else gap[0] for gap in gaps]
    click.echo(
        f"{count(len(shots), 'shot')}, numbered {min(numbers)} to {max(numbers)}, each "
        f"{exposures} × {height} × {width} pixels of {shots.dtype}\n"
        f"Gaps in {counted}: {listing(spans) if spans else 'none'}"
    )
    print_left_out(shots.skipped)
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
    check_size(1, cells := math.prod(usual.grid_shape_))
    detectors = cells if frame.size <= MOST_DETECTORS else None
    tried = []
    # Small clouds merge on the usual grid: take the coarsest that shows as many.
    for finer in [1] if options["block_size"] else [1, 2, 4]:
        block = math.ceil(usual.block_shape_[0] / finer)
        grid = grid_for(frame, options | {"block_size": block})
        mean_map = np.asarray(grid.transform(frame[None])[0])
        labels, doubt = np.full(mean_map.shape, IGNORED), None
        with suppress(ValueError):
            labels, doubt = label_clouds(mean_map, detectors)
        tried.append((grid, mean_map, labels, doubt))
    grid, mean_map, labels, doubt = max(tried, key=lambda one: one[2].max())
    click.echo(
        f"Detectors, each counted as a cloud: {detectors}"
        if detectors
        else "Clouds on a grid of {} × {} superpixels: {}".format(
            *labels.shape, labels.max() + 1 or "not sure; see the picture"
        )
    )
    announce([doubt])
    return grid, mean_map, labels


def draw_mean_frame(
    path: Path,
    frame: Floats,
    binner: SuperpixelBinner,
    superpixels: Floats,
    labels: Any,
    unit: str,
) -> None:
    """Draw the frame under its grid, and the superpixels with their clouds."""
    figure = matplotlib_module("figure").Figure((10, 4), layout="constrained")
    whole, binned = figure.subplots(1, 2)
    edges: Any = find_layout([binner], binner.grid_shape_).edges
    SuperpixelDisplay(
        superpixels, frame=join_panels(frame, binner), edges=edges, unit=unit
    ).plot(ax=(whole, binned))
    whole.set_title("Mean frame, with the roi and its grid")
    whole.plot(edges[1][[0, -1, -1, 0, 0]], edges[0][[0, 0, -1, -1, 0]], color="cyan")
    draw_labels(binned, labels, superpixels, edges)
    with atomic_write(path) as file:
        figure.savefig(
            file,
            format=path.suffix.lower()[1:],
            dpi=130,
            metadata={"Creator": PICTURE_MARK},
        )


def _suggest_ellipse(
    shots: ShotStack, grid: SuperpixelBinner, labels: Any, line: Options
) -> Options:
    """Return the options for two ensembles, if the four clouds trace an ellipse."""
    frames = (
        atoms_in(np.nan_to_num(one * 1.0, posinf=0, neginf=0))[0] for one in shots
    )
    level = float(line.get("background_level", 0))
    maps = np.array([grid.transform(frame[None] - level)[0] for frame in frames])
    totals = Clouds(labels).totals(maps.reshape(len(maps), -1))
    for first, second in PAIRINGS:
        regressor = NeighborPenalizedEllipseRegressor(
            clouds=4, ensembles=(first, second)
        )
        # Its warnings would be of plain counting, which the real fit replaces.
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):
            phase = regressor.fit(totals[:, None]).ellipse_.phase
            click.echo(
                f"The clouds {first} and {second} trace an ellipse, as two ensembles "
                f"with a differential phase of about {phase:.2f} rad do. Check that "
                "each pair is in the order (↓, ↑). If its first cloud holds all the "
                "atoms, add --readout up_total."
            )
            return {"ellipse": True, "ensembles": (*first, *second), "clouds": 4}
    return {}


def _suggest_calibration(
    shots: ShotStack, folder: Path, mean_map: Floats, labels: Any
) -> Options:
    """Return the options that say what is known of the shots."""
    clouds = int(labels.max()) + 1
    if clouds < 2:
        click.echo(
            "A calibration needs at least two clouds, so the line below will not work "
            "yet. If each state has a picture of its own, give the first as --frame "
            "and the second as --next-frame. If the clouds are small, try --roi."
        )
    reference = {} if clouds > 2 else guess_reference(shots, folder)
    if not reference:
        click.echo(
            "The line below assumes that all shots were prepared alike. If you have a "
            "log, replace --clouds by --reference LOG, with --contrast C for a log of "
            "Jz or --phase COLUMN for a scan."
            + " Then join the clouds into the states ↓ and ↑ with --group."
            * (clouds > 2)
        )
        return {"clouds": max(clouds, 2)}
    if "phase" not in reference:
        click.echo("Put your Ramsey contrast in the place of CONTRAST.")
        reference["contrast"] = "CONTRAST"
    for side, length in ("right", labels.shape[1]), ("bottom", labels.shape[0]):
        if clouds == 2 and length > 1:
            agree = region_signs(side, mean_map) * (2 * labels - 1)
            if np.mean(agree, where=labels >= 0) > _SAME_DIVISION:
                click.echo(f"Check that the ↑ cloud is the one at the {side}.")
                return reference | {"regions": side}
    return reference | {"regions": "auto"}
