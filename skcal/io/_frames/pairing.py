"""Give each shot its frame from a second set of files."""

import re
from collections.abc import Sequence
from itertools import pairwise

from skcal.io._errors import listing
from skcal.io._frames.scan import Entry, attach
from skcal.io._paths import numbers_in, stem

_Key = tuple[int, ...]


def pair_in_order(shots: list[Entry], others: list[Entry], argument: str) -> None:
    """Pair first with first, or one frame with all shots."""
    if len(others) not in (1, len(shots)):
        raise ValueError(
            f"There are {len(shots)} shots, but {len(others)} frames for {argument}=. "
            "It takes one for each shot, or one for all."
        )
    for number, shot in enumerate(shots):
        attach(shot, others[number % len(others)])


def pair_by_name(
    shots: list[Entry], others: list[Entry], argument: str, *, spare: bool
) -> None:
    """Pair files by the numbers in their names. ``spare`` allows leftover frames.

    Equal counts prove nothing: each set may have lost a different file.
    """
    names, other_names = [s.name for s in shots], [o.name for o in others]
    keys, other_keys = _shared_keys(names, other_names)
    if not keys:
        if _alternate(names, other_names):
            return pair_in_order(shots, others, argument)
        raise ValueError(
            f"The names do not show which file of {argument}= "
            f"({listing(other_names, 3)}) belongs to which shot ({listing(names, 3)}). "
            f"To pair them in this order, pass {argument}=open_shots(files)."
        )
    partners = dict(zip(other_keys, others, strict=True))
    for key, shot in zip(keys, shots, strict=True):
        if key in partners:
            attach(shot, partners.pop(key))
        else:
            shot.fault = shot.fault or f"{shot.name} has no file in {argument}=."
    if partners and not spare and not any(shot.fault for shot in shots):
        raise ValueError(
            f"No shot belongs to {listing(o.name for o in partners.values())} in "
            f"{argument}=. Restore the missing shots, or pass skip_bad=True."
        )
    return None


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
