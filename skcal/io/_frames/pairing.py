"""Give each shot its frame from a second set of files."""

import re
from collections.abc import Sequence
from itertools import pairwise

from skcal._findings import Message
from skcal.io._errors import Keyword, listing, refusal
from skcal.io._frames.scan import Entry, attach, unequal
from skcal.io._paths import numbers_in, stem
from skcal.io._roster import numbers_in_names

_Key = tuple[int, ...]


def pair_in_order(shots: list[Entry], others: list[Entry], argument: str) -> None:
    """Pair first with first, or one frame with all shots."""
    if len(others) not in (1, len(shots)):
        raise refusal(unequal("There are", len(shots), len(others), argument))
    for number, shot in enumerate(shots):
        attach(shot, others[number % len(others)])


def pair_by_name(shots: list[Entry], others: list[Entry], argument: str) -> list[Entry]:
    """Pair by the numbers in the names, and return the frames that have no shot.

    Equal counts prove nothing: each set may have lost a different frame.
    """
    names, other_names = [s.name for s in shots], [o.name for o in others]
    keys, other_keys = _shared_keys(names, other_names)
    if not keys:
        if not _alternate(names, other_names):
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
            attach(shot, partners.pop(key))
        elif not shot.fault:
            shot.fault = Message(f"{shot.name} has no file in ", Keyword(argument), ".")
    numbers = dict(zip(other_names, numbers_in_names(other_names) or (), strict=False))
    return [
        Entry(
            other.name,
            fault=Message(
                f"No shot belongs to {other.name} in ",
                Keyword(argument),
                ": its signal frame is missing.",
            ),
            number=numbers.get(other.name),
        )
        for other in partners.values()
    ]


def _shared_keys(
    names: Sequence[str], others: Sequence[str]
) -> tuple[Sequence[object], Sequence[object]]:
    """Return keys that identify files in both sets, or nothing if there are none."""
    for find in (_stems, _all_numbers, _varying_numbers, _varying_text):
        keys, other_keys = find(names), find(others)
        unique = len(set(keys)) == len(keys) and len(set(other_keys)) == len(others)
        if unique and set(keys) & set(other_keys):
            return keys, other_keys
    return [], []


def _stems(names: Sequence[str]) -> list[str]:
    return [stem(name) for name in names]


def _all_numbers(names: Sequence[str]) -> list[_Key]:
    return [numbers_in(name) for name in names]


def _varying_numbers(names: Sequence[str]) -> list[_Key]:
    """Drop the numbers that all names share, as the 1 of ``cam1_shot7``."""
    keys = _all_numbers(names)
    if len({len(key) for key in keys}) > 1:
        return keys
    varying = [i for i, f in enumerate(zip(*keys, strict=True)) if len(set(f)) > 1]
    return [tuple(key[i] for i in varying) for key in keys]


def _varying_text(names: Sequence[str]) -> list[tuple[str, ...]]:
    """Drop the words that all names share, as the ``bg`` of ``bg_left``."""
    words = [re.split(r"[\W_]+", stem(name)) for name in names]
    shared = set(words[0]).intersection(*words)
    return [tuple(word for word in name if word not in shared) for name in words]


def _alternate(names: Sequence[str], others: Sequence[str]) -> bool:
    """Tell whether the two sets take turns on one counter or clock."""
    if len(names) != len(others):
        return False
    pairs = list(zip(_all_numbers(names), _all_numbers(others), strict=True))
    if len({len(key) for pair in pairs for key in pair}) > 1:
        return False
    one_way = all(a < b for a, b in pairs) or all(a > b for a, b in pairs)
    return one_way and all(max(early) < min(late) for early, late in pairwise(pairs))
