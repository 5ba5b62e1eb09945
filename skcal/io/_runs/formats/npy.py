"""NumPy's npy files. Object arrays are never loaded, as they are pickles."""

from typing import IO

import numpy.lib.format as npy

from skcal.io._errors import FormatError
from skcal.io._files import open_shared
from skcal.io._runs.formats.layout import Layout, Raw
from skcal.io._runs.formats.views import one_after_another


def list_arrays(path: str, wanted: str | None) -> dict[str, Layout]:
    with open_shared(path) as file:
        # np.save may be called again and again on one open file.
        run = one_after_another(path, file, read_header, npy.MAGIC_PREFIX)
    if run.dtype.hasobject:
        raise FormatError(
            "holds pickled Python objects, which are never loaded. Save a numeric array"
        )
    return {"": run}


def read_header(path: str, file: IO[bytes]) -> Raw:
    """Describe the array whose header begins where the file stands."""
    old = npy.read_magic(file) == (1, 0)
    read = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
    shape, fortran, dtype = read(file)
    array = Raw(path, shape, dtype, file.tell(), fortran=fortran)
    if dtype.hasobject:  # A pickle does not state its length.
        array.end = array.size
    return array
