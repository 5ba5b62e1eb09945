"""The shots that the user leaves out, by number, range or name."""

import os
import re
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

from skcal.io._errors import Keyword, listing, refusal
from skcal.io._paths import is_path, stem
from skcal.io._roster import Slot

_RANGE = re.compile(r"(\d+)(?:\s*[-–]\s*(\d+))?")
_EXCLUDE = Keyword("exclude")

Exclusion = str | range


def parse_exclusions(exclude: Any) -> list[Exclusion]:
    """Return names and ranges of numbers, from a value, a list or text with commas."""
    if exclude is None:
        return []
    if isinstance(exclude, range):
        return [exclude] if exclude else []
    if isinstance(exclude, Integral) and not isinstance(exclude, bool):
        return [range(int(exclude), int(exclude) + 1)]
    if isinstance(exclude, str):
        return [_parse(text.strip()) for text in exclude.split(",") if text.strip()]
    if is_path(exclude):
        return [os.fspath(exclude)]
    if isinstance(exclude, Iterable) and not isinstance(exclude, bytes):
        return [one for item in exclude for one in parse_exclusions(item)]
    raise refusal(
        _EXCLUDE,
        f" takes shot numbers, ranges such as '1010-1020' and names, not {exclude!r}.",
    )


def _parse(text: str) -> Exclusion:
    if not (match := _RANGE.fullmatch(text)):
        return text
    return range(int(match[1]), int(match[2] or match[1]) + 1) or text


def find_excluded(
    exclusions: Sequence[Exclusion], roster: Sequence[Slot]
) -> dict[str, str]:
    """Return the reason for each excluded shot, by its name."""
    if not exclusions:
        return {}
    by_number: dict[int, list[str]] = {}
    by_name: dict[str, list[str]] = {}
    for slot in roster:
        if slot.number is not None:
            by_number.setdefault(slot.number, []).append(slot.name)
        # The name of a file stands for all the shots in it.
        file = re.sub(r"(:.*|\[\d+\])$", "", slot.name)
        for name in {slot.name, file, stem(file)}:
            by_name.setdefault(name, []).append(slot.name)
    found: set[str] = set()
    for exclusion in exclusions:
        if isinstance(exclusion, range):
            few = exclusion.stop - exclusion.start < len(by_number)
            numbers = exclusion if few else [n for n in by_number if n in exclusion]
            names = [name for n in numbers for name in by_number.get(n, [])]
        else:
            parts = exclusion.replace("\\", "/").split("/")
            tails = ("/".join(parts[start:]) for start in range(len(parts)))
            names = next(filter(None, map(by_name.get, tails)), [])
        if not names:
            raise refusal(
                _EXCLUDE,
                f" names {_spell(exclusion)}, which matches no shot. The shots are "
                f"numbered {min(by_number)} to {max(by_number)}, and named "
                f"{listing((slot.name for slot in roster), 3)}.",
            )
        found.update(names)
    return {
        slot.name: f"{slot.name} was excluded on request."
        for slot in roster
        if slot.name in found
    }


def _spell(exclusion: Exclusion) -> str:
    if isinstance(exclusion, str):
        return repr(exclusion)
    first, last = exclusion[0], exclusion[-1]
    return str(first) if first == last else f"{first}-{last}"
