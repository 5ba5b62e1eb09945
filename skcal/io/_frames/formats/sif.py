"""Andor SIF files: a header, then plain numbers."""

import io
import os

from skcal._optional import require
from skcal.io._errors import FormatError
from skcal.io._frames.formats.layout import Layout, Raw


class _FiniteReader(io.BufferedReader):
    """A file that raises at its end, where sif_parser would loop for ever."""

    def read(self, size: int | None = -1, /) -> bytes:
        if (size or 0) > os.fstat(self.fileno()).st_size - self.tell():
            raise FormatError("is truncated within its header")
        return super().read(size)


def list_sif(path: str, wanted: str | None) -> dict[str, Layout]:
    sif_parser = require("sif_parser", extra="io", purpose="Reading SIF files")
    with _FiniteReader(io.FileIO(path)) as file:
        frames, info = sif_parser.np_open(file, lazy="memmap")
    # sif_parser gives every track the size of the last one.
    if info["NumberOfSubImages"] > 1 and info["ImageLength"] != frames[0].size:
        raise FormatError("holds tracks of different sizes. Export each on its own")
    return {"": Raw(path, frames.shape, frames.dtype, frames.offset)}
