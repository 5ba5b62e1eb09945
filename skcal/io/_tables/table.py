"""Columns of cells, whichever kind of file they come from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skcal.io._frames.formats.layout import MAX_SHOTS
from skcal.io._text import proven_points, to_number

MAX_ROWS = MAX_SHOTS
_MANY_ROWS = 20
_MOST_GARBLED = 3  # More numbers than this that cannot be read are no accident.
_MOST_COLUMNS = 16  # A wider array is a frame.


class Variables(NamedTuple):
    """The small arrays of a binary file by name, and the units that it states."""

    arrays: dict[str, NDArray[Any]]
    units: dict[str, str]


def is_small(shape: tuple[int, ...] | None) -> bool:
    """Tell a column or a table from frames, which must not be loaded."""
    if shape is None or 0 in shape:
        return False
    return len(shape) < 2 or (len(shape) == 2 and min(shape) <= _MOST_COLUMNS)


def stand_in(shape: tuple[int, ...]) -> NDArray[Any] | None:
    """Return a placeholder that takes no memory, for an array of too many rows."""
    return np.broadcast_to(np.nan, shape) if max(shape, default=0) > MAX_ROWS else None


def too_large(path: str, size: int, limit: int, unit: str) -> ValueError:
    """Return the error for a table beyond one of the limits."""
    return ValueError(
        f"{path} has {size:,} {unit}, beyond the limit of {limit:,} for a table. Save "
        "the rows and columns of this run in a file of their own."
    )


@dataclass
class Table:
    """Named columns, or columns named "" where the file gives no names."""

    path: str
    names: list[str]
    columns: Sequence[Sequence[Any]]
    lines: list[int] | None = None
    delimiter: str | None = None
    loose: bool = False  # The columns are picked from among unrelated variables.
    units: dict[int, str] = field(default_factory=dict)  # Where not in the name.
    ragged: dict[int, str] = field(default_factory=dict)  # What is wrong, by row.

    def __len__(self) -> int:
        return len(self.columns[0])

    def place(self, row: int) -> str:
        """Say where a row is, for a message."""
        return f"line {self.lines[row]}" if self.lines else f"row {row}"

    def numbers(self, column: int, rows: Sequence[int]) -> NDArray[np.float64]:
        """Return the given rows of a column, with NaN for all but finite numbers."""
        cells = self.columns[column]
        point = self._decimal_mark(column)
        values = np.full(len(rows), np.nan)
        for index, row in enumerate(rows):
            cell = cells[row]
            value = to_number(cell, point) if isinstance(cell, str) else cell
            if isinstance(value, int | float) and math.isfinite(value):
                values[index] = np.nan if row in self.ragged else value
        return values

    def unfilled_rows(self, column: int) -> range:
        """Return the closing zeros of an array that an aborted run filled in part.

        A reading with decimals is never exactly zero twice in a row.
        """
        if self.lines is not None or len(self) < _MANY_ROWS:
            return range(0)
        values = self.numbers(column, range(len(self)))
        filled = values[: len(np.trim_zeros(values, "b"))]
        measured = 2 * np.count_nonzero(filled % 1 > 0) > len(filled) and filled.all()
        blank = range(len(filled), len(values))
        return blank if measured and len(blank) > 1 else range(0)

    def complaint(self, column: int, row: int) -> str:
        """Say why a cell gave no number."""
        fault = self.ragged.get(row) or (
            f"{self.columns[column][row]!r} in column "
            f"{self.names[column] or column!r} is not a finite number."
        )
        return f"{self.path}, {self.place(row)}: {fault}"

    def check_notation(self, column: int, unread: Sequence[int]) -> None:
        """Refuse numbers in a notation of their own, such as (12.5) for −12.5.

        Skipping those rows would leave out shots by their value.
        """
        cells = self.columns[column]
        odd = [
            row
            for row in unread
            if row not in self.ragged
            and any(map(str.isdigit, text := str(cells[row])))
            and not any(map(str.isalpha, text))
        ]
        if len({cells[row] for row in odd}) > _MOST_GARBLED:
            raise ValueError(
                f"{self.complaint(column, odd[0])} {len(odd) - 1} more rows are like "
                "it. Save the column as plain numbers, such as -12.5."
            )

    def _decimal_mark(self, column: int) -> str:
        """Settle whether 1,234 and 1.234 are about one or about a thousand."""
        cells = [cell for cell in self.columns[column] if isinstance(cell, str)]
        text = "".join(cells)
        used = {mark for mark in ".," if mark in text}
        if len(used) == 1 and any(proven_points([cell]) == used for cell in cells):
            return used.pop()
        if not used:
            return "."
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
            if shown == {mark} or (not shown and self._is_likely(mark, cells)):
                return mark
        row = list(self.columns[column]).index(doubtful[0])
        raise ValueError(
            f"{self.path}, {self.place(row)}: the "
            f"decimal mark of {doubtful[0]!r} in column "
            f"{self.names[column] or column!r} is unclear. Save the table with one "
            "decimal mark throughout and no thousands separators."
        )

    def _is_likely(self, mark: str, cells: list[str]) -> bool:
        """Tell whether a mark with three digits after it is clearly a decimal mark."""
        if self.delimiter == ",":
            return mark == "."
        # Grouped whole numbers lose their mark below 1000. Decimals keep it.
        fixed = any(cell.endswith("0") for cell in cells if mark in cell)
        bare = [to_number(cell, mark) for cell in cells if mark not in cell]
        if any(bare) or (fixed and 0 in bare):
            return False
        if self.delimiter != ";":
            return mark == "."
        # Semicolons go with decimal commas, but so many readings around zero
        # would hardly all be beyond ±1000.
        signs = {cell.startswith("-") for cell in cells if mark in cell}
        return mark == "," or (len(cells) >= _MANY_ROWS and len(signs) == 2)
