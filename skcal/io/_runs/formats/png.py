"""PNG files. Pillow reads only the header: it cuts 16-bit colour to 8 bits."""

import os
import struct
from functools import partial
from typing import IO, Any

from numpy.typing import NDArray

from skcal._optional import require
from skcal.io._errors import FormatError
from skcal.io._files import open_shared, read_bytes
from skcal.io._runs.formats.layout import Decoded, Layout, grey, parse_time

_SIGNATURE = b"\x89PNG\r\n\x1a\n"


def list_arrays(path: str, wanted: str | None) -> dict[str, Layout]:
    plugin = require("PIL.PngImagePlugin", extra="io", purpose="Reading PNG files")
    with open_shared(path) as file:
        header = plugin.PngImageFile(file)
        packing = header.tile[0][3]
        bits = _significant_bits(file)
        if header.n_frames > 1 or file.read(len(_SIGNATURE)) == _SIGNATURE:
            raise FormatError(
                "holds several pictures, as an animation does. Save one file a frame, "
                "or a TIFF"
            )
    if packing in ("1", "L;2", "L;4"):
        raise FormatError("has fewer than 8 bits a pixel. Save it with 8 or 16")
    depth = 16 if "16" in packing else 8
    decode = partial(_decode, path, depth, bits or depth)
    frame = Decoded(path, header.size[::-1], f"uint{depth}", decode)
    frame.time = parse_time(header.info.get("Creation Time"))
    return {"": frame}


def _significant_bits(file: IO[bytes]) -> int | None:
    """Step through the chunks, which Pillow does not show, and return any sBIT."""
    size, end = os.fstat(file.fileno()).st_size, len(_SIGNATURE)
    bits, kind = None, b""
    while kind != b"IEND":
        if end + 12 > size:
            raise FormatError("is truncated: its end marker is missing")
        file.seek(end)
        length, kind = struct.unpack(">I4s", file.read(8))
        if kind == b"sBIT":
            bits = file.read(1)[0]
        elif kind == b"pCAL":
            raise FormatError(
                "maps its numbers to other values (pCAL). Save the camera's raw counts"
            )
        end += length + 12
    file.seek(end)
    return bits


def _decode(path: str, depth: int, bits: int) -> NDArray[Any]:
    """Return the counts, of which so many ``bits`` are significant."""
    codecs = require("imagecodecs", extra="io", purpose="Reading PNG files")
    stored = grey(codecs.png_decode(read_bytes(path)))
    if bits >= depth:
        return stored
    # The counts were stretched to fill the depth. LabVIEW does so file by file, by as
    # much as the brightest pixel allows.
    counts = stored >> (depth - bits)
    # Some writers state the bits without stretching. Their low bits vary freely.
    stretched = (
        stored.max() >> bits
        or (counts << (depth - bits) == stored).all()
        or (abs(counts * ((2**depth - 1) / (2**bits - 1)) - stored) <= 1).all()
    )
    return counts if stretched else stored
