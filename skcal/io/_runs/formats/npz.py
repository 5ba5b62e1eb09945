"""NumPy's npz files: npy files in a zip archive."""

import shutil
import struct
import tempfile
import threading
import weakref
import zipfile
from contextlib import suppress
from functools import partial
from io import DEFAULT_BUFFER_SIZE
from typing import Any

from numpy.typing import NDArray

from skcal.io._errors import FormatError
from skcal.io._files import open_shared
from skcal.io._runs.formats.layout import WINDOW_BYTES, Index, Layout, Raw
from skcal.io._runs.formats.npy import read_header


def list_arrays(path: str, wanted: str | None) -> dict[str, Layout]:
    arrays: dict[str, Layout] = {}
    with open_shared(path) as file, zipfile.ZipFile(file) as archive:
        for member in archive.infolist():
            if (name := member.filename.removesuffix(".npy")) == member.filename:
                continue
            if name in arrays:
                raise FormatError(f"holds two arrays named {name!r}. Rename one")
            with archive.open(member) as stream:
                arrays[name] = array = read_header(path, stream)
            # The data follow a 30-byte record, which ends with the lengths of
            # the two fields that lie in between.
            file.seek(member.header_offset + 26)
            start = member.header_offset + 30 + sum(struct.unpack("<2H", file.read(4)))
            array.size = member.file_size
            if member.compress_type == zipfile.ZIP_STORED:
                array.offset, array.size = array.offset + start, array.size + start
                array.is_intact = partial(_is_intact, path, member, start)
            else:
                arrays[name] = _Compressed(array, member, start)
    return arrays


def _is_intact(path: str, member: zipfile.ZipInfo, start: int) -> bool:
    """Read a member to its end, where zipfile checks its CRC."""
    with open_shared(path) as file, suppress(zipfile.BadZipFile):
        file.seek(start)
        stream = zipfile.ZipExtFile(file, "r", member)
        return all(iter(partial(stream.read, DEFAULT_BUFFER_SIZE), b""))
    return False


class _Unpacked:
    """A member in memory, or if it is large in a nameless file that goes with it."""

    def __init__(self, path: str, member: zipfile.ZipInfo, start: int) -> None:
        self.file = tempfile.SpooledTemporaryFile(WINDOW_BYTES)  # noqa: SIM115
        self.lock = threading.Lock()
        weakref.finalize(self, self.file.close)
        # ZipFile would parse the list of all members again for each one of them.
        with open_shared(path) as file:
            file.seek(start)
            shutil.copyfileobj(zipfile.ZipExtFile(file, "r", member), self.file)


class _Compressed(Layout):
    """A member that unpacks only from its start."""

    def __init__(self, array: Raw, member: zipfile.ZipInfo, start: int) -> None:
        super().__init__(array.path, array.shape, array.dtype)
        self.array, self.name, array.sparse = array, member.filename, False
        self.unpack = partial(_Unpacked, array.path, member, start)

    def fault(self, index: Index) -> str | None:
        return self.array.fault(index)

    def read(self, index: Index, out: Any = None) -> NDArray[Any]:
        whole = self.hold(self.name, self.unpack) if len(index) > 2 else self.unpack()
        with whole.lock:
            return self.array.gather(whole.file, index, out)
