"""Tables from the small variables of npy, npz, MATLAB and HDF5 files."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skcal._findings import Message, listing
from skcal.io._errors import BadFileError, Keyword, blame
from skcal.io._runs.formats import is_hdf5, suffix
from skcal.io._tables.columns import Column, name_test
from skcal.io._tables.hdf5 import gather_groups, load_hdf5
from skcal.io._tables.matlab import load_mat
from skcal.io._tables.numpy import load_numpy
from skcal.io._tables.table import Table, check_size, to_cell
from skcal.io._tables.units import with_unit

_LOADERS = {".npy": load_numpy, ".npz": load_numpy, ".mat": load_mat}
_NOTE = re.compile("(?i)units?$|comment|descr|notes?$")  # These may state units.


def holds_variables(path: str) -> bool:
    """Tell whether :func:`read_variables` can read the file."""
    return suffix(path) in _LOADERS or is_hdf5(path)


def read_variables(path: str, asked: list[Column], argument: str) -> Table:
    """Return the wanted variable and all others of its length, as columns."""
    is_wanted = name_test(asked, nested=True)
    units: dict[str, str] = {}
    with blame(path):
        load = _LOADERS.get(suffix(path))
        variables = load(path) if load else load_hdf5(path, units)
    groups = [] if load else gather_groups(variables, units, is_wanted)
    notes = [
        f"{n}: {to_cell(a)}"
        for n, a in variables.items()
        if a.size == 1 and _NOTE.search(n)
    ]
    for name, array in list(variables.items()):
        if array.dtype.names:
            del variables[name]
            variables |= {
                f"{name}/{f}".lstrip("/"): array[f] for f in array.dtype.names
            }
            notes += [f"units: {units[name]}"] if units.get(name) else []
    wanted = [name for name in variables if is_wanted(name)]
    sizeable = [name for name, array in variables.items() if array.size > 1]
    # The only array is the reference, unless its name is another than the one given.
    misnamed = str in map(type, asked) and not {"", "arr_0", "y"} & {*sizeable}
    lone = bool(load) and not wanted and len(sizeable) == 1 and not misnamed
    wanted = sizeable if lone else wanted
    check_size(
        path, max((n for name in wanted for n in variables[name].shape), default=0)
    )
    if not wanted:
        raise BadFileError(
            Message(
                f"{path} has no {argument.replace('jz', 'Jz')}. Name it with ",
                Keyword(argument),
                f". The file holds {listing(map(repr, variables), 30)}.",
            )
        )
    first = variables[wanted[0]]
    if lone or (len(wanted) == 1 and first.squeeze().ndim > 1):
        title = with_unit(wanted[0], units.get(wanted[0], ""))
        return _matrix(path, first, title, notes)
    columns: dict[str, Any] = {
        name: list(map(to_cell, array.ravel().tolist()))
        for name, array in variables.items()
        if array.size == first.size and array.squeeze().ndim < 2
    }
    # These must not vanish for their length: a message can then name them.
    for name, array in variables.items():
        if name not in columns and array.squeeze().ndim < 2:
            # One value is no reading of each shot, but may be a shift common to all.
            single = array.size == 1 and not is_wanted(name)
            cell = to_cell(array) if single else f"<{array.size} values>"
            columns[name] = np.broadcast_to(np.array(cell, object), first.size)
    return Table(
        path,
        list(columns),
        list(columns.values()),
        loose=True,
        nested=True,
        notes=notes,
        units=units,
        groups=groups,
    )


def _matrix(path: str, array: NDArray[Any], title: str, notes: list[str]) -> Table:
    """Return unnamed columns, to each of which the unit in ``title`` applies."""
    if array.ndim < 2 or (len(array) == 1 and array.size > 2):
        array = array.reshape(-1, 1)
    if array.ndim > 2 or array.shape[1] > max(2, len(array)):
        raise ValueError(
            f"{path} holds an array of shape {array.shape}. A reference has one row a "
            "shot: transpose it."
        )
    return Table(
        path,
        [""] * array.shape[1],
        [list(map(to_cell, c)) for c in array.T.tolist()],
        loose=True,
        titles=[title] * array.shape[1],
        notes=notes,
    )
