"""PGM files. Pillow reads only the headers: it stretches counts to the full range."""

import re
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from skcal._optional import require
from skcal.io._errors import FormatError
from skcal.io._files import open_shared, read_bytes
from skcal.io._runs.formats.layout import (
    Index,
    Layout,
    Raw,
)
from skcal.io._runs.formats.views import one_after_another
from skcal.io._text import check_last_number


def list_arrays(path: str, wanted: str | None) -> dict[str, Layout]:
    with open_shared(path) as file:
        return {"": one_after_another(path, file, _Picture, b"P")}


class _Picture(Raw):
    """The picture whose header begins where the file stands."""

    def __init__(self, path: str, file: IO[bytes]) -> None:
        plugin = require("PIL.PpmImagePlugin", extra="io", purpose="Reading PGM files")
        header = plugin.PpmImageFile(file)
        decoder, _, offset, arguments = header.tile[0]
        if header.mode not in ("L", "I"):
            raise FormatError("is not a greyscale PGM")
        dtype = np.dtype("u1" if header.mode == "L" else ">u2")
        super().__init__(path, header.size[::-1], dtype, offset)
        self.plain = decoder == "ppm_plain"  # The counts are spelt out as text.
        self.end = self.size if self.plain else self.end
        self.maximum = np.iinfo(dtype).max if decoder == "raw" else arguments[-1]

    def fault(self, index: Index) -> str | None:
        return None if self.plain else super().fault(index)

    def read(self, index: Index, out: Any = None) -> NDArray[Any]:
        counts = self._parse() if self.plain else super().read(index, out)
        if counts.min() < 0 or counts.max() > self.maximum:
            raise FormatError(
                f"holds counts beyond the maximum in its header, {self.maximum}. Its "
                "bytes may be in the wrong order"
            )
        return counts.astype(self.dtype, copy=False)

    def _parse(self) -> NDArray[np.int64]:
        text = re.sub("#.*", "", read_bytes(self.path)[self.offset :].decode("latin-1"))
        if "P2" in text:
            raise FormatError("holds several pictures as text. Save them as binary PGM")
        check_last_number(text)
        return np.array(text.split(), dtype=np.int64).reshape(self.shape)
