"""What the files of a source hold, whether or not they make one run."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from skcal._frames.sweep import with_progress
from skcal.io._errors import BadFileError
from skcal.io._paths import find_files, stem
from skcal.io._runs.formats import list_arrays


class Holding(NamedTuple):
    """Arrays of one shape and type, in files and under names that differ by numbers.

    ``files`` and ``name`` have ``*`` for the numbers that vary, so that they serve
    as ``source`` and ``frame``. ``name`` is "" in a format without names.
    """

    files: str
    name: str
    shape: tuple[int, ...]
    dtype: str
    arrays: int
    paths: tuple[str, ...]


class Contents(NamedTuple):
    """The arrays of a source, and the reason for each file or array that is bad."""

    holdings: list[Holding]
    unreadable: dict[str, str]


def describe_source(source: Any) -> Contents:
    """List the arrays in a file, folder, pattern or list, from the headers alone."""
    groups: dict[tuple[Any, ...], list[tuple[str, str]]] = {}
    unreadable = {}
    found = find_files(source, mixed=True)
    for path in with_progress(found, len(found), "Listing"):
        try:
            arrays = list_arrays(path)
        except (BadFileError, OSError) as error:
            unreadable[path] = str(error)
            continue
        for name, array in arrays.items():
            if not array.obstacle:
                series = tuple(tuple(_pieces(text)[::2]) for text in (path, name))
                key = array.shape, str(array.dtype), series
                groups.setdefault(key, []).append((path, name))
            elif array.shape:  # Text and objects are no lost frames.
                unreadable[f"{path}:{name}"] = f"{path} {array.obstacle}."
    holdings = []
    for (shape, dtype, _), members in groups.items():
        paths, names = zip(*members, strict=True)
        files, name = _common_pattern(paths), _common_pattern(names)
        holdings.append(
            Holding(files, name, shape, dtype, len(names), (*dict.fromkeys(paths),))
        )
    return Contents(holdings, unreadable)


def _pieces(text: str) -> list[str]:
    """Split into words and numbers by turns. The suffix belongs to the last word."""
    *pieces, last = re.split(r"(\d+)", stem(text))
    return [*pieces, last + text[len(stem(text)) :]]


def _common_pattern(texts: Sequence[str]) -> str:
    """Put ``*`` for the numbers in which these names differ."""
    fields = zip(*map(_pieces, texts), strict=True)
    return "".join(field[0] if len(set(field)) == 1 else "*" for field in fields)
