"""The options that say where the frames are, and how they are read."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import click
import numpy as np
from joblib import cpu_count

from skcal._findings import list_shots
from skcal._stack.stack import ShotStack, run_of
from skcal.cli._wording import one_line
from skcal.io import open_shots
from skcal.io._paths import find_files

Options = dict[str, Any]
Command = Callable[..., None]

FILE = click.Path(dir_okay=False, path_type=Path)
EXISTING_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
CONTRAST = click.FloatRange(0, 1, min_open=True)
POSITIVE = click.FloatRange(0, min_open=True)
SELECTORS = ("frame", "background", "dark", "shot_axis")

# Reading is bound by memory and disk: more workers gain nothing, and each holds a shot.
_MOST_JOBS = 4
_PAGES = r"-?\d+|\d*(?::\d*){1,2}"


def with_options(*options: Callable[[Command], Command]) -> Callable[..., Command]:
    """Join click's decorators into one, which lists them in this order."""

    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


source_options = with_options(
    click.argument("source", nargs=-1, required=True),
    click.option(
        "--frame",
        help="Dataset name, page from 0, pages such as 0::2, or both as 'name[0]'.",
    ),
    click.option(
        "--background",
        help="The background or probe frame: as --frame, or a quoted pattern of files.",
    ),
    click.option("--dark", help="The dark frame in absorption imaging, likewise."),
    click.option("--shot-axis", type=int, help="The axis that counts the shots."),
    click.option(
        "--exclude",
        multiple=True,
        metavar="SHOTS",
        help="Leave out shots by number, range or name: 1007,1010-1020,odd.tif.",
    ),
    click.option(
        "--jobs",
        type=int,
        help=f"Workers that read the files.  [default: one a core, up to {_MOST_JOBS}]",
    ),
)
guard_options = with_options(
    click.option(
        "--skip-bad/--no-skip-bad",
        help="Leave out shots that are unreadable, or have no usable row in the log.",
    ),
    click.option(
        "--check-frames/--no-check-frames",
        default=None,
        help="Look for clipped and damaged frames.  [default: yes, or as in the model]",
    ),
)
grid_options = with_options(
    click.option(
        "--block-size",
        type=click.IntRange(1),
        help="Pixels along a superpixel.  [default: 1/16 of the longer side]",
    ),
    click.option(
        "--roi",
        type=int,
        nargs=4,
        metavar="TOP BOTTOM LEFT RIGHT",
        help="Pixels to use.",
    ),
)


def open_source(options: Mapping[str, Any]) -> ShotStack:
    """Open the shots that the command line describes."""
    return open_shots(
        files_of(options["source"]),
        skip_bad=options["skip_bad"],
        exclude=options["exclude"] or None,
        **selectors_of(options),
    )


def files_of(source: tuple[str, ...]) -> str | set[str]:
    """Return SOURCE without an order, because a shell sorts shot_10 before shot_2."""
    return source[0] if len(source) == 1 else set(source)


def selectors_of(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments of ``open_shots`` that pick the frames out of the files."""
    return {name: parse_selector(options[name]) for name in SELECTORS}


def parse_selector(text: Any) -> Any:
    """Turn ``3`` into a number, ``0::2`` into a slice and ``name[3]`` into a pair."""
    if not isinstance(text, str):
        return text
    if both := re.fullmatch(rf"(.+)\[({_PAGES})\]", text):
        return both[1], parse_selector(both[2])
    if not re.fullmatch(_PAGES, text):
        return text
    if ":" not in text:
        return int(text)
    return slice(*(int(part) if part else None for part in text.split(":")))


def jobs_of(options: Mapping[str, Any]) -> int:
    """Return the number of workers."""
    return options["jobs"] or min(cpu_count(), _MOST_JOBS)


def frame_files(shots: ShotStack) -> list[str]:
    """Return every file that the shots are read from."""
    return [path for shot in run_of(shots) for path in shot.files()]


def named_files(options: Mapping[str, Any]) -> list[str]:
    """Return the files that --force must spare, those of bad or excluded shots too."""
    paths = list(filter(None, [click.get_current_context().meta.get("config")]))
    for given in *options["source"], options["background"], options["dark"]:
        if given and options["force"]:
            with suppress(ValueError, OSError):  # A dataset's name, or no file yet.
                paths += find_files(given, mixed=True)
    return paths


@contextmanager
def naming_undefined_pixels(shots: ShotStack, roi: Any) -> Iterator[None]:
    """If the work fails on frames with NaN or infinity, name all such shots."""
    try:
        yield
    except ValueError as error:
        frames = zip(shots.names, shots, strict=True) if shots.dtype.kind == "f" else ()
        if bad := [name for name, one in frames if has_undefined_pixels(one, roi)]:
            raise ValueError(
                f"Pixels are NaN or infinite in {list_shots(bad)}. Repair them, or "
                "name those shots in --exclude."
            ) from error
        raise


def has_undefined_pixels(counts: Any, roi: Any) -> bool:
    """Say whether a shot has NaN or infinity within the roi, if there is one."""
    top, bottom, left, right = (None,) * 4 if roi is None else roi
    return not np.isfinite(counts[..., top:bottom, left:right]).all()


def tell_left_out(shots: ShotStack) -> None:
    """Print each skipped shot with its reason."""
    for name, why in shots.skipped.items():
        click.echo(f"Left out {name}: {one_line(why)}", err=True)
