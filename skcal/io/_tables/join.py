"""Find the row of a table that belongs to each shot."""

import re
import unicodedata
from collections.abc import Hashable, Mapping, Sequence
from itertools import pairwise
from typing import Any

from skcal._findings import Message, Option, listing
from skcal._frames.stack import ShotStack, run_of, shots_of
from skcal.io._errors import FEW, refusal
from skcal.io._numbering import Place, is_indexed, number_fields, places_of
from skcal.io._paths import natural_key, stem
from skcal.io._tables.table import Table
from skcal.io._text import to_number

_AS_THEY_STAND = Message(
    " If the rows are in the order of the shots, pass ", Option("key", False), "."
)
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:[,.]\d{3})+")


def key_numbers(cells: Sequence[Any]) -> list[int | None]:
    """Return the integer in each cell, or None."""
    marked = [c for c in cells if isinstance(c, str) and not c.isdecimal()]
    grouped = [cell for cell in marked if _GROUPED.fullmatch(cell)]
    # 1.000 is a thousand beside 999 or 1.001, but one beside 2.000.
    plain = len(marked) < len(cells)
    thousands = plain or not all(cell.endswith("000") for cell in grouped)
    return [_whole_number(cell, thousands) for cell in cells]


def _whole_number(cell: Any, thousands: bool) -> int | None:
    if isinstance(cell, str):
        text = (
            re.sub("[,.]", "", cell) if thousands and _GROUPED.fullmatch(cell) else cell
        )
        cell = int(text) if text.isdecimal() and len(text) < 100 else to_number(text)
    return int(cell) if cell is not None and cell % 1 == 0 else None


def whole_numbers(cells: Sequence[Any]) -> list[int] | None:
    """Return a column's integers, or None unless every cell holds one."""
    numbers = [n for n in key_numbers(cells) if n is not None]
    return numbers if len(numbers) == len(cells) else None


def _group(labels: Sequence[Hashable]) -> dict[Hashable, list[int]]:
    rows: dict[Hashable, list[int]] = {}
    for row, label in enumerate(labels):
        rows.setdefault(label, []).append(row)
    return rows


def find_rows(
    table: Table, key: int | None, shots: ShotStack | None, where: str, told: Any
) -> tuple[list[list[int]], str]:
    """Return each shot's rows, and a hint if some have none. ``told`` is ``key=``."""
    if shots is None and key is not None:
        return _rows_as_they_stand(table.columns[key], where), ""
    if (
        shots
        and told is None
        and table.groups
        and any(rows := _rows_by_group(table, shots))
    ):
        return rows, ""
    if shots and key is not None:
        return rows_by_key(table.columns[key], shots, where)
    order = rows_in_order(len(table), shots, where, told is False) if shots else None
    return [[row] for row in order or range(len(table))], ""


def _rows_by_group(table: Table, shots: ShotStack) -> list[list[int]]:
    """Return the row of the group in which each shot's frames lie."""
    rows, depth = _group(table.groups), table.groups[0].count("/") + 1
    return [
        rows.get("/".join(shot.name.partition(":")[2].split("/")[:depth]), [])
        if shot.path == table.path and not is_indexed(shot.name)
        else []
        for shot in shots_of(shots)
    ]


def _rows_as_they_stand(keys: Sequence[Any], where: str) -> list[list[int]]:
    """Return each shot's rows, if they are in the order in which a folder's come."""
    numbers = whole_numbers(keys)
    rows = list(_group(numbers or [str(key) for key in keys]).values())
    order: Sequence[Any] = numbers or [
        natural_key(str(key).replace("\\", "/")) for key in keys
    ]
    for (before, *_), (after, *_) in pairwise(rows):
        if order[after] < order[before]:
            raise refusal(
                f"{where} is not in natural order: {keys[after]!r} follows "
                f"{keys[before]!r}. Pass shots= to join the rows to the shots.",
                _AS_THEY_STAND,
            )
    return rows


def rows_in_order(count: int, shots: ShotStack, path: str, told: bool) -> list[int]:
    """Return each shot's row in a table that has one for every shot of the run."""
    total = sum(place.position is not None for place in places_of(shots))
    if count != total:
        raise ValueError(
            f"{path} has {count} rows, but the run has {total} shots, counting "
            f"{total - len(run_of(shots))} skipped. Nothing shows which row is whose. "
            "Add a column of file names or shot numbers, or give one row for each "
            "shot, with nan where there is no reading: empty rows do not count."
        )
    names = [shot.name for shot in run_of(shots) if not is_indexed(shot.name)]
    one_series = len({re.sub(r"\d+", "", name) for name in names}) == 1
    if not told and one_series and names != sorted(names, key=natural_key):
        raise refusal(
            f"The files were not listed in natural order ({listing(names, 4)}), and "
            f"{path} does not say which shot each row is. Open the folder or a pattern "
            "instead.",
            _AS_THEY_STAND,
        )
    return shots.positions.tolist()


def rows_by_key(
    keys: Sequence[Any], shots: ShotStack, where: str
) -> tuple[list[list[int]], str]:
    """Return each shot's rows by name or number, and a hint if some have none."""
    run = [place for place in places_of(shots) if place.signal]
    numbers = key_numbers(keys)
    known = {number for number in numbers if number is not None}
    numbered = len(keys) - numbers.count(None) > sum(key != "" for key in keys) / 2
    labels, wanted = (
        (numbers, _shot_numbers(known, run, where))
        if numbered
        else _file_names(keys, [place.name for place in run])
    )
    rows = _group(labels)
    found = [rows.get(wanted[name], []) for name in shots.names]
    ours = {*wanted.values(), ""}
    spare = [keys[own[0]] for label, own in rows.items() if label not in ours]
    hint = f" No shot fits the rows {listing(spare, FEW)}." if spare else ""
    hint = Message(hint, _AS_THEY_STAND if len(keys) == len(run) else "")
    return found, "" if all(found) else hint


def _file_names(
    keys: Sequence[Any], run: list[str]
) -> tuple[list[str], Mapping[str, Hashable]]:
    """Bring both sides to the loosest spelling that still tells the shots apart."""
    depth = max(name.count("/") for name in run) + 1

    def exact(name: Any) -> str:
        parts = unicodedata.normalize("NFC", str(name)).replace("\\", "/").split("/")
        return "/".join(parts[-depth:]).strip()

    def loose(name: Any) -> str:
        return stem(exact(name)).casefold()

    distinct = all(
        len(set(map(loose, names))) == len(set(map(exact, names)))
        for names in (run, keys)
    )
    spell = loose if distinct else exact
    return [spell(key) for key in keys], {name: spell(name) for name in run}


def _shot_numbers(
    known: set[int], run: list[Place], where: str
) -> Mapping[str, Hashable]:
    """Return the number under which the table would list each shot."""
    names = [place.name for place in run]
    unnumbered = all(":" in name for name in names) and not number_fields(names)
    if unnumbered or any(map(is_indexed, names)):
        first, span = min(known), max(known) - min(known) + 1
        # Without a row at each end, only a count from 0 shows where the run starts.
        if span != len(run) and not (first == 0 and span < len(run)):
            raise refusal(
                f"{where} runs from {first} to {max(known)}, which does not number "
                f"the {len(run)} shots of the run one by one. The first and last shot "
                "each need a row, if only of nan.",
                _AS_THEY_STAND,
            )
        return {name: first + position for position, name in enumerate(names)}
    # Dates and camera numbers are in the names too, so the table picks the field.
    fits = {field: len(known.intersection(field)) for field in number_fields(names)}
    best = [field for field in fits if fits[field] == max(fits.values())]
    # Seconds of the clock may match a few numbers by chance.
    if len(best) != 1 or 2 * fits[best[0]] < min(len(known), len(run)):
        raise refusal(
            f"{where} holds shot numbers, from {min(known)} to {max(known)}, but no "
            f"one number in the names of the files ({listing(names, 3)}) matches them. "
            "Is it this run's table? If so, add a column of file names.",
            _AS_THEY_STAND,
        )
    # If the table counts from another number than the files, every row is wrong.
    own = dict(zip(names, best[0], strict=True))
    first, last = min(best[0]), max(best[0])
    early, late = first - min(known), last - max(known)
    if early * late > 0 and (early == late or {first, min(known)} == {0, 1}):
        raise refusal(
            f"{where} has no row for "
            f"{listing((name for name in own if own[name] not in known), FEW)}. It "
            f"runs from {min(known)} to {max(known)} and the files from {first} to "
            f"{last}, so every row may be meant for another shot. Renumber the rows, "
            "or delete those that have no shot.",
            _AS_THEY_STAND,
        )
    return own
