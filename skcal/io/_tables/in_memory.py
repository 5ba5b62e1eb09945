"""Tables that lie in memory: a DataFrame, or a mapping from names to columns."""

import re
from collections.abc import Mapping, Set
from typing import Any

import numpy as np

from skcal._findings import Option
from skcal.io._errors import refusal
from skcal.io._runs.formats.hdf5_file import decoded
from skcal.io._tables.columns import Column, find_key, names_with_units
from skcal.io._tables.table import Table, is_unit_key, to_cell
from skcal.io._tables.units import are_units, with_unit


def read_columns(source: Any, where: str, key: Column | None) -> Table:
    """Return the columns as a table. No library of DataFrames is imported."""
    pairs = list(
        source.items()
        if hasattr(source, "items")
        else ((n, source[n]) for n in source.columns)
    )
    lengths = {
        label: len(column) if _is_column(column) else 0 for label, column in pairs
    }
    if len(set(lengths.values())) != 1 or not all(lengths.values()):
        raise ValueError(
            f"{where} must hold columns of one length, with a value for each shot: "
            f"lists, arrays or Series. Their lengths are {lengths}."
        )
    noted = getattr(source, "attrs", {}).get("units", {})
    units = [_unit(column, label, noted) for label, column in pairs]
    series = [column for _, column in pairs if hasattr(column, "to_frame")]
    if isinstance(source, Mapping) and series:  # Their indexes say which shot is which.
        source = type(series[0].to_frame())({n: _bare(c) for n, c in pairs})
        pairs = list(source.items())
    labels = [_levels(label) for label, _ in pairs]
    names = ["/".join(filter(None, levels)) for levels in labels]
    nested = any(len(levels) > 1 for levels in labels)
    # A second level holds either the units, or the rest of a path as in lyse.
    if {*map(len, labels)} == {2} and are_units([unit for _, unit in labels]):
        names, nested = [with_unit(*levels) for levels in labels], False
    columns, shuffled = [list(_bare(column)) for _, column in pairs], False
    for level, label in enumerate(getattr(getattr(source, "index", ()), "names", ())):
        index, name = source.index.get_level_values(level), "".join(_levels(label))
        # Sorting and selecting leave pandas' own row numbers, which name no shot.
        if not name and index.dtype.kind in "iu" and index.min() < len(index):
            shuffled = not index.is_monotonic_increasing
        elif name not in names if name else index.dtype.kind not in "Mmf":
            names.append(name or "index")
            columns.append(list(index))
    # pandas reads a row of units as data, with NaN for its empty cells.
    first = [column[0] for column in columns if len(column) > 1]
    row = [
        c if isinstance(c, str) else ""
        for c in first
        if isinstance(c, str) or str(c) in ("nan", "<NA>")
    ]
    if len(row) == len(columns) and (with_units := names_with_units(names, row)):
        names, columns = with_units, [column[1:] for column in columns]
    table = Table(
        where,
        names,
        [list(map(to_cell, column)) for column in columns],
        nested=nested,
        notes=[f"units: {noted}"] * isinstance(noted, str),
        units=dict(zip(names, units, strict=False)),
    )
    if shuffled and key is None and find_key(table, None, set()) is None:
        raise refusal(
            f"{where} has an index that is out of order. If it holds the shot numbers, "
            'name it with rename_axis("shot"). If the rows are in the order of the '
            "shots, pass ",
            Option("key", False),
            ".",
        )
    return table


def _unit(column: Any, label: Any, noted: Any) -> str:
    """Return a column's unit, as astropy, pint, xarray, h5py or pandas keep it."""
    attributes = getattr(column, "attrs", {})
    owners = column, getattr(column, "dtype", None)
    units = [
        noted.get(label) if isinstance(noted, Mapping) else None,
        *(getattr(owner, key, None) for owner in owners for key in ("unit", "units")),
        *(attributes[key] for key in attributes if is_unit_key(key)),
    ]
    # pandas hands the attributes of a whole table down to each column.
    own = (unit for unit in units if unit is not None and repr(unit) != repr(noted))
    return " ".join(dict.fromkeys(map(decoded, own)))


def _bare(column: Any) -> Any:
    """Return the plain numbers of a column that is an astropy or pint quantity."""
    return (
        column.value
        if hasattr(column, "to_value")
        else getattr(column, "magnitude", column)
    )


def _is_column(value: Any) -> bool:
    unordered = isinstance(value, str | bytes | Mapping | Set)
    return np.iterable(value) and hasattr(value, "__len__") and not unordered


def _levels(label: Any) -> list[str]:
    """Return the parts of a label, with "" for those that pandas made up."""
    return [
        re.sub(r"^Unnamed: \d+.*", "", part) if isinstance(part, str) else ""
        for part in (label if isinstance(label, tuple) else [label])
    ]
