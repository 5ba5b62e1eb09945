"""From the list of a run's shots to a stack, with bad shots refused or skipped."""

from bisect import insort
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from statistics import mode
from typing import Any

import numpy as np

from skcal._findings import Finding, Message, Option, announce, listing, message_of
from skcal._frames.stack import ShotStack, run_of
from skcal._frames.sweep import with_progress
from skcal.exceptions import DriftWarning, SkippedShotWarning
from skcal.io._errors import (
    FEW,
    BadFileError,
    Keyword,
    refusal,
    refuse_or_skip,
)
from skcal.io._numbering import Place, Run, numbers_in_names, places_of
from skcal.io._paths import is_ordered
from skcal.io._runs.entries import Entry
from skcal.io._runs.exclude import Exclusion, find_excluded
from skcal.io._runs.formats.layout import Recent
from skcal.io._runs.shots import JoinedShot


def _mark_misfits(entries: list[Entry]) -> None:
    """Fault the shots that differ from most: the first may well be the odd one."""
    shape = mode(entry.exposures["frame"][0].shape for entry in entries)
    count = mode(len(entry.in_order()) for entry in entries)
    # A file that lost one exposure has the later ones on the wrong pages.
    tally = Counter(entry.exposures["frame"][0].pages for entry in entries)
    pages = max(tally, key=lambda value: (tally[value], value))
    for entry in entries:
        exposures = entry.in_order()
        if len(entry.exposures) > 1 and len(exposures) > len(entry.exposures):
            raise refusal(
                f"{entry.name} has several exposures already. To combine it with ",
                Keyword("background"),
                ", choose one by number, as in ",
                Option("frame", 0),
                ".",
            )
        where = exposures[0].frame.path or entry.name
        if (len(exposures), exposures[0].pages) != (count, pages):
            entry.fault = (
                f"{where} holds {exposures[0].pages or len(exposures)} frames a shot, "
                f"where other files hold {pages or count}."
            )
        for argument, (first, *_) in entry.exposures.items():
            if first.shape != shape:
                entry.fault = Message(
                    f"{first.frame.path or entry.name} has a frame of shape "
                    f"{first.shape} for ",
                    Keyword(argument),
                    f", where the run has {shape}.",
                )


def _give_places(entries: list[Entry]) -> list[tuple[Place, Entry]]:
    """Give each shot its position and number."""
    shots = [entry for entry in entries if not entry.orphan]
    numbers = numbers_in_names([shot.name for shot in shots])
    numbered = list(zip(numbers or range(len(shots)), shots, strict=True))
    ascending = numbers and list(numbers) == sorted(numbers)
    outside, seen = [], set()
    for orphan in (entry for entry in entries if entry.orphan):
        number = orphan.number if numbers else None
        # A shot's background and dark frames are one orphan, not two.
        if number is not None and number in seen:
            continue
        seen.add(number)
        if numbers and ascending and number and numbers[0] <= number < numbers[-1]:
            insort(numbered, (number, orphan), key=lambda shot: shot[0])
        else:
            outside.append((Place(orphan.name, None, number, False), orphan))
    return [
        (Place(entry.name, position, number, not entry.orphan), entry)
        for position, (number, entry) in enumerate(numbered)
    ] + outside


def assemble(
    entries: list[Entry],
    source: Any,
    skip_bad: bool,
    exclusions: Sequence[Exclusion],
    copies: dict[str, str],
) -> ShotStack:
    """Make the stack of the sound shots, and report the others.

    ``copies`` has the reason for each stray copy, by its name.
    """
    if isinstance(source, ShotStack):
        places, run, earlier = places_of(source), run_of(source), source.skipped
        at = {place.position: place for place in places}
        # Orphans come last, and are no fault here: the stack may be a selection.
        placed = list(zip([at[n] for n in source.positions], entries, strict=False))
    else:
        placed = _give_places(entries)
        places, run, earlier = [place for place, _ in placed], None, {}
    strays = [Place(name, None, None, False) for name in copies]
    excluded = find_excluded(exclusions, places + strays)
    wanted = [(place, entry) for place, entry in placed if place.name not in excluded]
    check_any_left(len(wanted), excluded)
    if unclear := [entry.fault or "" for _, entry in wanted if entry.unclear]:
        raise refusal(unclear[0])
    shots = _join_exposures(wanted, verify=skip_bad)
    faults = {entry.name: entry.fault for _, entry in wanted if entry.fault}
    refuse_or_skip(
        faults,
        len({entry.name for _, entry in wanted}),
        skip_bad,
        kind="skipped",
        remedy="The stack's `skipped` has every reason. Give the stack to "
        "read_reference as shots=, to keep the reference aligned.",
    )
    named = {name: why for name, why in copies.items() if name not in excluded}
    copied = Finding(
        "copies",
        SkippedShotWarning,
        "Left out as stray copies: {listed}.",
        "Move them away, or rename any that is a shot of its own.",
        numbers={"listed": listing(named, FEW), "reasons": named},
        names=tuple(named),
    )
    by_name = run is None and not is_ordered(source)
    sound = [entry for _, entry in wanted if not entry.fault]
    announce([copied if named else None, _check_order(sound) if by_name else None])
    reasons = {**copies, **excluded, **earlier, **faults}
    in_order = [place.name for place in places if place.name in reasons]
    readable = shots if run is None else [s for s in run if s.name not in faults]
    return ShotStack(
        shots,
        shots[0].shape,
        shots[0].dtype,
        skipped={name: reasons[name] for name in [*in_order, *reasons]},
        _run=Run(readable, places),
    )


def check_any_left(count: int, excluded: dict[str, str]) -> None:
    """Refuse a stack without shots."""
    if not count:
        raise refusal(
            Message(Keyword("exclude"), " leaves no shot. ") if excluded else "",
            "The stack holds no shots.",
        )


def _join_exposures(wanted: list[tuple[Any, Entry]], verify: bool) -> list[JoinedShot]:
    """Return the sound shots, and give every other entry its fault."""
    if sound := [entry for _, entry in wanted if not entry.fault]:
        _mark_misfits(sound)
    fitting = [(place, entry) for place, entry in wanted if not entry.fault]
    types = {one.dtype for _, entry in fitting for one in entry.in_order()}
    dtype, recent, shots = np.result_type(bool, *types), Recent(), []
    for place, entry in with_progress(fitting, len(fitting), "Checking"):
        shot = JoinedShot(entry, place.position, dtype, recent)
        try:
            if verify:
                shot.read()
            shots.append(shot)
        except BadFileError as error:
            entry.fault = message_of(error)
    return shots


def _check_order(shots: list[Entry]) -> Finding | None:
    """Hold the order of the names against the times that the files record."""
    timed = [(shot.time, i, shot.name) for i, shot in enumerate(shots) if shot.time]
    early = [(a, b) for a, b in pairwise(timed) if b[0] < a[0]]
    if not early:
        return None
    before, after = early[0]
    return Finding(
        "order",
        DriftWarning,
        "The order of the names is not that of time: {after} comes after {before}, but "
        "its file says that it was taken {seconds:,.6g} s earlier. Time runs backward "
        "at {count} of {steps} steps. Drift, folds, the Allan deviation and any table "
        "without a key column rest on the order.",
        "Unless a clock was set back, rename the files, or in Python give a list of "
        "them in their true order.",
        shots=tuple(b[1] for _, b in early),
        numbers={
            "before": before[2],
            "after": after[2],
            "seconds": before[0] - after[0],
            "count": len(early),
            "steps": len(timed) - 1,
        },
        names=tuple(b[2] for _, b in early),
    )
