"""The file formats. Each reader lists a file's arrays from its header.

A reader takes the path and the name that is wanted, if any. The name is only a
hint that can spare a search: the reader may return other arrays as well.
"""

import os
from collections.abc import Callable

from skcal.io._errors import blame, listing
from skcal.io._frames.formats.asc import list_asc
from skcal.io._frames.formats.fits import list_fits
from skcal.io._frames.formats.hdf5 import list_hdf5
from skcal.io._frames.formats.ibw import list_ibw
from skcal.io._frames.formats.layout import Layout
from skcal.io._frames.formats.matlab import list_mat
from skcal.io._frames.formats.numpy import list_npy, list_npz
from skcal.io._frames.formats.pgm import list_pgm
from skcal.io._frames.formats.png import list_png
from skcal.io._frames.formats.sif import list_sif
from skcal.io._frames.formats.spe import list_spe
from skcal.io._frames.formats.tiff import list_tiff

Reader = Callable[[str, str | None], dict[str, Layout]]

READERS: dict[str, Reader] = {
    **dict.fromkeys([".h5", ".hdf5", ".hdf"], list_hdf5),
    **dict.fromkeys([".tif", ".tiff"], list_tiff),
    **dict.fromkeys([".fits", ".fit", ".fts", ".fz"], list_fits),
    **dict.fromkeys([".fits.gz", ".fit.gz", ".fts.gz"], list_fits),
    ".png": list_png,
    ".pgm": list_pgm,
    ".npy": list_npy,
    ".npz": list_npz,
    ".mat": list_mat,
    ".sif": list_sif,
    ".asc": list_asc,
    ".spe": list_spe,
    ".ibw": list_ibw,
}
NAMING_READERS = {list_hdf5, list_fits, list_npz, list_mat, list_spe}


def suffix(path: str) -> str:
    """Return the file's suffix in lower case, with the one before a final .gz."""
    # A watch asks this of every file, and splitext is slow.
    rest, _, last = path.rpartition(".")
    if rest[-1:].isalnum() and (ending := f".{last.lower()}") in READERS:
        return ending
    rest, last = os.path.splitext(path.lower())
    return os.path.splitext(rest)[1] + last if last == ".gz" else last


def is_hdf5(path: str) -> bool:
    """Tell whether the file's suffix is one of HDF5's."""
    return READERS.get(suffix(path)) is list_hdf5


def list_arrays(path: str, wanted: str | None = None) -> dict[str, Layout]:
    """Return the arrays of a file by name. A format without names uses ``""``."""
    if suffix(path) not in READERS:
        raise ValueError(
            f"{path} is not in a format that holds camera counts. The suffixes read "
            f"are {listing(READERS, len(READERS))}."
        )
    with blame(path):
        return READERS[suffix(path)](path, wanted)
