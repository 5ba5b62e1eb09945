"""List the shots of one source, with the faults that the headers show."""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from skcal._findings import Option, message_of
from skcal._frames.stack import ShotStack, file_stamp, shots_of
from skcal._frames.sweep import with_progress
from skcal.io._errors import BadFileError, refusal
from skcal.io._paths import short_names
from skcal.io._runs.cut import check_shot_count, cut_into_shots
from skcal.io._runs.entries import Entry, Exposure
from skcal.io._runs.formats import list_arrays
from skcal.io._runs.handles import as_array
from skcal.io._runs.pairing import pair_within_file
from skcal.io._runs.select import Choice, choose_arrays, match_names
from skcal.io._runs.shots import FileArray


def shots_in_arrays(
    value: Any, argument: str, choices: Sequence[Choice]
) -> list[Entry]:
    """List the shots of a stack, or of arrays, memory maps or h5py datasets."""
    if isinstance(value, ShotStack):
        if value.ndim != 3:
            raise ValueError(
                "Only stacks of single frames can be combined, not one of "
                f"{value.shape}. Choose an exposure, as in stack[:, 0]."
            )
        key, form = choices[0].argument, (value.shape[1:], value.dtype)
        return [Entry(s.name, {key: [Exposure(s, *form)]}) for s in shots_of(value)]
    if not (isinstance(value, list | tuple) or hasattr(value, "__array__")):
        raise refusal(
            argument if argument == "source" else Option(argument),
            " must be a path, a list of paths, an array or an h5py dataset, "
            f"not {type(value).__name__}.",
        )
    if named := [choice for choice in choices if choice.name is not None]:
        raise refusal(
            Option(named[0].argument, named[0].name),
            " is a name, but an array has none.",
        )
    several = isinstance(value, list | tuple) and np.ndim(value[0]) > 1
    entries, alone = [], not several or len(value) == 1
    for array in map(as_array, value if several else [value]):
        where = array.path if isinstance(array, FileArray) else "The array"
        if array.dtype.kind not in "buif":
            raise ValueError(f"{where} holds {array.dtype} values, not counts.")
        parts = [list(cut_into_shots(where, "", array, c, alone)) for c in choices]
        entries += pair_within_file(where, parts, choices, [False] * len(parts))
    for position, entry in enumerate(entries):
        entry.name = f"shot {position}"
    return entries


def shots_in_files(
    paths: Sequence[str],
    choices: Sequence[Choice],
    patient: bool,
    fallback: str | None = None,
) -> list[Entry]:
    """List the shots of files. ``fallback`` is the name to use where a file has it.

    ``patient`` goes on past a file whose frames are unclear, as it may be excluded.
    """
    entries, unreadable = [], []
    files = zip(paths, short_names(paths), strict=True)
    for path, name in with_progress(files, len(paths), "Opening"):
        try:
            entries += shots_in_file(path, name, choices, len(paths) == 1, fallback)
        except ValueError as error:
            unclear = not isinstance(error, BadFileError)
            if unclear and (len(paths) == 1 or not patient):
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


def shots_in_file(
    path: str,
    name: str,
    choices: Sequence[Choice],
    alone: bool,
    fallback: str | None = None,
) -> list[Entry]:
    """List the shots of one file. ``alone`` says that it holds the whole run."""
    seen, listed = file_stamp(path), cache(partial(list_arrays, path))
    parts, picked = [], []
    for choice in choices:
        arrays = listed(choice.name, choice.done)
        if fallback and match_names(fallback, arrays):
            choice = choice._replace(name=fallback)
        labels = choose_arrays(path, arrays, choice)
        entries: list[Entry] = []
        for label in labels:
            own = f"{name}:{label}" if choice.is_pattern else name
            if 0 in (layout := arrays[label]).shape and layout.obstacle:
                entries.append(Entry(own, fault=f"{path} {layout.obstacle}."))
                continue
            where = f"{path} ({label})" if label else path
            array, only = FileArray(layout, label, seen), alone and len(labels) == 1
            entries += cut_into_shots(where, own, array, choice, only)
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
