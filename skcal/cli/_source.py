"""From the options to the shots of a run, and to their reference."""

import math
import re
from contextlib import suppress
from itertools import compress
from pathlib import Path
from typing import Any

import click
import numpy as np
from joblib import cpu_count

from skcal import io
from skcal._findings import list_shots
from skcal._frames.panels import with_panels
from skcal._frames.stack import ShotStack, join_stacks
from skcal._frames.superpixels import SuperpixelBinner
from skcal._validation import wrong_shares
from skcal.cli._flags import MOST_JOBS, Options
from skcal.cli._wording import one_line
from skcal.io._numbering import shot_numbers
from skcal.io._paths import find_files
from skcal.io._runs.formats import READERS, suffix
from skcal.io._tables.reference import join_columns
from skcal.io._tables.request import Request

EXPOSURES = ("frame", "background", "dark")
_OF_ONE_STATE = (*EXPOSURES, "shot_axis", "split")
SELECTORS = (*_OF_ONE_STATE, *(f"next_{name}" for name in EXPOSURES))

_PAGES = r"-?\d+|\d*(?::\d*){1,2}"
_BLOCKS_ALONG = 16  # As in the paper.


def open_source(options: Options) -> ShotStack:
    """Open the shots that the command line describes."""
    stacks = []
    for state in states_of(options):
        source = state.pop("source")
        # A state in files of its own has other names, and follows the first.
        exclude = options["exclude"] if source == options["source"] else ()
        state |= {"skip_bad": options["skip_bad"], "exclude": exclude or None}
        stacks.append(io.open_shots(files_of(source), **state))
    if any(map(names_files, options["next_frame"] or ())):
        return _paired_by_number(stacks, skip_bad=options["skip_bad"])
    return io.side_by_side(*stacks) if stacks[1:] else stacks[0]


def _paired_by_number(stacks: list[ShotStack], *, skip_bad: bool) -> ShotStack:
    """Join states from files of their own. By place, a lost file would shift them."""
    places = [{n: i for i, n in enumerate(shot_numbers(one))} for one in stacks]
    shared = [n for n in places[0] if all(n in place for place in places)]
    alone = np.delete(stacks[0].names, [places[0][n] for n in shared]).tolist()
    repeated = any(len(p) < len(one) for p, one in zip(places, stacks, strict=True))
    if len({one.shape[1:] for one in stacks}) > 1:
        return io.side_by_side(*stacks)  # It refuses them, and says why.
    if repeated or not shared or (alone and not skip_bad):
        raise ValueError(
            "--next-frame needs one file with the number of "
            f"{list_shots(alone or stacks[0].names)}. Leave a few out with --skip-bad. "
            "Take files on one counter in turn, as --frame 0::2 --next-frame 1::2."
        )
    joined = join_stacks(
        [
            one[[place[n] for n in shared]]
            for one, place in zip(stacks, places, strict=True)
        ]
    )
    joined.skipped |= dict.fromkeys(alone, "--next-frame has no frame of its number.")
    return joined


def states_of(options: Options) -> list[Options]:
    """Return the arguments of ``open_shots`` for each state that has its own frames."""
    first = {name: options[name] for name in ("source", *_OF_ONE_STATE)}
    states = [first, *(dict(first) for _ in options["next_frame"] or ())]
    for name in EXPOSURES:
        values = options[f"next_{name}"] or ()
        if len(values) not in (0, len(states) - 1):
            raise click.UsageError(f"Give one --next-{name} for each --next-frame.")
        for state, value in zip(states[1:], values, strict=False):
            apart = name == "frame" and names_files(value)
            state |= {"source": (value,)} if apart else {name: value}
    return [{k: parse_selector(text) for k, text in one.items()} for one in states]


def files_of(source: tuple[str, ...]) -> str | set[str]:
    """Return SOURCE without an order, because a shell sorts shot_10 before shot_2."""
    return source[0] if len(source) == 1 else set(source)


def files_named(value: Any) -> list[str]:
    """Return the files that an option's value names, if it names any."""
    if isinstance(value, tuple):
        return [path for item in value for path in files_named(item)]
    with suppress(ValueError, OSError):  # A dataset's name, or no file yet.
        if isinstance(value, str | Path):
            return find_files(value, mixed=True)
    return []


def names_files(value: Any) -> bool:
    """Tell files from the pages and the dataset names within a file."""
    if isinstance(value, tuple):
        return any(map(names_files, value))
    is_text = isinstance(parse_selector(value), str)
    return is_text and (suffix(value) in READERS or bool(files_named(value)))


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


def with_reference(
    shots: ShotStack, options: Options, *, angle: bool = False
) -> tuple[ShotStack, Any]:
    """Return the shots that have a row in --reference, and ``y`` marked as what it is.

    With ``angle``, a phase is read as radians, so a time or a voltage is refused.
    """
    if (table := options.get("reference")) is None:
        return shots, None
    columns: Options = {
        name: False if options.get(name) == "none" else _column(options.get(name))
        for name in ("jz", "frequency_shift", "key", "phase")
    }
    if options.get("shares"):
        columns["shares"] = [_column(n.strip()) for n in options["shares"].split(",")]
    shots, y = join_columns(
        shots,
        shots if table == "shots" and not Path(table).is_file() else table,
        Request(detuning=options.get("detuning"), angle=angle, **columns),
        options["skip_bad"],
    )
    # An index would mean nothing once some shots are left out.
    if "shares" in columns and (bad := list(compress(shots.names, wrong_shares(y)))):
        raise ValueError(
            f"The shares in {table} must be at least 0 and sum to 1, but do not for "
            f"{list_shots(bad)}. Give --shares a column for each cloud, with (%) in "
            "the header of percentages; or name those shots in --exclude."
        )
    return shots, y


def _column(text: str | None) -> str | int | None:
    return number if isinstance(number := parse_selector(text), int) else text


def grid_for(frames: Any, options: Options) -> SuperpixelBinner:
    """Return a binner with the block and roi of the options, for frames like these."""
    (*_, height, width), panels = frames.shape, getattr(frames, "panels", 1)
    top, bottom, left, right = options["roi"] or (0, height, 0, width // panels)
    longer = max(bottom - top, right - left, 1)
    block = options["block_size"] or math.ceil(longer / _BLOCKS_ALONG)
    binner = SuperpixelBinner(block, roi=options["roi"], check_frames=False)
    blank = np.broadcast_to(np.uint8(0), (1, height, width))
    return binner.fit(with_panels(blank, panels))


def jobs_of(options: Options) -> int:
    """Return the number of workers."""
    return options["jobs"] or min(cpu_count(), MOST_JOBS)


def print_left_out(reasons: dict[str, str]) -> None:
    """Print each skipped shot with its reason."""
    for name, why in reasons.items():
        click.echo(f"Left out {name}: {one_line(why)}", err=True)
