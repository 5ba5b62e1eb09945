"""The table of results: a CSV file in which a shot's name stays text."""

import codecs
import csv
import io
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from skcal._storage.atomic import atomic_write

_COLUMN = re.compile(
    r"file|Jz|N|angle_rad|out_of_range|shot|file_time|N_(down|up|\d+)|contrast_\w+"
)
_LONGEST_HEADER = 2**16
# Where a cell may begin for a spreadsheet that splits on semicolons or tabs, and what
# it would then run as a formula. Some take the full-width signs too.
_CELL_START, _FORMULA = r"(^|[;\t\r\n])", r"""(?=['"\s]*[-=+@－＝＋＠])"""


def as_text(name: str) -> str:
    """Put ``'`` before whatever a spreadsheet could take for a formula.

    >>> as_text("=1.tif"), as_text("a;=1+1;b.tif"), as_text("a-1.tif")
    ("'=1.tif", "a;'=1+1;b.tif", 'a-1.tif')
    """
    return re.sub(_CELL_START + _FORMULA, r"\1'", name)


def _as_name(cell: str) -> str:
    """Undo `as_text`, and the escapes of bytes that are not UTF-8."""
    name = re.sub(f"{_CELL_START}'{_FORMULA}", r"\1", cell)
    return re.sub(r"\\u(dc[0-9a-f]{2})", lambda code: chr(int(code[1], 16)), name)


def _encode(rows: Iterable[Sequence[Any]]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    for name, *values in rows:
        if re.search(r'[,;\t\r\n"]', cell := as_text(name)):
            # csv would quote for a comma, but not for the other separators.
            text.write('"{}",'.format(cell.replace('"', '""')))
        else:
            text.write(f"{cell},")
        writer.writerow(values)
    return text.getvalue().encode("utf-8", "backslashreplace")


def _replace(path: Path, content: bytes) -> None:
    with atomic_write(path) as file:
        # Excel takes UTF-8 for a legacy code page unless it finds a byte-order mark.
        file.write(codecs.BOM_UTF8 * (not content.isascii()) + content)


def write_table(path: Path, columns: dict[str, list[Any]]) -> None:
    """Write the columns, of which the first names the shots."""
    _replace(path, _encode([list(columns), *zip(*columns.values(), strict=True)]))


def is_results(path: Path) -> bool:
    """Recognise a table from any release, unless the user has added a column."""
    with path.expanduser().open("rb") as file:
        header = file.readline(_LONGEST_HEADER).decode("utf-8-sig", "replace")
    names = header.rstrip().split(",")
    return {"file", "N", "out_of_range"} <= set(names) and all(
        map(_COLUMN.fullmatch, names)
    )


def read_rows(path: Path) -> Iterator[dict[str, str]]:
    """Yield the whole rows of a table. A kill may have cut the last one short."""
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        for row in csv.DictReader(line for line in file if line.endswith("\n")):
            yield row | {"file": _as_name(row.get("file") or "")}


class GrowingTable:
    """A table that gains a row at a time. The file itself is the only record."""

    def __init__(self, path: Path, header: list[str], *, resume: bool) -> None:
        self._path = path
        if resume:
            os.truncate(path, path.read_bytes().rfind(b"\n") + 1)
        else:
            _replace(path, _encode([header]))
        self._size = path.stat().st_size

    def append(self, rows: Iterable[Sequence[Any]]) -> None:
        """Add rows in one write."""
        lines = _encode(rows)
        if self._path.stat().st_size != self._size:
            raise ValueError(
                f"Another program has changed {self._path}. Run one watch for each "
                "table, and edit only a copy."
            )
        if not lines.isascii() and (content := self._path.read_bytes()).isascii():
            _replace(self._path, content + lines)
            self._size += len(codecs.BOM_UTF8)
        else:
            with self._path.open("ab") as file:
                file.write(lines)
        self._size += len(lines)
