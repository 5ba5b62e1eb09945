"""The small arrays of npy and npz files."""

import os

import numpy as np

from skcal.io._frames.formats import list_arrays, suffix
from skcal.io._tables.table import Variables, is_small, stand_in


def load_numpy(path: str) -> Variables:
    """Return the arrays by name. That of an npy file is named ""."""
    arrays = {}
    for name, array in list_arrays(path).items():
        if not is_small(array.shape) or array.dtype.hasobject:
            continue
        if (too_long := stand_in(array.shape)) is not None:
            arrays[name] = too_long
        elif suffix(path) == ".npz":
            with np.load(path, allow_pickle=False) as archive:
                arrays[name] = archive[name]
        else:
            with open(path, "rb") as file:
                parts = [np.load(file, allow_pickle=False)]
                # np.save may have been called on the open file for each shot.
                while parts[0].shape != array.shape and file.tell() < os.path.getsize(
                    path
                ):
                    parts.append(np.load(file, allow_pickle=False))
            arrays[name] = (
                np.reshape(parts, array.shape) if len(parts) > 1 else parts[0]
            )
    return Variables(arrays, {})
