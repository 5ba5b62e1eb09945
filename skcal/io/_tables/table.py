"""Columns of cells, whichever kind of source they come from."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skcal.io._runs.formats.hdf5_file import decoded
from skcal.io._runs.formats.layout import MAX_SHOTS
from skcal.io._text import proven_points, to_number

_MANY_ROWS = 20
_MOST_GARBLED = 3  # More numbers than this that cannot be read are no accident.
_MOST_COLUMNS = 16  # A wider array is a frame.

Arrays = dict[str, NDArray[Any]]
Cell = str | int | float


class Unclear(str):
    """What stands in the place of a cell that cannot be trusted: the reason why."""


def to_cell(value: Any) -> Cell:
    """Return a number as Python's own, and all else as text."""
    # A lone quantity stays text, with its unit.
    if (
        isinstance(value, np.generic | np.ndarray)
        and value.size == 1
        and not hasattr(value, "unit")
    ):
        value = value.ravel().tolist()[0]  # None if it is masked.
    return value if isinstance(value, int | float) else decoded(value)


def is_unit_key(key: Any) -> bool:
    """Tell whether an attribute of this name holds its owner's unit."""
    return decoded(key).lower() in ("unit", "units")


def is_small(shape: tuple[int, ...] | None) -> bool:
    """Tell a column or a table from frames, which must not be loaded."""
    return (
        shape is not None
        and 0 not in shape
        and (len(shape) < 2 or (len(shape) == 2 and min(shape) <= _MOST_COLUMNS))
    )


def load_small(
    shape: tuple[int, ...], load: Callable[..., Any], *arguments: Any
) -> Any:
    """Return what ``load`` gives, or for too many rows a stand-in of no memory."""
    too_long = max(shape, default=0) > MAX_SHOTS
    return np.broadcast_to(np.nan, shape) if too_long else load(*arguments)


def check_size(
    path: str, size: int, limit: int = MAX_SHOTS, unit: str = "rows"
) -> None:
    """Refuse a table beyond one of the limits."""
    if size > limit:
        raise ValueError(
            f"{path} has {size:,} {unit}, beyond the limit of {limit:,} for a table. "
            "Save the rows and columns of this run in a file of their own."
        )


@dataclass
class Table:
    """Named columns, or columns named "" where the source gives no names."""

    path: str
    names: list[str]
    columns: Sequence[Sequence[Cell]]
    lines: list[int] | None = None  # Of each row, in a text file.
    delimiter: str | None = None
    loose: bool = False  # The columns are picked from among unrelated variables.
    nested: bool = False  # The names are paths, such as results/cavity/Jz.
    titles: Sequence[str] = ()  # What the source calls columns that go by their place.
    notes: Sequence[str] = ()  # The text around the table, which may state units.
    units: dict[str, str] = field(default_factory=dict)  # Where not in the name.
    faults: dict[int, str] = field(default_factory=dict)  # What is wrong, by row.
    groups: Sequence[str] = ()  # The HDF5 group of each row, if each shot has one.

    def __len__(self) -> int:
        return len(self.columns[0])

    def place(self, row: int) -> str:
        """Say where a row is, for a message."""
        if self.groups:
            return f"group {self.groups[row]}"
        return f"line {self.lines[row]}" if self.lines else f"row {row}"

    def numbers(self, column: int, rows: Sequence[int]) -> dict[int, float]:
        """Return the finite numbers in these rows of a column, by row."""
        point = self._decimal_mark(column)
        found, garbled = {}, {}
        for row in (row for row in rows if row not in self.faults):
            cell = self.columns[column][row]
            value = to_number(cell, point) if isinstance(cell, str) else cell
            if value is not None and math.isfinite(value):
                found[row] = value
            elif re.search(r"\d", str(cell)) and not any(map(str.isalpha, str(cell))):
                garbled[row] = cell
        # To skip all that is written as (12.5) would leave out shots by their value.
        if len(set(garbled.values())) > _MOST_GARBLED:
            raise ValueError(
                f"{self.complaint(column, min(garbled))} {len(garbled) - 1} more rows "
                "are like it. Save the column as plain numbers, such as -12.5."
            )
        return found

    def fault_closing_zeros(self, column: int) -> None:
        """Fault the end of an array that an aborted run filled in part.

        A reading with decimals is never exactly zero twice in a row.
        """
        cells = [
            c if isinstance(c, int | float) else np.nan for c in self.columns[column]
        ]
        filled = np.trim_zeros(np.nan_to_num(cells, nan=1), "b")
        measured = 2 * np.count_nonzero(filled % 1) > len(filled) and filled.all()
        if measured and len(self) >= max(_MANY_ROWS, len(filled) + 2):
            self.faults |= dict.fromkeys(
                range(len(filled), len(self)),
                f"Jz is exactly 0 from {self.place(len(filled))} on, as if it was "
                "never written.",
            )

    def complaint(self, column: int, row: int) -> str:
        """Say why a cell gave no number."""
        cell, name = self.columns[column][row], self.names[column] or column
        fault = self.faults.get(
            row, f"{cell!r} in column {name!r} is not a finite number."
        )
        why = cell if isinstance(cell, Unclear) else fault
        return f"{self.path}, {self.place(row)}: {why}"

    def _decimal_mark(self, column: int) -> str:
        """Settle whether 1,234 and 1.234 are about one or about a thousand."""
        cells = [cell for cell in self.columns[column] if isinstance(cell, str)]
        own = proven_points(cells)
        doubtful = [c for c in cells if to_number(c, ".") != to_number(c, ",")]
        if len(own) == 1 or not doubtful:
            return min(own, default=".")
        shown = proven_points(
            cell for other in self.columns for cell in other if isinstance(cell, str)
        )
        mark, *others = set("".join(doubtful)) & {".", ","}
        likely = shown == {mark} or (not shown and self._is_likely(mark, cells))
        if likely and not own and not others:
            return mark
        raise ValueError(
            f"{self.path}, {self.place(list(self.columns[column]).index(doubtful[0]))}"
            f": the decimal mark of {doubtful[0]!r} in column "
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
        # Semicolons go with decimal commas, but so many readings around zero
        # would hardly all be beyond ±1000.
        signs = {cell.startswith("-") for cell in cells if mark in cell}
        around_zero = len(cells) >= _MANY_ROWS and len(signs) == 2
        return mark == "," or around_zero if self.delimiter == ";" else mark == "."
