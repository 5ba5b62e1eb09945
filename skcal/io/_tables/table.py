"""Columns of cells, and how a text file becomes them."""

import csv
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skcal.io._errors import blame
from skcal.io._text import is_number, proven_points, read_lines, to_number

_DELIMITERS = ("\t", ";", ",", "|")
_COMMENTS = ("#", "%", "//")
# A unit in brackets belongs to the word before it.
_WORD = re.compile(r'"([^"]*)"|(\S+(?:\s+[(\[][^)\]]*[)\]])?)')
_UNIT = re.compile(r"[(\[].*[)\]]|[kmg]?hz|atoms?|counts?|a\.?u\.?", re.IGNORECASE)
_SUMMARY = re.compile(
    r"((grand )?totals?|sum|mean|average|avg|median|sd|std?\.? ?(dev)?):?",
    re.IGNORECASE,
)
_OPEN_QUOTE = re.compile(r'(^|[,;\t|])"([^"]|"")+$')
_CLOSING_QUOTE = re.compile(r'([^"]|"")*(?<![,;\t|])"([,;\t|]|$)')

_Row = tuple[int, list[str]]


@dataclass
class Table:
    """Named columns, or columns named "" where the file gives no names."""

    path: str
    names: list[str]
    columns: Sequence[Sequence[Any]]
    lines: list[int] | None = None
    delimiter: str | None = None
    loose: bool = False  # The columns are picked from among unrelated variables.

    def place(self, row: int) -> str:
        """Say where a row is, for a message."""
        return f"line {self.lines[row]}" if self.lines else f"row {row}"

    def numbers(self, column: int, rows: Sequence[int]) -> NDArray[np.float64]:
        """Return the finite numbers in the given rows of a column."""
        cells = self.columns[column]
        point = self._decimal_mark(column)
        values = np.empty(len(rows))
        for index, row in enumerate(rows):
            cell = cells[row]
            value = to_number(cell, point) if isinstance(cell, str) else cell
            if not isinstance(value, int | float) or not math.isfinite(value):
                raise ValueError(
                    f"{self.path}, {self.place(row)}: {cell!r} in column "
                    f"{self.names[column] or column!r} is not a finite number. Correct "
                    "it, or pass shots= a stack without that shot."
                )
            values[index] = value
        return values

    def _decimal_mark(self, column: int) -> str:
        """Settle whether 1,234 and 1.234 are about one or about a thousand."""
        cells = [cell for cell in self.columns[column] if isinstance(cell, str)]
        own = proven_points(cells)
        doubtful = [c for c in cells if to_number(c, ".") != to_number(c, ",")]
        if len(own) == 1 or not doubtful:
            return own.pop() if own else "."
        shown = proven_points(
            cell for other in self.columns for cell in other if isinstance(cell, str)
        )
        marks = {mark for mark in ".," for cell in doubtful if mark in cell}
        if not own and len(marks) == 1:
            mark = marks.pop()
            # Grouped whole numbers lose their mark below 1000. Decimals keep it.
            steady = all(mark in c or not to_number(c, mark) for c in cells)
            usual = {";": ",", ",": "."}.get(self.delimiter or "")
            likely = mark == usual or (mark == "." and steady)
            if shown == {mark} or (not shown and likely):
                return mark
        raise ValueError(
            f"{self.path}, {self.place(self.columns[column].index(doubtful[0]))}: the "
            f"decimal mark of {doubtful[0]!r} in column "
            f"{self.names[column] or column!r} is unclear. Save the table with one "
            "decimal mark throughout and no thousands separators."
        )


def read_text_table(path: str, is_wanted: Callable[[str], bool]) -> Table:
    """Read a delimited table. Its header is the line with a wanted column name."""
    with blame(path):
        text = read_lines(path)
    lines = [
        (number, line)
        for number, line in _records(text)
        if re.search(r'[^\s,;|"]', line)
        and not re.fullmatch(r"[-=+|:\s]{3,}|```\w*", line)
    ]
    start, names, delimiter = _find_header(lines, is_wanted)
    body = [(n, line) for n, line in lines[start:] if not _is_comment(line)]
    if names is None:
        delimiter = _guess_delimiter([line for _, line in body])
    rows = [(number, _split(line, delimiter)) for number, line in body]
    # Logs that are appended to repeat their header.
    rows = _without_summary([row for row in rows if row[1] != names])
    if names is None:
        names, rows = _leading_names(rows)
    elif rows and _are_units(rows[0][1]):
        units = rows.pop(0)[1] + [""] * len(names)
        names = [_with_unit(*pair) for pair in zip(names, units, strict=False)]
    if not rows:
        raise ValueError(f"{path} holds no rows of numbers.")
    _check_width(path, names, rows, delimiter)
    padded = [(cells + [""] * len(names))[: len(names)] for _, cells in rows]
    columns = list(zip(*padded, strict=True))
    return Table(path, names, columns, [number for number, _ in rows], delimiter)


def _records(text: list[str]) -> Iterator[tuple[int, str]]:
    """Number the lines, and join those that a break within quotes has parted."""
    start = 0
    while start < len(text):
        end = start
        if _OPEN_QUOTE.search(text[start]) and text[start].count('"') % 2:
            later = range(start + 1, len(text))
            end = next((n for n in later if text[n].count('"') % 2), start)
            # A stray quote must not swallow the rows up to the next one.
            if not _CLOSING_QUOTE.match(text[end]) or _is_comment(text[start]):
                end = start
        yield start + 1, " ".join(text[start : end + 1])
        start = end + 1


def _is_comment(line: str) -> bool:
    # A spreadsheet's #N/A is a missing value: dropping its row would shift the rest.
    error = re.match(r"#(N/A|NV|[A-Z/0]+[!?])", line.strip())
    return line.lstrip(' \t"').startswith(_COMMENTS) and not error


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [quoted or bare for quoted, bare in _WORD.findall(line)]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [re.sub(r'^="(.*)"$', r"\1", cell.strip()) for cell in cells]


def _is_data(line: str) -> bool:
    words = re.findall(r'[^\s,;|"]+', line)
    return not _is_comment(line) and any(map(is_number, words))


def _find_header(
    lines: list[tuple[int, str]], is_wanted: Callable[[str], bool]
) -> tuple[int, list[str] | None, str | None]:
    """Return the index after the header, its names and its delimiter."""
    found: tuple[int, list[str] | None, str | None] = (0, None, None)
    data = [line for _, line in lines if _is_data(line)]
    for index, (_, line) in enumerate(lines):
        bare = line.lstrip("#%/ ") if _is_comment(line) else line
        marks: list[str | None] = [mark for mark in _DELIMITERS if mark in bare]
        for mark in [*marks, None]:
            names = _split(bare, mark)
            if mark is None and is_wanted(bare.strip()):
                # One column: a comma in its cells is a decimal comma.
                names, mark = [bare.strip()], "\t"
            if not any(map(is_wanted, names)) or not data:
                continue
            # A title may mention Jz too, but it does not have the width of the data.
            widths = {len(_split(row, mark)) for row in data[-5:]}
            fits = len(names) in widths or len(names) + 1 in widths
            if bare != line and len(names) not in widths:
                mark = _guess_delimiter(data)
                fits = len(names) == len(_split(data[-1], mark))
            if (fits or (marks and bare == line)) and not any(map(is_number, names)):
                found = index + 1, names, mark
                break
        else:
            if found[1] and _is_data(line) and _has_value(line, found, is_wanted):
                break
    return found


def _has_value(
    line: str,
    header: tuple[int, list[str] | None, str | None],
    is_wanted: Callable[[str], bool],
) -> bool:
    """Tell whether a line is a row of the table under this header."""
    _, names, delimiter = header
    cells = zip(names or [], _split(line, delimiter), strict=False)
    return any(is_wanted(name) and is_number(cell) for name, cell in cells)


def _guess_delimiter(lines: list[str]) -> str | None:
    data = [line.strip() for line in lines if _is_data(line)][-20:]
    for mark in _DELIMITERS:
        if sum(mark in line for line in data) > len(data) / 2:
            # Commas are decimal marks if spaces do the separating.
            cells = [cell for line in data for cell in _split(line, mark)]
            spaced = any(re.fullmatch(r"[-+\d]+\s+[-+\d]+", cell) for cell in cells)
            return None if mark == "," and spaced else mark
    return None


def _without_summary(rows: list[_Row]) -> list[_Row]:
    """Drop the closing rows that a spreadsheet labels as a total, a mean and so on."""
    labelled = [
        bool(_SUMMARY.fullmatch(next(filter(None, cells), ""))) for _, cells in rows
    ]
    first = labelled.index(True) if any(labelled) else 0
    # Such words among the shots, or on all of them, are the user's own labels.
    return rows[:first] if first and all(labelled[first:]) else rows


def _leading_names(rows: list[_Row]) -> tuple[list[str], list[_Row]]:
    """Set aside the lines of text above a table whose header has no wanted name."""
    names: list[str] = []
    for index, (_, cells) in enumerate(rows):
        missing = all(re.fullmatch(r"|[-+]?(nan?|inf)|#.*", c.lower()) for c in cells)
        numeric = [is_number(cell) for cell in cells if cell]
        fits = len(_trim(cells)) == len(_trim(rows[-1][1]))
        if missing or numeric[0] or (any(numeric) and fits):
            width = len(_trim(cells))
            return (names if len(names) == width else [""] * width), rows[index:]
        names = _trim(cells)
    return names, []


def _trim(cells: list[str]) -> list[str]:
    filled = [index for index, cell in enumerate(cells) if cell]
    return cells[: filled[-1] + 1] if filled else []


def _are_units(cells: list[str]) -> bool:
    """Tell a row of units from a first shot whose values are missing."""
    known = [cell for cell in cells if _UNIT.fullmatch(cell)]
    return bool(known) and not any(is_number(c) and c != "1" for c in cells)


def _with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit.strip('()[]')})" if len(unit) > 1 else name


def _check_width(
    path: str, names: list[str], rows: list[_Row], delimiter: str | None
) -> None:
    """Refuse rows whose cells may have slipped into other columns."""
    for number, cells in rows:
        # Between delimiters, only cells at the end can be left out.
        short = delimiter is None and len(cells) < len(names)
        if short or len(_trim(cells)) > len(names):
            raise ValueError(
                f"{path}, line {number}: {len(_trim(cells))} cells for {len(names)} "
                "columns. Name every column, start notes with #, and quote cells that "
                "contain the delimiter, such as numbers with decimal commas."
            )
