"""The shots that the user leaves out, by number, range or name."""

import os
import re
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

from skcal._findings import listing
from skcal.io._errors import Keyword, refusal
from skcal.io._numbering import Place
from skcal.io._paths import stem

Exclusion = str | range


def parse_exclusions(exclude: Any) -> list[Exclusion]:
    """Return names and ranges of numbers, from a value, a list or text with commas."""
    match exclude:
        case None | range():
            return [exclude] if exclude else []
        case Integral() if not isinstance(exclude, bool):
            return [range(int(exclude), int(exclude) + 1)]
        case str():
            return [_parse(text.strip()) for text in exclude.split(",") if text.strip()]
        case os.PathLike():
            return [os.fspath(exclude)]
        case Iterable() if not isinstance(exclude, bytes):
            return [one for item in exclude for one in parse_exclusions(item)]
    raise refusal(
        Keyword("exclude"),
        f" takes shot numbers, ranges such as 1010-1020 and names, not {exclude!r}.",
    )


def _parse(text: str) -> Exclusion:
    match = re.fullmatch(r"(\d+)(?:\s*[-–]\s*(\d+))?", text)
    return (match and range(int(match[1]), int(match[2] or match[1]) + 1)) or text


def find_excluded(
    exclusions: Sequence[Exclusion], places: Sequence[Place]
) -> dict[str, str]:
    """Return the reason for each excluded shot, by its name."""
    meant: dict[Any, list[str]] = {}  # By a number or a name.
    for place in places if exclusions else ():
        # The name of a file stands for all the shots in it.
        file = re.sub(r"(:.*|\[\d+\])$", "", place.name)
        for key in {place.number, place.name, file, stem(file)}:
            meant.setdefault(key, []).append(place.name)
    numbers = [key for key in meant if isinstance(key, int)]
    found: set[str] = set()
    for one in exclusions:
        if isinstance(one, range):
            few = one.stop - one.start < len(numbers)
            among = one if few else [number for number in numbers if number in one]
            names = [name for number in among for name in meant.get(number, [])]
            spelt = str(one[0]) + f"-{one[-1]}" * (one[0] != one[-1])
        else:
            parts, spelt = re.split(r"[/\\]", one), repr(one)
            tails = ("/".join(parts[start:]) for start in range(len(parts)))
            names = next(filter(None, map(meant.get, tails)), [])
        if not names:
            raise refusal(
                Keyword("exclude"),
                f" names {spelt}, which matches no shot. The shots are numbered "
                f"{min(numbers)} to {max(numbers)}, and named "
                f"{listing((place.name for place in places), 3)}.",
            )
        found.update(names)
    return {
        place.name: f"{place.name} was excluded on request."
        for place in places
        if place.name in found
    }
