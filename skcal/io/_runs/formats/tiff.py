"""TIFF files: how their pages make up a run."""

import json
import math
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skcal.io._errors import FormatError
from skcal.io._runs.formats.layout import MAX_SHOTS, Index, Layout, Raw, parse_time
from skcal.io._runs.formats.tiff_page import Page, describe_page, open_tiff
from skcal.io._runs.formats.views import Mapped

_SCANIMAGE_CHANNELS = re.compile(
    r"numberOfChannelsSave\s*=\s*(\d+)|channels?Save\s*=\s*\[([^\]]*)\]"
)
_OME_PLANE = re.compile(r'<TiffData\b[^>]*FirstC="(\d+)"[^>]*>\s*<UUID[^>]*?="([^"]*)"')

# By Orientation: the steps along stored rows and columns, and whether they swap.
_TURNS = {
    2: (1, -1, False),
    3: (-1, -1, False),
    4: (-1, 1, False),
    5: (1, 1, True),
    6: (-1, 1, True),
    7: (-1, -1, True),
    8: (1, -1, True),
}


def list_arrays(path: str, wanted: str | None) -> dict[str, Layout]:
    with open_tiff(path) as tiff:
        if not (pages := [describe_page(page) for page in tiff.pages]):
            raise FormatError("is truncated: it holds no page")
        pages = _without_previews(pages)
        # Where the chain of pages is broken, tifffile would just return fewer.
        tiff.filehandle.seek(tiff.pages.next_page_offset)
        if tiff.filehandle.read(tiff.tiff.offsetsize) != bytes(tiff.tiff.offsetsize):
            raise FormatError(f"is truncated after page {len(tiff.pages) - 1}")
        if tiff.is_shaped:
            run = _from_stated_shapes(path, pages, tiff.filehandle.size)
        elif tiff.is_imagej or tiff.is_ome or tiff.is_stk or tiff.is_fluoview:
            run = _from_series(path, tiff, pages)
        else:
            run = _by_channels(path, tiff, pages)
        run = _as_shown(run, pages, tiff.imagej_metadata or {})
        saved = str(tiff.pages.first.tags.valueof("DateTime"))
    run.time = parse_time(saved.replace(":", "-", 2))
    return {"": run}


def _without_previews(pages: list[Page]) -> list[Page]:
    """Drop thumbnails and masks, also where the file does not mark them as such."""
    pages = [page for page in pages if not page.auxiliary] or pages
    full = max(pages, key=lambda page: math.prod(page.shape[-2:]))
    # A preview is smaller on both sides, and made for the eye.
    return [
        page
        for page in pages
        if any(page.shape[side] >= full.shape[side] for side in (-2, -1))
        or (page.colour <= full.colour and page.stored.itemsize >= full.stored.itemsize)
    ]


def _check_count(found: int, stated: int) -> None:
    if stated > found:
        raise FormatError(f"is truncated: it has {found} of {stated} frames")


def _from_stated_shapes(path: str, pages: list[Page], size: int) -> Layout:
    """Arrange arrays that tifffile wrote, each of which states its shape.

    Its own list of them takes quadratic time, and loses some of those that have one
    page for all their frames.
    """
    notes = [_stated(page.description) for page in pages]
    shapes = [tuple(note["shape"]) for note in notes if note]
    whole: list[Page] = []
    stated = 0
    for page, note in zip(pages, notes, strict=True):
        stated += (count := math.prod(note.get("shape", [0])) // max(1, page.size))
        if note.get("truncated") and page.start is not None:
            _check_count((size - page.start) // page.nbytes, count)
            whole += [page.followed_by(step) for step in range(min(count, MAX_SHOTS))]
        else:
            whole.append(page)
    _check_count(len(whole), stated)
    if len(set(shapes)) != 1 or stated != len(whole):
        return _Pages(path, whole, [len(whole)])
    first, shape, axes = whole[0], shapes[0], notes[0].get("axes", "")
    if len(shapes) == 1 and first.size == math.prod(first.shape[-2:]):
        starts = [page.followed_by(-n).start for n, page in enumerate(whole)]
        if first.start and set(starts) == {first.start} and not first.fault:
            return _contiguous(path, shape, axes, first.stored, first.start)
    # The page takes up the last axes. The others count the pages.
    per_array = len(whole) // len(shapes)
    ends = [n for n in range(len(shape)) if math.prod(shape[:n]) == per_array]
    outer = shape[: ends[0]] if ends else (per_array,)
    return _Pages(path, whole, [len(shapes), *outer], "Q" + axes[: len(outer)], axes)


def _stated(description: str) -> dict[str, Any]:
    """Return the note that tifffile puts on the first page of an array, if any."""
    if description.startswith("shape="):
        return {"shape": [int(length) for length in re.findall(r"\d+", description)]}
    with suppress(ValueError, TypeError, KeyError):
        if isinstance((note := json.loads(description))["shape"], list):
            return note
    return {}


def _contiguous(
    path: str, shape: Sequence[int], axes: str, dtype: Any, start: int
) -> Layout:
    named = zip(
        shape, axes if len(axes) == len(shape) else "Q" * len(shape), strict=True
    )
    kept = [(n, axis) for n, axis in named if len(shape) <= 4 or n > 1 or axis in "YX"]
    run = Raw(path, [length for length, _ in kept], dtype, start)
    run.axes = "".join(axis for _, axis in kept)
    return run


def _from_series(path: str, tiff: Any, pages: list[Page]) -> Layout:
    """Arrange the pages as the description of ImageJ, OME or MetaMorph says."""
    by_offset = {page.offset: page for page in pages}
    series = [one for one in tiff.series if one.keyframe.offset in by_offset]
    stated = (tiff.imagej_metadata or {}).get("images", 0) if not tiff.is_ome else 0
    if not series or series[0].kind in ("generic", "uniform"):
        _check_count(sum(math.prod(page.shape[:-2]) for page in pages), stated)
        return _by_channels(path, tiff, pages)
    first, page = series[0], by_offset[series[0].keyframe.offset]
    count = first.size // page.size
    if len(series) == 1 and count >= len(pages) and page.start and first.dataoffset:
        _check_count(count * math.prod(page.shape[:-2]), stated)
        if page.size == math.prod(page.shape[-2:]) and not page.fault:
            return _contiguous(path, first.shape, first.axes, page.stored, page.start)
    if first.is_truncated:
        return _Pages(path, [page.followed_by(step) for step in range(count)], [count])
    # The library gives no page for a plane that the acquisition never reached.
    missing = page._replace(fault="lacks a frame that its description lists")
    ordered = [
        missing if one is None else by_offset.get(one.offset, missing)
        for part in series
        for one in part
    ]
    outer = first.shape[: len(first.shape) - len(first.keyframe.shape)]
    described = {one.offset for one in ordered} == set(by_offset)
    if described and len(ordered) == len(series) * math.prod(outer):
        _check_count(len(ordered) * math.prod(page.shape[:-2]), stated)
        if all(one.shape == first.shape for one in series):
            return _Pages(
                path, ordered, [len(series), *outer], "Q" + first.axes[: len(outer)]
            )
    if any(len(one.shape) - len(one.keyframe.shape) > 1 for one in series):
        raise FormatError(
            f"has {len(pages)} pages, which do not fit the {first.axes} shape "
            f"{first.shape} in its description. Save each series in a file of its own"
        )
    _check_count(len(pages) * math.prod(page.shape[:-2]), stated)
    ordered = ordered if described else pages
    return _Pages(path, ordered, [len(ordered)])


def _by_channels(path: str, tiff: Any, pages: list[Page]) -> Layout:
    """Take the pages in turn, in groups where the file says that channels alternate."""
    if {page.number for page in pages} == set(range(len(pages))):
        pages = sorted(pages, key=lambda page: page.number or 0)
    channels = 1
    if match := _SCANIMAGE_CHANNELS.search(
        tiff.pages.first.software + pages[0].description
    ):
        channels = int(match[1] or len(re.findall(r"\d+", match[2]))) or 1
    elif tiff.is_ome:  # One of several files that make up a series.
        planes = _OME_PLANE.findall(tiff.ome_metadata)
        own = [channel for channel, name in planes if name == tiff.filename]
        if own and own[: len(set(own))] * (len(own) // len(set(own))) == own:
            channels = len(set(own))
    shots = -(-len(pages) // channels)
    _check_count(len(pages), shots * channels)
    return _Pages(path, pages, [shots, channels])


def _as_shown(run: Layout, pages: list[Page], imagej: dict[str, Any]) -> Layout:
    """Apply the Orientation tag, and ImageJ's calibration, as of signed counts."""
    turn, *others = {_TURNS.get(page.orientation) for page in pages}
    if others:
        raise FormatError("has pages of several orientations. Save them in one")
    if imagej.get("cf", 0) != 0:
        raise FormatError(
            "has an ImageJ calibration that is not a straight line. Remove it, or "
            "convert the image to 32 bits"
        )
    line = (imagej.get("c1", 1), imagej.get("c0", 0)) if "cf" in imagej else None
    return Mapped(run, line, turn) if line or turn else run


class _Pages(Layout):
    """Pages by their offsets, so that reaching one takes no walk past the others.

    ``outer`` is the shape in which the pages are arranged, and ``axes`` names it.
    """

    def __init__(
        self,
        path: str,
        pages: list[Page],
        outer: Sequence[int],
        axes: str = "",
        whole_axes: str = "",
    ) -> None:
        self.pages = pages
        self.page_shape = Counter(page.shape for page in pages).most_common(1)[0][0]
        lengths = [*outer, *self.page_shape[:-2]]
        names = axes.ljust(len(outer), "Q") + "C"
        kept = [n for n, length in enumerate(lengths) if length != 1]
        shape = (*(lengths[n] for n in kept), *self.page_shape[-2:])
        super().__init__(path, shape, np.result_type(*{page.stored for page in pages}))
        self.axes = "".join(names[n] for n in kept) + "YX"
        if len(whole_axes) == len(shape) and len(pages[0].shape) == 2:
            self.axes = whole_axes

    def fault(self, index: Index) -> str | None:
        if not all(isinstance(entry, slice) for entry in index[-2:]):
            return "stores each frame as a page, so its shots lie on axis 0"
        number = self._locate(index)[0]
        page = self.pages[number]
        if page.shape != self.page_shape:
            return (
                f"has the shape {page.shape} on page {number}, and {self.page_shape} "
                "on others"
            )
        return page.fault and page.fault + f" (page {number})" * (len(self.pages) > 1)

    def read(self, index: Index, out: Any = None) -> NDArray[Any]:
        number, plane = self._locate(index)
        return self.pages[number].read(self.path, plane, out)

    def _locate(self, index: Index) -> tuple[int, int]:
        """Return the page of a frame, and its plane within that page."""
        outer = [entry for entry in index if isinstance(entry, int)]
        flat = np.ravel_multi_index(outer, self.shape[:-2]) if outer else 0
        return divmod(int(flat), math.prod(self.page_shape[:-2]))
