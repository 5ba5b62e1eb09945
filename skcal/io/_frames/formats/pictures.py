"""PNG and PGM files.

Pillow reads only the headers: it cuts 16-bit colour PNG to 8 bits, and stretches a
PGM's counts to the full range.
"""

import os
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skcal._optional import require
from skcal.io._errors import FormatError
from skcal.io._frames.formats.layout import Index, Layout, Raw, grey


def list_png(path: str, wanted: str | None) -> dict[str, Layout]:
    plugin = require("PIL.PngImagePlugin", extra="io", purpose="Reading PNG files")
    with open(path, "rb") as file:
        header = plugin.PngImageFile(file)
        packing = header.tile[0][3]
        file.seek(max(0, os.path.getsize(path) - 4096))
        if b"IEND" not in file.read():
            raise FormatError("is truncated: its end marker is missing")
    if packing in ("1", "L;2", "L;4"):
        raise FormatError("has fewer than 8 bits a pixel. Save it with 8 or 16")
    if header.n_frames > 1:
        raise FormatError("is an animation. Save one file a frame, or a TIFF")
    return {"": _Png(path, header.size[::-1], "u2" if "16" in packing else "u1")}


class _Png(Layout):
    def read(self, index: Index) -> NDArray[Any]:
        codecs = require("imagecodecs", extra="io", purpose="Reading PNG files")
        with open(self.path, "rb") as file:
            return grey(codecs.png_decode(file.read()))


def list_pgm(path: str, wanted: str | None) -> dict[str, Layout]:
    plugin = require("PIL.PpmImagePlugin", extra="io", purpose="Reading PGM files")
    with open(path, "rb") as file:
        header = plugin.PpmImageFile(file)
        decoder, _, offset, _ = header.tile[0]
    if header.mode not in ("L", "I"):
        raise FormatError("is not a greyscale PGM")
    shape, dtype = header.size[::-1], "u1" if header.mode == "L" else ">u2"
    layout = _PlainPgm if decoder == "ppm_plain" else Raw
    return {"": layout(path, shape, dtype, offset)}


class _PlainPgm(Layout):
    """The variant that spells its counts out as text."""

    def __init__(self, path: str, shape: Any, dtype: str, offset: int) -> None:
        super().__init__(path, shape, dtype)
        self.offset = offset

    def read(self, index: Index) -> NDArray[Any]:
        with open(self.path, "rb") as file:
            file.seek(self.offset)
            words = re.sub(rb"#.*", b"", file.read()).split()
        counts = np.array(words, dtype=np.int64).reshape(self.shape)
        if counts.min() < 0 or counts.max() >= 256**self.dtype.itemsize:
            raise FormatError("holds counts beyond the maximum in its header")
        return counts.astype(self.dtype)
