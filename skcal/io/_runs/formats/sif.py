"""Andor SIF files: a header, then plain numbers."""

import io
import os

from skcal._optional import require
from skcal.io._errors import FormatError
from skcal.io._files import open_shared
from skcal.io._runs.formats.layout import Layout, Raw


class _FiniteReader(io.BufferedReader):
    """A file that raises at its end, where sif_parser would loop for ever."""

    def read(self, size: int | None = -1, /) -> bytes:
        if (size or 0) > os.fstat(self.fileno()).st_size - self.tell():
            raise FormatError("is truncated within its header")
        return super().read(size)


def list_arrays(path: str, wanted: str | None) -> dict[str, Layout]:
    # The library's public functions would load all frames, or map them.
    parser = require("sif_parser._sif_open", extra="io", purpose="Reading SIF files")
    with _FiniteReader(open_shared(path).detach()) as file:
        tiles, (width, height), count, info = parser._open(file)
    # sif_parser gives every track the size of the last one.
    if info["NumberOfSubImages"] > 1 and info["ImageLength"] != width * height:
        raise FormatError("holds tracks of different sizes. Export each on its own")
    run = Raw(path, (count, height, width), "<f4", tiles[0][2])
    run.time = info["ExperimentTime"] or None
    return {"": run}
