"""NumPy's npy and npz files. Object arrays are never loaded, as they are pickles."""

import os
import shutil
import struct
import tempfile
import threading
import weakref
import zipfile
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from skcal.io._errors import FormatError
from skcal.io._files import open_shared
from skcal.io._frames.formats.layout import WINDOW_BYTES, Index, Layout, Raw
from skcal.io._frames.formats.views import one_after_another


def list_npy(path: str, wanted: str | None) -> dict[str, Layout]:
    with open_shared(path) as file:
        # np.save may be called again and again on one open file.
        run = one_after_another(path, file, _read_header, np.lib.format.MAGIC_PREFIX)
    if run.dtype.hasobject:
        raise FormatError(
            "holds pickled Python objects, which are never loaded. Save a numeric array"
        )
    return {"": run}


def list_npz(path: str, wanted: str | None) -> dict[str, Layout]:
    arrays: dict[str, Layout] = {}
    with open_shared(path) as file, zipfile.ZipFile(file) as archive:
        for member in archive.infolist():
            name, extension = os.path.splitext(member.filename)
            if extension != ".npy":
                continue
            if name in arrays:
                raise FormatError(f"holds two arrays named {name!r}. Rename one")
            with archive.open(member) as stream:
                arrays[name] = array = _read_header(path, stream)
            # The data follow a 30-byte record, which ends with the lengths of
            # the two fields that lie in between.
            file.seek(member.header_offset + 26)
            start = member.header_offset + 30 + sum(struct.unpack("<2H", file.read(4)))
            array.size = member.file_size
            if member.compress_type == zipfile.ZIP_STORED:
                array.offset, array.size = array.offset + start, array.size + start
            else:
                arrays[name] = _Compressed(array, member, start)
    return arrays


def _read_header(path: str, file: IO[bytes]) -> Raw:
    if np.lib.format.read_magic(file) == (1, 0):
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, fortran, dtype = np.lib.format.read_array_header_2_0(file)
    array = Raw(path, shape, dtype, file.tell(), fortran=fortran)
    if dtype.hasobject:  # A pickle does not state its length.
        array.end = array.size
    return array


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
