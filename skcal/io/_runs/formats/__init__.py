"""The file formats. Each is a module whose ``list_arrays`` reads a file's header.

That takes the path and the name that is wanted, if any. The name is only a hint that
can spare a search: it may return other arrays as well.
"""

from importlib import import_module

from skcal._findings import listing
from skcal.io._errors import blame
from skcal.io._runs.formats.layout import Layout

# The module for each suffix. It is imported when the first such file is read.
READERS = {
    **dict.fromkeys([".h5", ".hdf5", ".hdf"], "hdf5"),
    **dict.fromkeys([".tif", ".tiff"], "tiff"),
    **dict.fromkeys([".fits", ".fit", ".fts", ".fz"], "fits"),
    **dict.fromkeys([".fits.gz", ".fit.gz", ".fts.gz"], "fits"),
    ".png": "png",
    ".pgm": "pgm",
    ".npy": "npy",
    ".npz": "npz",
    ".mat": "matlab",
    ".sif": "sif",
    ".asc": "asc",
    ".spe": "spe",
    ".ibw": "ibw",
}
NAMING_READERS = {"hdf5", "fits", "npz", "matlab", "spe"}


def suffix(path: str) -> str:
    """Return the file's suffix in lower case, with the one before a final .gz."""
    rest, _, last = path.lower().rpartition(
        "."
    )  # A watch asks often; splitext is slow.
    inner = suffix(rest) if last == "gz" else ""
    return f"{inner}.{last}" if rest and last.isalnum() else ""


def is_hdf5(path: str) -> bool:
    """Tell whether the file's suffix is one of HDF5's."""
    return READERS.get(suffix(path)) == "hdf5"


def list_arrays(
    path: str, wanted: str | None = None, done: frozenset[str] | None = None
) -> dict[str, Layout]:
    """Return the arrays of a file by name. A format without names uses ``""``.

    ``done`` has the groups of an HDF5 file that need no look.
    """
    if suffix(path) not in READERS:
        raise ValueError(
            f"{path} is not in a format that holds camera counts. The suffixes read "
            f"are {listing(READERS, len(READERS))}."
        )
    reader = import_module(f"{__name__}.{READERS[suffix(path)]}")
    with blame(path):
        return reader.list_arrays(path, wanted, *[done] if done else [])
