"""Tables that lie in memory: a DataFrame, or a mapping from names to columns."""

import re
from collections.abc import Mapping, Set
from typing import Any

import numpy as np

from skcal.io._tables.columns import names_with_units
from skcal.io._tables.table import Table, to_cell
from skcal.io._tables.units import are_units, with_unit


def read_columns(source: Any, where: str) -> Table:
    """Return the columns as a table. No library of DataFrames is imported."""
    listed = hasattr(source, "items")
    pairs = list(source.items() if listed else ((n, source[n]) for n in source.columns))
    lengths = {label: _length(column) for label, column in pairs}
    if len(set(lengths.values())) != 1 or not all(lengths.values()):
        raise ValueError(
            f"{where} must hold columns of one length, with a value for each shot. "
            f"Their lengths are {lengths}."
        )
    labels = [_levels(label) for label, _ in pairs]
    names = ["/".join(filter(None, levels)) for levels in labels]
    nested = any(len(levels) > 1 for levels in labels)
    # A second level holds either the units, or the rest of a path as in lyse.
    if {*map(len, labels)} == {2} and are_units([unit for _, unit in labels]):
        names, nested = [with_unit(*levels) for levels in labels], False
    columns = [list(map(to_cell, column)) for _, column in pairs]
    # An index is a column like another, unless it only counts the rows or tells time.
    for level, label in enumerate(getattr(getattr(source, "index", ()), "names", ())):
        index, name = source.index.get_level_values(level), "".join(_levels(label))
        idle = index.dtype.kind in "Mmf" or list(index) == list(range(len(index)))
        if name not in names if name else not idle:
            names.append(name or "index")
            columns.append(list(map(to_cell, index)))
    first = ["" if column[0] != column[0] else str(column[0]) for column in columns]
    if len(columns[0]) > 1 and (with_units := names_with_units(names, first)):
        names, columns = with_units, [column[1:] for column in columns]
    return Table(where, names, columns, nested=nested)


def _length(column: Any) -> int:
    """Return 0 for what is no column."""
    unordered = isinstance(column, str | bytes | Mapping | Set)
    return len(column) if np.iterable(column) and not unordered else 0


def _levels(label: Any) -> list[str]:
    """Return the parts of a label, with "" for those that pandas made up."""
    return [
        re.sub(r"^Unnamed: \d+.*", "", part) if isinstance(part, str) else ""
        for part in (label if isinstance(label, tuple) else [label])
    ]
