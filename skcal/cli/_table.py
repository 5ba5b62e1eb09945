"""The table of results: a CSV file in which a shot's name stays text."""

import codecs
import csv
import io
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import click

from skcal._storage.atomic import NO_ROOM, atomic_write

Rows = list[dict[str, str]]

_COLUMN = re.compile(
    r"file|Jz|N|(angle|differential)_rad|out_of_range|shot|file_time"
    r"|N_(down|up|(down_|up_)?\d+)|share_\d+|contrast_\w+"
)
_SEPARATOR = r'[,;\t\r\n"]'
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
        # csv would quote for a comma, but not for the other separators.
        quoted = '"{}"'.format(as_text(name).replace('"', '""'))
        text.write(f"{quoted if re.search(_SEPARATOR, name) else as_text(name)},")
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
    with path.open("rb") as file:
        header = file.readline(_LONGEST_HEADER).decode("utf-8-sig", "replace")
    names = header.rstrip().split(",")
    return {"file", "N", "out_of_range"} <= set(names) and all(
        map(_COLUMN.fullmatch, names)
    )


def spare_file(path: Path) -> Path:
    """Return where rows wait while a table cannot be written."""
    return path.with_name(f"{path.stem}-waiting{path.suffix}")


def _whole_lines(path: Path) -> bytes:
    """Return a table's lines, if it is ours. A kill may have cut the last one short."""
    content = path.read_bytes() if path.exists() and is_results(path) else b""
    return content[: content.rfind(b"\n") + 1].removeprefix(codecs.BOM_UTF8)


def _contents(path: Path) -> tuple[bytes, bytes]:
    """Return a table, and the rows that still wait for it."""
    header, end, rows = _whole_lines(spare_file(path)).partition(b"\n")
    table = _whole_lines(path) or header + end
    # A kill or a full disk may have left some rows in both.
    written = set(table.splitlines())
    lines = rows.splitlines(keepends=True)
    return table, b"".join(row for row in lines if row.rstrip(b"\r\n") not in written)


def read_rows(path: Path) -> Rows:
    """Return the whole rows of a table, and those that wait for it."""
    text = b"".join(_contents(path)).decode(errors="replace")
    rows = csv.DictReader(io.StringIO(text, newline=""))
    return [row | {"file": _as_name(row.get("file") or "")} for row in rows]


class GrowingTable:
    """A table that gains a row at a time.

    While it cannot be written, as when Excel has it open, new rows wait in a spare
    file, where they outlast even a kill.
    """

    def __init__(self, path: Path, header: list[str], *, resume: bool) -> None:
        self.path, self._header = path, _encode([header])
        spare = spare_file(path)
        if spare.exists() and not is_results(spare):
            raise FileExistsError(f"--watch needs the name {spare}. Rename that file.")
        table, self.waiting = _contents(path) if resume else (self._header, b"")
        if not (resume and path.exists() and path.read_bytes().endswith(b"\n")):
            _replace(path, table)
        self._size = path.stat().st_size
        self.append([])

    def append(self, rows: Iterable[Sequence[Any]]) -> None:
        """Add rows in one write, after those that wait."""
        waited, lines = self.waiting, _encode(rows)
        self.waiting += lines
        try:
            if self.waiting:
                self._write()
        except (OSError, ValueError) as error:
            if getattr(error, "errno", None) in NO_ROOM:
                raise OSError(
                    f"Cannot write {self.path}: there is no room ({error}). Make room "
                    "and run this command again. It adds the shots that are missing."
                ) from None
            if lines:
                _replace(spare_file(self.path), self._header + self.waiting)
            if isinstance(error, ValueError):
                raise
            if lines and not waited:
                click.echo(
                    f"Cannot write {self.path}: is it open in Excel, or gone? New rows "
                    f"wait in {spare_file(self.path)} until it can be written.",
                    err=True,
                )

    def _write(self) -> None:
        if self.path.stat().st_size != self._size:
            raise ValueError(
                f"Another program has changed {self.path}. Run one watch for each "
                "table, and edit only a copy."
            )
        if not self.waiting.isascii() and self.path.read_bytes().isascii():
            _replace(self.path, self.path.read_bytes() + self.waiting)
        else:
            try:
                with self.path.open("ab") as file:
                    file.write(self.waiting)
            except OSError:
                os.truncate(self.path, self._size)  # It may end in half a row.
                raise
        self.waiting, self._size = b"", self.path.stat().st_size
        spare_file(self.path).unlink(missing_ok=True)
