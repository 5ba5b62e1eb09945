"""Give each shot its frame from a second set of files or arrays."""

import re
from collections.abc import Hashable, Iterable, Sequence
from functools import partial
from itertools import cycle, pairwise
from typing import Any

from skcal._findings import Message, listing
from skcal.io._errors import BadFileError, Keyword, refusal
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
            choice.is_pattern and choices[0].is_pattern and find_partners(*names)[1]
        ):
            orphans += pair_by_name(shots, others, choice.argument, one_file=True)
        elif (
            len(others) > 1
            and (patterns[0] or named)
            and _has_gap(others if named else shots)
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
            pair_in_order(shots, others, choice.argument, where, shared=not endless)
    return shots + orphans


def _has_gap(entries: list[Entry]) -> bool:
    numbers = numbers_in_names([entry.name for entry in entries]) or ()
    return len({after - before for before, after in pairwise(numbers)}) > 1


def pair_in_order(
    shots: list[Entry],
    others: list[Entry],
    argument: str,
    where: str = "The run",
    shared: bool = True,
) -> None:
    """Pair first with first, or one frame with all shots if it may be ``shared``."""
    if len(others) != len(shots) and not (shared and len(others) == 1):
        raise BadFileError(
            Message(
                f"{where} holds {len(shots)} shots, but {len(others)} frames for ",
                Keyword(argument),
                ". It takes one for each shot, or one for all.",
            )
        )
    for shot, other in zip(shots, cycle(others)):
        shot.attach(other)


def pair_by_name(
    shots: list[Entry], others: list[Entry], argument: str, *, one_file: bool = False
) -> list[Entry]:
    """Pair by the numbers in the names, and return the frames that have no shot.

    Equal counts prove nothing: each set may have lost a different frame.
    """
    names, other_names = [s.name for s in shots], [o.name for o in others]
    places, keyed = find_partners(names, other_names)
    serials = [[entry.serial for entry in side] for side in (shots, others)]
    if one_file and all(None not in s and len(set(s)) == len(s) for s in serials):
        places = _places(*serials)
    elif not keyed and (None in places or len(shots) != len(others)):
        if not one_file or _has_gap(shots) or _has_gap(others):
            raise refusal(
                "The names do not show which frame of ",
                Keyword(argument),
                f" ({listing(other_names, 3)}) belongs to which shot "
                f"({listing(names, 3)}). Give both the same numbers. To pair them in "
                f"this order, Python takes {argument}=open_shots(files).",
            )
        pair_in_order(shots, others, argument)
        return []
    for shot, place in zip(shots, places, strict=True):
        kind = "frame" if one_file else "file"
        lack = Message(f"{shot.name} has no {kind} in ", Keyword(argument), ".")
        shot.attach(Entry("", fault=lack) if place is None else others[place])
    numbers = numbers_in_names(other_names) or [None] * len(others)
    return [
        Entry(
            other_names[place],
            fault=Message(
                f"No shot belongs to {other_names[place]} in ",
                Keyword(argument),
                ": its signal frame is missing.",
            ),
            orphan=True,
            number=numbers[place],
        )
        for place in sorted(set(range(len(others))).difference(places))
    ]


def find_partners(
    names: Sequence[str], others: Sequence[str]
) -> tuple[list[int | None], bool]:
    """Return the place in ``others`` of each name's partner, or None if it has none.

    The second result says whether the names show that. If not, they take turns.
    """
    ways: Any = (
        partial(map, stem),
        partial(map, numbers_in),
        _varying_numbers,
        _varying_text,
    )
    for find in ways if names and others else ():
        keys, other_keys = list(find(names)), list(find(others))
        unique = len(set(keys)) == len(keys) and len(set(other_keys)) == len(others)
        if unique and (set(keys) & set(other_keys)) - {()}:
            return _places(keys, other_keys), True
    # One pair does not show turns: it may be shots 4 and 5.
    count = _turns_taken(names, others)
    return _places(range(len(names)), range(count if count > 1 else 0)), False


def _places(keys: Iterable[Hashable], others: Iterable[Hashable]) -> list[int | None]:
    return list(map({key: place for place, key in enumerate(others)}.get, keys))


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
        skipped = count > 1 and _skips_a_turn(pairs[count - 2 : count + 1])
        if lead >= follow or overtaken or skipped:
            return count
    return len(pairs)


def _skips_a_turn(pairs: list[tuple[_Key, _Key]]) -> bool:
    """Tell whether the last pair on a counter has lost two files between its own."""
    (a, b), (c, d), (e, f) = ((x[-1], y[-1]) for x, y in pairs)
    period = c - a
    # A counter moves by the two or three exposures of a shot.
    steady = period in (2, 3) and b - a == d - c and e - c == period
    return steady and f - e == d - c + period
