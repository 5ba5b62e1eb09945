"""What the caller asks of a table, and the numbers that answer it."""

import math
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any, Literal, NamedTuple

import numpy as np

from skcal._findings import Option
from skcal._numerics.grid import Floats
from skcal.io._errors import Keyword, refusal
from skcal.io._tables.columns import (
    Column,
    find_jz,
    find_key,
    find_named,
    find_shift,
    name_test,
)
from skcal.io._tables.delimited import read_text_table
from skcal.io._tables.table import Table
from skcal.io._tables.units import Heading, check_atoms, to_radians, to_ratio, to_share
from skcal.io._tables.variables import holds_variables, read_variables


class Readings(NamedTuple):
    """A row of ``values`` for each shot. Those in ``faults`` are NaN."""

    values: Floats
    headings: list[Heading]
    faults: dict[int, str]


class Request(NamedTuple):
    """The arguments that choose columns. ``wanted`` is empty for Jz by default."""

    quantity: Literal["jz", "phase", "shares"]
    wanted: list[Column]
    shift: Column | None
    key: Column | None
    detuning: float | None

    def open(self, path: str) -> Table:
        """Read the table in a file."""
        if holds_variables(path):
            is_wanted = name_test(self.wanted, nested=True)
            return read_variables(path, is_wanted, self.quantity)
        return read_text_table(path, name_test(self.wanted, nested=False))

    def columns(self, table: Table) -> tuple[list[int], int | None]:
        """Return the columns of the result, and that of the key."""
        if self.quantity == "jz":
            chosen = [find_jz(table, *self.wanted)]
        elif self.quantity == "shares" and _is_whole_matrix(table, self.wanted):
            chosen = list(range(len(table.names)))
        else:
            chosen = [find_named(table, one, self.quantity) for one in self.wanted]
        told = None if self.shift is None else find_shift(table, self.shift, set())
        key = find_key(table, self.key, {*chosen, told})
        shift = find_shift(table, self.shift, {*chosen, key})
        if shift in chosen or key in chosen or len(set(chosen)) < len(chosen):
            raise ValueError(f"{table.path}: one column is chosen twice.")
        if shift is None and self.detuning is not None:
            raise refusal(
                Keyword("detuning"),
                f" is given, but {table.path} has no frequency shift to convert. Name "
                "its column with ",
                Keyword("frequency_shift"),
                ".",
            )
        return chosen if shift is None else [*chosen, shift], key

    def read(
        self, table: Table, chosen: list[int], rows: Sequence[Sequence[int]]
    ) -> tuple[Readings, list[int]]:
        """Return each shot's reading as it stands, and the shots whose rows disagree.

        Rows that agree count once. Only a cell without a number is given its fault.
        """
        flat = [row for own in rows for row in own]
        found = np.column_stack([table.numbers(column, flat) for column in chosen])
        for column, numbers in zip(chosen, found.T, strict=True):
            table.check_notation(column, np.compress(np.isnan(numbers), flat).tolist())
        counts = np.array([len(own) for own in rows], dtype=int)
        starts = np.cumsum(counts) - counts
        values = np.full((len(rows), len(chosen)), np.nan)
        values[counts > 0] = found[starts[counts > 0]]
        faults, conflicts = {}, []
        doubtful = (counts > 1) | ((counts > 0) & np.isnan(values).any(axis=1))
        for shot in np.flatnonzero(doubtful).tolist():
            own = found[starts[shot] : starts[shot] + counts[shot]]
            if np.isnan(own).any(axis=1).all():
                column = chosen[np.isnan(own[0]).argmax()]
                faults[shot] = table.complaint(column, rows[shot][0])
            elif (own != own[0]).any():
                conflicts.append(shot)
        if self.quantity == "jz" and (blank := table.unfilled_rows(chosen[0])):
            for shot, listed in enumerate(rows):
                if listed and listed[0] in blank:
                    faults[shot] = (
                        f"{table.path}, {table.place(listed[0])}: Jz is exactly 0 from "
                        f"{table.place(blank[0])} on, as if it was never written."
                    )
        values[[*faults, *conflicts]] = np.nan
        headings = [Heading(table.names[c], table.units.get(c, "")) for c in chosen]
        return Readings(values, headings, faults), conflicts

    def convert(self, readings: Readings, path: str) -> Floats:
        """Return ``y``, in the units and shape that the regressors take."""
        values, headings, _ = readings
        if self.quantity == "phase":
            return to_radians(values[:, 0], headings[0], path)
        if self.quantity == "shares":
            return np.column_stack(list(map(to_share, values.T, headings)))
        if not self._accepts_unit(headings[0]):
            check_atoms(headings[0], path)
        if len(headings) == 1:
            return values[:, 0]
        ratio = to_ratio(values[:, 1], headings[1], self.detuning, path)
        return np.column_stack([values[:, 0], ratio])

    def _accepts_unit(self, heading: Heading) -> bool:
        """Tell whether Jz was chosen by number, or by a name that spells its unit."""
        return any(
            isinstance(one, int) or Heading(one).unit == heading.unit
            for one in self.wanted
        )


def _is_whole_matrix(table: Table, wanted: list[Column]) -> bool:
    """Tell whether the one name given was that of a variable with several columns."""
    named = len(wanted) == 1 and isinstance(wanted[0], str)
    return named and table.lines is None and not any(table.names)


def make_request(
    jz: Any, frequency_shift: Any, detuning: Any, key: Any, phase: Any, shares: Any
) -> Request:
    """Check the arguments that choose columns."""
    key = _optional_column("key", key)
    shift = _optional_column("frequency_shift", frequency_shift)
    if phase is None and shares is None:
        wanted = [] if jz is None else [_column("jz", jz)]
        return Request("jz", wanted, shift, key, _detuning(detuning))
    quantity: Literal["phase", "shares"] = "phase" if shares is None else "shares"
    others = {"jz": jz, "phase": phase, "frequency_shift": shift, "detuning": detuning}
    for name, value in others.items():
        if name != quantity and value is not None and value is not False:
            raise refusal(
                Keyword(quantity),
                " takes the place of ",
                Keyword(name),
                ". Give only one of them.",
            )
    if shares is None:
        return Request("phase", [_column("phase", phase)], False, key, None)
    if isinstance(shares, str):
        shares = [name.strip() for name in shares.split(",")]
    if not isinstance(shares, Iterable) or not (shares := list(shares)):
        raise refusal(Option("shares"), " must list one column for each cloud.")
    return Request("shares", [_column("shares", s) for s in shares], False, key, None)


def _column(argument: str, value: Any) -> Column:
    if isinstance(value, str):
        return value
    if isinstance(value, Integral) and not isinstance(value, bool):
        return int(value)
    raise refusal(
        Option(argument), f" must be a column's name or number, not {value!r}."
    )


def _optional_column(argument: str, value: Any) -> Column | None:
    return value if value is None or value is False else _column(argument, value)


def _detuning(value: Any) -> float | None:
    if value is None:
        return None
    if not isinstance(value, Real) or not math.isfinite(value) or not value:
        raise refusal(
            Option("detuning"), f" must be Δ in Hz, and not zero, but is {value!r}."
        )
    return float(value)
