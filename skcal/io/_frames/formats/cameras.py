"""Princeton SPE, Andor SIF and Igor binary waves: a header, then plain numbers."""

import io
import os
from typing import Literal
from xml.etree import ElementTree

import numpy as np

from skcal._optional import require
from skcal.io._errors import FormatError
from skcal.io._frames.formats.layout import Layout, Raw

_SPE_HEADER_BYTES = 4100


def list_spe(path: str, wanted: str | None) -> dict[str, Layout]:
    imageio = require("imageio.v3", extra="io", purpose="Reading SPE files")
    with (
        open(path, "rb") as file,
        imageio.imopen(file, "r", plugin="SPE", check_filesize=False) as spe,
    ):
        header = spe.properties(index=...)
        footer = spe.metadata(sdt_control=False).get("__xml")
    dtype = header.dtype.newbyteorder("<")
    if footer is None:
        return {"": Raw(path, header.shape, dtype, _SPE_HEADER_BYTES)}
    if not footer:
        raise FormatError("is truncated: its footer is missing")
    # Only the footer of SPE 3 tells of several regions, and of the time stamps that
    # may follow each frame. imageio would take those for pixels.
    frame = ElementTree.fromstring(footer).findall("{*}DataFormat/{*}DataBlock")[0]
    regions = frame.findall("{*}DataBlock[@type='Region']")
    arrays: dict[str, Layout] = {}
    offset = _SPE_HEADER_BYTES
    for number, region in enumerate(regions, 1):
        height, width = int(region.attrib["height"]), int(region.attrib["width"])
        shape = int(frame.attrib["count"]), height, width
        strides = int(frame.attrib["stride"]), width * dtype.itemsize, dtype.itemsize
        name = f"region{number}" if len(regions) > 1 else ""
        arrays[name] = Raw(path, shape, dtype, offset, strides)
        offset += int(region.attrib["stride"])
    return arrays


class _FiniteReader(io.BufferedReader):
    """A file that raises at its end, where sif_parser would loop for ever."""

    def read(self, size: int | None = -1, /) -> bytes:
        if (size or 0) > os.fstat(self.fileno()).st_size - self.tell():
            raise FormatError("is truncated within its header")
        return super().read(size)


def list_sif(path: str, wanted: str | None) -> dict[str, Layout]:
    sif_parser = require("sif_parser", extra="io", purpose="Reading SIF files")
    with _FiniteReader(io.FileIO(path)) as file:
        frames, _ = sif_parser.np_open(file, lazy="memmap")
    return {"": Raw(path, frames.shape, frames.dtype, frames.offset)}


def list_ibw(path: str, wanted: str | None) -> dict[str, Layout]:
    waves = require("igor2.binarywave", extra="io", purpose="Reading Igor waves")
    structs = require("igor2.struct", extra="io", purpose="Reading Igor waves")
    with open(path, "rb") as file:
        version = file.read(2)
        if max(version) not in (5, 7) or min(version):
            raise FormatError("is not an Igor wave of two or more dimensions")
        order: Literal["<", ">"] = "<" if version[0] else ">"
        # igor2's own loader cannot stop after the header.
        fields = [*waves.BinHeader5.fields, *waves.WaveHeader5.fields]
        structure = structs.Structure("header", fields, byte_order=order)
        header = structure.unpack(file.read(structure.size))
        offset = file.tell()
    kind = waves.TYPE_TABLE.get(header["type"])
    if kind is None or header["type"] & 1:
        raise FormatError("holds a text or complex wave, not counts")
    shape = [length for length in header["nDim"] if length > 0]
    dtype = np.dtype(kind).newbyteorder(order)
    wave = Raw(path, shape, dtype, offset, fortran=True)
    wave.shots_last = True
    return {"": wave}
