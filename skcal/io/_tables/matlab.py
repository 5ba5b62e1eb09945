"""The small variables of a MATLAB file, with cells and struct arrays as columns."""

from typing import Any

import numpy as np
import scipy.io
from numpy.typing import NDArray

from skcal.io._frames.formats.hdf5 import open_hdf5, text_attribute
from skcal.io._frames.formats.matlab import (
    CELL,
    hdf5_variables,
    is_array,
    is_empty,
    is_hdf5_mat,
    load_variable,
)
from skcal.io._tables.hdf5 import read_column
from skcal.io._tables.table import Variables, is_small, stand_in

_Arrays = dict[str, NDArray[Any]]


def load_mat(path: str) -> Variables:
    """Return the variables. ``s{k}.Jz`` and ``s(k).Jz`` become ``s/Jz``."""
    arrays = _load_hdf5(path) if is_hdf5_mat(path) else _load_v5(path)
    lengths: dict[str, int] = {}
    cells: dict[tuple[str, str], dict[int, Any]] = {}
    for match in filter(None, map(CELL.fullmatch, list(arrays))):
        parent, number, field = match[1], int(match[2]), match[3]
        lengths[parent] = max(number, lengths.get(parent, 0))
        if arrays[match[0]].size == 1:
            value = arrays.pop(match[0]).item()
            cells.setdefault((parent, field), {})[number] = value
    columns = {
        # A cell that holds [] keeps its place, or later rows would move up.
        parent + field: np.array(
            [values.get(n + 1, "[]") for n in range(lengths[parent])], dtype=object
        )
        for (parent, field), values in cells.items()
    }
    arrays = {name: array for name, array in arrays.items() if is_small(array.shape)}
    return Variables(arrays | columns, {})


def _load_hdf5(path: str) -> _Arrays:
    arrays = {}
    with open_hdf5(path) as file:
        for name, node in hdf5_variables(file):
            kind = text_attribute(node, "MATLAB_class")
            if is_array(node) and is_small(node.shape):
                arrays[name] = read_column(node).T
            elif is_array(node) or is_empty(node):
                arrays[name] = np.zeros(0)
            elif kind == "char":
                rows = np.atleast_2d(node[()].T)
                arrays[name] = np.array(
                    ["".join(map(chr, row)).strip() for row in rows]
                )
            else:
                arrays[name] = np.array([f"<a MATLAB {kind}: save it as an array>"])
    return arrays


def _load_v5(path: str) -> _Arrays:
    arrays = {}
    for name, shape, kind in scipy.io.whosmat(path):
        if (too_long := stand_in(shape)) is not None:
            arrays[name] = too_long
        elif is_small(shape) or kind == "char":
            arrays |= load_variable(path, name)
    return arrays
