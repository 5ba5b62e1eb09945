"""Read the reference that a calibration is fitted to."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from skcal._frames.stack import ShotStack, run_of
from skcal.io._errors import refuse_or_skip
from skcal.io._numbering import leave_out
from skcal.io._paths import find_files, is_path
from skcal.io._tables.gather import from_files, from_table, has_own_files, open_table
from skcal.io._tables.in_memory import read_columns
from skcal.io._tables.request import Request


def read_reference(
    path: Any,
    *,
    shots: ShotStack | None = None,
    jz: str | int | None = None,
    frequency_shift: str | int | Literal[False] | None = None,
    detuning: float | None = None,
    key: str | int | Literal[False] | None = None,
    phase: str | int | None = None,
    shares: Sequence[str | int] | None = None,
    skip_bad: bool = False,
) -> NDArray[np.float64]:
    """Read each shot's Jz, and its frequency shift if there is one, as ``y``.

    Parameters
    ----------
    path : path, list of paths, ShotStack, DataFrame or mapping
        A text table (CSV, TSV or separated by spaces), or an npy, npz, MATLAB or
        HDF5 file. Where each shot's file or HDF5 group holds its own values: the
        folder, pattern or list of those files, or the stack opened from them. In
        memory: a DataFrame, such as lyse's, or a mapping from names to columns.
    shots : ShotStack, default=None
        The stack to align with, which may be a selection or have skipped shots.
        Without it, rows come as they stand, and a key column that is not in natural
        order is refused.
    jz : str or int, default=None
        The column, variable or attribute of Jz in atoms, by name or by number from
        0. By default it is the one named Jz in any letter case, or the first of up
        to two unnamed columns. A column of lyse's is named as "routine/Jz", or as
        ("routine", "Jz").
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
    phase : str or int, default=None
        The column of known phases, which is read in place of Jz. Degrees, mrad,
        turns and multiples of π become radians. A column that is called a phase or an
        angle is refused in any other unit. Others, such as ``pulse (us)``, are left
        alone, for a fringe whose frequency is fitted.
    shares : list of str or int, default=None
        The columns of each cloud's known share of the atoms, which are read in
        place of Jz. Percentages become fractions.
    skip_bad : bool, default=False
        Give NaN for a shot whose row is missing, holds no finite number or is
        repeated with other values, instead of raising an error.
        :func:`join_reference` leaves such shots out of the frames and of ``y``.

    Returns
    -------
    ndarray of shape (shots,), (shots, 2) or (shots, clouds)
        Jz or the phase, Jz and δ/Δ, or the shares.

    Raises
    ------
    FileNotFoundError
        If the path matches nothing.
    ValueError
        If a column is unclear, a value is not a finite number, or a shot has no row
        or several that disagree.

    Warns
    -----
    SkippedShotWarning
        If ``skip_bad`` gave NaN for some shots.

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
    request = Request(jz, frequency_shift, detuning, key, phase, shares)
    shots = path if shots is None and isinstance(path, ShotStack) else shots
    return _read(path, shots, request, skip_bad, joining=False)[0]


def join_reference(
    shots: ShotStack,
    path: Any,
    *,
    jz: str | int | None = None,
    frequency_shift: str | int | Literal[False] | None = None,
    detuning: float | None = None,
    key: str | int | Literal[False] | None = None,
    phase: str | int | None = None,
    shares: Sequence[str | int] | None = None,
    skip_bad: bool = False,
) -> tuple[ShotStack, NDArray[np.float64]]:
    """Return the shots that have a reference, together with that reference.

    Parameters
    ----------
    shots : ShotStack
        The frames, from :func:`open_shots`.
    path : path, list of paths, ShotStack, DataFrame or mapping
        The table, or the files that hold the reference. See :func:`read_reference`.
    jz, frequency_shift, detuning, key, phase, shares : default=None
        The columns to read, as in :func:`read_reference`.
    skip_bad : bool, default=False
        Leave out each shot whose row is missing, holds no finite number or is
        repeated with other values, instead of raising an error.

    Returns
    -------
    shots : ShotStack
        A view of the shots that are left. Its ``skipped`` has the name of each
        other one, and the reason.
    y : ndarray of shape (shots,), (shots, 2) or (shots, clouds)
        Their reference, in the same order.

    Warns
    -----
    SkippedShotWarning
        If shots were left out.

    Examples
    --------
    >>> import pathlib, tempfile, warnings
    >>> import numpy as np
    >>> from skcal.io import join_reference, open_shots
    >>> with tempfile.TemporaryDirectory() as run:
    ...     table = pathlib.Path(run, "cavity.csv")
    ...     _ = table.write_text("Jz\\n12.5\\nnan\\n-40\\n")
    ...     shots = open_shots(np.ones((3, 4, 6)))
    ...     with warnings.catch_warnings(action="ignore"):
    ...         shots, y = join_reference(shots, table, skip_bad=True)
    >>> shots.shape, y.tolist(), list(shots.skipped)
    ((2, 4, 6), [12.5, -40.0], ['shot 1'])
    """
    request = Request(jz, frequency_shift, detuning, key, phase, shares)
    return join_columns(shots, path, request, skip_bad)


def join_columns(
    shots: ShotStack, path: Any, request: Request, skip_bad: bool
) -> tuple[ShotStack, NDArray[np.float64]]:
    """Do what `join_reference` does, for the columns of this request."""
    y, reasons = _read(path, shots, request, skip_bad, joining=True)
    return leave_out(shots, reasons), y[[name not in reasons for name in shots.names]]


def _read(
    path: Any, shots: ShotStack | None, request: Request, skip_bad: bool, joining: bool
) -> tuple[NDArray[np.float64], dict[str, str]]:
    """Return ``y``, and by the shot's name the reason for each row of NaN."""
    if (joining or shots is not None) and not (isinstance(shots, ShotStack) and shots):
        given = (
            "a stack that holds no shots"
            if isinstance(shots, ShotStack)
            else type(shots).__name__
        )
        raise ValueError(f"shots must be a stack from open_shots, not {given}.")
    if isinstance(path, Mapping) or hasattr(path, "columns"):
        where = "The table"
        readings = from_table(read_columns(path, where, request.key), shots, request)
    elif len(paths := _find(path)) > 1 or (
        isinstance(path, ShotStack) and has_own_files(path)
    ):
        where, readings = os.path.dirname(paths[0]), from_files(paths, shots, request)
    else:
        where = paths[0]
        readings = from_table(open_table(paths[0], request), shots, request)
    rows, headings, names, hint = readings
    bad = {shot: row for shot, row in enumerate(rows) if isinstance(row, str)}
    reasons = {names[shot]: reason for shot, reason in bad.items()}
    blank = (np.nan,) * len(headings)
    y = np.array([blank if isinstance(row, str) else row for row in rows], np.float64)
    # A wrong unit is refused before any warning says that the rest can be used.
    if len(bad) < len(rows):
        y = request.convert(y, headings, where)
    refuse_or_skip(
        reasons,
        len(set(names)),
        skip_bad,
        kind="no_reference",
        remedy="The stack's `skipped` has every reason."
        if joining
        else "Their rows are NaN. join_reference leaves them out of the frames too.",
        shots=bad,
        hint=hint,
    )
    return y, reasons


def _find(path: Any) -> list[str]:
    """Return the files that hold the reference."""
    if isinstance(path, ShotStack):
        if paths := [shot.path for shot in run_of(path) if shot.path]:
            return list(dict.fromkeys(paths))
        raise ValueError("The stack lies in memory, so it has no reference to read.")
    items = list(path) if np.iterable(path) and not is_path(path) else [path]
    if not all(map(is_path, items)):
        raise ValueError(
            "path must name files, or be a DataFrame or a mapping of columns, not "
            f"{type(path).__name__}. An array can serve as y directly."
        )
    return find_files(path if is_path(path) or hasattr(path, "__len__") else set(items))
