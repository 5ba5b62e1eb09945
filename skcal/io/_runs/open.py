"""Open a run where it lies."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from skcal._findings import Option
from skcal._frames.stack import ShotStack, shots_of, stack_array
from skcal.io._errors import Keyword, refusal
from skcal.io._numbering import leave_out, places_of
from skcal.io._paths import find_run, is_path, short_names
from skcal.io._runs.arguments import check_arguments, is_files, sort_companions
from skcal.io._runs.assemble import assemble, check_any_left
from skcal.io._runs.entries import Entry
from skcal.io._runs.exclude import find_excluded, parse_exclusions
from skcal.io._runs.headers import shots_in_arrays, shots_in_files
from skcal.io._runs.pairing import pair_by_name, pair_in_order
from skcal.io._runs.select import Choice
from skcal.io._runs.turns import files_per_shot, shots_in_turn


def open_shots(
    source: Any,
    frame: str | int | slice | tuple[str, int | slice] | None = None,
    background: Any = None,
    *,
    dark: Any = None,
    shot_axis: int | None = None,
    split: int | None = None,
    skip_bad: bool = False,
    exclude: Any = None,
) -> ShotStack:
    """Open camera frames as a lazy stack, which reads one shot at a time.

    Parameters
    ----------
    source : path, list of paths, array, h5py.Dataset or ShotStack
        A file, a folder or a pattern such as ``"run/shot_*.tif"``. The files of a
        folder or pattern come in natural order, but labscript's repeats in the order
        of time, and a list keeps its own. The formats are
        HDF5, TIFF, PNG, PGM, FITS, npy, npz, MATLAB, SIF, ASC, SPE and Igor ibw.
    frame : str, int, slice or (str, int or slice), default=None
        Where the signal lies in each file: the name of a dataset or variable, a
        page counted from 0, a slice of pages that are shots, or a name and a page.
        A name with ``*`` makes a shot of each array that fits. Where each file holds
        one frame, a slice with a step, such as ``slice(0, None, 3)``, counts files.
    background : like ``frame`` or like ``source``, default=None
        The background, or the probe in absorption imaging. It lies in the same
        files, or in a second set that is paired by the numbers in the file names.
        A single frame serves all shots.
    dark : like ``background``, default=None
        The frame without light, in absorption imaging. It needs ``background``.
    shot_axis : int, default=None
        The axis that counts the shots, in arrays of three or four axes. By default
        it is the first, or the last in MATLAB and Igor files whose shape agrees.
    split : int, default=None
        The number of frames that lie one above the other in each stored frame. A
        number in ``frame``, ``background`` or ``dark`` then counts them from the top.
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
        If bad shots or stray copies were skipped. The stack's ``skipped`` gives the
        reasons.
    DriftWarning
        If the times that the files record contradict the order of their names.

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
    signal, companions = check_arguments(frame, background, dark, shot_axis, split)
    exclusions = parse_exclusions(exclude)
    plain = signal == Choice("frame") and not companions
    if isinstance(source, ShotStack) and plain:
        if exclusions:
            source = leave_out(source, find_excluded(exclusions, places_of(source)))
            check_any_left(len(source), source.skipped)
        return source
    companions = {key: _materialize(value) for key, value in companions.items()}
    source = _materialize(source)
    entries, copies = _list_shots(source, signal, companions, patient=bool(exclusions))
    stack = assemble(entries, source, skip_bad, exclusions, copies)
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


def _list_shots(
    source: Any, signal: Choice, companions: dict[str, Any], patient: bool
) -> tuple[list[Entry], dict[str, str]]:
    """List the shots with their other exposures, then any orphans, and the copies."""
    choices, apart = sort_companions(source, signal, companions)
    runs = {key: find_run(value) for key, value in apart.items() if is_files(value)}
    taken = {path for paths, _ in runs.values() for path in paths}
    copies = {path: why for _, found in runs.values() for path, why in found.items()}
    if isinstance(source, ShotStack) and choices != [Choice("frame")]:
        raise refusal(
            "A stack is already open, so names, pages, ",
            Option("split"),
            " and ",
            Option("shot_axis"),
            " do not apply. Index it instead, as in stack[:, 0].",
        )
    own, own_copies = (
        find_run(source, {*taken, *copies}) if is_files(source) else ([], {})
    )
    if both := [path for path in own if path in taken]:
        raise ValueError(f"{both[0]} is given both as a shot and as a background.")
    if step := files_per_shot(own, choices):
        entries = shots_in_turn(own, step, choices, patient)
    elif own:
        entries = shots_in_files(own, choices, patient)
    else:
        entries = shots_in_arrays(source, "source", choices)
    opened = shots_of(source) if isinstance(source, ShotStack) else []
    files = len({*own, *(shot.path for shot in opened)} - {None})
    copies = own_copies | copies
    orphans = [entry for entry in entries if entry.orphan]
    entries = [entry for entry in entries if not entry.orphan]
    for argument, value in apart.items():
        choices = [Choice(argument, shot_axis=signal.shot_axis)]
        paths = runs[argument][0] if argument in runs else []
        others = (
            shots_in_files(paths, choices, patient, signal.name)
            if paths
            else shots_in_arrays(value, argument, choices)
        )
        if len(others) == 1 and others[0].fault:
            raise refusal(others[0].fault)
        if len(paths) > 1 and (files > 1 or files == len(entries)):
            orphans += pair_by_name(entries, others, argument)
        else:
            # Skipping may have shifted one side only.
            stacks = [side for side in (source, value) if isinstance(side, ShotStack)]
            alike = len(stacks) > 1 and np.array_equal(
                source.positions, value.positions
            )
            if len(others) > 1 and any(stack.skipped for stack in stacks) and not alike:
                raise refusal(
                    "The shots and ",
                    Keyword(argument),
                    " have not skipped the same shots, so they cannot be paired in "
                    "order. Open both in one call with ",
                    Option("skip_bad", True),
                    ".",
                )
            pair_in_order(entries, others, argument)
    # The copy of a shot's folder is told from the shot by that folder's name.
    copied = short_names([*copies, *own]) if copies else []
    return entries + orphans, dict(zip(copied, copies.values(), strict=False))
