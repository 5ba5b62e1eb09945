"""What the caller asks of a table: which columns, and in what units."""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np

from skcal._calibration.columns import as_jz, as_phase, as_shares
from skcal._findings import Option
from skcal._statistics import Floats
from skcal.io._errors import Keyword, refusal
from skcal.io._tables.columns import (
    find_jz,
    find_key,
    find_named,
    find_shift,
    heading_of,
    name_test,
)
from skcal.io._tables.table import Table
from skcal.io._tables.units import Heading, to_radians, to_ratio


class Request:
    """The arguments that choose columns, checked.

    ``quantity`` is "jz", "phase" or "shares". ``wanted`` lists the columns that were
    named for it, and is empty for Jz by default. ``angle`` says that the phases will be
    taken for radians, so that no other quantity can stand in for them.
    """

    def __init__(
        self,
        jz: Any = None,
        frequency_shift: Any = None,
        detuning: Any = None,
        key: Any = None,
        phase: Any = None,
        shares: Any = None,
        angle: bool = False,
    ) -> None:
        shift, self.angle = frequency_shift, angle
        given = {"shares": shares, "phase": phase, "jz": jz}
        self.quantity = next((n for n in given if given[n] is not None), "jz")
        given |= {"frequency_shift": shift, "detuning": detuning}
        for name, value in given.items():
            if (
                self.quantity not in ("jz", name)
                and value is not None
                and value is not False
            ):
                raise refusal(
                    Keyword(self.quantity),
                    " takes the place of ",
                    Keyword(name),
                    ". Give only one of them.",
                )
        if isinstance(shares, str):
            shares = [name.strip() for name in shares.split(",")]
        if shares is None:
            shares = [] if jz is phase is None else [given[self.quantity]]
        elif not isinstance(shares, Iterable) or not (shares := list(shares)):
            raise refusal(Option("shares"), " must list one column for each cloud.")
        self.wanted = [_column(self.quantity, column) for column in shares]
        self.key = _column("key", key, may_be_off=True)
        self.shift = self.quantity == "jz" and _column("frequency_shift", shift, True)
        sound = isinstance(detuning, Real) and 0 < abs(float(detuning)) < math.inf
        if detuning is not None and self.quantity == "jz" and not sound:
            raise refusal(
                Option("detuning"),
                f" must be Δ in Hz, and not zero, but is {detuning!r}.",
            )
        self.detuning = float(detuning) if sound else None

    def columns(self, table: Table) -> tuple[list[int], int | None]:
        """Return the columns of the result, and that of the key."""
        # A name that has led to an unnamed table was the name of the whole variable.
        whole = (
            table.loose and not any(table.names) and [*map(type, self.wanted)] == [str]
        )
        if self.quantity == "jz":
            chosen = [find_jz(table, *self.wanted)]
        elif whole and (self.quantity == "shares" or len(table.names) == 1):
            chosen = list(range(len(table.names)))
        else:
            chosen = [find_named(table, one, self.quantity) for one in self.wanted]
        told = None if self.shift is None else find_shift(table, self.shift, set())
        key = find_key(table, self.key, {*chosen, told})
        if (shift := find_shift(table, self.shift, {*chosen, key})) is not None:
            chosen.append(shift)
        elif self.detuning is not None:
            raise refusal(
                Keyword("detuning"),
                f" is given, but {table.path} has no frequency shift to convert. Name "
                "its column with ",
                Keyword("frequency_shift"),
                ".",
            )
        if len({*chosen, key}) <= len(chosen):
            raise ValueError(f"{table.path}: one column is chosen twice.")
        return chosen, key

    def headings(self, table: Table, chosen: list[int]) -> tuple[Heading, ...]:
        """Return the name and the unit of each chosen column."""
        kinds = {
            "jz": ["count", "frequency" if self.detuning else "ratio"],
            "phase": ["angle"],
            "shares": ["share"] * len(chosen),
        }
        return tuple(map(partial(heading_of, table), chosen, kinds[self.quantity]))

    def convert(self, values: Floats, headings: Sequence[Heading], path: str) -> Floats:
        """Return ``y``, in the units and shape that the regressors take."""
        if self.quantity == "phase":
            return as_phase(to_radians(values[:, 0], headings[0], path, self.angle))
        if self.quantity == "shares":
            percent = [bool(heading.size("share", path)) for heading in headings]
            return as_shares(values / np.where(percent, 100, 1))
        # Whoever chooses Jz by number, or spells out its unit, has seen that unit.
        units = headings[0].units("count")
        if not any(
            isinstance(column, int) or Heading(column).units("count") == units
            for column in self.wanted
        ):
            headings[0].size("count", path)
        if len(headings) > 1:
            values[:, 1] = to_ratio(values[:, 1], headings[1], self.detuning, path)
        y = values if len(headings) > 1 else values[:, 0]
        # Numbers that no one has called Jz may be whatever the model takes.
        called = self.wanted or name_test([], nested=True)(headings[0].name)
        return as_jz(y) if called else y


def _column(argument: str, value: Any, may_be_off: bool = False) -> Any:
    """Return a column's number or name. lyse names its columns by tuples."""
    if may_be_off and (value is None or value is False):
        return value
    if isinstance(value, Integral) and not isinstance(value, bool):
        return int(value)
    levels = value if isinstance(value, tuple) else [value]
    if not all(isinstance(level, str) for level in levels):
        raise refusal(
            Option(argument), f" must be a column's name or number, not {value!r}."
        )
    return "/".join(filter(None, levels))
