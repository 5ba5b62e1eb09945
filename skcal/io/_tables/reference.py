"""Read the reference that a calibration is fitted to."""

import math
import os
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skcal._stack.stack import ShotStack, run_of, shots_of
from skcal.io._paths import find_files, is_path, short_names
from skcal.io._tables.columns import (
    Column,
    find_jz,
    find_key,
    find_shift,
    jz_test,
    to_ratio,
)
from skcal.io._tables.join import check_order, rows_by_key, rows_in_order
from skcal.io._tables.table import Table, read_text_table
from skcal.io._tables.variables import holds_variables, read_variables


def read_reference(
    path: Any,
    *,
    shots: ShotStack | None = None,
    jz: str | int | None = None,
    frequency_shift: str | int | Literal[False] | None = None,
    detuning: float | None = None,
    key: str | int | Literal[False] | None = None,
) -> NDArray[np.float64]:
    """Read each shot's Jz, and its frequency shift if there is one, as ``y``.

    Parameters
    ----------
    path : path, list of paths or ShotStack
        A text table (CSV, TSV or separated by spaces), or an npy, npz, MATLAB or
        HDF5 file. Where each shot's file holds its own values: the folder, pattern
        or list of those files, or the stack opened from them.
    shots : ShotStack, default=None
        The stack to align with, which may be a selection or have skipped shots.
        Without it, rows come as they stand, and a key column that is not in natural
        order is refused.
    jz : str or int, default=None
        The column, variable or attribute of Jz in atoms, by name or by number from
        0. By default it is the one named Jz in any letter case, or the first of up
        to two unnamed columns.
    frequency_shift : str, int or False, default=None
        The column of δ/Δ, or of δ if ``detuning`` is given. By default it is found
        by its name, such as ``frequency_shift`` or ``offset_Hz``. False ignores it.
    detuning : float, default=None
        Δ in Hz, by which a column of δ is divided. That column is in Hz, unless its
        name says kHz, MHz or GHz.
    key : str, int or False, default=None
        The column of file names or shot numbers. By default it is found by its
        name, such as ``file`` or ``shot``. False states that the rows are in the
        order of the run.

    Returns
    -------
    ndarray of shape (shots,) or (shots, 2)
        Jz, or Jz and δ/Δ.

    Raises
    ------
    FileNotFoundError
        If the path matches nothing.
    ValueError
        If a column is unclear, a value is not a finite number, or a shot has no row
        or several.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from skcal.io import read_reference
    >>> with tempfile.TemporaryDirectory() as run:
    ...     table = pathlib.Path(run, "cavity.csv")
    ...     _ = table.write_text("shot;Jz;offset (kHz)\\n1;12,5;500\\n2;-40;-250\\n")
    ...     read_reference(table, detuning=1e9).tolist()
    [[12.5, 0.0005], [-40.0, -0.00025]]
    """
    request = _Request(
        _column("jz", jz),
        _column("frequency_shift", frequency_shift),
        _column("key", key),
        _detuning(detuning),
    )
    if shots is not None and not isinstance(shots, ShotStack):
        raise ValueError(
            f"shots must be a stack from open_shots, not {type(shots).__name__}."
        )
    if isinstance(path, ShotStack):
        shots = path if shots is None else shots
        paths = [shot.path for shot in run_of(path) if shot.path]
        if not paths:
            raise ValueError(
                "The stack lies in memory, so it has no reference to read."
            )
        paths = list(dict.fromkeys(paths))
    elif is_path(path) or np.iterable(path):
        items = [path] if is_path(path) else list(path)
        if not all(map(is_path, items)):
            raise ValueError("path must name files. An array can serve as y directly.")
        paths = find_files(path if hasattr(path, "__len__") else _unordered(items))
    else:
        raise ValueError(f"path must name files, but is {path!r}.")
    if len(paths) > 1:
        return _from_many(paths, shots, request)
    table = request.open(paths[0])
    return request.extract(table, _rows(table, shots, request))


def _unordered(items: list[Any]) -> Any:
    return items[0] if len(items) == 1 else set(items)


def _column(argument: str, value: Any) -> Column | None:
    if value is None or isinstance(value, str) or (value is False and argument != "jz"):
        return value
    if isinstance(value, Integral) and not isinstance(value, bool):
        return int(value)
    raise ValueError(f"{argument} must be a column's name or number, not {value!r}.")


def _detuning(value: Any) -> float | None:
    if value is None:
        return None
    if not isinstance(value, Real) or not math.isfinite(value) or not value:
        raise ValueError(f"detuning must be Δ in Hz, and not zero, but is {value!r}.")
    return float(value)


class _Request(NamedTuple):
    jz: Column | None
    shift: Column | None
    key: Column | None
    detuning: float | None

    def open(self, path: str) -> Table:
        if holds_variables(path):
            return read_variables(path, jz_test(self.jz, nested=True))
        return read_text_table(path, jz_test(self.jz, nested=False))

    def columns(self, table: Table) -> tuple[int, int | None, int | None]:
        """Return the columns of Jz, the shift and the key."""
        jz = find_jz(table, self.jz)
        told = None if self.shift is None else find_shift(table, self.shift, set())
        key = find_key(table, self.key, {jz, told})
        shift = find_shift(table, self.shift, {jz, key})
        if jz in (shift, key):
            raise ValueError(f"{table.path}: the column of Jz is chosen twice.")
        if shift is None and self.detuning is not None:
            raise ValueError(
                f"detuning= is given, but {table.path} has no frequency shift to "
                "convert. Name its column with frequency_shift=."
            )
        return jz, shift, key

    def values(self, table: Table, rows: Sequence[int]) -> tuple[Any, list[str]]:
        """Return the chosen columns as they stand, and their names."""
        chosen = [column for column in self.columns(table)[:2] if column is not None]
        values = np.column_stack([table.numbers(column, rows) for column in chosen])
        return values, [table.names[column] for column in chosen]

    def finish(self, values: Any, names: list[str], path: str) -> NDArray[np.float64]:
        if len(names) == 1:
            return values[:, 0]
        values[:, 1] = to_ratio(values[:, 1], names[1], self.detuning, path)
        return values

    def extract(self, table: Table, rows: Sequence[int]) -> NDArray[np.float64]:
        return self.finish(*self.values(table, rows), table.path)


def _rows(table: Table, shots: ShotStack | None, request: _Request) -> Sequence[int]:
    key = request.columns(table)[2]
    count = len(table.columns[0])
    if key is None:
        if shots is None:
            return range(count)
        return rows_in_order(count, shots, table.path, told=request.key is False)
    where = f"{table.path}, column {table.names[key] or key!r},"
    if shots is None:
        check_order(table.columns[key], where)
        return range(count)
    return rows_by_key(table.columns[key], shots, where)


def _from_many(
    paths: list[str], shots: ShotStack | None, request: _Request
) -> NDArray[np.float64]:
    """Read files that each hold the reference of their own shots."""
    if stray := [path for path in paths if not holds_variables(path)]:
        raise ValueError(
            f"{stray[0]} cannot hold a shot's reference. Give the path of one table, "
            "or of the shots' HDF5, npz or MATLAB files."
        )
    folder = os.path.dirname(paths[0])
    own_files = shots is not None and len({s.path for s in run_of(shots)}) == len(
        run_of(shots)
    )
    if shots is not None and own_files:
        # Only these are opened: the file of a skipped shot may be unreadable.
        available = set(paths)
        if all(shot.path in available for shot in shots_of(shots)):
            paths = [str(shot.path) for shot in shots_of(shots)]
        else:
            paths = [paths[r] for r in rows_by_key(short_names(paths), shots, folder)]
    parts, names = [], None
    for path in paths:
        table = request.open(path)
        values, found = request.values(table, _rows(table, None, request))
        names = names or found
        if found != names:
            raise ValueError(
                f"{path} holds {found}, but {paths[0]} holds {names}. Choose with jz= "
                "and frequency_shift=, or pass shots= a stack without that shot."
            )
        if own_files and len(values) != 1:
            raise ValueError(f"{path} holds {len(values)} values of Jz for one shot.")
        parts.append(values)
    if names is None:
        raise ValueError("The stack holds no shots.")
    values = np.concatenate(parts)
    if shots is not None and not own_files:
        used = list(dict.fromkeys(shot.path for shot in run_of(shots)))
        if set(used) == set(paths) and used != paths:
            raise ValueError(
                "The files are listed in another order than the shots were opened in. "
                "Pass the stack itself as path."
            )
        values = values[rows_in_order(len(values), shots, folder, told=True)]
    return request.finish(values, names, folder)
