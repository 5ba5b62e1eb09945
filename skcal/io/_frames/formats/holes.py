"""Parts of a file that were reserved and never written, which read as zeros.

Most file systems of Linux and macOS remember them. A copy may not.
"""

import os

_BLOCK_BYTES = 512  # The unit of st_blocks.


def is_sparse(path: str) -> bool:
    """Tell whether the file takes less room on disk than it is long."""
    if not hasattr(os, "SEEK_HOLE"):
        return False
    status = os.stat(path)
    return status.st_blocks * _BLOCK_BYTES < status.st_size


def is_hole(path: str, start: int, length: int) -> bool:
    """Tell whether these bytes were left out of a sparse file."""
    with open(path, "rb", buffering=0) as file:
        if file.seek(start, os.SEEK_HOLE) >= start + length:
            return False
        # Holes are whole blocks, so the bytes at either end may lie outside.
        file.seek(start)
        return not file.read(length).strip(b"\0")
