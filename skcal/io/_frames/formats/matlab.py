"""MATLAB files. Struct fields are named ``s/field``, and cells ``c/1``, ``c/2``."""

import math
import os
import struct
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.io
from numpy.typing import NDArray

from skcal.io._errors import FormatError
from skcal.io._frames.formats.hdf5 import Dataset, is_dataset, open_hdf5, walk
from skcal.io._frames.formats.layout import Index, Layout

_DTYPES = {"double": "float64", "single": "float32", "logical": "uint8"} | {
    f"{sign}int{bits}": f"{sign}int{bits}"
    for sign in ("", "u")
    for bits in (8, 16, 32, 64)
}


def is_hdf5_mat(path: str) -> bool:
    """Tell whether the file is in the v7.3 format."""
    with open(path, "rb") as file:
        return bool(scipy.io.matlab.matfile_version(file)[0] == 2)


def list_mat(path: str, wanted: str | None) -> dict[str, Layout]:
    if is_hdf5_mat(path):
        with open_hdf5(path) as file:
            return {
                name: Dataset(path, node, node.name, matlab=True)
                for name, node in hdf5_variables(file)
                if matlab_class(node) != "char"
            }
    _check_length(path)
    variables = scipy.io.whosmat(path)
    arrays: dict[str, Layout] = {
        name: _Variable(path, shape, _DTYPES[kind], name)
        for name, shape, kind in variables
        if kind in _DTYPES
    }
    for name, _, kind in variables:
        if kind in ("struct", "cell") and wanted not in arrays:
            for label, array in load_variable(path, name).items():
                arrays[label] = _Variable(path, array.shape, array.dtype, label)
    return arrays


def matlab_class(node: Any) -> str:
    """Return the MATLAB class of a v7.3 dataset, or "" if it states none."""
    kind = node.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def hdf5_variables(file: Any) -> Iterator[tuple[str, Any]]:
    """Yield the name and dataset of each array in a v7.3 file."""
    for name, node in walk(file).items():
        if name.startswith("#") or not is_dataset(node):
            continue
        if node.dtype.kind != "O":
            yield name, node
            continue
        for number, reference in enumerate(node[()].ravel(), 1):
            if is_dataset(cell := file[reference]):
                yield f"{name}/{number}", cell


def load_variable(path: str, name: str) -> dict[str, NDArray[Any]]:
    """Load one variable of a v5 file, as the arrays that are nested in it."""
    return dict(_flatten(name, scipy.io.loadmat(path, variable_names=[name])[name]))


def _flatten(name: str, value: Any) -> Iterator[tuple[str, NDArray[Any]]]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names:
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


def _check_length(path: str) -> None:
    """Step from variable to variable, since scipy lists a cut file without a word."""
    size, end = os.path.getsize(path), 128
    with open(path, "rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(128)[126:])
        while order and end + 8 <= size:
            file.seek(end + 4)
            end += 8 + struct.unpack(order + "I", file.read(4))[0]
    if order and end > size:
        raise FormatError(f"is truncated: it has {size} of at least {end} bytes")


class _Variable(Layout):
    """An array of a v5 file, which scipy can only load whole."""

    shots_last = True

    def __init__(self, path: str, shape: Any, dtype: Any, label: str) -> None:
        super().__init__(path, shape, dtype)
        self.label = label

    def fault(self, index: Index) -> str | None:
        if math.prod(self.shape) > 2**32:
            return f"claims the shape {self.shape}, more than a v5 file can hold"
        return None

    def read(self, index: Index) -> NDArray[Any]:
        name = self.label.partition("/")[0]
        if name == self.label and len(self.shape) == 2:
            arrays = load_variable(self.path, name)
        else:
            arrays = self.hold(name, lambda: load_variable(self.path, name))
        frame = arrays[self.label][index]
        if frame.dtype.kind == "c":
            raise FormatError(f"holds complex numbers in {self.label!r}, not counts")
        # MATLAB stores whole-numbered doubles in the smallest type that fits them.
        return frame.astype(self.dtype)
