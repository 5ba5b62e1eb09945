"""MATLAB files. Struct fields are named ``s/field``, and cells ``c/1``, ``c/2``."""

import math
import os
import re
import struct
from collections.abc import Collection, Iterator
from functools import partial
from typing import IO, Any

import numpy as np
import scipy
from numpy.typing import NDArray

from skcal.io._errors import FormatError
from skcal.io._files import open_shared
from skcal.io._runs.formats.hdf5 import Dataset
from skcal.io._runs.formats.hdf5_file import is_dataset, open_hdf5, text_attribute
from skcal.io._runs.formats.layout import Index, Layout

_DTYPES = {"double": "float64", "single": "float32", "logical": "uint8"} | {
    np.dtype(code).name: np.dtype(code).name for code in np.typecodes["AllInteger"]
}
_TEXT_BYTES, _HEADER_BYTES = 116, 128  # The header is text, a version and a byte order.
CELL = re.compile(r"(.*?)/(\d+)(/.*|)")  # The cell array, the index and what follows.


def is_hdf5_mat(path: str) -> bool:
    """Tell whether the file is in the v7.3 format."""
    with open_shared(path) as file:
        if file.peek().startswith((b"# Created by Octave", b"Octave-1")):
            raise FormatError("is in Octave's own format. Save it with -v7")
        return bool(scipy.io.matlab.matfile_version(file)[0] == 2)


def list_arrays(path: str, wanted: str | None) -> dict[str, Layout]:
    arrays = _list_hdf5(path) if is_hdf5_mat(path) else _list_v5(path, wanted)
    with open_shared(path) as file:
        from_python = re.search(
            rb"Platform: (posix|nt)\b|Python", file.read(_TEXT_BYTES)
        )
    empty = [name for name, array in arrays.items() if 0 in array.shape]
    arrays |= {
        name: Layout(path, (0, 0), obstacle=f"has no frame in {name!r}: it is []")
        for name in [*empty, *_missing_cells(arrays)]
    }
    for array in arrays.values():
        array.from_python = bool(from_python)
    return arrays


def _missing_cells(names: Collection[str]) -> list[str]:
    """Return ``c/2/field`` where other cells have that field and ``c/2`` does not."""
    parts = [match.groups() for match in map(CELL.fullmatch, names) if match]
    fields = {
        (c, field) for c, _, field in parts if field and not CELL.fullmatch(field)
    }
    every = {
        f"{c}/{n}{field}" for c, field in fields for own, n, _ in parts if own == c
    }
    return sorted(every.difference(names))


def _list_hdf5(path: str) -> dict[str, Layout]:
    with open_hdf5(path) as file:
        return {
            name: Dataset(path, node, node.name, matlab=True)
            if is_array(node)
            else Layout(path, (0, 0) if is_empty(node) else (), obstacle="is no array")
            for name, node in hdf5_variables(file)
        }


def _list_v5(path: str, wanted: str | None) -> dict[str, Layout]:
    with open_shared(path) as file:
        _check_length(file)
        variables = scipy.io.whosmat(file)
    arrays: dict[str, Layout] = {
        name: _Variable(path, shape, _DTYPES[kind], name)
        if kind in _DTYPES
        else Layout(path, (), obstacle=f"is of the class {kind}")
        for name, shape, kind in variables
        if kind not in ("struct", "cell")
    }
    for name in [name for name, *_ in variables if name not in arrays]:
        for label, array in (
            () if wanted in arrays else load_variable(path, name).items()
        ):
            arrays[label] = _Variable(path, array.shape, array.dtype, label)
    return arrays


def is_empty(node: Any) -> bool:
    """Tell whether a v7.3 dataset stands for [], in which case it holds the size."""
    return bool(node.attrs.get("MATLAB_empty", 0))


def is_array(node: Any) -> bool:
    """Tell numbers in a v7.3 file from text, [], sparse matrices and objects."""
    kind = text_attribute(node, "MATLAB_class")
    return is_dataset(node) and kind in ("", *_DTYPES) and not is_empty(node)


def hdf5_variables(file: Any) -> Iterator[tuple[str, Any]]:
    """Yield the name and node of all that is nested in a v7.3 file's variables."""
    for name in (name for name in file if not name.startswith("#")):
        yield from _flatten_hdf5(name, file[name])


def _flatten_hdf5(name: str, node: Any) -> Iterator[tuple[str, Any]]:
    if not is_dataset(node) and "MATLAB_sparse" not in node.attrs:
        for field in node:
            yield from _flatten_hdf5(f"{name}/{field}", node[field])
    elif is_dataset(node) and node.dtype.kind == "O":
        for number, reference in enumerate(node[()].ravel(), 1):
            yield from _flatten_hdf5(f"{name}/{number}", node.file[reference])
    else:
        yield name, node


def load_variable(path: str, name: str) -> dict[str, NDArray[Any]]:
    """Load one variable of a v5 file, as the arrays that are nested in it."""
    with open_shared(path) as file:
        return dict(_flatten(name, scipy.io.loadmat(file, variable_names=[name])[name]))


def _flatten(name: str, value: Any) -> Iterator[tuple[str, NDArray[Any]]]:
    # A sparse matrix keeps its cell's place.
    if not isinstance(value, np.ndarray) or not value.size:
        yield name, np.zeros((0, 0))
    elif value.dtype.names:
        for field in value.dtype.names:
            inner = value[field]
            yield from _flatten(
                f"{name}/{field}", inner.item() if value.size == 1 else inner
            )
    elif value.dtype.hasobject:
        for number, cell in enumerate(value.ravel(order="F"), 1):
            yield from _flatten(f"{name}/{number}", cell)
    else:
        yield name, value


def _check_length(file: IO[bytes]) -> None:
    """Step from variable to variable, since scipy lists a cut file without a word."""
    order = {b"IM": "<", b"MI": ">"}.get(file.read(_HEADER_BYTES)[-2:])
    size, end = file.seek(0, os.SEEK_END), _HEADER_BYTES
    while order and end + 8 <= size:
        file.seek(end + 4)
        end += 8 + struct.unpack(order + "I", file.read(4))[0]
    if order and end > size:
        raise FormatError(f"is truncated: it has {size} of at least {end} bytes")


class _Variable(Layout):
    """An array of a v5 file, which scipy can only load whole."""

    def __init__(self, path: str, shape: Any, dtype: Any, label: str) -> None:
        super().__init__(path, shape, dtype)
        self.label, self.shots_last = label, True
        if math.prod(self.shape) > 2**32:
            self.obstacle = f"claims the shape {shape}, more than a v5 file can hold"

    def read(self, index: Index, out: Any = None) -> NDArray[Any]:
        name = self.label.partition("/")[0]
        load = partial(load_variable, self.path, name)
        one_frame = name == self.label and len(self.shape) == 2
        frame = (load() if one_frame else self.hold(name, load))[self.label][index]
        if frame.dtype.kind == "c":
            raise FormatError(f"holds complex numbers in {self.label!r}, not counts")
        # MATLAB stores whole-numbered doubles in the smallest type that fits them.
        return frame.astype(self.dtype)
