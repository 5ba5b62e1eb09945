"""From a folder, pattern or list to the files of a run, in order."""

import glob
import os
import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from skcal.io._errors import Keyword, listing, refusal
from skcal.io._frames.formats import READERS, suffix

_STRAYS = {"thumbs.db", "desktop.ini", ".ds_store"}
_ROLES = re.compile(
    r"(?<![a-z])(?:bg|bkg|background|dark|probe|flat|ref|reference|no.?atoms?)(?![a-z])"
)


def is_path(value: Any) -> bool:
    """Tell whether a value names a file, a folder or a pattern."""
    return isinstance(value, str | os.PathLike)


def natural_key(name: str) -> tuple[list[Any], str]:
    """Sort key that puts ``shot_2`` before ``shot_10``."""
    parts = re.split(r"(\d+)", stem(name).casefold())
    return [int(part) if odd % 2 else part for odd, part in enumerate(parts)], name


def stem(name: str) -> str:
    """Return a name without the suffix of a frame format."""
    return name[: -len(ending)] if (ending := suffix(name)) in READERS else name


def numbers_in(name: str) -> tuple[int, ...]:
    """Return the whole numbers in a name. The 5 of ``.h5`` is not one."""
    return tuple(int(digits) for digits in re.findall(r"\d+", stem(name)))


def short_names(paths: Sequence[str]) -> list[str]:
    """Name each file, with as many folders as it takes to tell them apart."""
    parts = [path.split(os.sep) for path in paths]
    depth = 1
    while len({tuple(part[-depth:]) for part in parts}) < len(set(paths)):
        depth += 1
    return ["/".join(part[-depth:]) for part in parts]


def find_files(
    source: Any, exclude: Collection[str] = (), *, mixed: bool = False
) -> list[str]:
    """Return the absolute paths that a path, or a collection of them, stands for.

    A sequence keeps its order. All else is put in natural order. Folders and
    patterns do not yield the files in ``exclude``, and must hold files of one kind
    unless ``mixed`` is set.
    """
    if is_path(source):
        return _expand(source, exclude, mixed)
    items = [item for item in source if not _is_stray(os.fspath(item))]
    paths = [path for item in items for path in _expand(item, exclude, mixed)]
    if not paths:
        raise ValueError("The list of files is empty.")
    if doubled := [path for path, n in Counter(paths).items() if n > 1]:
        raise ValueError(f"These files are listed twice: {listing(doubled)}.")
    ordered = hasattr(source, "__getitem__")
    return paths if ordered else sorted(paths, key=natural_key)


def files_so_far(source: Any, exclude: Collection[str] = ()) -> dict[str, str]:
    """Return the files of a run that may not have begun, each with a lasting name.

    That is its path from the last folder of ``source`` that has no wildcard.
    """
    root = os.path.abspath(os.path.expanduser(os.fspath(source)))
    if os.path.isfile(root):
        return {root: os.path.basename(root)}
    paths = _frame_files([path for path in _matches(root) if path not in exclude])
    # A file that is zipped after it was read is not another shot.
    paths = [path for path in paths if path.removesuffix(".gz") not in exclude]
    _check_one_kind(root, paths, os.path.isdir(root))
    while not os.path.isdir(root):
        root = os.path.dirname(root)
    start = len(os.path.join(root, ""))
    return {path: path[start:].replace(os.sep, "/") for path in paths}


def _is_stray(path: str) -> bool:
    name = os.path.basename(path)
    return name.startswith(("._", "~$")) or name.lower() in _STRAYS


def _matches(given: str) -> list[str]:
    """Return all that a folder holds, or that fits a pattern."""
    if os.path.isdir(given):
        folder = os.path.join(given, "")
        return [folder + name for name in os.listdir(given) if name[0] != "."]
    # Brackets are more often part of a folder's name than of a pattern.
    literal = glob.glob(given.replace("[", "[[]"), recursive=True)
    return literal or glob.glob(given, recursive=True)


def _frame_files(found: Iterable[str]) -> list[str]:
    """Keep the files in a format of frames, in natural order."""
    paths = [
        os.path.abspath(name)
        for name in found
        if suffix(name) in READERS and not _is_stray(name) and not os.path.isdir(name)
    ]
    # A zipped copy beside its original is not another shot.
    copies = {name + ".gz" for name in paths}
    return sorted((name for name in paths if name not in copies), key=natural_key)


def _expand(source: Any, exclude: Collection[str], mixed: bool) -> list[str]:
    given = os.path.expanduser(os.fspath(source))
    path = os.path.abspath(given)
    if os.path.isfile(path):
        return [path]
    folder = bool(given) and os.path.isdir(path)
    found = _matches(given)
    if not (found or folder):
        raise FileNotFoundError(f"No file or folder matches {given!r}.")
    paths = _frame_files(found)
    paths = [name for name in paths if name not in exclude] or paths
    if not paths:
        raise ValueError(
            f"{given} holds no file of frames, but {listing(_base_names(found), 5)}. "
            f"The suffixes read are {listing(READERS, len(READERS))}. To search "
            "subfolders, give a pattern such as 'run/**/*.tif'."
        )
    if not mixed:
        _check_one_kind(given, paths, folder)
    return paths


def _base_names(paths: Iterable[str]) -> list[str]:
    return [os.path.basename(path) for path in paths]


def _check_one_kind(given: str, paths: list[str], folder: bool) -> None:
    """Refuse to count previews or background frames as shots."""
    kinds = {}
    for name in reversed(_base_names(paths)):
        roles = frozenset(_ROLES.findall(name.lower()) if folder else ())
        kinds[READERS[suffix(name)], roles] = name
    if len(kinds) > 1:
        raise refusal(
            f"{given} holds files of several kinds, such as "
            f"{listing(sorted(kinds.values()))}. Choose the shots with a pattern such "
            "as 'run/shot_*.tif' or with a list, and give other exposures as ",
            Keyword("background"),
            " and ",
            Keyword("dark"),
            ".",
        )
