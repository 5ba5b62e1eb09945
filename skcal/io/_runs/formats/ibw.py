"""Igor binary waves: a header, then plain numbers."""

from typing import Literal

import numpy as np

from skcal._optional import require
from skcal.io._errors import FormatError
from skcal.io._files import open_shared
from skcal.io._runs.formats.layout import CORRUPT, Layout, Raw


def list_arrays(path: str, wanted: str | None) -> dict[str, Layout]:
    waves = require("igor2.binarywave", extra="io", purpose="Reading Igor waves")
    structs = require("igor2.struct", extra="io", purpose="Reading Igor waves")
    with open_shared(path) as file:
        version = file.read(2)
        if max(version) not in (5, 7) or min(version):
            raise FormatError("is not an Igor wave of two or more dimensions")
        order: Literal["<", ">"] = "<" if version[0] else ">"
        # igor2's own loader cannot stop after the header.
        fields = [*waves.BinHeader5.fields, *waves.WaveHeader5.fields]
        structure = structs.Structure("header", fields, byte_order=order)
        header = structure.unpack(raw := file.read(structure.size))
    # The header's 16-bit words add up to zero, unless its writer left that out.
    words = np.frombuffer(version + raw, f"{order}u2")
    if header["checksum"] and max(version) == 5 and words.sum(dtype=np.uint16):
        raise FormatError(CORRUPT)
    kind = waves.TYPE_TABLE.get(header["type"])
    if kind is None or header["type"] & 1:
        raise FormatError("holds a text or complex wave, not counts")
    shape = [length for length in header["nDim"] if length > 0]
    dtype = np.dtype(kind).newbyteorder(order)
    wave = Raw(path, shape, dtype, 2 + structure.size, fortran=True)
    wave.shots_last, wave.time = True, int(header["modDate"]) or None
    return {"": wave}
