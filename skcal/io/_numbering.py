"""Every shot of a run, readable or not, with its name, place and number."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from skcal._frames.stack import Shot, ShotStack, run_of
from skcal.io._paths import numbers_in, repeat_number

_INDEXED = re.compile(r"shot \d+|.*\[\d+\]")
_SHOT = re.compile(r"(?<![a-z])shot[ _-]?(\d+)(?!.*[/:])", re.IGNORECASE)
_CAMERA = re.compile(r"(?<![a-z])(cam|camera|ccd)[ _-]?\d(?!\d)", re.IGNORECASE)


class Place(NamedTuple):
    """One shot of the run.

    ``signal`` is False for a shot of which only the background or dark frame is
    left. Such a shot has no ``position`` unless it lies between two others.
    """

    name: str
    position: int | None
    number: int | None
    signal: bool = True


class Run(list[Shot]):
    """The readable shots of a run, which remember the places of all its shots."""

    def __init__(self, shots: Iterable[Shot], places: list[Place]) -> None:
        super().__init__(shots)
        self.places = places


def places_of(stack: ShotStack) -> list[Place]:
    """Return every shot of the run that the stack is a view of."""
    run = run_of(stack)
    if isinstance(run, Run):
        return run.places
    return [Place(shot.name, shot.position, shot.position) for shot in run]


def is_indexed(name: str) -> bool:
    """Tell whether the number in a shot's name is a mere index into an array."""
    return bool(_INDEXED.fullmatch(name))


def number_fields(names: Sequence[str]) -> list[tuple[int, ...]]:
    """Return each field of digits that differs in all names, the last field first."""
    fields = zip(*(numbers_in(name)[::-1] for name in names), strict=False)
    return [field for field in dict.fromkeys(fields) if len(set(field)) == len(names)]


def numbers_in_names(names: Sequence[str]) -> tuple[int, ...] | None:
    """Return the shot number in each name, or None if the names hold none."""
    if any(map(is_indexed, names)):
        return None
    # Repeats count the shots only where labscript repeats a single one.
    if any(repeats := tuple(map(repeat_number, names))):
        return repeats if len(set(repeats)) == len(names) else None
    # A lone name does not show which of its numbers moves, unless it says so.
    if len(names) == 1 and (said := _SHOT.search(names[0])):
        return (int(said[1]),)
    # Dates and times are in the names too. A counter is the field that moves least.
    fields = number_fields([_CAMERA.sub("", name) for name in names]) or number_fields(
        names
    )
    return min(fields, key=lambda field: max(field) - min(field), default=None)


def shot_numbers(stack: ShotStack) -> list[int]:
    """Return the number in each shot's name if the run has them, else its position."""
    numbers = {place.position: place.number or 0 for place in places_of(stack)}
    return [numbers[position] for position in stack.positions.tolist()]


def numbering_gaps(stack: ShotStack) -> list[range]:
    """Return the stretches of shot numbers for which the run has no signal frame."""
    return gaps_among(place.number or 0 for place in places_of(stack) if place.signal)


def gaps_among(shot_numbers: Iterable[int]) -> list[range]:
    """Return the stretches that a counter has skipped."""
    numbers = sorted(shot_numbers)
    steps = Counter(after - before for before, after in pairwise(numbers))
    step = min(steps, default=1)
    # Numbers without a steady step are clock times, and skip nothing.
    if step > 1 and 2 * steps[step] <= steps.total():
        return []
    gaps = (range(before + step, after, step) for before, after in pairwise(numbers))
    return [gap for gap in gaps if gap]


def leave_out(stack: ShotStack, reasons: Mapping[str, str]) -> ShotStack:
    """Return a view without the named shots, which are added to its ``skipped``."""
    if not reasons:
        return stack
    view = stack[[i for i, name in enumerate(stack.names) if name not in reasons]]
    view.skipped = {**stack.skipped, **reasons}
    return view
