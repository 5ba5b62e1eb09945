"""List the shots of one source, with the faults that the headers show."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skcal._findings import Message, Option, message_of
from skcal._stack.stack import ArrayShot, Shot, ShotStack, file_stamp, shots_of
from skcal.io._errors import BadFileError, Keyword, refusal
from skcal.io._frames.formats import list_arrays
from skcal.io._frames.formats.layout import Index, Layout
from skcal.io._frames.live import as_array
from skcal.io._frames.select import (
    Choice,
    check_shot_count,
    choose_arrays,
    match_names,
    split_shots,
)
from skcal.io._frames.shots import FileArray, FileFrame
from skcal.io._paths import short_names


class Exposure(NamedTuple):
    """One frame, and what is known of it without reading it."""

    frame: Shot
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    pages: int | None = None  # Frames in its file, if it was picked by its number.


@dataclass
class Entry:
    """One shot of a run: its exposures by the argument that gave them, or a fault."""

    name: str
    exposures: dict[str, list[Exposure]] = field(default_factory=dict)
    fault: str | None = None
    unclear: bool = False  # The fault lies with the arguments, so it cannot be skipped.
    number: int | None = None  # Set where a frame has no shot to take its number from.


def scan_stack(stack: ShotStack, argument: str) -> list[Entry]:
    """List the shots of a stack that is already open."""
    if stack.ndim != 3:
        raise ValueError(
            f"Only stacks of single frames can be combined, not one of {stack.shape}. "
            "Choose an exposure, as in stack[:, 0]."
        )
    return [
        Entry(shot.name, {argument: [Exposure(shot, stack.shape[1:], stack.dtype)]})
        for shot in shots_of(stack)
    ]


def scan_arrays(
    sources: Sequence[Any], choices: Sequence[Choice], shot_axis: int | None
) -> list[Entry]:
    """List the shots of arrays, memory maps or h5py datasets."""
    if named := [choice for choice in choices if choice.name is not None]:
        raise refusal(
            Option(named[0].argument, named[0].name),
            " is a name, but an array has none.",
        )
    entries = []
    for source in sources:
        array = as_array(source)
        where = array.path if isinstance(array, FileArray) else "The array"
        if array.dtype.kind not in "buif":
            raise ValueError(f"{where} holds {array.dtype} values, not counts.")
        alone = len(sources) == 1
        parts = [list(_split(where, "", array, c, shot_axis, alone)) for c in choices]
        entries += _merge(where, parts)
        check_shot_count("The list of arrays", len(entries))
    for position, entry in enumerate(entries):
        entry.name = f"shot {position}"
    return entries


def scan_files(
    paths: Sequence[str],
    choices: Sequence[Choice],
    shot_axis: int | None,
    fallback: str | None = None,
    *,
    patient: bool = False,
) -> list[Entry]:
    """List the shots of files. ``fallback`` is the name to use where a file has it.

    ``patient`` goes on past a file whose frames are unclear, as it may be excluded.
    """
    check_shot_count("The list of files", len(paths))
    entries, unreadable = [], []
    for path, name in zip(paths, short_names(paths), strict=True):
        try:
            entries += _scan_file(
                path, name, choices, shot_axis, len(paths) == 1, fallback
            )
        except ValueError as error:
            unclear = not isinstance(error, BadFileError)
            if unclear and not (patient and len(paths) > 1):
                raise
            unreadable.append(message_of(error))
            entries.append(Entry(name, fault=unreadable[-1], unclear=unclear))
        check_shot_count(f"The run up to {path}", len(entries))
    if unreadable and len(entries) > len(paths):
        raise refusal(
            unreadable[0],
            " It cannot be skipped, as the number of shots in it is "
            "unknown. Leave it out, along with its rows of the reference.",
        )
    return entries


def _scan_file(
    path: str,
    name: str,
    choices: Sequence[Choice],
    shot_axis: int | None,
    alone: bool,
    fallback: str | None,
) -> list[Entry]:
    seen = file_stamp(path)
    listed: dict[str | None, dict[str, Layout]] = {}
    parts = []
    for choice in choices:
        if choice.name not in listed:
            listed[choice.name] = list_arrays(path, choice.name)
        arrays = listed[choice.name]
        if fallback and match_names(fallback, arrays):
            choice = choice._replace(name=fallback)
        labels = choose_arrays(path, arrays, choice)
        entries: list[Entry] = []
        for label in labels:
            array = FileArray(arrays[label], label, seen)
            where = f"{path} ({label})" if label else path
            own = name if len(labels) == 1 else f"{name}:{label}"
            only = alone and len(labels) == 1
            entries += _split(where, own, array, choice, shot_axis, only)
        parts.append(entries)
    return _merge(path, parts)


def _split(
    where: str,
    name: str,
    array: FileArray | NDArray[Any],
    choice: Choice,
    shot_axis: int | None,
    alone: bool,
) -> Iterator[Entry]:
    layout = array.layout if isinstance(array, FileArray) else None
    for number, indices in split_shots(
        where,
        array.shape,
        choice,
        shot_axis=shot_axis,
        shots_last=layout is not None and layout.shots_last,
        alone=alone,
    ):
        entry = Entry(name if number is None else f"{name}[{number}]")
        entry.exposures[choice.argument] = [
            _exposure(array, index, isinstance(choice.page, int)) for index in indices
        ]
        if layout and (fault := next(filter(None, map(layout.fault, indices)), None)):
            entry.fault = f"{layout.path} {fault}."
        yield entry


def _exposure(array: FileArray | NDArray[Any], index: Index, paged: bool) -> Exposure:
    lengths = list(zip(array.shape, index, strict=True))
    shape = tuple(n for n, entry in lengths if isinstance(entry, slice))
    outer = [n for n, entry in lengths if isinstance(entry, int)] or [1]
    pages = outer[0] if paged and len(outer) == 1 else None
    if isinstance(array, FileArray):
        return Exposure(FileFrame(array, index), shape, array.dtype, pages)
    return Exposure(ArrayShot(array[index], 0), shape, array.dtype, pages)


def _merge(where: str, parts: list[list[Entry]]) -> list[Entry]:
    """Join what several choices picked from one file, shot by shot."""
    entries, *others = parts
    for other in others:
        if len(other) not in (1, len(entries)):
            argument = next(iter(other[0].exposures))
            raise BadFileError(
                unequal(f"{where} holds", len(entries), len(other), argument)
            )
        for number, entry in enumerate(entries):
            attach(entry, other[number % len(other)])
    return entries


def unequal(opening: str, shots: int, frames: int, argument: str) -> Message:
    """Say that there is not one background or dark frame for each shot."""
    return Message(
        f"{opening} {shots} shots, but {frames} frames for ",
        Keyword(argument),
        ". It takes one for each shot, or one for all.",
    )


def attach(entry: Entry, other: Entry) -> None:
    """Add the exposures of ``other`` to a shot, and its fault if it has one."""
    entry.exposures.update(other.exposures)
    if other.fault and not entry.fault:
        entry.fault, entry.unclear = other.fault, other.unclear
