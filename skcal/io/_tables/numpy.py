"""The small arrays of npy and npz files."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from skcal.io._files import open_shared
from skcal.io._runs.formats import list_arrays
from skcal.io._tables.table import Arrays, is_small, load_small


def load_numpy(path: str) -> Arrays:
    """Return the arrays by name. That of an npy file is named ""."""
    return {
        name: load_small(array.shape, _load, path, name, array.shape)
        for name, array in list_arrays(path).items()
        if is_small(array.shape) and not array.dtype.hasobject
    }


def _load(path: str, name: str, shape: tuple[int, ...]) -> NDArray[Any]:
    with open_shared(path) as file:
        parts = [np.load(file)[name] if name else np.load(file)]
        # np.save may have been called on the open file for each shot.
        while parts[0].shape != shape and file.peek(1):
            parts.append(np.load(file))
    return np.reshape(parts, shape)
