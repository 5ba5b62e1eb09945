"""Give each shot its frame from a second set of files or arrays."""

import re
from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any

from skcal._findings import Message
from skcal.io._errors import BadFileError, Keyword, listing, refusal
from skcal.io._numbering import numbers_in_names
from skcal.io._paths import numbers_in, stem
from skcal.io._runs.entries import Entry
from skcal.io._runs.select import Choice

_Key = tuple[int, ...]


def pair_within_file(
    where: str,
    parts: list[list[Entry]],
    choices: Sequence[Choice],
    patterns: Sequence[bool],
) -> list[Entry]:
    """Join what each choice picked from one file. ``patterns`` picked many arrays."""
    shots, orphans = parts[0], []
    for others, choice, named in zip(parts[1:], choices[1:], patterns[1:], strict=True):
        # Every other page is one for each shot, even where the file has only one.
        endless = isinstance(choice.page, slice) and choice.page.stop is None
        names = ([entry.name for entry in side] for side in (shots, others))
        if (named and patterns[0]) or (
            choice.is_pattern and choices[0].is_pattern and _shared_keys(*names)[0]
        ):
            orphans += pair_by_name(shots, others, choice.argument, one_file=True)
        elif len(others) != len(shots) and (endless or len(others) > 1):
            raise BadFileError(
                _unequal(f"{where} holds", len(shots), len(others), choice.argument)
            )
        elif len(others) > 1 and (
            (patterns[0] or named) and _has_gap(others if named else shots)
        ):
            raise BadFileError(
                Message(
                    f"{where} has a gap in its arrays' numbers, so they cannot be "
                    "paired in order with ",
                    Keyword(choice.argument),
                    ".",
                )
            )
        else:
            pair_in_order(shots, others, choice.argument)
    return shots + orphans


def _has_gap(entries: list[Entry]) -> bool:
    numbers = numbers_in_names([entry.name for entry in entries]) or ()
    return len({after - before for before, after in pairwise(numbers)}) > 1


def _unequal(opening: str, shots: int, frames: int, argument: str) -> Message:
    """Say that there is not one background or dark frame for each shot."""
    return Message(
        f"{opening} {shots} shots, but {frames} frames for ",
        Keyword(argument),
        ". It takes one for each shot, or one for all.",
    )


def pair_in_order(shots: list[Entry], others: list[Entry], argument: str) -> None:
    """Pair first with first, or one frame with all shots."""
    if len(others) not in (1, len(shots)):
        raise refusal(_unequal("There are", len(shots), len(others), argument))
    for number, shot in enumerate(shots):
        shot.attach(others[number % len(others)])


def pair_by_name(
    shots: list[Entry], others: list[Entry], argument: str, *, one_file: bool = False
) -> list[Entry]:
    """Pair by the numbers in the names, and return the frames that have no shot.

    Equal counts prove nothing: each set may have lost a different frame.
    """
    names, other_names = [s.name for s in shots], [o.name for o in others]
    keys, other_keys = _shared_keys(names, other_names)
    serials = [[entry.serial for entry in side] for side in (shots, others)]
    if one_file and all(None not in s and len(set(s)) == len(s) for s in serials):
        keys, other_keys = serials
    if not keys:
        unbroken = one_file and not (_has_gap(shots) or _has_gap(others))
        if not (
            len(shots) == len(others) == _turns_taken(names, other_names) or unbroken
        ):
            raise refusal(
                "The names do not show which frame of ",
                Keyword(argument),
                f" ({listing(other_names, 3)}) belongs to which shot "
                f"({listing(names, 3)}). Give both the same numbers. To pair them in "
                f"this order, Python takes {argument}=open_shots(files).",
            )
        pair_in_order(shots, others, argument)
        return []
    partners = dict(zip(other_keys, others, strict=True))
    for key, shot in zip(keys, shots, strict=True):
        if key in partners:
            shot.attach(partners.pop(key))
        elif not shot.fault:
            shot.fault = Message(
                f"{shot.name} has no {'frame' if one_file else 'file'} in ",
                Keyword(argument),
                ".",
            )
    numbers = dict(zip(other_names, numbers_in_names(other_names) or (), strict=False))
    return [
        Entry(
            other.name,
            fault=Message(
                f"No shot belongs to {other.name} in ",
                Keyword(argument),
                ": its signal frame is missing.",
            ),
            orphan=True,
            number=numbers.get(other.name),
        )
        for other in partners.values()
    ]


def partners_so_far(names: Sequence[str], others: Sequence[str]) -> list[int | None]:
    """Return the place in ``others`` of each name's partner, while both sets grow."""
    keys, other_keys = _shared_keys(names, others) if names and others else ([], [])
    if keys:
        places = {key: place for place, key in enumerate(other_keys)}
        return [places.get(key) for key in keys]
    count = _turns_taken(names, others)
    # One pair does not show turns: it may be shots 4 and 5.
    return [n if n < count and count > 1 else None for n in range(len(names))]


def _shared_keys(
    names: Sequence[str], others: Sequence[str]
) -> tuple[Sequence[object], Sequence[object]]:
    """Return keys that identify files in both sets, or nothing if there are none."""
    ways: Any = (
        partial(map, stem),
        partial(map, numbers_in),
        _varying_numbers,
        _varying_text,
    )
    for find in ways:
        keys, other_keys = list(find(names)), list(find(others))
        unique = len(set(keys)) == len(keys) and len(set(other_keys)) == len(others)
        if unique and (set(keys) & set(other_keys)) - {()}:
            return keys, other_keys
    return [], []


def _varying_numbers(names: Sequence[str]) -> list[_Key]:
    """Drop the numbers that all names share, as the 1 of ``cam1_shot7``."""
    keys = list(map(numbers_in, names))
    if len({len(key) for key in keys}) > 1:
        return keys
    varying = [i for i, f in enumerate(zip(*keys, strict=True)) if len(set(f)) > 1]
    return [tuple(key[i] for i in varying) for key in keys]


def _varying_text(names: Sequence[str]) -> list[tuple[str, ...]]:
    """Drop the words that all names share, as the ``bg`` of ``bg_left``."""
    words = [re.split(r"[\W_]+", stem(name)) for name in names]
    shared = set(words[0]).intersection(*words)
    return [tuple(word for word in name if word not in shared) for name in words]


def _turns_taken(names: Sequence[str], others: Sequence[str]) -> int:
    """Count the pairs that take turns from the start, up to the first lost file."""
    sides = list(map(numbers_in, names)), list(map(numbers_in, others))
    if len({len(key) for side in sides for key in side}) > 1 or not all(sides):
        return 0
    leads, follows = sorted(sides, key=lambda side: side[0])
    pairs = list(zip(leads, follows, strict=False))
    for count, (lead, follow) in enumerate(pairs):
        overtaken = any(key <= follow for key in leads[count + 1 : count + 2])
        if lead >= follow or overtaken or _skips_a_turn(pairs, count):
            return count
    return len(pairs)


def _skips_a_turn(pairs: list[tuple[_Key, _Key]], place: int) -> bool:
    """Tell whether a pair on a counter has lost the two files between its own."""
    if place < 2:
        return False
    (a, b), (c, d), (e, f) = ((x[-1], y[-1]) for x, y in pairs[place - 2 : place + 1])
    period = c - a
    # A counter moves by the two or three exposures of a shot.
    steady = period in (2, 3) and b - a == d - c and e - c == period
    return steady and f - e == d - c + period
