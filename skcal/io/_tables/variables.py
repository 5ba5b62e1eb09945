"""Tables from the small variables of npy, npz, MATLAB and HDF5 files."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skcal._findings import Message
from skcal.io._errors import BadFileError, Keyword, blame, listing
from skcal.io._frames.formats import READERS, suffix
from skcal.io._frames.formats.hdf5 import list_hdf5
from skcal.io._tables.hdf5 import load_hdf5
from skcal.io._tables.matlab import load_mat
from skcal.io._tables.numpy import load_numpy
from skcal.io._tables.table import MAX_ROWS, Table, too_large

_LOADERS = {".npy": load_numpy, ".npz": load_numpy, ".mat": load_mat}


def is_hdf5(path: str) -> bool:
    """Tell whether the suffix is one of HDF5's."""
    return READERS.get(suffix(path)) is list_hdf5


def holds_variables(path: str) -> bool:
    """Tell whether :func:`read_variables` can read the file."""
    return is_hdf5(path) or suffix(path) in _LOADERS


def read_variables(path: str, is_wanted: Callable[[str], bool], argument: str) -> Table:
    """Return the wanted variable and all others of its length, as columns."""
    with blame(path):
        variables, units = _LOADERS.get(suffix(path), load_hdf5)(path)
    for name, array in list(variables.items()):
        if array.dtype.names:
            del variables[name]
            variables |= {
                f"{name}/{f}".lstrip("/"): array[f] for f in array.dtype.names
            }
    wanted = [name for name in variables if is_wanted(name)]
    sizeable = [name for name, array in variables.items() if array.size > 1]
    lone = not wanted and len(sizeable) == 1 and not is_hdf5(path)
    for name in sizeable if lone else wanted:
        if (rows := max(variables[name].shape, default=0)) > MAX_ROWS:
            raise too_large(path, rows, MAX_ROWS, "rows")
    if lone:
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
    columns: dict[str, Any] = {
        name: [_plain(cell) for cell in array.ravel().tolist()]
        for name, array in variables.items()
        if array.size == first.size and array.squeeze().ndim < 2
    }
    # These must not vanish for their length: a message can then name them.
    for name, array in variables.items():
        if name not in columns and array.squeeze().ndim < 2:
            # One value is no reading of each shot, but may be a shift common to all.
            single = array.size == 1 and not is_wanted(name)
            cell = _plain(array.item()) if single else f"<{array.size} values>"
            columns[name] = np.broadcast_to(np.array(cell, object), first.size)
    stated = {n: units[name] for n, name in enumerate(columns) if units.get(name)}
    return Table(path, list(columns), list(columns.values()), loose=True, units=stated)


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
