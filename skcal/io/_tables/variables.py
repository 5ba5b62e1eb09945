"""Tables from the small variables of npy, npz, MATLAB and HDF5 files."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.io
from numpy.typing import NDArray

from skcal._findings import Message
from skcal.io._errors import BadFileError, Keyword, blame, listing
from skcal.io._frames.formats import READERS, list_arrays, suffix
from skcal.io._frames.formats.hdf5 import is_dataset, list_hdf5, open_hdf5, walk
from skcal.io._frames.formats.matlab import (
    hdf5_variables,
    is_hdf5_mat,
    load_variable,
    matlab_class,
)
from skcal.io._tables.table import Table

_MOST_COLUMNS = 16

_Variables = dict[str, NDArray[Any]]


def is_hdf5(path: str) -> bool:
    """Tell whether the suffix is one of HDF5's."""
    return READERS.get(suffix(path)) is list_hdf5


def holds_variables(path: str) -> bool:
    """Tell whether :func:`read_variables` can read the file."""
    return is_hdf5(path) or suffix(path) in (".npy", ".npz", ".mat")


def read_variables(path: str, is_wanted: Callable[[str], bool], argument: str) -> Table:
    """Return the wanted variable and all others of its length, as columns."""
    with blame(path):
        variables = _load(path)
    for name, array in list(variables.items()):
        if array.dtype.names:
            del variables[name]
            variables |= {
                f"{name}/{f}".lstrip("/"): array[f] for f in array.dtype.names
            }
    wanted = [name for name in variables if is_wanted(name)]
    sizeable = [name for name, array in variables.items() if array.size > 1]
    if not wanted and len(sizeable) == 1 and not is_hdf5(path):
        return _matrix(path, variables[sizeable[0]])
    if not wanted:
        raise BadFileError(
            Message(
                f"{path} has no {argument.replace('jz', 'Jz')}. Name it with ",
                Keyword(argument),
                f". The file holds {listing(map(repr, variables), 30)}.",
            )
        )
    first = variables[wanted[0]]
    if len(wanted) == 1 and first.squeeze().ndim > 1:
        return _matrix(path, first)
    columns = {
        name: [_plain(cell) for cell in array.ravel().tolist()]
        for name, array in variables.items()
        if array.size == first.size and array.squeeze().ndim < 2
    }
    # These must not vanish for their length: a message can then name them.
    for name, array in variables.items():
        if name not in columns and array.squeeze().ndim < 2:
            cell = _plain(array.item()) if array.size == 1 else f"<{array.size} values>"
            columns[name] = [cell] * first.size
    return Table(path, list(columns), list(columns.values()), loose=True)


def _plain(cell: Any) -> Any:
    return cell.decode(errors="replace") if isinstance(cell, bytes) else cell


def _matrix(path: str, array: NDArray[Any]) -> Table:
    if array.ndim < 2 or (len(array) == 1 and array.size > 2):
        array = array.reshape(-1, 1)
    if array.ndim > 2 or array.shape[1] > max(2, len(array)):
        raise ValueError(
            f"{path} holds an array of shape {array.shape}. A reference has one row a "
            "shot: transpose it."
        )
    return Table(path, [""] * array.shape[1], array.T.tolist())


def _is_small(shape: tuple[int, ...] | None) -> bool:
    """Tell a column or a table from frames, which must not be loaded."""
    if shape is None or 0 in shape:
        return False
    return len(shape) < 2 or (len(shape) == 2 and min(shape) <= _MOST_COLUMNS)


def _load(path: str) -> _Variables:
    if is_hdf5(path):
        return _load_hdf5(path)
    if suffix(path) == ".mat":
        return _load_mat(path)
    names = [
        name
        for name, array in list_arrays(path).items()
        if _is_small(array.shape) and not array.dtype.hasobject
    ]
    if suffix(path) == ".npy":
        return {name: np.load(path, allow_pickle=False) for name in names}
    with np.load(path, allow_pickle=False) as archive:
        return {name: archive[name] for name in names}


def _load_hdf5(path: str) -> _Variables:
    variables = {}
    with open_hdf5(path) as file:
        for name, node in {"": file, **walk(file)}.items():
            # The groups under labscript's globals hold unevaluated source text.
            if name.startswith("globals/") and not is_dataset(node):
                continue
            if is_dataset(node) and _is_small(node.shape):
                variables[name] = np.asarray(node[()])
            for key in node.attrs:
                value = np.asarray(node.attrs[key])
                if _is_small(value.shape):
                    variables[f"{name}/{key}".lstrip("/")] = value
    return variables


def _load_mat(path: str) -> _Variables:
    variables: _Variables = {}
    if is_hdf5_mat(path):
        with open_hdf5(path) as file:
            for name, node in hdf5_variables(file):
                if matlab_class(node) == "char":
                    text = "".join(map(chr, node[()].ravel()))
                    variables[name] = np.array([text])
                elif _is_small(node.shape):
                    variables[name] = node[()].T
    else:
        for name, shape, _ in scipy.io.whosmat(path):
            if _is_small(shape):
                loaded = load_variable(path, name)
                variables |= {n: a for n, a in loaded.items() if _is_small(a.shape)}
    # A cell array of single values, such as file names, is a column.
    cells: dict[str, list[Any]] = {}
    for name, array in list(variables.items()):
        parent, _, number = name.rpartition("/")
        if number.isdigit() and array.size == 1:
            cells.setdefault(parent, []).append(variables.pop(name).item())
    return variables | {name: np.array(values) for name, values in cells.items()}
