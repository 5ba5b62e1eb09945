"""Gather a reading for each shot, from one table or from the shots' own files."""

import os
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skcal._findings import Message, message_of
from skcal._stack.stack import ShotStack, run_of, shots_of
from skcal.io._errors import BadFileError, Keyword, listing, refusal
from skcal.io._paths import short_names
from skcal.io._tables.join import rows_as_they_stand, rows_by_key, rows_in_order
from skcal.io._tables.request import Readings, Request
from skcal.io._tables.table import Table
from skcal.io._tables.variables import holds_variables


class Gathered(NamedTuple):
    """The readings, what to call their shots, and advice if they must be refused."""

    readings: Readings
    names: Sequence[str]
    where: str
    hint: str = ""


def from_table(table: Table, shots: ShotStack | None, request: Request) -> Gathered:
    """Join the rows of one table to the shots."""
    chosen, key = request.columns(table)
    where, hint = table.path, ""
    rows: Sequence[Sequence[int]]
    if key is not None:
        where = f"{table.path}, column {table.names[key] or key!r},"
    if shots is None:
        rows = rows_as_they_stand(table, key, where)
    elif key is None:
        told = request.key is False
        rows = [[row] for row in rows_in_order(len(table), shots, where, told)]
    else:
        rows, hint = rows_by_key(table.columns[key], shots, where)
    names = [table.place(own[0]) for own in rows] if shots is None else shots.names
    readings, conflicts = request.read(table, chosen, rows)
    for shot, fault in readings.faults.items():
        if shots is not None:
            readings.faults[shot] = f"{names[shot]} has no reading. {fault}"
    for shot in conflicts:
        cell = table.columns[key or 0][rows[shot][0]]
        subject = "one shot" if shots is None else names[shot]
        readings.faults[shot] = (
            f"{where} has several rows for {subject}: it lists {cell!r} twice or more "
            f"with different values ({listing(map(table.place, rows[shot]), 4)})."
        )
    for shot, own in enumerate(rows):
        if not own:
            readings.faults[shot] = f"{where} has no row for {names[shot]}."
    return Gathered(readings, names, table.path, hint)


def from_files(paths: list[str], shots: ShotStack | None, request: Request) -> Gathered:
    """Read files that each hold the reference of their own shots."""
    if stray := [path for path in paths if not holds_variables(path)]:
        raise ValueError(
            f"{stray[0]} cannot hold a shot's reference. Give the path of one table, "
            "or of the shots' HDF5, npz or MATLAB files."
        )
    folder = os.path.dirname(paths[0])
    if shots is not None and has_own_files(shots):
        # Only these are opened: the file of a skipped shot may be unreadable.
        own: list[str | None] = [shot.path for shot in shots_of(shots)]
        if not set(own) <= set(paths):
            rows, _ = rows_by_key(short_names(paths), shots, folder)
            own = [paths[found[0]] if found else None for found in rows]
        parts = [
            _read_file(path, request) if path else f"{folder} has no row for {name}."
            for path, name in zip(own, shots.names, strict=True)
        ]
        for path, part in zip(own, parts, strict=True):
            if isinstance(part, Readings) and len(part.values) != 1:
                raise ValueError(f"{path} holds {len(part.values)} rows for one shot.")
        return Gathered(_concatenate(parts, own), shots.names, folder)
    parts = [_read_file(path, request) for path in paths]
    sizes = [len(part.values) if isinstance(part, Readings) else 1 for part in parts]
    readings = _concatenate(parts, paths)
    if shots is None and max(sizes) == 1:
        return Gathered(readings, short_names(paths), folder)
    for part, path in zip(parts, paths, strict=True):
        # How many rows it should have given is unknown, so the rest would shift.
        if isinstance(part, str) or part.headings != readings.headings:
            raise refusal(_mismatch(part, path, readings))
    if shots is None:
        return Gathered(readings, [f"row {row}" for row in range(sum(sizes))], folder)
    _check_files_match(dict(zip(paths, sizes, strict=True)), shots)
    order = rows_in_order(sum(sizes), shots, folder, told=True)
    faults = {
        i: readings.faults[r] for i, r in enumerate(order) if r in readings.faults
    }
    aligned = Readings(readings.values[order], readings.headings, faults)
    return Gathered(aligned, shots.names, folder)


def has_own_files(shots: ShotStack) -> bool:
    """Tell whether each shot of the run lies in a file of its own."""
    return len({shot.path for shot in run_of(shots)}) == len(run_of(shots))


def _read_file(path: str, request: Request) -> Readings | str:
    """Return a file's readings, or the reason why it has none."""
    try:
        return from_table(request.open(path), None, request).readings
    except BadFileError as error:
        return message_of(error)


def _concatenate(
    parts: Sequence[Readings | str], paths: Sequence[str | None]
) -> Readings:
    """Put the files' rows one below the other, in the columns that most files have."""
    tally = Counter(tuple(p.headings) for p in parts if isinstance(p, Readings))
    headings = list(tally.most_common(1)[0][0]) if tally else []
    whole = Readings(np.full((1, len(headings)), np.nan), headings, {})
    blocks, start = [], 0
    for part, path in zip(parts, paths, strict=True):
        if isinstance(part, str) or part.headings != headings:
            part = Readings(whole.values, headings, {0: _mismatch(part, path, whole)})
        whole.faults.update({start + row: why for row, why in part.faults.items()})
        blocks.append(part.values)
        start += len(part.values)
    return whole._replace(values=np.concatenate(blocks))


def _mismatch(part: Readings | str, path: str | None, usual: Readings) -> str:
    if isinstance(part, str):
        return part
    return Message(
        f"{path} holds {part.headings}, but other files hold {usual.headings}. Choose "
        "the columns with ",
        Keyword("jz"),
        " and ",
        Keyword("frequency_shift"),
        ".",
    )


def _check_files_match(sizes: dict[str, int], shots: ShotStack) -> None:
    """Refuse files of many shots whose rows would land on other files' shots."""
    counts = Counter(str(shot.path) for shot in run_of(shots))
    if set(counts) != set(sizes):
        return
    if list(counts) != list(sizes):
        raise ValueError(
            "The files are listed in another order than the shots were opened in. "
            "Pass the stack itself as path."
        )
    for path, count in counts.items():
        if sizes[path] < count:
            raise ValueError(
                f"{path} has {sizes[path]} rows for its {count} shots. Give one row "
                "for each, with nan where there is no reading."
            )
