"""Where the rows of a text table fail to be one rectangle under one header."""

import re
from collections.abc import Iterator, Sequence
from itertools import compress, pairwise, zip_longest

import numpy as np

from skcal.io._runs.formats import READERS, suffix
from skcal.io._tables.columns import core_name
from skcal.io._tables.table import Unclear
from skcal.io._tables.units import is_unit
from skcal.io._text import is_number, to_number

Row = tuple[int, list[str]]
"""The number of a line, and its cells."""

MISSING = re.compile(r"|[-+]?(nan?|inf)|#.*", re.IGNORECASE)
_SLIPPED = (
    "{} cells for {} columns, so it is unclear which is which. Name every column, "
    "write nan for a missing value, start notes with #, and quote cells that contain "
    "the delimiter."
)
_FEWEST_TO_COMPARE = 8  # Fewer rows do not show how a program writes its numbers.


def trim(cells: list[str]) -> list[str]:
    """Drop the empty cells at the end of a row."""
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def under_one_header(
    rows: list[Row], comments: list[Row], heading: Sequence[list[str]]
) -> list[Row]:
    """Drop later headers, and mark the cells below them whose columns they change.

    ``heading`` has the lines of the first header: the names, and any units.
    """
    known = {core_name(cell) for cells in heading for cell in cells} - {""}
    said = {(i, _plain(cell)) for cells in heading for i, cell in enumerate(cells)}
    notes, data, changed = dict(comments), [], dict[int, str]()
    for (line, cells), (_, below) in pairwise([*sorted(rows + comments), (0, [])]):
        if cells in heading or _is_header(
            cells, known, len(trim(below)), line in notes
        ):
            changed |= {
                column: Unclear(
                    f"line {line} is a new header, which has {cell!r} in this column. "
                    "Save each part of the log as a table of its own, or bring all "
                    "rows under one header."
                )
                for column, cell in enumerate(cells)
                if _plain(cell).strip("-") and (column, _plain(cell)) not in said
            }
        elif line not in notes:
            data.append((line, [changed.get(i, cell) for i, cell in enumerate(cells)]))
    return data


def _plain(name: str) -> str:
    return re.sub(r"[\s()\[\]]", "", name).casefold()


def _is_header(cells: list[str], known: set[str], width: int, comment: bool) -> bool:
    """Tell names or units from a note, and from a shot that lacks its readings."""
    words = [cell for cell in cells if cell.strip("-")]
    if any(is_number(w) or MISSING.fullmatch(w) or suffix(w) in READERS for w in words):
        return False
    familiar = sum(core_name(word) in known or is_unit(word) for word in words)
    mostly, fits = 2 * familiar >= len(words) > 0, len(trim(cells)) == width
    new_names = len(set(words)) == width > 1 and not re.search(r"\d", words[0])
    return (
        mostly and fits if comment else mostly or (fits and (familiar > 0 or new_names))
    )


def slipped_rows(
    path: str, width: int, rows: list[Row], delimiter: str | None
) -> dict[int, str]:
    """Fault the rows whose cells may have slipped into other columns."""
    # An unquoted 1,234 can push a row's cells into a last column that is left empty.
    last = [cells[-1] for _, cells in rows if len(cells) == width]
    spare = delimiter == "," and bool(last) and not any(last)
    faults = {
        row: _SLIPPED.format(len(cells) if pushed else len(trim(cells)), width)
        for row, (_, cells) in enumerate(rows)
        if (pushed := spare and len(cells) > width and cells[width - 1])
        or any(cells[width:])
        or (len(cells) < width and not delimiter)
    }
    # Where it is not a slip here and there, the rows that fit do so by chance.
    if len(faults) > max(1, len(rows) // 10) or len(faults) == len(rows):
        raise ValueError(f"{path}, line {rows[min(faults)][0]}: {faults[min(faults)]}")
    short = [row for row, (_, cells) in enumerate(rows) if len(cells) < width]
    gaps = _with_a_gap(short, rows) if short else ()
    return faults | {row: _SLIPPED.format(len(rows[row][1]), width) for row in gaps}


def _with_a_gap(short: list[int], rows: list[Row]) -> Iterator[int]:
    """Yield the short rows whose last number could as well be a later column's.

    The others merely end early, as rows without a note do.
    """
    columns = zip_longest(*(cells for _, cells in rows), fillvalue="")
    numbers = np.array([list(map(to_number, cells)) for cells in columns], dtype=float)
    low, high = np.fmin.reduce(numbers, axis=1), np.fmax.reduce(numbers, axis=1)
    reach = np.maximum(high - low, np.abs(high) / 10)
    for end, values in enumerate(numbers[:, short]):
        ends_here = ~np.isnan(values) & np.isnan(numbers[end + 1 :, short]).all(axis=0)
        near = (low - reach <= values[:, None]) & (values[:, None] <= high + reach)
        unclear = ends_here & near[:, end + 1 :].any(axis=1)
        # Among many rows that end early, a few look like that by chance.
        if unclear.sum() > ends_here.sum() // 10:
            yield from compress(short, unclear)


def mark_cut_cell(rows: list[Row]) -> None:
    """Mark the last cell of a file without a last line end, if it looks cut off.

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
    if last[-1] and (short or len(last) < min(map(len, others), default=0)):
        last[-1] = Unclear(
            f"the file breaks off at {last[-1]!r}, as if it were still being written. "
            "If that row is whole, end it with a line break."
        )
