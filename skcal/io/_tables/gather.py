"""Gather a reading for each shot, from one table or from the shots' own files."""

import os
from collections import Counter
from collections.abc import Sequence
from statistics import mode
from typing import Any, NamedTuple, cast

from skcal._findings import Message, listing, message_of
from skcal._frames.stack import ShotStack, run_of, shots_of
from skcal.io._errors import BadFileError, Keyword, refusal
from skcal.io._paths import short_names
from skcal.io._tables.columns import name_test
from skcal.io._tables.delimited import read_text_table
from skcal.io._tables.join import find_rows, rows_by_key, rows_in_order
from skcal.io._tables.request import Request
from skcal.io._tables.table import Table, Unclear
from skcal.io._tables.units import Heading
from skcal.io._tables.variables import holds_variables, read_variables


class Readings(NamedTuple):
    """Each shot's numbers as they stand, or the reason why it has none."""

    rows: list[tuple[float, ...] | str]
    headings: tuple[Heading, ...] = ()
    names: Sequence[str] = ()  # What to call the shots.
    hint: str = ""  # Advice, if they must be refused.


def open_table(path: str, request: Request) -> Table:
    """Read the table in a file."""
    if holds_variables(path):
        return read_variables(path, request.wanted, request.quantity)
    return read_text_table(path, name_test(request.wanted, nested=False))


def from_table(table: Table, shots: ShotStack | None, request: Request) -> Readings:
    """Join the rows of one table to the shots. Rows that agree count once."""
    chosen, key = request.columns(table)
    where = table.path + (
        "" if key is None else f", column {table.names[key] or key!r},"
    )
    # One last row may be cut off. Beyond that, it is unclear whose the rows are.
    for row, cell in enumerate(() if key is None else table.columns[key][:-1]):
        if type(cell) is Unclear:
            raise ValueError(table.complaint(key or 0, row))
    rows, hint = find_rows(table, key, shots, where, request.key)
    if request.quantity == "jz":
        table.fault_closing_zeros(chosen[0])
    used = [row for own in rows for row in own]
    columns = [table.numbers(column, used) for column in chosen]

    def reading(name: str, own: list[int]) -> tuple[Any, ...] | str:
        found = [tuple(column.get(row) for column in columns) for row in own]
        if not found:
            return f"{where} has no row for {name}."
        if all(None in numbers for numbers in found):
            fault = table.complaint(chosen[found[0].index(None)], own[0])
            return fault if shots is None else f"{name} has no reading. {fault}"
        if len(set(found)) > 1:
            return (
                f"{where} has several rows for {'one shot' if shots is None else name}"
                f": it lists {table.columns[key or 0][own[0]]!r} twice or more with "
                f"different values ({listing(map(table.place, own), 4)})."
            )
        return found[0]

    names = [table.place(own[0]) for own in rows] if shots is None else shots.names
    headings = request.headings(table, chosen)
    return Readings(list(map(reading, names, rows)), headings, names, hint)


def from_files(paths: list[str], shots: ShotStack | None, request: Request) -> Readings:
    """Read files that each hold the reference of their own shots."""
    if stray := [path for path in paths if not holds_variables(path)]:
        raise ValueError(
            f"{stray[0]} cannot hold a shot's reference. Give the path of one table, "
            "or of the shots' HDF5, npz or MATLAB files."
        )
    if shots is not None and has_own_files(shots):
        return _one_file_a_shot(paths, shots, request)
    parts, headings = _read_files(paths, request)
    rows = [row for part in parts.values() for row in part.rows]
    one_each = shots is None and len(rows) == len(paths)
    # How many rows such a file should have given is unknown, so the rest would shift.
    if not one_each and (failed := [p for p in parts.values() if not p.headings]):
        raise refusal(cast(str, failed[0].rows[0]))
    if shots is None:
        numbered = [f"row {row}" for row in range(len(rows))]
        return Readings(rows, headings, short_names(paths) if one_each else numbered)
    # The rows of one file must not land on the shots of another.
    counts = Counter(str(shot.path) for shot in run_of(shots))
    if set(counts) == set(parts):
        if list(counts) != list(parts):
            raise ValueError(
                "The files are listed in another order than the shots were opened in. "
                "Pass the stack itself as path."
            )
        for path in (path for path in counts if len(parts[path].rows) < counts[path]):
            raise ValueError(
                f"{path} has {len(parts[path].rows)} rows for its {counts[path]} "
                "shots. Give one row for each, with nan where there is no reading."
            )
    order = rows_in_order(len(rows), shots, os.path.dirname(paths[0]), told=True)
    return Readings([rows[row] for row in order], headings, shots.names)


def has_own_files(shots: ShotStack) -> bool:
    """Tell whether each shot of the run lies in a file of its own."""
    return len({shot.path for shot in run_of(shots)}) == len(run_of(shots))


def _one_file_a_shot(paths: list[str], shots: ShotStack, request: Request) -> Readings:
    folder, own = os.path.dirname(paths[0]), [shot.path for shot in shots_of(shots)]
    if not set(own) <= set(paths):
        matches, _ = rows_by_key(short_names(paths), shots, folder)
        own = [paths[found[0]] if found else None for found in matches]
    # Only these are opened: the file of a skipped shot may be unreadable.
    parts, headings = _read_files(list(filter(None, own)), request)
    if several := [path for path, part in parts.items() if len(part.rows) != 1]:
        raise ValueError(f"{several[0]} holds several rows for one shot.")
    rows = [
        parts[path].rows[0] if path else f"{folder} has no row for {name}."
        for path, name in zip(own, shots.names, strict=True)
    ]
    return Readings(rows, headings, shots.names)


def _read_files(
    paths: list[str], request: Request
) -> tuple[dict[str, Readings], tuple[Heading, ...]]:
    """Return each file's readings, and the headings that most files have.

    A file without these columns is left with no headings, and a reason in each row.
    """
    parts = {}
    for path in paths:
        try:
            parts[path] = from_table(open_table(path, request), None, request)
        except BadFileError as error:
            parts[path] = Readings([message_of(error)])
    usual = mode([part.headings for part in parts.values() if part.headings] or [()])
    for path, part in parts.items():
        if part.headings not in (usual, ()):
            fault = Message(
                f"{path} holds {list(part.headings)}, but other files hold "
                f"{list(usual)}. Choose the columns with ",
                Keyword("jz"),
                " and ",
                Keyword("frequency_shift"),
                ".",
            )
            parts[path] = Readings([fault] * len(part.rows))
    return parts, usual
