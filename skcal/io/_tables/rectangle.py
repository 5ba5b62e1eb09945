"""Where the rows of a text table fail to be one rectangle under one header."""

import math
import re
from collections.abc import Sequence

from skcal.io._runs.formats import READERS, suffix
from skcal.io._tables.columns import core_name
from skcal.io._tables.table import Doubts
from skcal.io._tables.units import is_unit
from skcal.io._text import is_number, to_number

Row = tuple[int, list[str]]
"""The number of a line, and its cells."""

MISSING = re.compile(r"|[-+]?(nan?|inf)|#.*", re.IGNORECASE)
_FEWEST_TO_COMPARE = 8  # Fewer rows do not show how a program writes its numbers.


def trim(cells: list[str]) -> list[str]:
    """Drop the empty cells at the end of a row."""
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def later_headers(
    rows: list[Row], comments: list[Row], heading: Sequence[list[str]]
) -> tuple[list[Row], Doubts]:
    """Return the rows that are no header, and the columns that a later one changes.

    ``heading`` has the lines of the first header: the names, and any units.
    """
    known = {core_name(cell) for cells in heading for cell in cells} - {""}
    notes, headers, width = dict(comments), {}, 0
    for line, cells in sorted(rows + comments, reverse=True):
        if any(map(is_number, cells)):
            width = width if line in notes else len(trim(cells))
        elif cells in heading or _is_header(cells, known, width, line in notes):
            headers[line] = cells
    rows = [row for row in rows if row[0] not in headers]
    doubts: Doubts = {}
    for line, cells in headers.items():
        for column, cell in enumerate(cells):
            before = {_plain(one[column]) for one in heading if column < len(one)}
            if _plain(cell) not in {*before, "", "-"}:
                doubts[column] = (
                    sum(number < line for number, _ in rows),
                    f"line {line} is a new header, which has {cell!r} in this column. "
                    "Save each part of the log as a table of its own, or bring all "
                    "rows under one header.",
                )
    return rows, doubts


def _plain(name: str) -> str:
    return re.sub(r"[\s()\[\]]", "", name).casefold()


def _is_header(cells: list[str], known: set[str], width: int, comment: bool) -> bool:
    """Tell names or units from a note, and from a shot that lacks its readings."""
    words = [cell for cell in cells if cell.strip("-")]
    if not words or any(MISSING.fullmatch(w) or suffix(w) in READERS for w in words):
        return False
    familiar = sum(core_name(word) in known or is_unit(word) for word in words)
    mostly, fits = 2 * familiar >= len(words), len(trim(cells)) == width
    if comment:
        return mostly and fits
    new_names = len(set(words)) == width > 1 and not re.search(r"\d", words[0])
    return mostly or (fits and (familiar > 0 or new_names))


def slipped_rows(
    path: str, width: int, rows: list[Row], delimiter: str | None
) -> dict[int, str]:
    """Fault the rows whose cells may have slipped into other columns."""
    # An unquoted 1,234 can push a row's cells into a last column that is left empty.
    last = [cells[-1] for _, cells in rows if len(cells) == width]
    spare = delimiter == "," and bool(last) and not any(last)
    short = [row for row, (_, cells) in enumerate(rows) if len(cells) < width]
    faults, doubted = {}, set(_with_a_gap(short, rows) if delimiter else short)
    for row, (_, cells) in enumerate(rows):
        pushed = spare and len(cells) > width and cells[width - 1]
        if row in doubted or pushed or any(cells[width:]):
            faults[row] = (
                f"{len(cells) if pushed else len(trim(cells))} cells for {width} "
                "columns, so it is unclear which is which. Name every column, write "
                "nan for a missing value, start notes with #, and quote cells that "
                "contain the delimiter."
            )
    # Where it is not a slip here and there, the rows that fit do so by chance.
    if len(faults) > max(1, len(rows) // 10) or len(faults) == len(rows):
        row, fault = next(iter(faults.items()))
        raise ValueError(f"{path}, line {rows[row][0]}: {fault}")
    return faults


def _with_a_gap(short: list[int], rows: list[Row]) -> list[int]:
    """Return the short rows whose last number could as well be a later column's.

    The others merely end early, as rows without a note do.
    """
    if not short:
        return []
    numbers = [
        {i: x for i, cell in enumerate(cells) if (x := _value(cell)) is not None}
        for _, cells in rows
    ]
    ranges = {}
    for column in {column for row in numbers for column in row}:
        values = [row[column] for row in numbers if column in row]
        reach = max(max(values) - min(values), abs(values[0]) / 10)
        ranges[column] = min(values) - reach, max(values) + reach
    doubted, ends = [], {row: max(numbers[row], default=math.inf) for row in short}
    for end in set(ends.values()):
        alike = [row for row in short if ends[row] == end]
        later = [span for column, span in ranges.items() if column > end]
        unclear = [r for r in alike if any(a <= numbers[r][end] <= b for a, b in later)]
        # Among many rows that end early, a few look like that by chance.
        doubted += unclear * (len(unclear) > len(alike) // 10)
    return doubted


def _value(cell: str) -> float | None:
    return to_number(cell, max(".,", key=cell.rfind))  # The last mark is decimal.


def cut_cell(rows: list[Row]) -> Doubts:
    """Doubt the last cell of a file without a last line end, if it looks cut off.

    It does if all other rows are longer, or have clearly more digits after the point.
    """
    *others, last = (cells for _, cells in rows)
    column = len(last) - 1
    *digits, own = (
        len(re.sub(r"^[^.,]*", "", cells[column]))
        for cells in [*others, last]
        if cells is last or any(map(is_number, cells[column : column + 1]))
    )
    fewest = min(digits) if len(digits) >= _FEWEST_TO_COMPARE else 0
    short = fewest and own < max(1, 2 * fewest - max(digits))
    if not (short or len(last) < min(map(len, others), default=0)):
        return {}
    reason = (
        f"the file breaks off at {last[-1]!r}, as if it were still being written. If "
        "that row is whole, end it with a line break."
    )
    return {column: (len(others), reason)}
