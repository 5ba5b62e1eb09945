"""The small datasets and the attributes of an HDF5 file, with their units."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skcal.io._frames.formats.hdf5 import (
    is_dataset,
    missing_values,
    open_hdf5,
    scaling_of,
    text_attribute,
    walk,
)
from skcal.io._frames.formats.hdf5_storage import Storage, coding_fault
from skcal.io._tables.table import Variables, is_small, stand_in


def load_hdf5(path: str) -> Variables:
    """Return each dataset under its path, and each attribute under its owner's."""
    found = Variables({}, {})
    with open_hdf5(path) as file:
        members = walk(file)
        nodes = {"": file}
        for name, (node, _, original) in members.items():
            # A link that only repeats a name would make that name ambiguous.
            if node is not None and _last(name) != _last(original or "/"):
                nodes[name] = node
        for name, node in nodes.items():
            # The groups under labscript's globals hold unevaluated source text.
            if name.startswith("globals/") and not is_dataset(node):
                if _last(name) == "units":
                    for key in node.attrs:
                        found.units[f"globals/{key}"] = text_attribute(node, key)
                continue
            if is_dataset(node) and is_small(node.shape) and not coding_fault(node):
                found.arrays[name] = read_column(node)
                found.units[name] = _unit(node, artiq="artiq_version" in members)
            for key in node.attrs:
                try:
                    value = np.asarray(node.attrs[key])
                except (OSError, TypeError):  # A type that h5py cannot convert.
                    continue
                if is_small(value.shape):
                    found.arrays[f"{name}/{key}".lstrip("/")] = value
    return found


def _last(name: str) -> str:
    return name.rpartition("/")[2]


def read_column(node: Any) -> NDArray[Any]:
    """Return a small dataset, with NaN in place of what was never written."""
    if (too_long := stand_in(node.shape)) is not None:
        return too_long
    storage = Storage(node)
    if storage.everywhere:
        values = np.zeros(node.shape, node.dtype)
    else:
        values = np.asarray(node[()])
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
    unit = text_attribute(node, "units") or text_attribute(node, "unit")
    # ARTIQ's unit is that of the display, which shows the number over its scale.
    if artiq and node.attrs.get("scale") != 1:
        return (
            re.sub(r"^[mkMG](?=Hz$)", "", unit)
            if "Hz" in unit or "scale" not in node.attrs
            else ""
        )
    return unit
