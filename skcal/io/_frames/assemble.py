"""From the list of a run's shots to a stack, with bad shots refused or skipped."""

from bisect import bisect
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from skcal._findings import Message, Option, message_of
from skcal._stack.stack import ShotStack, place_in_run, run_of
from skcal._stack.sweep import with_progress
from skcal.io._errors import BadFileError, Keyword, refusal, refuse_or_skip
from skcal.io._frames.entries import Entry
from skcal.io._frames.exclude import Exclusion, find_excluded
from skcal.io._frames.formats.layout import Recent
from skcal.io._frames.shots import JoinedShot, share_recent
from skcal.io._roster import Run, Slot, numbers_in_names, roster_of


def _commonest(values: Iterable[Any]) -> Any:
    return Counter(values).most_common(1)[0][0]


def _mark_misfits(entries: list[Entry]) -> None:
    """Fault the shots that differ from most: the first may well be the odd one."""
    shape = _commonest(entry.exposures["frame"][0].shape for entry in entries)
    count = _commonest(len(entry.in_order()) for entry in entries)
    # A file that lost one exposure has the later ones on the wrong pages.
    tally = Counter(entry.exposures["frame"][0].pages for entry in entries)
    pages = max(tally, key=lambda value: (tally[value], value or 0))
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


def _enrol(entries: list[Entry]) -> list[tuple[Slot, Entry]]:
    """Give each shot its place and number."""
    orphans = [entry for entry in entries if entry.orphan]
    entries = [entry for entry in entries if not entry.orphan]
    numbers = numbers_in_names([entry.name for entry in entries])
    inside: list[tuple[int, Entry]] = []
    outside: list[tuple[Slot, Entry]] = []
    if numbers is None:
        outside = [(Slot(o.name, None, None, False), o) for o in orphans]
        numbers = tuple(range(len(entries)))
    else:
        ascending = list(numbers) == sorted(numbers)
        # A shot's background and dark frames are one orphan, not two.
        distinct = {o.name if o.number is None else o.number: o for o in orphans[::-1]}
        for orphan in reversed(distinct.values()):
            number = orphan.number
            if ascending and number and 0 < bisect(numbers, number) < len(numbers):
                inside.append((number, orphan))
            else:
                outside.append((Slot(orphan.name, None, number, False), orphan))
    shots = list(zip(numbers, entries, strict=True))
    if inside:
        shots = sorted(shots + inside, key=lambda shot: shot[0])
    return [
        (Slot(entry.name, position, number, not entry.orphan), entry)
        for position, (number, entry) in enumerate(shots)
    ] + outside


def assemble(
    entries: list[Entry],
    source: Any,
    skip_bad: bool,
    exclusions: Sequence[Exclusion],
) -> ShotStack:
    """Make the stack of the sound shots, and report the others."""
    if not entries:
        raise ValueError("The stack holds no shots.")
    if isinstance(source, ShotStack):
        roster, run, earlier = roster_of(source), run_of(source), source.skipped
        slots = {slot.position: slot for slot in roster}
        # Orphans come last, and are no fault here: the stack may be a selection.
        places = zip(source.positions.tolist(), entries, strict=False)
        enrolled = [(slots[position], entry) for position, entry in places]
    else:
        enrolled = _enrol(entries)
        roster, run, earlier = [slot for slot, _ in enrolled], None, {}
    excluded = find_excluded(exclusions, roster)
    wanted = [(slot, entry) for slot, entry in enrolled if slot.name not in excluded]
    check_any_left(len(wanted))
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
    reasons = {**excluded, **earlier, **faults}
    skipped = {slot.name: reasons[slot.name] for slot in roster if slot.name in reasons}
    count = len(shots[0].frames)
    shape = (*([count] if count > 1 else []), *shots[0].frame_shape)
    stack = ShotStack(shots, shape, shots[0].dtype, skipped=skipped)
    readable = shots if run is None else [s for s in run if s.name not in faults]
    place_in_run(stack, Run(readable, roster))
    return stack


def check_any_left(count: int) -> None:
    """Refuse exclusions that leave nothing."""
    if not count:
        raise refusal(Keyword("exclude"), " leaves no shot.")


def _join_exposures(wanted: list[tuple[Slot, Entry]], verify: bool) -> list[JoinedShot]:
    """Return the sound shots, and give every other entry its fault."""
    for _, entry in wanted:
        if entry.unclear:
            raise refusal(entry.fault or "")
    if sound := [entry for _, entry in wanted if not entry.fault]:
        _mark_misfits(sound)
    types = {one.dtype for e in sound if not e.fault for one in e.in_order()}
    dtype = np.result_type(bool, *types)
    recent, shots = Recent(), []
    for slot, entry in with_progress(wanted, len(wanted), "Checking"):
        if entry.fault or slot.position is None:
            continue
        exposures = entry.in_order()
        frames = [exposure.frame for exposure in exposures]
        share_recent(frames, recent)
        shot = JoinedShot(entry.name, slot.position, frames, exposures[0].shape, dtype)
        try:
            if verify:
                shot.read()
            shots.append(shot)
        except BadFileError as error:
            entry.fault = message_of(error)
    return shots
