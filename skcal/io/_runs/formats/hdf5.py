"""HDF5 files: labscript shots, ARTIQ runs and MATLAB v7.3."""

import math
import os
from collections.abc import Container
from fnmatch import fnmatchcase
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skcal.io._errors import FormatError
from skcal.io._runs.formats.hdf5_file import (
    decoded,
    descend,
    h5py,
    is_dataset,
    open_hdf5,
    recorded_time,
    text_attribute,
    walk,
)
from skcal.io._runs.formats.hdf5_storage import FILLER, Storage, coding_fault
from skcal.io._runs.formats.layout import (
    COLOUR,
    WINDOW_BYTES,
    Index,
    Layout,
    Raw,
    of_frame,
)
from skcal.io._runs.formats.views import Mapped

_FAILED = "is marked failed_shot by labscript: the camera missed frames"
_AXES = {
    **dict.fromkeys(["y", "row", "rows", "height"], "Y"),
    **dict.fromkeys(["x", "col", "column", "columns", "width"], "X"),
    **dict.fromkeys(["t", "time", "shot", "shots"], "T"),
    **dict.fromkeys(["c", "channel", "exposure", "exposures"], "C"),
}


def list_arrays(
    path: str, wanted: str | None, done: Container[str] = ()
) -> dict[str, Layout]:
    with open_hdf5(path) as file:
        name = _only_path_to(file, wanted) if wanted and "*" not in wanted else ""
        if is_failed(nodes := descend(file, name)):
            raise FormatError(_FAILED)
        if is_dataset(nodes[-1]) and (name == wanted or nodes[-1].ndim > 1):
            return {name: _describe(path, nodes, name)}
        members = walk(file, done)
        arrays: dict[str, Layout] = {}
        for name, (node, target, original) in members.items():
            if node is None:
                reason = f"links {name!r} to {target}, which is missing or unreadable"
                arrays[_beyond(name, wanted)] = Layout(path, (0, 0), obstacle=reason)
            elif is_dataset(node):
                ends = [end for end, letter in enumerate(name) if letter == "/"]
                groups = [members[name[:end]].node for end in ends]
                arrays[name] = array = _describe(path, [file, *groups, node], name)
                array.original, array.shortcut = original, bool(target)
        if all(len(array.shape) < 2 for array in arrays.values()) and is_failed(
            [member.node for member in members.values()]
        ):
            raise FormatError(_FAILED)
        return arrays


def _only_path_to(file: Any, wanted: str) -> str:
    """Complete the end of a path where that is plain, as it spares a slow walk."""
    links: list[tuple[str, int]] = []
    if descend(file, wanted)[-1] is None:
        file.id.links.visit(
            lambda n, to: links.append((decoded(n), to.type)), info=True
        )
    found = [
        name for name, _ in links if f"/{name}".lower().endswith(f"/{wanted.lower()}")
    ]
    # The list does not go on behind any but hard links, whose type is 0.
    return found[0] if len(found) == 1 and not any(dict(links).values()) else wanted


def _beyond(link: str, wanted: str | None) -> str:
    """Return the path at which the wanted frames would lie behind a broken link."""
    parts, last = (wanted or "").split("/"), link.rpartition("/")[2]
    rests = (parts[n + 1 :] for n, part in enumerate(parts) if fnmatchcase(last, part))
    return "/".join([link, *next(rests, [])])


def _describe(path: str, nodes: list[Any], name: str) -> Layout:
    """Describe the last of these nodes. The others are the groups above it."""
    try:
        shape, dtype = nodes[-1].shape or (), nodes[-1].dtype
    except (TypeError, ValueError):
        return Layout(path, (), obstacle="is of a type that h5py does not read")
    if len(shape) < 2:  # No frames, so it is spared the closer look.
        return Layout(path, shape, dtype)
    array: Layout = Dataset(path, nodes[-1], name, failed=is_failed(nodes))
    if dtype.kind in "iuf" and (scaling := scaling_of(nodes[-1])):
        array = Mapped(array, scaling)
    array.time = recorded_time(nodes)
    return array


def scaling_of(node: Any) -> tuple[float, ...] | None:
    """Return the gain and offset by which netCDF and xarray pack a dataset, if any."""
    defaults = {"scale_factor": 1, "add_offset": 0}
    stated = [np.asarray(node.attrs.get(*one)).item() for one in defaults.items()]
    return tuple(map(float, stated)) if defaults.keys() & node.attrs.keys() else None


def missing_values(node: Any) -> list[float]:
    """Return the stored numbers by which netCDF and xarray mean "no data"."""
    marks = (node.attrs[k] for k in ("_FillValue", "missing_value") if k in node.attrs)
    values = [value for mark in marks for value in np.ravel(mark).tolist()]
    return [value for value in values if isinstance(value, int | float)]


def is_failed(nodes: list[Any]) -> bool:
    """Tell whether labscript marked one of these nodes as failed."""
    marks = (text_attribute(n, "failed_shot") for n in nodes if n is not None)
    return any(mark.lower() in ("true", "1", "1.0") for mark in marks)


def _obstacle(node: Any, name: str) -> str | None:
    """Say what keeps all frames of a dataset from being the camera's counts."""
    kind = text_attribute(node, "IMAGE_SUBCLASS")
    inverted = text_attribute(node, "IMAGE_WHITE_IS_ZERO") == "1"
    if inverted or (kind == "IMAGE_INDEXED" and "PALETTE" in node.attrs):
        return f"marks {name!r} as inverted or as indices into a palette, not as counts"
    return COLOUR if kind == "IMAGE_TRUECOLOR" else coding_fault(node)


class Dataset(Layout):
    """One dataset. MATLAB writes the axes in reverse, and they are turned back."""

    def __init__(
        self,
        path: str,
        node: Any,
        name: str,
        matlab: bool = False,
        failed: bool = False,
    ) -> None:
        shape = node.shape or ()
        obstacle = _FAILED if failed else _obstacle(node, name)
        super().__init__(path, shape[::-1] if matlab else shape, node.dtype, obstacle)
        self.name, self.shots_last, self.stored_shape = name, matlab, shape
        # These keep their data in other files, whose changes no stamp would show.
        elsewhere = node.is_virtual or node.external
        self.cacheable = not elsewhere and os.path.samefile(node.file.filename, path)
        self.packed = node.chunks if node.compression else None
        self.storage: Storage | None = Storage(node)
        self.missing = [] if matlab else missing_values(node)
        # Plain numbers are read far faster without HDF5, unless it may be writing them.
        plain = len(shape) > 2 and self.cacheable and node.file.mode == "r"
        start = (
            plain
            and node.id.get_type() == h5py().h5t.py_create(node.dtype)
            and node.id.get_offset()
        )
        self.plain = Raw(path, shape, node.dtype, start) if start else None
        if len(shape) > 2 and "DIMENSION_LABELS" in node.attrs:
            labels = map(decoded, np.ravel(node.attrs["DIMENSION_LABELS"]))
            self.axes = "".join(_AXES.get(label.lower(), "Q") for label in labels)

    def fault(self, index: Index) -> str | None:
        stored = index[::-1] if self.shots_last else index
        if self.storage and not self.obstacle and (gap := self.storage.fault(stored)):
            return self._lacks(gap)
        return self.obstacle or (self.plain.fault(stored) if self.plain else None)

    def _lacks(self, gap: str) -> str:
        return f"lacks a frame: its data in {self.name!r} {gap}"

    def read(self, index: Index, out: Any = None) -> NDArray[Any]:
        stored = index[::-1] if self.shots_last else index
        frame = self.plain.read(stored) if self.plain else self._read_stored(stored)
        for value in self.missing:
            # A camera can count zero, whatever the file makes of that.
            if (frame == value).any() if value else not frame.any():
                raise FormatError(self._lacks(f"is marked as missing, by {value}"))
        return frame.T if self.shots_last else frame

    def _read_stored(self, index: Index) -> NDArray[Any]:
        # A compressed chunk that spans many frames would be unpacked for each of
        # them. Fetch its neighbours along with a frame, as far as memory allows.
        pixels = math.prod(of_frame(self.stored_shape, index))
        room = WINDOW_BYTES // (pixels * self.dtype.itemsize) * self.cacheable
        for axis, (at, chunk) in enumerate(zip(index, self.packed or (), strict=False)):
            if isinstance(at, int) and (depth := min(chunk, room)) > 1:
                first = at - at % chunk % depth
                wide = (*index[:axis], slice(first, first + depth), *index[axis + 1 :])
                held = self.hold((self.name, repr(wide)), partial(self._fetch, wide))
                kept = sum(isinstance(i, slice) for i in index[:axis])
                return held.take(at - first, axis=kept)
        return self._fetch(index)

    def _fetch(self, index: Index) -> NDArray[Any]:
        with open_hdf5(self.path) as file:
            if (node := descend(file, self.name)[-1]) is None:
                raise FormatError(self._lacks("lies in a file that is now missing"))
            # Other files may have gone since this one was opened.
            elsewhere = not self.cacheable and (node.is_virtual or node.external)
            storage = Storage(node, index) if elsewhere else None
            if storage and (gap := storage.fault(index)):
                raise FormatError(self._lacks(gap))
            values = node[index].astype(self.dtype, copy=False)
        if storage and storage.is_filler(index, values):
            raise FormatError(self._lacks(FILLER))
        return values
