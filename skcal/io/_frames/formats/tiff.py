"""TIFF files, with one page or many."""

import math
import struct
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skcal._optional import require
from skcal.io._errors import FormatError
from skcal.io._frames.formats.layout import Index, Layout, Raw, grey


def _tifffile() -> Any:
    return require("tifffile", extra="io", purpose="Reading TIFF files")


class _Page(NamedTuple):
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    end: int


def list_tiff(path: str, wanted: str | None) -> dict[str, Layout]:
    with _tifffile().TiffFile(path) as tiff:
        # Previews are not shots.
        pages = [_describe(page) for page in tiff.pages if not page.is_reduced]
        if not pages:
            raise FormatError("is truncated: it holds no page")
        _check_last_page(tiff)
        first = tiff.pages[0]
        page_shape = Counter(page.shape for page in pages).most_common(1)[0][0]
        shape = (len(pages), *page_shape)
        # Pages that were appended one by one are each a series, which tifffile takes
        # quadratic time to list.
        appended = len(pages) > 1 and tiff.pages[1].is_shaped
        if tiff.is_imagej or (tiff.is_shaped and not appended):
            series = tiff.series
            stated = series[0].shape
            if len(series) == 1 and first.samplesperpixel == 1:
                _check_imagej_count(tiff, math.prod(stated[:-2]))
                if series[0].dataoffset is not None:
                    dtype = series[0].dtype.newbyteorder(tiff.byteorder)
                    return {"": Raw(path, stated, dtype, series[0].dataoffset)}
            if (
                all(other.shape == stated for other in series)
                and stated[-2:] == shape[-2:]
                and len(series) * math.prod(stated) == math.prod(shape)
            ):
                shape = (len(series), *stated)
        shape = (*(length for length in shape[:-2] if length != 1), *shape[-2:])
        return {"": _Pages(path, shape, pages, page_shape, tiff.filehandle.size)}


def _describe(page: Any) -> _Page:
    if page.compression in (6, 7):
        raise FormatError("is JPEG-compressed, which alters the counts")
    # Interleaved samples are colours. Separate ones are frames: tifffile saves a
    # stack of three or four in that way.
    shape = page.shape[:-1] if page.axes.endswith("S") else page.shape
    ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
    return _Page(page.offset, tuple(shape), page.dtype, max(ends))


def _check_last_page(tiff: Any) -> None:
    """Refuse a broken chain of pages, where tifffile would just return fewer."""
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    link = tiff.filehandle.read(tiff.tiff.offsetsize)
    if len(link) < tiff.tiff.offsetsize or struct.unpack(
        tiff.tiff.offsetformat, link
    ) != (0,):
        raise FormatError(f"is truncated after page {len(tiff.pages) - 1}")


def _check_imagej_count(tiff: Any, found: int) -> None:
    stated = (tiff.imagej_metadata or {}).get("images", found)
    if stated > found:
        raise FormatError(f"is truncated: it has {found} of {stated} frames")


class _Pages(Layout):
    """Pages by their offsets, so that reaching one takes no walk past the others."""

    def __init__(
        self,
        path: str,
        shape: tuple[int, ...],
        pages: list[_Page],
        page_shape: tuple[int, ...],
        size: int,
    ) -> None:
        super().__init__(path, shape, np.result_type(*{page.dtype for page in pages}))
        self.offsets = np.array([page.offset for page in pages])
        self.per_page = math.prod(page_shape[:-2])
        self.faults = {}
        for number, page in enumerate(pages):
            if page.shape != page_shape:
                self.faults[number] = (
                    f"has the shape {page.shape} on page {number}, and {page_shape} "
                    "on others"
                )
            elif page.end > size:
                self.faults[number] = f"is truncated within page {number}"

    def fault(self, index: Index) -> str | None:
        if not all(isinstance(entry, slice) for entry in index[-2:]):
            return "stores each frame as a page, so its shots lie on axis 0"
        return self.faults.get(self._locate(index)[0])

    def read(self, index: Index) -> NDArray[Any]:
        number, plane = self._locate(index)
        tifffile = _tifffile()
        with tifffile.TiffFile(self.path) as tiff:
            tiff.filehandle.seek(int(self.offsets[number]))
            page = tifffile.TiffPage(tiff, index=number)
            pixels = page.asarray(maxworkers=1)
        if page.axes.endswith("S"):
            pixels = grey(pixels)
        return pixels.reshape(-1, *self.shape[-2:])[plane]

    def _locate(self, index: Index) -> tuple[int, int]:
        """Return the page of a frame, and its plane within that page."""
        flat = 0
        for entry, length in zip(index, self.shape, strict=True):
            if isinstance(entry, int):
                flat = flat * length + entry
        return divmod(flat, self.per_page)
