"""Reading a file without getting in the way of the program that writes it."""

import ctypes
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
    import msvcrt

    create = ctypes.WinDLL("kernel32", use_last_error=True).CreateFileW
    create.restype = ctypes.c_ssize_t  # A handle is as wide as an address.
    handle = create(path, ctypes.c_uint32(_READ), _SHARE_ALL, None, _EXISTING, 0, None)
    if handle == -1:
        code = ctypes.get_last_error()
        raise OSError(None, ctypes.FormatError(code), path, code)
    return msvcrt.open_osfhandle(handle, flags)
