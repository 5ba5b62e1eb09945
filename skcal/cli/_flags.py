"""The options that several commands share. This imports nothing slow."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
from click import Option

Options = dict[str, Any]

# Reading is bound by memory and disk: more workers gain nothing, and each holds a shot.
MOST_JOBS = 4


class FilePath(click.Path):
    """A path that may start with ``~``, which the shells of Windows do not expand."""

    def convert(self, value: Any, parameter: Any, context: Any) -> Any:
        return Path(str(super().convert(os.path.expanduser(value), parameter, context)))


def auto_or(number: click.ParamType) -> Callable[[Any], Any]:
    """Return the type of an option that is the word ``auto``, or a number."""
    return lambda value: value if value == "auto" else number(value)


def one_or_two(number: click.ParamType, text: object) -> Any:
    """Read a number or, for two ensembles, one for each with a comma between them."""
    numbers = [number(part) for part in str(text).split(",", 1)]
    return numbers if numbers[1:] else numbers[0]


FILE = FilePath(dir_okay=False)
EXISTING_FILE = FilePath(exists=True, dir_okay=False)
CONTRAST = click.FloatRange(0, 1, min_open=True)
POSITIVE = click.FloatRange(0, min_open=True)
NOT_NEGATIVE = click.FloatRange(0)

MODEL = click.Argument(["model"], type=EXISTING_FILE)
SOURCE = [
    click.Argument(["source"], nargs=-1, required=True),
    Option(
        ["--frame"],
        help='Dataset name, page from 0, pages such as 0::2, or both as "name[0]".',
    ),
    Option(
        ["--background"],
        help="The background or probe frame: as --frame, or a quoted pattern of files.",
    ),
    Option(["--dark"], help="The dark frame in absorption imaging, likewise."),
    Option(
        ["--next-frame"],
        multiple=True,
        help="The frame of a state that was imaged later, such as ↑ after ↓: pages, a "
        "dataset name or files. Repeat it for more states.",
    ),
    Option(
        ["--next-background"],
        multiple=True,
        help="That state's background.  [default: --background]",
    ),
    Option(["--next-dark"], multiple=True, help="Its dark frame.  [default: --dark]"),
    Option(
        ["--split"],
        type=click.IntRange(2),
        metavar="N",
        help="Each stored frame is N pages, one above the other.",
    ),
    Option(["--shot-axis"], type=int, help="The axis that counts the shots."),
    Option(
        ["--exclude"],
        multiple=True,
        metavar="SHOTS",
        help='Leave out shots by number, range or name: "1007,1010-1020,odd.tif".',
    ),
    Option(
        ["--jobs"],
        type=int,
        help=f"Workers that read the files.  [default: one a core, up to {MOST_JOBS}]",
    ),
]
GUARDS = [
    Option(
        ["--skip-bad/--no-skip-bad"],
        help="Leave out shots that are unreadable, or have no usable row in the log.",
    ),
    Option(
        ["--check-frames/--no-check-frames"],
        default=None,
        help="Look for clipped and damaged frames.  [default: yes, or as in the model]",
    ),
]
GRID = [
    Option(
        ["--block-size"],
        type=click.IntRange(1),
        help="Pixels along a superpixel.  [default: 1/16 of the longer side]",
    ),
    Option(
        ["--roi"],
        type=int,
        nargs=4,
        metavar="TOP BOTTOM LEFT RIGHT",
        help="Pixels to use.",
    ),
]
REFERENCE = [
    Option(
        ["--reference"],
        help="The table of Jz, phases or shares, or 'shots' for each HDF5 file's own "
        "attributes.",
    ),
    Option(["--key"], help="The column of file names or shot numbers, or 'none'."),
    Option(["--jz"], help="The Jz column: a name, or a number from 0."),
    Option(["--frequency-shift"], help="The frequency-shift column, or 'none'."),
    Option(["--detuning"], type=float, help="Δ in Hz, if the shift is in Hz."),
    Option(["--phase"], help="The column of scanned phases, for a fringe."),
    Option(["--shares"], metavar="A,B,...", help="The columns of known shares."),
]
KNOWN = [
    Option(
        ["--named-contrast"],
        multiple=True,
        metavar="NAME=C0,C1,...",
        help='Also give this weighted sum of the shares, such as "m=-1,0,1".',
    ),
    Option(
        ["--contrast"],
        type=lambda text: one_or_two(CONTRAST, text),
        metavar="C[,C]",
        help="The Ramsey contrast, up to 1, if no fringe or scan measures it.",
    ),
    Option(
        ["--contrast-error"], type=click.FloatRange(0, 1), help="Its standard error."
    ),
    Option(
        ["--atom-number"],
        type=lambda text: one_or_two(POSITIVE, text),
        metavar="N[,N]",
        help="The known mean N of these shots; with two ensembles, that of each.",
    ),
    Option(
        ["--atom-number-error"], type=NOT_NEGATIVE, help="Its standard error, in atoms."
    ),
]
CYCLE_TIME = Option(
    ["--cycle-time"],
    type=POSITIVE,
    metavar="SECONDS",
    help="The time from shot to shot, for the report's Allan deviation.",
)
VERDICT = [
    CYCLE_TIME,
    Option(
        ["--strict/--no-strict"],
        help="Fail, and write nothing, at any warning but of failed or skipped shots.",
    ),
    Option(["--json"], type=FILE, help="Also write the figures and findings as JSON."),
]

OF_JZ = ["jz", "frequency_shift", "detuning"]
# For an option of REFERENCE, those of which it needs one.
NEEDS = {name: ["reference"] for name in [*OF_JZ, "key", "phase", "shares"]}
