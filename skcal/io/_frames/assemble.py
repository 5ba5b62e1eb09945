"""From the list of a run's shots to a stack, with bad shots refused or skipped."""

import warnings
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from skcal._stack.stack import ShotStack, place_in_run, run_of
from skcal.exceptions import SkippedShotWarning
from skcal.io._errors import BadFileError, listing
from skcal.io._frames.scan import Entry, Exposure
from skcal.io._frames.shots import JoinedShot

_ARGUMENTS = ("frame", "background", "dark")


def _exposures(entry: Entry) -> list[Exposure]:
    return [one for key in _ARGUMENTS for one in entry.exposures.get(key, [])]


def _commonest(values: Iterable[Any]) -> Any:
    return Counter(values).most_common(1)[0][0]


def _mark_misfits(entries: list[Entry]) -> None:
    """Fault the shots that differ from most: the first may well be the odd one."""
    shape = _commonest(entry.exposures["frame"][0].shape for entry in entries)
    count = _commonest(len(_exposures(entry)) for entry in entries)
    # A file that lost one exposure has the later ones on the wrong pages.
    tally = Counter(entry.exposures["frame"][0].pages for entry in entries)
    pages = max(tally, key=lambda value: (tally[value], value or 0))
    for entry in entries:
        exposures = _exposures(entry)
        if len(entry.exposures) > 1 and len(exposures) > len(entry.exposures):
            raise ValueError(
                f"{entry.name} has several exposures already. To combine it with "
                "background=, choose one by number, as in frame=0."
            )
        where = exposures[0].frame.path or entry.name
        if (len(exposures), exposures[0].pages) != (count, pages):
            entry.fault = (
                f"{where} holds {exposures[0].pages or len(exposures)} frames a shot, "
                f"where other files hold {pages or count}."
            )
        for argument, (first, *_) in entry.exposures.items():
            if first.shape != shape:
                entry.fault = (
                    f"{first.frame.path or entry.name} has a frame of shape "
                    f"{first.shape} for {argument}=, where the run has {shape}."
                )


def assemble(entries: list[Entry], source: Any, skip_bad: bool) -> ShotStack:
    """Make the stack of the sound shots, and report the others."""
    if sound := [entry for entry in entries if not entry.fault]:
        _mark_misfits(sound)
    reopened = isinstance(source, ShotStack)
    positions = source.positions.tolist() if reopened else range(len(entries))
    types = {one.dtype for e in entries if not e.fault for one in _exposures(e)}
    dtype = np.result_type(bool, *types)
    shots = []
    for position, entry in zip(positions, entries, strict=True):
        if entry.fault:
            continue
        exposures = _exposures(entry)
        frames = [exposure.frame for exposure in exposures]
        shot = JoinedShot(entry.name, position, frames, exposures[0].shape, dtype)
        try:
            if skip_bad:
                shot.read()
            shots.append(shot)
        except BadFileError as error:
            entry.fault = str(error)
    skipped = {entry.name: entry.fault for entry in entries if entry.fault}
    _report(skipped, len(entries), skip_bad)
    count = len(shots[0].frames)
    shape = (*([count] if count > 1 else []), *shots[0].frame_shape)
    stack = ShotStack(shots, shape, dtype, skipped=skipped)
    if reopened:
        place_in_run(
            stack, [shot for shot in run_of(source) if shot.name not in skipped]
        )
        stack.skipped = source.skipped | skipped
    return stack


def _report(skipped: dict[str, str], total: int, skip_bad: bool) -> None:
    if not total:
        raise ValueError("The stack holds no shots.")
    if not skipped:
        return
    first = next(iter(skipped.values()))
    if len(skipped) == total:
        raise ValueError(first + (" No other shot is usable either." * (total > 1)))
    tally = f"{len(skipped)} of {total} shots: {listing(skipped, 5)}"
    if not skip_bad:
        raise ValueError(f"{first} Pass skip_bad=True to leave out {tally}.")
    warnings.warn(
        f"Skipped {tally}. {first} The stack's `skipped` has every reason. Give the "
        "stack to read_reference as shots=, to keep the reference aligned.",
        SkippedShotWarning,
        stacklevel=4,
    )
