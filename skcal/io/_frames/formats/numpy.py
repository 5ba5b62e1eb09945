"""NumPy's npy and npz files. Object arrays are never loaded, as they are pickles."""

import io
import os
import shutil
import struct
import tempfile
import weakref
import zipfile
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from skcal.io._errors import FormatError
from skcal.io._frames.formats.layout import (
    WINDOW_BYTES,
    Index,
    Layout,
    Raw,
    check_nothing_follows,
)
from skcal.io._frames.formats.views import one_after_another

_MAGIC = np.lib.format.MAGIC_PREFIX


def list_npy(path: str, wanted: str | None) -> dict[str, Layout]:
    with open(path, "rb") as file:
        arrays = [_read_header(path, file)]
        if arrays[0].dtype.hasobject:
            raise FormatError(
                "holds pickled Python objects, which are never loaded. Save a numeric "
                "array"
            )
        # np.save may be called again and again on one open file.
        while not (last := arrays[-1]).dtype.hasobject and last.end < last.size:
            file.seek(last.end)
            if not _MAGIC.startswith(file.read(len(_MAGIC))):
                check_nothing_follows(last, last.size - last.end)
                break
            file.seek(last.end)
            arrays.append(_read_header(path, file))
    # A list of values may well follow the frames.
    frames = [a for a in arrays if len(a.shape) > 1 and not a.dtype.hasobject]
    return {"": one_after_another(frames or arrays)}


def list_npz(path: str, wanted: str | None) -> dict[str, Layout]:
    arrays: dict[str, Layout] = {}
    with zipfile.ZipFile(path) as archive, open(path, "rb") as file:
        for member in archive.infolist():
            name, extension = os.path.splitext(member.filename)
            if extension != ".npy":
                continue
            if name in arrays:
                raise FormatError(f"holds two arrays named {name!r}. Rename one")
            with archive.open(member) as stream:
                array = _read_header(path, stream)
            # The data follow a 30-byte record, which ends with the lengths of
            # the two fields that lie in between.
            file.seek(member.header_offset + 26)
            start = member.header_offset + 30 + sum(struct.unpack("<2H", file.read(4)))
            array.size = member.file_size
            if member.compress_type == zipfile.ZIP_STORED:
                array.offset += start
                array.size += start
                arrays[name] = array
            else:
                arrays[name] = _Compressed(array, member, start)
    return arrays


def _read_header(path: str, file: IO[bytes]) -> Raw:
    if np.lib.format.read_magic(file) == (1, 0):
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, fortran, dtype = np.lib.format.read_array_header_2_0(file)
    return Raw(path, shape, dtype, file.tell(), fortran=fortran)


class _Scratch:
    """A nameless temporary file that lasts as long as this object."""

    def __init__(self, stream: zipfile.ZipExtFile) -> None:
        self.file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self.file.close)
        shutil.copyfileobj(stream, self.file)
        self.file.flush()


class _Compressed(Layout):
    """A member that unpacks only from its start. A large one is unpacked to disk."""

    def __init__(self, array: Raw, member: zipfile.ZipInfo, start: int) -> None:
        super().__init__(array.path, array.shape, array.dtype)
        self.array, self.member, self.start = array, member, start

    def fault(self, index: Index) -> str | None:
        return self.array.fault(index)

    def read(self, index: Index) -> NDArray[Any]:
        if len(self.shape) == 2:
            whole = self._unpack()
        else:
            whole = self.hold(self.member.filename, self._unpack)
        if isinstance(whole, _Scratch):
            return self.array.gather(whole.file, index)
        return whole[index].astype(self.dtype)

    def _unpack(self) -> _Scratch | NDArray[Any]:
        # ZipFile would parse the list of all members again for each one of them.
        with open(self.path, "rb") as file:
            file.seek(self.start)
            stream = zipfile.ZipExtFile(file, "r", self.member)
            if self.member.file_size > WINDOW_BYTES:
                return _Scratch(stream)
            return np.load(io.BytesIO(stream.read()), allow_pickle=False)
