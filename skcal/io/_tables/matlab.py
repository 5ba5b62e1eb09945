"""The small variables of a MATLAB file, with cells and struct arrays as columns."""

from typing import Any

import numpy as np
import scipy.io

from skcal.io._files import open_shared
from skcal.io._runs.formats.hdf5_file import open_hdf5, text_attribute
from skcal.io._runs.formats.matlab import (
    CELL,
    hdf5_variables,
    is_array,
    is_empty,
    is_hdf5_mat,
    load_variable,
)
from skcal.io._tables.hdf5 import read_column
from skcal.io._tables.table import Arrays, is_small, load_small


def load_mat(path: str) -> Arrays:
    """Return the variables. ``s{k}.Jz`` and ``s(k).Jz`` become ``s/Jz``."""
    arrays = _load_hdf5(path) if is_hdf5_mat(path) else _load_v5(path)
    lengths: dict[str, int] = {}
    cells: dict[tuple[str, str], dict[int, Any]] = {}
    for match in filter(None, map(CELL.fullmatch, list(arrays))):
        parent, number, field = match[1], int(match[2]), match[3]
        lengths[parent] = max(number, lengths.get(parent, 0))
        if arrays[match[0]].size == 1:
            cells.setdefault((parent, field), {})[number] = arrays.pop(match[0]).item()
    columns = {
        # A cell that holds [] keeps its place, or later rows would move up.
        parent + field: np.array(
            [values.get(n + 1, "[]") for n in range(lengths[parent])], dtype=object
        )
        for (parent, field), values in cells.items()
    }
    return {name: a for name, a in arrays.items() if is_small(a.shape)} | columns


def _load_hdf5(path: str) -> Arrays:
    arrays = {}
    with open_hdf5(path) as file:
        for name, node in hdf5_variables(file):
            kind = text_attribute(node, "MATLAB_class")
            if is_array(node) and is_small(node.shape):
                arrays[name] = load_small(node.shape, read_column, node).T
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


def _load_v5(path: str) -> Arrays:
    with open_shared(path) as file:
        listed = scipy.io.whosmat(file)
    arrays: Arrays = {}
    for name, shape, kind in listed:
        if is_small(shape) or kind == "char":
            loaded = load_small(shape, load_variable, path, name)
            arrays |= loaded if isinstance(loaded, dict) else {name: loaded}
    return arrays
