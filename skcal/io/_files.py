"""Reading a file without getting in the way of the program that writes it."""

import os
import sys
from io import BufferedReader

# Windows: the right to read, sharing with those who read, write or delete, and a file
# that must exist.
_READ, _SHARE_ALL, _EXISTING = 0x80000000, 0b111, 3


def open_shared(path: str) -> BufferedReader:
    """Open a file to read, such that others may still write, rename or delete it.

    Every read of a lab's files goes through here. Nor may they be mapped into memory:
    on Windows, a mapped file cannot be written anew.
    """
    return open(path, "rb", opener=_descriptor)


def read_bytes(path: str) -> bytes:
    """Return all that a file holds."""
    with open_shared(path) as file:
        return file.read()


def _descriptor(path: str, flags: int) -> int:
    if sys.platform != "win32":
        return os.open(path, flags)
    # Python's own open forbids renaming and deleting for as long as it lasts.
    import _winapi
    import msvcrt

    try:
        handle = _winapi.CreateFile(path, _READ, _SHARE_ALL, 0, _EXISTING, 0, 0)
    except OSError as error:
        raise OSError(None, error.strerror, path, error.winerror) from None
    return msvcrt.open_osfhandle(handle, flags)
