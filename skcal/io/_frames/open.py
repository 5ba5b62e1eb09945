"""Open a run where it lies."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from skcal._findings import Option
from skcal._stack.stack import ShotStack, shots_of, stack_array
from skcal.io._errors import Keyword, refusal
from skcal.io._frames.arguments import check_arguments, is_files, sort_companions
from skcal.io._frames.assemble import assemble, check_any_left
from skcal.io._frames.entries import Entry
from skcal.io._frames.exclude import find_excluded, parse_exclusions
from skcal.io._frames.pairing import pair_by_name, pair_in_order
from skcal.io._frames.scan import scan_arrays, scan_files, scan_stack
from skcal.io._frames.select import Choice
from skcal.io._paths import find_files, is_path
from skcal.io._roster import leave_out, roster_of


def open_shots(
    source: Any,
    frame: str | int | slice | tuple[str, int | slice] | None = None,
    background: Any = None,
    *,
    dark: Any = None,
    shot_axis: int | None = None,
    skip_bad: bool = False,
    exclude: Any = None,
) -> ShotStack:
    """Open camera frames as a lazy stack, which reads one shot at a time.

    Parameters
    ----------
    source : path, list of paths, array, h5py.Dataset or ShotStack
        A file, a folder or a pattern such as ``"run/shot_*.tif"``. The files of a
        folder or pattern come in natural order, and a list keeps its own. The
        formats are HDF5, TIFF, PNG, PGM, FITS, npy, npz, MATLAB, SIF, ASC, SPE and
        Igor ibw.
    frame : str, int, slice or (str, int or slice), default=None
        Where the signal lies in each file: the name of a dataset or variable, a
        page counted from 0, a slice of pages that are shots, or a name and a page.
        A name with ``*`` makes a shot of each array that fits.
    background : like ``frame`` or like ``source``, default=None
        The background, or the probe in absorption imaging. It lies in the same
        files, or in a second set that is paired by the numbers in the file names.
        A single frame serves all shots.
    dark : like ``background``, default=None
        The frame without light, in absorption imaging. It needs ``background``.
    shot_axis : int, default=None
        The axis that counts the shots, in arrays of three or four axes. By default
        it is the first, or the last in MATLAB and Igor files whose shape agrees.
    skip_bad : bool, default=False
        Leave out shots that are damaged, incomplete or of another size, instead of
        raising an error. Every frame is then read once to check it.
    exclude : int, str, range or list of these, default=None
        Shots to leave out without a warning: numbers, inclusive ranges such as
        ``"1010-1020"`` and names, in a list or in one text with commas. A shot's
        number is the one in its file's name if the run has them, and otherwise its
        position from 0. The stack's ``skipped`` lists them.

    Returns
    -------
    ShotStack
        ``(shots, height, width)``, or ``(shots, 2, height, width)`` with
        ``background``, or ``(shots, 3, height, width)`` with ``dark`` too.

    Raises
    ------
    FileNotFoundError
        If a path or pattern matches nothing.
    ValueError
        If a file is bad, it is unclear which frames are meant, or an entry of
        ``exclude`` matches no shot.

    Warns
    -----
    SkippedShotWarning
        If shots were skipped. The stack's ``skipped`` gives the reasons.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import numpy as np
    >>> from skcal.io import open_shots
    >>> with tempfile.TemporaryDirectory() as run:
    ...     for shot in (1, 2, 10):
    ...         np.save(pathlib.Path(run, f"shot_{shot}.npy"), np.full((4, 6), shot))
    ...     shots = open_shots(run)
    ...     print(shots.shape, shots.names, shots[2].sum())
    (3, 4, 6) ['shot_1.npy', 'shot_2.npy', 'shot_10.npy'] 240
    """
    signal = check_arguments(frame, background, dark, shot_axis)
    exclusions = parse_exclusions(exclude)
    plain = frame is None and background is None and shot_axis is None
    if isinstance(source, ShotStack) and plain:
        if exclusions:
            source = leave_out(source, find_excluded(exclusions, roster_of(source)))
            check_any_left(len(source))
        return source
    given = {"background": background, "dark": dark}
    entries = _scan(
        _materialize(source),
        signal,
        {key: _materialize(value) for key, value in given.items() if value is not None},
        shot_axis,
        patient=bool(exclusions),
    )
    stack = assemble(entries, source, skip_bad, exclusions)
    in_memory = isinstance(source, np.ndarray) and shots_of(stack)[0].path is None
    if (
        plain
        and in_memory
        and (source.shape, source.dtype) == (stack.shape, stack.dtype)
    ):
        # Pairs in memory need not be copied together again at each read.
        return stack_array(np.asarray(source))
    return stack


def _materialize(value: Any) -> Any:
    """Make a value safe to go through twice, keeping a lack of order evident."""
    if isinstance(value, Iterator):
        items = list(value)
        return set(items) if all(map(is_path, items)) else items
    return value


def _arrays(value: Any, argument: str) -> list[Any]:
    if isinstance(value, list | tuple):
        return list(value) if np.ndim(value[0]) > 1 else [value]
    if not hasattr(value, "__array__"):
        raise refusal(
            argument if argument == "source" else Option(argument),
            " must be a path, a list of paths, an array or an h5py dataset, "
            f"not {type(value).__name__}.",
        )
    return [value]


def _scan(
    source: Any,
    signal: Choice,
    companions: dict[str, Any],
    shot_axis: int | None,
    patient: bool,
) -> list[Entry]:
    """List the shots with their backgrounds and darks, and then any orphans."""
    choices, apart = sort_companions(source, signal, companions)
    apart = {k: find_files(v) if is_files(v) else v for k, v in apart.items()}
    taken = {path for value in apart.values() if is_files(value) for path in value}
    if isinstance(source, ShotStack):
        if choices != [Choice("frame")] or shot_axis is not None:
            raise refusal(
                "A stack is already open, so names, pages and ",
                Option("shot_axis"),
                " do not apply. Index it instead, as in stack[:, 0].",
            )
        entries = scan_stack(source, "frame")
        files = len({shot.path for shot in shots_of(source)} - {None})
    elif is_files(source):
        paths = find_files(source, exclude=taken)
        if both := [path for path in paths if path in taken]:
            raise ValueError(f"{both[0]} is given both as a shot and as a background.")
        entries = scan_files(paths, choices, shot_axis, patient=patient)
        files = len(paths)
    else:
        entries, files = scan_arrays(_arrays(source, "source"), choices, shot_axis), 0
    orphans = [entry for entry in entries if entry.orphan]
    entries = [entry for entry in entries if not entry.orphan]
    for argument, value in apart.items():
        choice = Choice(argument)
        if isinstance(value, ShotStack):
            others = scan_stack(value, argument)
        elif is_files(value):
            others = scan_files(
                value, [choice], shot_axis, signal.name, patient=patient
            )
        else:
            others = scan_arrays(_arrays(value, argument), [choice], shot_axis)
        if len(others) == 1 and others[0].fault:
            raise refusal(others[0].fault)
        if is_files(value) and len(value) > 1 and (files > 1 or files == len(entries)):
            orphans += pair_by_name(entries, others, argument)
        else:
            _check_same_gaps(source, value, len(others), argument)
            pair_in_order(entries, others, argument)
    return entries + orphans


def _check_same_gaps(source: Any, other: Any, count: int, argument: str) -> None:
    """Refuse to pair in order where skipping has shifted one side only."""
    stacks = [value for value in (source, other) if isinstance(value, ShotStack)]
    if count == 1 or not any(stack.skipped for stack in stacks):
        return
    if len(stacks) < 2 or not np.array_equal(source.positions, other.positions):
        raise refusal(
            "The shots and ",
            Keyword(argument),
            " have not skipped the same shots, so "
            "they cannot be paired in order. Open both in one call with ",
            Option("skip_bad", True),
            ".",
        )
