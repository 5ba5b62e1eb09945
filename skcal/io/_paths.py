"""From a folder, pattern or list to the files of a run, in order."""

import glob
import os
import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from filecmp import cmp
from itertools import accumulate, count
from pathlib import Path
from typing import Any

from skcal._findings import listing
from skcal.io._errors import FEW, BadFileError, Keyword, blame, refusal
from skcal.io._runs.formats import READERS, suffix
from skcal.io._runs.formats.hdf5_file import open_hdf5, recorded_time

_STRAYS = {"thumbs.db", "desktop.ini", ".ds_store"}
_ROLES = re.compile(
    r"(?<![a-z])(?:bg|bkg|background|dark|probe|flat|ref|reference|no.?atoms?)(?![a-z])"
)
# What file managers, browsers and file-sync programs add to the name of a copy.
_COPY = "(?:cop(?:y|ie|ia)|cópia|kop(?:ie|ia|i|io)|копия|副本|コピー|복사본)"
_COPY_MARK = re.compile(
    rf"^{_COPY} (?:\(\d+\) )?(?:of|von|de) "
    rf"|(?:[ _–—-]+{_COPY} ?\d*| ?\([^()]*\b{_COPY}\b[^()]*\)| ?\(\d+\))+$",
    re.IGNORECASE,
)
# Any words after a shot's number, as in "a_2_old" or "a_2-LAPTOP", but no repeat.
_TAIL = re.compile(r"(?<=[\d)])(?: |[._-](?!rep\d)(?=[^\W\d_]))")
_MOST_WITH_TAIL = 0.25  # More are a kind of file, and no accident.
_COUNTED = re.compile(rf"^(?!.*{_COPY}[^/\\]*$).*\(\d+\)\.", re.IGNORECASE)
# labscript names a shot SEQUENCE_NUMBER, and adds to that each time that it repeats.
_REPEAT = re.compile(r"(\d+)_rep(\d{5,})(?=(?:\.h5)?$)")


class EmptyFolderError(ValueError):
    """A folder or pattern holds no file of frames, or none yet."""


def is_path(value: Any) -> bool:
    """Tell whether a value names a file, a folder or a pattern."""
    return isinstance(value, str | os.PathLike)


def is_ordered(source: Any) -> bool:
    """Tell whether the user has put the files in order, and not their names."""
    return hasattr(source, "__getitem__") and not is_path(source)


def natural_key(name: str) -> tuple[list[Any], str]:
    """Sort key that puts ``shot_2`` before ``shot_10``, and repeats after both."""
    parts = re.split(r"(\d+)", stem(_REPEAT.sub(r"~\2_\1", name)).casefold())
    return [int(part) if odd % 2 else part for odd, part in enumerate(parts)], name


def stem(name: str) -> str:
    """Return a name without the suffix of a frame format."""
    return name[: -len(ending)] if (ending := suffix(name)) in READERS else name


def numbers_in(name: str) -> tuple[int, ...]:
    """Return the whole numbers in a name. The 5 of ``.h5`` is not one."""
    return tuple(int(digits) for digits in re.findall(r"\d+", stem(name)))


def repeat_number(name: str) -> int:
    """Return how often labscript had run this shot before."""
    return int(match[2]) if (match := _REPEAT.search(name)) else 0


def short_names(paths: Sequence[str]) -> list[str]:
    """Name each file, with as many folders as it takes to tell them apart."""
    parts = [path.split(os.sep) for path in paths]
    namings = (["/".join(part[-depth:]) for part in parts] for depth in count(1))
    return next(names for names in namings if len(set(names)) >= len(set(paths)))


def find_files(
    source: Any, exclude: Collection[str] = (), *, mixed: bool = False
) -> list[str]:
    """Return the absolute paths that a path, or a collection of them, stands for.

    With ``mixed`` that is every file of frames, and otherwise as in `find_run`.
    """
    return _listed(source, exclude, True) if mixed else find_run(source, exclude)[0]


def find_run(
    source: Any, exclude: Collection[str] = ()
) -> tuple[list[str], dict[str, str]]:
    """Return the files of one run, and the reason for each stray copy among them.

    A sequence keeps its order. All else is put in natural order, and labscript's
    repeats in the order of time. Folders and patterns do not yield the files in
    ``exclude``, and must hold files of one kind.
    """
    paths = _listed(source, exclude, False)
    named = {_absolute(item) for item in ([] if is_path(source) else source)}
    # A list says which files are meant. A set may be all that a pattern has matched.
    copies = {
        path: named_like_a_copy(path, original)
        for path, original in stray_copies(paths).items()
        if path not in named
        or (not is_ordered(source) and original in named and cmp(path, original, False))
    }
    paths = [path for path in paths if path not in copies]
    return paths if is_ordered(source) else repeats_in_order(paths), copies


def _absolute(path: Any) -> str:
    return os.path.abspath(os.path.expanduser(os.fspath(path)))


def _listed(source: Any, exclude: Collection[str], mixed: bool) -> list[str]:
    items = (
        [source]
        if is_path(source)
        else [i for i in source if not _is_stray(os.fspath(i))]
    )
    paths = [path for item in items for path in _expand(item, exclude, mixed)]
    if not paths:
        raise ValueError("The list of files is empty.")
    if doubled := [path for path, n in Counter(paths).items() if n > 1]:
        raise ValueError(f"These files are listed twice: {listing(doubled)}.")
    return paths if is_ordered(source) else sorted(paths, key=natural_key)


def named_like_a_copy(path: str, original: str) -> str:
    """Say why a stray copy is left out."""
    copy, name = short_names([path, original])
    return (
        f"{copy} is named like a copy of {name}. If it is a shot of its own, rename it."
    )


def stray_copies(paths: Collection[str], older: Collection[str] = ()) -> dict[str, str]:
    """Return the original of each file that is named as a copy, maybe an older one."""
    # Unlike commonpath, this allows files on several drives.
    root = len(os.path.dirname(os.path.commonprefix([*paths, *older])))  # noqa: RUF071
    originals = {path: path[:root] + _original(path[root:]) for path in paths}
    marked = [path for path in paths if originals[path] != path]
    # "shot (1)", "shot (2)" and so on may be all the counter that a camera has.
    counted = {path for path in marked if _COUNTED.search(path)}
    if len(counted) > 1 and len(set(originals.values())) == 1:
        marked = [path for path in marked if path not in counted]
    tailed = {
        path: shorter
        for path in paths
        for tail in _TAIL.finditer(stem(path), path.rfind(os.sep) + 1)
        if (shorter := path[: tail.start()] + path[len(stem(path)) :]) in originals
    }
    if len(tailed) <= _MOST_WITH_TAIL * len(paths):
        originals, marked = originals | tailed, [*marked, *tailed]
    return {
        path: originals[path]
        for path in marked
        if originals[path] in originals
        or originals[path] in older
        or 2 * len(marked) < len(paths)
    }


def _original(path: str) -> str:
    """Return the path without the marks of a copy, of the file or of its folders."""
    parts = (_COPY_MARK.sub("", part) for part in stem(path).split(os.sep))
    return os.sep.join(parts) + path[len(stem(path)) :]


def repeats_in_order(paths: list[str]) -> list[str]:
    """Turn natural order into that of time, if some of the shots are repeats.

    labscript may repeat a whole sequence or single shots, and only the times can tell.
    """
    if not any(map(repeat_number, paths)):
        return paths
    times: Any = accumulate(map(_run_time, paths), lambda last, own: own or last)
    by_time = sorted(paths, key=dict(zip(paths, times, strict=True)).__getitem__)
    # Where the clock was set back, a repeat can seem to precede its original.
    by_shot = [sorted(o, key=lambda p: _REPEAT.sub(r"\1", p)) for o in (paths, by_time)]
    return by_time if by_shot[0] == by_shot[1] else paths


def _run_time(path: str) -> float:
    """Return when labscript ran this shot, or 0 if the file does not say."""
    with suppress(BadFileError, OSError), blame(path), open_hdf5(path) as file:
        return recorded_time([file]) or 0
    return 0


def files_so_far(source: Any, exclude: Collection[str] = ()) -> dict[str, str]:
    """Return the files of a run that may not have begun, each with a lasting name.

    That is its path from the last folder of ``source`` that has no wildcard.
    """
    root = _absolute(source)
    if os.path.isfile(root):
        return {root: os.path.basename(root)}
    # A file that is zipped after it was read is not another shot.
    paths = _frame_files(
        path
        for path in _matches(root)
        if path not in exclude and path.removesuffix(".gz") not in exclude
    )
    _check_one_kind(root, paths)
    folders = map(str, [root, *Path(root).parents])
    start = len(
        os.path.join(next(filter(os.path.isdir, folders), Path(root).anchor), "")
    )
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
    if os.path.isfile(given):
        return [os.path.abspath(given)]
    if not ((found := _matches(given)) or os.path.isdir(given)):
        raise FileNotFoundError(f"No file or folder matches {given!r}.")
    paths = _frame_files(found)
    paths = [name for name in paths if name not in exclude] or paths
    if not paths:
        raise EmptyFolderError(
            f"{given} holds no file of frames, but "
            f"{listing(map(os.path.basename, found), FEW)}. The suffixes read are "
            f"{listing(READERS, len(READERS))}. To search subfolders, give a pattern "
            'such as "run/**/*.tif".'
        )
    if not mixed:
        _check_one_kind(given, paths)
    return paths


def _check_one_kind(given: str, paths: list[str]) -> None:
    """Refuse to count previews or background frames as shots."""
    roles: Any = _ROLES.findall if os.path.isdir(given) else lambda _: []
    names = map(os.path.basename, reversed(paths))
    kinds = {(READERS[suffix(n)], frozenset(roles(n.lower()))): n for n in names}
    if len(kinds) > 1:
        raise refusal(
            f"{given} holds files of several kinds, such as "
            f"{listing(sorted(kinds.values()))}. Choose the shots with a pattern such "
            'as "run/shot_*.tif" or with a list, and give other exposures as ',
            Keyword("background"),
            " and ",
            Keyword("dark"),
            ".",
        )
