"""One page of a TIFF file: what its numbers mean, and how to read them."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from skcal._optional import require
from skcal.io._errors import FormatError
from skcal.io._files import open_shared
from skcal.io._runs.formats.layout import COLOUR, LOSSY, Raw, grey

# Codecs, by tifffile's names for them. The second kind has names in imagecodecs too.
_LOSSLESS = re.compile(
    "NONE|CCITT(RLE|FAX.|_T.)|LZW|(ADOBE_)?DEFLATE|PIXTIFF|PACKBITS|LZMA|ZSTD.*|PNG"
)
_SOMETIMES_LOSSLESS = {
    "JPEG2000": "jpeg2k",
    "LERC": "lerc",
    "JPEGXR": "jpegxr",
    "WEBP": "webp",
    "JPEGXL": "jpegxl",
}
_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE = range(4)
_ALPHA = (1, 2)


def _tifffile() -> Any:
    return require("tifffile", extra="io", purpose="Reading TIFF files")


def _codec(page: Any) -> str:
    return next((c.name for c in _tifffile().COMPRESSION if c == page.compression), "")


@contextmanager
def open_tiff(path: str) -> Iterator[Any]:
    """Open one file alone, with each of its pages read from the file."""
    # For these programs tifffile would extrapolate pages, or open other files.
    off = dict.fromkeys(
        ["is_scanimage", "is_mmstack", "is_ndtiff", "_multifile"], False
    )
    with open_shared(path) as file, _tifffile().TiffFile(file, **off) as tiff:
        yield tiff


class Page(NamedTuple):
    """What is kept of a page's header."""

    offset: int
    shape: tuple[int, ...]  # (height, width), or (frames, height, width).
    stored: np.dtype[Any]
    size: int  # Stored numbers, with colours and transparency.
    start: int | None  # Where the numbers lie, if they need no decoding.
    colour: bool
    auxiliary: bool  # Marked as a preview or mask.
    description: str
    fault: str | None
    orientation: int  # 1 where the rows run down and the columns to the right.
    number: int | None  # Its place among the pages, if it states one.

    @property
    def nbytes(self) -> int:
        return self.size * self.stored.itemsize

    def followed_by(self, step: int) -> Self:
        """Return the page whose numbers lie so many pages further on."""
        if self.start is not None:
            return self._replace(start=self.start + step * self.nbytes)
        fault = "has several frames under one page, in a form that is not read"
        return self._replace(fault=fault) if step else self

    def read(self, path: str, plane: int, out: Any) -> NDArray[Any]:
        """Return one of the page's frames."""
        if self.start is not None:
            frames = Raw(path, (plane + 1, *self.shape[-2:]), self.stored, self.start)
            return frames.read((plane, slice(None), slice(None)), out)
        with open_tiff(path) as tiff:
            tiff.filehandle.seek(self.offset)
            page = _tifffile().TiffPage(tiff, index=0)
            if codec := _SOMETIMES_LOSSLESS.get(_codec(page)):
                _check_lossless(page, codec)
            pixels = page.asarray(maxworkers=1)
        if "S" in page.axes:
            pixels = np.moveaxis(pixels, page.axes.index("S"), -1)
            return grey(pixels) if self.colour else pixels[..., plane]
        return pixels.reshape(-1, *self.shape[-2:])[plane]


def describe_page(page: Any) -> Page:
    """Summarise one of tifffile's pages."""
    if page.is_mdgel:
        raise FormatError("holds scaled values (MD Gel), not counts")
    samples = page.samplesperpixel
    interleaved = page.axes.endswith("S")
    # tifffile saves a stack of three or four frames as the planes of an RGB page.
    stack = (
        page.parent.is_shaped and '"axes"' not in page.parent.pages.first.description
    )
    grey_planes = page.photometric != _RGB and not (interleaved and samples in (3, 4))
    colour = samples > 1 and not (grey_planes or (stack and not interleaved))
    alpha = sum(e in _ALPHA for e in page.extrasamples) * (page.photometric != _RGB)
    frames = page.imagedepth * (1 if colour else samples - alpha)
    shape = (*[frames][: frames > 1], page.imagelength, page.imagewidth)
    stored = np.dtype(page.dtype or "u1").newbyteorder(page.parent.byteorder)
    raw = page.is_final and not (colour or interleaved) and page.bitspersample >= 8
    stated = page.tags.valueof("PageNumber")
    return Page(
        page.offset,
        shape,
        stored,
        page.size,
        page.dataoffsets[0] if raw else None,
        colour,
        page.is_reduced or page.is_mask,
        page.description,
        _obstacle(page),
        int(page.tags.valueof("Orientation", 1)),
        stated[0] if isinstance(stated, tuple) and stated else None,
    )


def _obstacle(page: Any) -> str | None:
    """Say what keeps a page's numbers from being the camera's counts."""
    segments = list(zip(page.dataoffsets, page.databytecounts, strict=True))
    if max(map(sum, segments), default=0) > page.parent.filehandle.size:
        return "is truncated"
    if not segments or not all(map(all, segments)):
        return "lacks pixels that were never written"
    if page.dtype is None:
        return f"has {page.bitspersample}-bit numbers of a kind that is not read"
    if (codec := _codec(page)) in ("JPEG", "OJPEG"):
        return "is JPEG-compressed, which alters the counts"
    if not (_LOSSLESS.fullmatch(codec) or codec in _SOMETIMES_LOSSLESS):
        return LOSSY
    # In ImageJ a lookup table only colours the display.
    if page.photometric == _BLACK_IS_ZERO or page.parent.is_imagej:
        return None
    if page.photometric == _WHITE_IS_ZERO and "PhotometricInterpretation" in page.tags:
        return "is inverted: it stores white as zero. Save it with black as zero"
    if page.photometric == _PALETTE and (colours := page.colormap) is not None:
        # A table that shows each index as its own level of grey changes nothing.
        ramp = np.linspace(0, colours.max(), colours.shape[-1])
        if (abs(colours - ramp) > ramp[1] / 2).any():
            return "holds indices into a lookup table, not counts. Save it in greyscale"
    return COLOUR if _PALETTE < page.photometric < 11 else None


def _check_lossless(page: Any, name: str) -> None:
    """Refuse a page unless coding its pixels without loss gives as many bytes again.

    The headers of these codecs do not always show that they dropped detail.
    """
    codecs = require("imagecodecs", extra="io", purpose="Reading compressed TIFF files")
    file = page.parent.filehandle
    for offset, length in zip(page.dataoffsets, page.databytecounts, strict=True):
        file.seek(offset)
        data = file.read(length)
        options = {"codecformat": "J2K"} if data.startswith(b"\xff\x4f") else {}
        pixels = getattr(codecs, f"{name}_decode")(data)
        if len(getattr(codecs, f"{name}_encode")(pixels, **options)) != length:
            raise FormatError(LOSSY)
