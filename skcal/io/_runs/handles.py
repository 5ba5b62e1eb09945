"""Memory maps and h5py datasets, described by their files so that they pickle."""

import mmap
import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skcal._frames.stack import file_stamp
from skcal.io._runs.formats import is_hdf5
from skcal.io._runs.formats.hdf5 import Dataset, is_failed
from skcal.io._runs.formats.hdf5_file import decoded, descend, is_dataset
from skcal.io._runs.formats.layout import Raw
from skcal.io._runs.shots import FileArray


def as_array(source: Any) -> FileArray | NDArray[Any]:
    """Return the file behind an array if there is one, or else the array."""
    if isinstance(source, np.ma.MaskedArray) and np.ma.is_masked(source):
        raise ValueError("A mask on the frames would be lost. Pass frames.filled(0).")
    found = _from_dataset(source) if is_dataset(source) else _from_memmap(source)
    return np.asarray(source) if found is None else found


def _from_dataset(node: Any) -> FileArray | None:
    if not node:
        raise ValueError("The h5py dataset's file is closed. Pass the file's path.")
    file = node.file
    path = os.path.abspath(file.filename)
    if file.driver in ("core", "fileobj") or not node.name or not os.path.isfile(path):
        return None
    # Writes wait in HDF5's buffers, where neither stamps nor headers show them.
    if writable := file.mode != "r":
        file.flush()
    seen = file_stamp(path) if is_hdf5(path) and not writable else None
    nodes = descend(file, decoded(node.name))
    layout = Dataset(
        path, node, decoded(node.name).lstrip("/"), failed=is_failed(nodes)
    )
    if writable:
        layout.cacheable, layout.storage = False, None
    return FileArray(layout, layout.name, seen)


def _from_memmap(view: Any) -> FileArray | None:
    root = view
    while isinstance(getattr(root, "base", None), np.ndarray):
        root = root.base
    # A copy-on-write map keeps its changes in memory, out of the file.
    if not (
        isinstance(root, np.memmap)
        and isinstance(root.base, mmap.mmap)
        and root.mode != "c"
        and root.filename
        and os.path.isfile(root.filename)
        and view.ndim > 1
        and view.size
    ):
        return None
    offset = root.offset + view.ctypes.data - root.ctypes.data
    path = os.path.abspath(root.filename)
    layout = Raw(path, view.shape, view.dtype, offset, view.strides)
    # A write through the map need not touch the file's times.
    layout.cacheable = root.mode == "r"
    layout.sparse &= layout.cacheable
    # The path may by now belong to another file than the one that is mapped.
    first = (0,) * (view.ndim - 2) + (slice(None),) * 2
    if layout.fault(first) or not np.array_equal(
        layout.read(first), view[first], equal_nan=view.dtype.kind == "f"
    ):
        return None
    return FileArray(layout, "", None)
