"""The small datasets and the attributes of an HDF5 file, with their units."""

import posixpath
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skcal.io._numbering import numbers_in_names
from skcal.io._paths import natural_key
from skcal.io._runs.formats.hdf5 import missing_values, scaling_of
from skcal.io._runs.formats.hdf5_file import (
    decoded,
    is_dataset,
    open_hdf5,
    text_attribute,
    walk,
)
from skcal.io._runs.formats.hdf5_storage import Storage, coding_fault
from skcal.io._tables.table import Arrays, is_small, is_unit_key, load_small, to_cell


def load_hdf5(path: str, units: dict[str, str]) -> Arrays:
    """Return each dataset under its path, and each attribute under its owner's.

    ``units`` gains the unit of each global, dataset and group, or "" for none.
    """
    arrays = {}
    with open_hdf5(path) as file:
        members = walk(file)
        nodes = {"": file} | {
            name: node
            for name, (node, _, original) in members.items()
            # A link that only repeats a name would make that name ambiguous.
            if node is not None and _last(name) != _last(original or "/")
        }
        for name, node in nodes.items():
            # The groups under labscript's globals hold unevaluated source text.
            if name.startswith("globals/") and not is_dataset(node):
                for key in node.attrs if _last(name) == "units" else ():
                    units[f"globals/{decoded(key)}"] = text_attribute(node, key)
                continue
            if is_dataset(node) and is_small(node.shape) and not coding_fault(node):
                with suppress(TypeError, UnicodeError):  # h5py cannot convert its type.
                    arrays[name] = load_small(node.shape, read_column, node)
            units[name] = _unit(node, artiq="artiq_version" in members)
            for key in (
                k for k in node.attrs if not (is_dataset(node) and is_unit_key(k))
            ):
                with suppress(OSError, TypeError, UnicodeError):
                    if is_small((value := np.asarray(node.attrs[key])).shape):
                        arrays[f"{name}/{decoded(key)}".lstrip("/")] = value
    return arrays


def _last(name: str) -> str:
    return name.rpartition("/")[2]


def read_column(node: Any) -> NDArray[Any]:
    """Return a small dataset, with NaN in place of what was never written."""
    storage = Storage(node)
    values = np.asarray(
        np.zeros(node.shape, node.dtype) if storage.everywhere else node[()]
    )
    if values.dtype.kind in "iuf" and (missing := missing_values(node)):
        values = np.where(np.isin(values, missing), np.nan, values)
    if values.dtype.kind in "iuf" and (scaling := scaling_of(node)):
        values = values.astype(float) * scaling[0] + scaling[1]
    if storage.whole:
        return values
    gaps = np.zeros(node.shape, bool)
    for index in np.ndindex(node.shape):
        gaps[index] = storage.fault(index) or storage.is_filler(index, values[index])
    names = values.dtype.names
    values = values.astype([(name, object) for name in names] if names else object)
    values[gaps] = np.nan
    return values


def _unit(node: Any, artiq: bool) -> str:
    """Return the unit in which a dataset's numbers are stored, or ""."""
    unit = ", ".join(
        text_attribute(node, k, ", ") for k in node.attrs if is_unit_key(k)
    )
    # ARTIQ's unit is that of the display, which shows the number over its scale.
    if artiq and node.attrs.get("scale") != 1:
        return (
            re.sub(r"^[mkMG](?=Hz$)", "", unit)
            if "Hz" in unit or "scale" not in node.attrs
            else ""
        )
    return unit


def gather_groups(
    arrays: Arrays, units: dict[str, str], is_wanted: Callable[[str], bool]
) -> list[str]:
    """Turn ``shot_1/Jz``, ``shot_2/Jz``… into a column ``*/Jz``, and return the groups.

    They are the numbered groups at the first level at which the wanted names differ.
    ``arrays`` and ``units`` are those of :func:`load_hdf5`, and are changed in place.
    """
    wanted = [name for name in arrays if is_wanted(name)]
    parent = posixpath.join(posixpath.commonpath(wanted or [""]), "")
    numbered = re.compile(rf"({re.escape(parent)}[^/]*\d[^/]*)(/.+|)")
    # By name: its group, and the column that it would belong to.
    places = {
        match[0]: (match[1], f"{parent}*{match[2]}")
        for match in filter(None, map(numbered.fullmatch, [*units, *arrays]))
    }
    each_shot_has_one = all(
        name in places and is_wanted(places[name][1]) and arrays[name].size == 1
        for name in wanted
    )
    # In a labscript file, the groups of results are the routines of one shot.
    if not each_shot_has_one or (parent == "results/" and "globals" in units):
        return []
    # A shot without a reading keeps its row, or later rows would move up.
    series = {re.sub(r"\d+", "", places[name][0]) for name in wanted}
    alike = {
        group for group, _ in places.values() if re.sub(r"\d+", "", group) in series
    }
    rows = {group: row for row, group in enumerate(sorted(alike, key=natural_key))}
    for name, (group, column) in places.items():
        if group in rows and (value := arrays.pop(name, np.zeros(0))).size == 1:
            cell, unit = to_cell(value), units.get(name, "")
            if column not in arrays:
                arrays[column], units[column] = np.full(len(rows), "", object), unit
            odd = f"{cell} in {unit or 'no unit'}"
            arrays[column][rows[group]] = cell if unit == units[column] else odd
    if numbers := numbers_in_names(list(rows)):
        arrays.setdefault(f"{parent}*/shot number", np.array(numbers))
    return list(rows)
