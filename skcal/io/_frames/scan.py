"""List the shots of one source, with the faults that the headers show."""

from collections.abc import Iterator, Sequence
from typing import Any

from numpy.typing import NDArray

from skcal._findings import Option, message_of
from skcal._stack.stack import ArrayShot, ShotStack, file_stamp, shots_of
from skcal._stack.sweep import with_progress
from skcal.io._errors import BadFileError, refusal
from skcal.io._frames.entries import Entry, Exposure
from skcal.io._frames.formats import list_arrays
from skcal.io._frames.formats.layout import Index, Layout, Unreadable
from skcal.io._frames.handles import as_array
from skcal.io._frames.pairing import pair_within_file
from skcal.io._frames.select import (
    Choice,
    check_shot_count,
    choose_arrays,
    match_names,
    split_shots,
)
from skcal.io._frames.shots import FileArray, FileFrame
from skcal.io._paths import short_names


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
        entries += pair_within_file(where, parts, choices, [False] * len(parts))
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
    files = zip(paths, short_names(paths), strict=True)
    for path, name in with_progress(files, len(paths), "Opening"):
        try:
            entries += scan_file(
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


def scan_file(
    path: str,
    name: str,
    choices: Sequence[Choice],
    shot_axis: int | None,
    alone: bool,
    fallback: str | None = None,
) -> list[Entry]:
    """List the shots of one file. ``alone`` says that it holds the whole run."""
    seen = file_stamp(path)
    listed: dict[str | None, dict[str, Layout]] = {}
    parts, picked = [], []
    for choice in choices:
        if choice.name not in listed:
            listed[choice.name] = list_arrays(path, choice.name)
        arrays = listed[choice.name]
        if fallback and match_names(fallback, arrays):
            choice = choice._replace(name=fallback)
        labels = choose_arrays(path, arrays, choice)
        entries: list[Entry] = []
        for label in labels:
            layout = arrays[label]
            own = f"{name}:{label}" if choice.is_pattern else name
            if isinstance(layout, Unreadable) and 0 in layout.shape:
                entries.append(Entry(own, fault=f"{path} {layout.reason}."))
                continue
            where = f"{path} ({label})" if label else path
            only = alone and len(labels) == 1
            array = FileArray(layout, label, seen)
            entries += _split(where, own, array, choice, shot_axis, only)
            check_shot_count(path, len(entries))
        # Among arrays of many shots, or alone, a gap has an unknown number of them.
        gaps = [entry for entry in entries if not entry.exposures]
        if gaps and (len(entries) != len(labels) or len(labels) == 1):
            raise BadFileError(gaps[0].fault)
        parts.append(entries)
        picked.append(labels)
    shots = pair_within_file(path, parts, choices, [len(one) > 1 for one in picked])
    if len(picked[0]) == 1:  # The array's name served only to pair by.
        for entry in parts[0]:
            entry.name = entry.name.replace(f"{name}:{picked[0][0]}", name)
    return shots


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
        where, array.shape, layout, choice, shot_axis=shot_axis, alone=alone
    ):
        entry = Entry(name if number is None else f"{name}[{number}]")
        entry.serial = layout.serial if layout else None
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
