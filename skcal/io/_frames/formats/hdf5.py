"""HDF5 files: labscript shots, ARTIQ runs and MATLAB v7.3."""

import math
import os
from collections.abc import Iterator
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skcal.io._errors import FormatError
from skcal.io._frames.formats.hdf5_storage import (
    NEVER_WRITTEN,
    Storage,
    coding_fault,
    h5py,
)
from skcal.io._frames.formats.layout import (
    COLOUR,
    MAX_SHOTS,
    WINDOW_BYTES,
    Index,
    Layout,
    Raw,
    Unreadable,
)
from skcal.io._frames.formats.views import Scaled

_FAILED = "is marked failed_shot by labscript: the camera missed frames"
# Links between groups can multiply the paths of a small file without end.
_MOST_PATHS = 4 * MAX_SHOTS
_OPEN_TO_WRITE, _ALLOWS_READERS = 1, 4
_AXES = {
    **dict.fromkeys(["y", "row", "rows", "height"], "Y"),
    **dict.fromkeys(["x", "col", "column", "columns", "width"], "X"),
    **dict.fromkeys(["t", "time", "shot", "shots"], "T"),
    **dict.fromkeys(["c", "channel", "exposure", "exposures"], "C"),
}


def open_hdf5(path: str) -> Any:
    """Open a file for reading, even while another process has it open to write."""
    try:
        return h5py().File(path, "r")
    except OSError:
        flags = _writer_flags(path)
    if flags & _OPEN_TO_WRITE and not flags & _ALLOWS_READERS:
        raise FormatError(
            "is marked as open for writing. If its writer has died, run h5clear -s "
            "on it"
        )
    return h5py().File(path, "r", locking=False, swmr=bool(flags & _ALLOWS_READERS))


def _writer_flags(path: str) -> int:
    """Return the marks that a writer leaves in a superblock of version 3 or later."""
    with open(path, "rb") as file:
        head, start = file.read(12), 512
        if head.startswith(b"\x0e\x03\x13\x01"):
            raise FormatError("is an HDF4 file. Convert it with h4toh5")
        while head and not head.startswith(b"\x89HDF"):
            file.seek(start)
            head, start = file.read(12), 2 * start
    return head[11] if len(head) == 12 and head[8] >= 3 else 0


def is_dataset(node: Any) -> bool:
    """Tell an h5py dataset from a group, without importing h5py."""
    return hasattr(node, "read_direct") and hasattr(node, "attrs")


def text_attribute(node: Any, key: str) -> str:
    """Return an attribute as text, or "" if there is none."""
    value = node.attrs.get(key, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


class Member(NamedTuple):
    """What one path of a file leads to. ``node`` is None where a link is broken."""

    node: Any
    target: str  # Where a soft or external link on the way points, or "".
    original: str | None  # Another path to the same node, which takes precedence.


def walk(file: Any) -> dict[str, Member]:
    """Return every group and dataset by each of its paths, without the first slash."""
    found = {}
    for name, node, target in _descend(file["/"], "", "", ()):
        found[name] = node, target
        if len(found) > _MOST_PATHS:
            raise FormatError(
                f"has over {_MOST_PATHS:,} paths. Give the frames' whole path"
            )
    first: dict[Any, str] = {}
    for name, (node, _) in sorted(found.items(), key=lambda item: bool(item[1][1])):
        if node is not None:
            first.setdefault(node.id, name)
    originals = {
        n: first[node.id] for n, (node, _) in found.items() if node is not None
    }
    return {
        name: Member(
            node, target, None if originals.get(name) == name else originals.get(name)
        )
        for name, (node, target) in found.items()
    }


def _descend(
    group: Any, prefix: str, through: str, above: tuple[Any, ...]
) -> Iterator[tuple[str, Any, str]]:
    above = (*above, group.id)
    for key in group:
        link = group.get(key, getlink=True)
        target = ":".join(
            getattr(link, a) for a in ("filename", "path") if hasattr(link, a)
        )
        try:
            node = group[key]
        except (KeyError, OSError, RuntimeError):
            if not target:
                raise
            node = None
        if node is None or node.id not in above:
            yield prefix + key, node, target or through
            if hasattr(node, "keys"):
                yield from _descend(node, f"{prefix}{key}/", target or through, above)


def list_hdf5(path: str, wanted: str | None) -> dict[str, Layout]:
    with open_hdf5(path) as file:
        if wanted and _failed(file, wanted):
            raise FormatError(_FAILED)
        if wanted and is_dataset(node := file.get(wanted)):
            return {wanted: _describe(path, node, wanted)}
        members = walk(file)
        arrays: dict[str, Layout] = {}
        for name, (node, target, original) in members.items():
            if node is None:
                reason = f"links {name!r} to {target}, which is missing or unreadable"
                arrays[_beyond(name, wanted)] = Unreadable(path, (0, 0), reason)
            elif is_dataset(node):
                arrays[name] = _describe(path, node, name)
                arrays[name].original, arrays[name].shortcut = original, bool(target)
        if all(len(array.shape) < 2 for array in arrays.values()) and any(
            node is not None and node.attrs.get("failed_shot")
            for node, _, _ in members.values()
        ):
            raise FormatError(_FAILED)
        return arrays


def _beyond(link: str, wanted: str | None) -> str:
    """Return the path at which the wanted frames would lie behind a broken link."""
    parts = (wanted or "").split("/")
    for depth, part in enumerate(parts):
        if fnmatchcase(link.rpartition("/")[2], part):
            return "/".join([link, *parts[depth + 1 :]])
    return link


def _describe(path: str, node: Any, name: str) -> Layout:
    array = Dataset(path, node, name)
    if (
        len(array.shape) > 1
        and array.dtype.kind in "iuf"
        and (scaling := scaling_of(node))
    ):
        return Scaled(array, *scaling)
    return array


def scaling_of(node: Any) -> tuple[float, float] | None:
    """Return the gain and offset by which netCDF and xarray pack a dataset, if any."""
    if "scale_factor" not in node.attrs and "add_offset" not in node.attrs:
        return None
    gain, offset = node.attrs.get("scale_factor", 1), node.attrs.get("add_offset", 0)
    return np.asarray(gain).item(), np.asarray(offset).item()


def missing_values(node: Any) -> list[float]:
    """Return the stored numbers by which netCDF and xarray mean "no data"."""
    marks = (node.attrs.get(key, ()) for key in ("_FillValue", "missing_value"))
    values = [value for mark in marks for value in np.ravel(mark).tolist()]
    return [value for value in values if isinstance(value, int | float)]


def _failed(file: Any, name: str) -> bool:
    """Tell whether labscript marked a group above ``name`` as failed."""
    parts = name.strip("/").split("/")
    groups = (file.get("/" + "/".join(parts[:depth])) for depth in range(len(parts)))
    return any(g is not None and g.attrs.get("failed_shot") for g in groups)


def _obstacle(node: Any, name: str) -> str | None:
    """Say what keeps all frames of a dataset from being the camera's counts."""
    if _failed(node.file, name):
        return _FAILED
    kind = text_attribute(node, "IMAGE_SUBCLASS")
    if kind == "IMAGE_TRUECOLOR":
        return COLOUR
    inverted = np.any(node.attrs.get("IMAGE_WHITE_IS_ZERO", 0) == 1)
    if inverted or (kind == "IMAGE_INDEXED" and "PALETTE" in node.attrs):
        return f"marks {name!r} as inverted or as indices into a palette, not as counts"
    return coding_fault(node)


class Dataset(Layout):
    """One dataset. MATLAB writes the axes in reverse, and they are turned back."""

    def __init__(self, path: str, node: Any, name: str, matlab: bool = False) -> None:
        shape = node.shape or ()
        super().__init__(path, shape[::-1] if matlab else shape, node.dtype)
        self.name, self.shots_last = name, matlab
        self.packed = node.chunks if node.compression else None
        # These keep their data in other files, whose changes no stamp would show.
        elsewhere = node.is_virtual or node.external
        self.cacheable = not elsewhere and os.path.samefile(node.file.filename, path)
        self.obstacle = _obstacle(node, name) if len(shape) > 1 else None
        self.storage = Storage(node) if len(shape) > 1 else None
        self.missing = missing_values(node) if len(shape) > 1 else []
        start = node.id.get_offset() if len(shape) > 2 and self.cacheable else None
        self.plain = Raw(path, shape, node.dtype, start) if start else None
        if len(shape) > 2 and "DIMENSION_LABELS" in node.attrs:
            self.axes = "".join(_AXES.get(dim.label.lower(), "Q") for dim in node.dims)

    def fault(self, index: Index) -> str | None:
        stored = index[::-1] if self.shots_last else index
        gap = self.storage.fault(stored) if self.storage else None
        if not gap and self.plain and self.plain.is_hole(stored):
            gap = NEVER_WRITTEN
        return self.obstacle or (gap and self._lacks(gap))

    def _lacks(self, gap: str) -> str:
        return f"lacks a frame: its data in {self.name!r} {gap}"

    def read(self, index: Index) -> NDArray[Any]:
        if self.shots_last:
            return self._read_stored(index[::-1]).T
        frame = self._read_stored(index)
        for value in self.missing:
            # A camera can count zero, whatever the file makes of that.
            if (frame == value).any() if value else not frame.any():
                raise FormatError(self._lacks(f"is marked as missing, by {value}"))
        return frame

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
            if (node := file.get(self.name)) is None:
                raise FormatError(self._lacks("lies in a file that is now missing"))
            # Other files may have gone since this one was opened.
            elsewhere = node.is_virtual or node.external
            storage = Storage(node, index) if elsewhere else None
            if storage and (gap := storage.fault(index)):
                raise FormatError(self._lacks(gap))
            values = node[index].astype(self.dtype, copy=False)
        if storage and storage.is_filler(index, values):
            raise FormatError(self._lacks(NEVER_WRITTEN))
        return values
