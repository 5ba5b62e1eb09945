"""Which parts of an HDF5 dataset hold data. HDF5 itself reads the rest as zeros."""

import math
import os
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skcal.io._errors import FormatError
from skcal.io._runs.formats.hdf5_file import descend, h5py, open_hdf5
from skcal.io._runs.formats.layout import LOSSY, WINDOW_BYTES, Index

NEVER_WRITTEN = "was never written"
FILLER = (
    "is all the dataset's fill value. Either it was never written, or the camera gave "
    "only that value: the two look alike"
)
# ZFP, SZ, JPEG, BitGroom, Granular BitRound and SZ3, by their registered numbers.
_LOSSY_FILTERS = {32013, 32017, 32019, 32022, 32023, 32024}


class _Source(NamedTuple):
    """A part of a virtual dataset: a start, stride, count and block for each axis."""

    slab: list[tuple[int, int, int, int]]
    fault: str | None = None
    partial: bool = True  # Whether it may have gaps of its own.

    def touches(self, index: Index) -> bool:
        return all(
            isinstance(entry, slice)
            or (
                start <= entry < start + stride * (count - 1) + block
                and (count == 1 or (entry - start) % stride < block)
            )
            for entry, (start, stride, count, block) in zip(
                index, self.slab, strict=True
            )
        )


class Storage:
    """The gaps in a dataset, as an aborted run or a moved file leaves them.

    ``only`` spares the look at those sources of a virtual dataset that lie elsewhere.
    """

    def __init__(self, node: Any, only: Index | None = None) -> None:
        self.chunks = node.chunks
        self.fill = node.fillvalue if node.is_virtual else None
        self.everywhere: str | None = None
        self.written: NDArray[np.bool_] | None = None  # By chunk, if some are not.
        self.blank_from = math.inf  # Along the first axis.
        self.sources: list[_Source] | None = None
        if not node.size or node.dtype.kind not in "buifV":
            return
        if node.is_virtual:
            self.sources = [
                _source(node, one)
                for one in node.virtual_sources()
                if only is None or _Source(_slab(one.vspace)).touches(only)
            ]
        elif node.external:
            self.everywhere = _external_fault(node)
        elif node.id.get_storage_size() == 0:
            self.everywhere = NEVER_WRITTEN
        elif node.shape:
            self.written = _written_chunks(node)
            self.blank_from = self._first_blank(node)

    @property
    def whole(self) -> bool:
        """Whether nothing is known to be missing."""
        gaps = self.written is not None or self.blank_from < math.inf
        return not (self.everywhere or gaps or self.sources is not None)

    def fault(self, index: Index) -> str | None:
        """Say why the indexed part holds no data, to follow "its data"."""
        if self.sources is not None:
            own = [source for source in self.sources if source.touches(index)]
            faults = [source.fault for source in own if source.fault]
            return faults[0] if faults else None if own else NEVER_WRITTEN
        if index and isinstance(index[0], int) and index[0] >= self.blank_from:
            return FILLER
        if self.written is not None:
            pairs = zip(index, self.chunks, strict=True)
            chunk = tuple(i if isinstance(i, slice) else i // n for i, n in pairs)
            if not self.written[chunk].all():
                return NEVER_WRITTEN
        return self.everywhere

    def is_filler(self, index: Index, values: NDArray[Any]) -> bool:
        """Tell whether values come from a gap within a virtual dataset's source."""
        partial = any(one.partial and one.touches(index) for one in self.sources or ())
        return partial and _all_equal(values, self.fill)

    def _first_blank(self, node: Any) -> float:
        """Find where writing stopped within a chunk, from the filler that follows.

        Zeros alone prove nothing, so this takes a missing chunk or a chosen filler.
        """
        end, start = node.shape[0], 0
        if self.written is not None:
            start = int(np.nonzero(self.written)[0].max()) * self.chunks[0]
            end = min(end, start + self.chunks[0])
        if (
            node.dtype.kind == "V"
            or (node.fillvalue == 0 if self.written is None else end == node.shape[0])
            or (self.written is not None and self.chunks[0] == 1)
            or node.size // node.shape[0] > WINDOW_BYTES
            or coding_fault(node)
        ):
            return math.inf
        while end > start and _all_equal(node[end - 1], node.fillvalue):
            end -= 1
        return end if end < node.shape[0] else math.inf


def _all_equal(values: Any, fill: Any) -> bool:
    return bool(np.isnan(values).all() if fill != fill else (values == fill).all())


def _written_chunks(node: Any) -> NDArray[np.bool_] | None:
    if not node.chunks or not hasattr(node.id, "chunk_iter"):
        return None
    grid = [-(-n // chunk) for n, chunk in zip(node.shape, node.chunks, strict=True)]
    # A larger grid belongs to a shape that is refused for its size.
    if not node.id.get_num_chunks() < math.prod(grid) <= WINDOW_BYTES:
        return None
    written, corners = np.zeros(grid, bool), []
    node.id.chunk_iter(lambda chunk: corners.append(chunk.chunk_offset))
    written[tuple(np.floor_divide(corners, node.chunks).T)] = True
    return written


def _slab(space: Any) -> list[tuple[int, int, int, int]]:
    if (
        space.get_select_type() == h5py().h5s.SEL_HYPERSLABS
        and space.is_regular_hyperslab()
    ):
        return list(zip(*space.get_regular_hyperslab(), strict=True))
    bounds = zip(*space.get_select_bounds(), strict=True)
    return [(low, 1, 1, high - low + 1) for low, high in bounds]


def _source(node: Any, source: Any) -> _Source:
    """Judge one source of a virtual dataset. HDF5 tells neither where nor if it is."""
    slab, name = _slab(source.vspace), source.file_name
    if "%b" in name + source.dset_name:  # HDF5 ends such a series at its first gap.
        return _Source(slab)
    own = node.file.filename
    prefix = os.fsdecode(node.id.get_access_plist().get_virtual_prefix())
    folders = [*filter(None, prefix.split(os.pathsep)), os.path.dirname(own), ""]
    names = name, os.path.basename(name) if os.path.isabs(name) else name
    places = (os.path.join(folder, one) for one in names for folder in folders)
    path = own if name == "." else next(filter(os.path.isfile, places), "")
    with suppress(OSError, KeyError, FormatError), open_hdf5(path) as file:
        inner = descend(file, source.dset_name)[-1]
        if inner is not None and not inner.is_virtual:
            storage = Storage(inner)
            needed = math.prod(count * block for _, _, count, block in slab)
            short = inner.size < needed or inner.maxshape != inner.shape
            return _Source(slab, storage.everywhere, short or not storage.whole)
    # HDF5 has more ways to find a source, and the last word: let it read one frame.
    first: list[Any] = [start for start, *_ in slab[:-2]]
    first += [
        slice(at, at + step * (n - 1) + block) for at, step, n, block in slab[-2:]
    ]
    with suppress(OSError):
        if not _all_equal(node[tuple(first)], node.fillvalue):
            return _Source(slab)
    gone = f"lies in {name} ({source.dset_name}), which is missing or unreadable"
    return _Source(slab, gone)


def _external_fault(node: Any) -> str | None:
    """Check the plain files in which a dataset keeps its numbers."""
    left = node.nbytes
    prefix = os.fsdecode(node.id.get_access_plist().get_efile_prefix())
    for name, offset, size in node.external:
        path, used = os.path.join(prefix, name), min(size, left)
        if used and not (
            os.path.isfile(path) and os.path.getsize(path) >= offset + used
        ):
            return f"lies in {name}, which is missing or truncated"
        left -= used
    return None


def coding_fault(node: Any) -> str | None:
    """Say whether a dataset's compression alters it, or cannot be undone here."""
    if not node.chunks:
        return None
    if node.scaleoffset is not None and (node.scaleoffset or node.dtype.kind == "f"):
        return LOSSY
    settings = node.id.get_create_plist()
    for position in range(settings.get_nfilters()):
        number, _, _, name = settings.get_filter(position)
        if number in _LOSSY_FILTERS:
            return LOSSY
        if not h5py().h5z.filter_avail(number):
            return (
                f"is compressed with the HDF5 filter {number} {name.decode()!r}, "
                "which is not installed. Import the package hdf5plugin first, or "
                "set HDF5_PLUGIN_PATH"
            )
    return None
