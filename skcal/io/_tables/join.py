"""Find the row of a table that belongs to each shot."""

import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

from skcal._stack.stack import ShotStack, run_of
from skcal.io._errors import listing
from skcal.io._paths import natural_key, numbers_in, stem
from skcal.io._text import to_number

_AS_THEY_STAND = "If the rows are in the order of the shots, pass key=False."


def whole_number(cell: Any) -> int | None:
    """Return the integer in a cell, or None."""
    if isinstance(cell, str):
        cell = int(cell) if cell.isdecimal() else to_number(cell.replace(",", "."), ".")
    if isinstance(cell, float) and cell.is_integer():
        return int(cell)
    return cell if isinstance(cell, int) else None


def whole_numbers(cells: Sequence[Any]) -> list[int] | None:
    """Return a column's integers, or None unless every cell holds one."""
    numbers = [n for n in map(whole_number, cells) if n is not None]
    return numbers if len(numbers) == len(cells) else None


def check_order(keys: Sequence[Any], where: str) -> None:
    """Refuse rows that are not in the order in which a folder's shots come."""
    order: Sequence[Any] = whole_numbers(keys) or [
        natural_key(str(key).replace("\\", "/")) for key in keys
    ]
    for row in range(1, len(keys)):
        if order[row] == order[row - 1]:
            raise ValueError(f"{where} lists {keys[row]!r} twice. Remove one row.")
        if order[row] < order[row - 1]:
            raise ValueError(
                f"{where} is not in natural order: {keys[row]!r} follows "
                f"{keys[row - 1]!r}. Pass shots= to join the rows to the shots. "
                + _AS_THEY_STAND
            )


def rows_in_order(count: int, shots: ShotStack, path: str, told: bool) -> list[int]:
    """Return each shot's row in a table that has one for every shot of the run."""
    total = len(run_of(shots)) + len(shots.skipped)
    if count != total:
        raise ValueError(
            f"{path} has {count} rows, but the run has {total} shots, counting "
            f"{len(shots.skipped)} skipped. Give one row for each, or add a column of "
            "file names or shot numbers."
        )
    names = [shot.name for shot in run_of(shots) if not _is_indexed(shot.name)]
    one_series = len({re.sub(r"\d+", "", name) for name in names}) == 1
    if not told and one_series and names != sorted(names, key=natural_key):
        raise ValueError(
            f"The files were not listed in natural order ({listing(names, 4)}), and "
            f"{path} does not say which shot each row is. Open the folder or a pattern "
            f"instead. {_AS_THEY_STAND}"
        )
    return shots.positions.tolist()


def rows_by_key(keys: Sequence[Any], shots: ShotStack, where: str) -> list[int]:
    """Return each shot's row, found by file name or by shot number."""
    run = [shot.name for shot in run_of(shots)] + list(shots.skipped)
    numbers = [whole_number(key) for key in keys]
    labels: Sequence[Hashable]
    if sum(number is not None for number in numbers) > len(keys) / 2:
        labels = numbers
        known = {number for number in numbers if number is not None}
        wanted = _shot_numbers(known, run, shots, where)
    else:
        labels, wanted = _file_names(keys, run)
    rows: dict[Hashable, int] = {label: row for row, label in enumerate(labels)}
    uses: Counter[Hashable] = Counter(labels)
    if doubled := [name for name in shots.names if uses[wanted[name]] > 1]:
        raise ValueError(f"{where} has several rows for {listing(doubled)}. Keep one.")
    ours = set(wanted.values())
    spare = [keys[r] for label, r in rows.items() if label not in ours and label != ""]
    missing = [name for name in shots.names if wanted[name] not in rows]
    # Numbers left over on both sides suggest that one side counts from 0, and the
    # other from 1. Every row would then be wrong, even for the shots that have one.
    if not missing and labels is numbers and set(rows) - ours - {None}:
        missing = [name for name in run if wanted[name] not in rows]
    if missing:
        raise ValueError(
            f"{where} has no row for {listing(missing)}. "
            + (f"No shot fits the rows {listing(spare, 5)}. " if spare else "")
            + f"Add the rows, or leave those shots out. {_AS_THEY_STAND}"
        )
    return [rows[wanted[name]] for name in shots.names]


def _is_indexed(name: str) -> bool:
    """Tell whether the number in a shot's name is a mere index into an array."""
    return bool(re.fullmatch(r"shot \d+|.*\[\d+\]", name))


def _file_names(
    keys: Sequence[Any], run: list[str]
) -> tuple[list[str], dict[str, Hashable]]:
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
    known: set[int], run: list[str], shots: ShotStack, where: str
) -> dict[str, Hashable]:
    """Return the number under which the table would list each shot."""
    if any(map(_is_indexed, run)):
        first = min(known)
        if max(known) - first + 1 != len(run):
            raise ValueError(
                f"{where} runs from {first} to {max(known)}, which does not number "
                f"the {len(run)} shots of the run one by one. {_AS_THEY_STAND}"
            )
        return {shot.name: first + shot.position for shot in run_of(shots)} | {
            name: first + position
            for name, position in zip(shots.skipped, _gaps(shots), strict=True)
        }
    # Dates and camera numbers are in the names too. Try each field, from the end.
    fields = zip(*(numbers_in(name)[::-1] for name in run), strict=False)
    unique = {field for field in fields if len(set(field)) == len(run)}
    fits = {field: len(known.intersection(field)) for field in unique}
    best = [field for field in unique if fits[field] == max(fits.values())]
    if len(best) != 1:
        raise ValueError(
            f"{where} holds shot numbers, but no one number in the names of the files "
            f"({listing(run, 3)}) matches them. Add a column of file names. "
            + _AS_THEY_STAND
        )
    return dict(zip(run, best[0], strict=True))


def _gaps(shots: ShotStack) -> list[int]:
    """Return the positions of the skipped shots."""
    total = len(run_of(shots)) + len(shots.skipped)
    return sorted(set(range(total)) - {shot.position for shot in run_of(shots)})
