"""The options that say where the frames are, and checks on where output goes."""

import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import click

from skcal._stack.stack import ShotStack, run_of
from skcal._storage.atomic import check_destination
from skcal.io import open_shots

FILE = click.Path(dir_okay=False, path_type=Path)
EXISTING_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
CONTRAST = click.FloatRange(0, 1, min_open=True)
SELECTORS = ("frame", "background", "dark", "shot_axis")


def source_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add SOURCE and the options that `open_source` takes."""
    for option in reversed(
        [
            click.argument("source", nargs=-1, required=True),
            click.option(
                "--frame", help="Dataset name, page from 0, or pages such as 0::2."
            ),
            click.option(
                "--background",
                help="The background or probe frame: as --frame, or a quoted pattern "
                "of files.",
            ),
            click.option(
                "--dark", help="The dark frame in absorption imaging, likewise."
            ),
            click.option(
                "--shot-axis", type=int, help="The axis that counts the shots."
            ),
            click.option(
                "--skip-bad", is_flag=True, help="Leave out unreadable shots."
            ),
        ]
    ):
        command = option(command)
    return command


def open_source(
    source: tuple[str, ...], selectors: dict[str, Any], skip_bad: bool
) -> ShotStack:
    """Open the shots that the command line describes."""
    chosen = {name: parse_selector(value) for name, value in selectors.items()}
    # A shell sorts shot_10 before shot_2, so its order is not kept.
    files = source[0] if len(source) == 1 else set(source)
    return open_shots(files, skip_bad=skip_bad, **chosen)


def parse_selector(text: Any) -> Any:
    """Turn ``3`` into a number and ``0::2`` into a slice. Other text stays."""
    if not isinstance(text, str):
        return text
    if re.fullmatch(r"-?\d+", text):
        return int(text)
    if re.fullmatch(r"\d*(:\d*){1,2}", text):
        return slice(*(int(part) if part else None for part in text.split(":")))
    return text


def check_outputs(
    outputs: Iterable[Path | None], inputs: Iterable[str | Path | None]
) -> None:
    """Fail before the work if an output cannot be written, or would destroy a file."""
    taken = {Path(path).resolve() for path in set(inputs) if path}
    for output in filter(None, outputs):
        if (target := check_destination(output)) in taken:
            raise ValueError(
                f"{output} is also an input or another output. Choose another name."
            )
        taken.add(target)


def frame_files(shots: ShotStack) -> list[str]:
    """Return every file that the shots are read from."""
    return [path for shot in run_of(shots) for path in shot.files()]
