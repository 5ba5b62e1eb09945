"""HDF5 files: labscript shots, ARTIQ runs and MATLAB v7.3."""

import math
import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skcal._optional import require
from skcal.io._errors import FormatError
from skcal.io._frames.formats.layout import WINDOW_BYTES, Index, Layout

_FAILED = "is marked failed_shot by labscript: the camera missed frames"


def open_hdf5(path: str) -> Any:
    """Open a file for reading, even while another process has it open to write."""
    h5py = require("h5py", extra="io", purpose="Reading HDF5 files")
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if "lock" not in str(error).replace(path, "").replace("block", ""):
            raise
        return h5py.File(path, "r", locking=False)


def is_dataset(node: Any) -> bool:
    """Tell an h5py dataset from a group, without importing h5py."""
    return hasattr(node, "read_direct") and hasattr(node, "attrs")


def walk(file: Any) -> dict[str, Any]:
    """Return every group and dataset by its path, without the leading slash."""
    nodes: dict[str, Any] = {}
    file.visititems(nodes.__setitem__)
    return nodes


def list_hdf5(path: str, wanted: str | None) -> dict[str, Layout]:
    with open_hdf5(path) as file:
        if wanted and _failed(file, wanted):
            raise FormatError(_FAILED)
        if wanted and is_dataset(node := file.get(wanted)):
            return {wanted: Dataset(path, node, wanted)}
        nodes = walk(file)
        arrays: dict[str, Layout] = {
            name: Dataset(path, node, name)
            for name, node in nodes.items()
            if is_dataset(node)
        }
        if all(len(array.shape) < 2 for array in arrays.values()) and any(
            node.attrs.get("failed_shot") for node in nodes.values()
        ):
            raise FormatError(_FAILED)
        return arrays


def _failed(file: Any, name: str) -> bool:
    """Tell whether labscript marked a group above ``name`` as failed."""
    parts = name.strip("/").split("/")
    groups = (file.get("/" + "/".join(parts[:depth])) for depth in range(len(parts)))
    return any(g is not None and g.attrs.get("failed_shot") for g in groups)


class Dataset(Layout):
    """One dataset. MATLAB writes the axes in reverse, and they are turned back."""

    def __init__(self, path: str, node: Any, name: str, matlab: bool = False) -> None:
        shape = node.shape or ()
        super().__init__(path, shape[::-1] if matlab else shape, node.dtype)
        self.name, self.shots_last = name, matlab
        self.packed = node.chunks if node.compression else None
        self.failed = len(shape) > 1 and _failed(node.file, name)
        # These keep their data in other files, whose changes no stamp would show.
        elsewhere = node.is_virtual or node.external
        self.cacheable = not elsewhere and os.path.samefile(node.file.filename, path)
        self.written = None if elsewhere or matlab else _written_rows(node)

    def fault(self, index: Index) -> str | None:
        if self.failed:
            return _FAILED
        if self.written is not None and not self.written[index[0]].any():
            return f"lacks a frame: its space in {self.name!r} was never written"
        return None

    def read(self, index: Index) -> NDArray[Any]:
        if self.shots_last:
            return self._read_stored(index[::-1]).T
        return self._read_stored(index)

    def _read_stored(self, index: Index) -> NDArray[Any]:
        if not (self.packed and self.cacheable):
            return self._fetch(index)
        # A compressed chunk that spans many frames would be unpacked for each of
        # them. Fetch its neighbours along with a frame, as far as memory allows.
        shape = self.shape[::-1] if self.shots_last else self.shape
        pixels = math.prod(
            n for n, i in zip(shape, index, strict=True) if isinstance(i, slice)
        )
        room = WINDOW_BYTES // (pixels * self.dtype.itemsize)
        for axis, entry in enumerate(index):
            depth = min(self.packed[axis], room)
            if isinstance(entry, int) and depth > 1:
                break
        else:
            return self._fetch(index)
        assert isinstance(entry, int)
        first = entry - entry % self.packed[axis] % depth
        wide = (*index[:axis], slice(first, first + depth), *index[axis + 1 :])
        slab = self.hold((self.name, repr(wide)), lambda: self._fetch(wide))
        kept = sum(isinstance(i, slice) for i in index[:axis])
        return slab.take(entry - first, axis=kept)

    def _fetch(self, index: Index) -> NDArray[Any]:
        with open_hdf5(self.path) as file:
            return file[self.name][index].astype(self.dtype, copy=False)


def _written_rows(node: Any) -> NDArray[np.bool_] | None:
    """Mark what was written along the first axis, or return None if all was.

    An aborted run leaves allocated frames behind, which would read as zeros.
    """
    if node.ndim < 2 or not node.size or node.shape[0] > WINDOW_BYTES:
        return None
    written = np.zeros(node.shape[0], bool)
    if node.id.get_storage_size() == 0:
        return written
    if node.ndim == 2 or not node.chunks or not hasattr(node.id, "chunk_iter"):
        return None

    def mark(chunk: Any) -> None:
        written[chunk.chunk_offset[0] : chunk.chunk_offset[0] + node.chunks[0]] = True

    node.id.chunk_iter(mark)
    return None if written.all() else written
