"""Which columns hold the reference, the frequency shift and the key."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from itertools import pairwise

from skcal._findings import Message, Option, listing
from skcal.io._errors import BadFileError, Keyword, refusal
from skcal.io._runs.formats import READERS, suffix
from skcal.io._tables.join import whole_numbers
from skcal.io._tables.table import Table
from skcal.io._tables.units import (
    HERTZ,
    RATIO,
    Heading,
    is_unit,
    units_in_note,
    with_unit,
)
from skcal.io._text import is_number

Column = str | int

_LEAST_COUNTED = 20  # So many readings are never consecutive whole numbers.
_RESULTS = {"Jz", "N", "angle", "angle_rad"}
_JZ = re.compile(r"(cav|cavity|ref|reference)?jz(cav|cavity|ref|reference|atoms)?")
_SHIFT = re.compile(rf"(probe|laser)?freq(uency)?(shift|offset)|{RATIO.pattern}")
_BARE_SHIFT = re.compile(r"(probe|laser)?(shift|offset|delta|δ)")
_OF_UNITS = re.compile(r"(?i)units?(?:[\W_]+(.*))?|(.*?)[\W_]*units?")
_FILE_KEY = re.compile(r"(shot|image|frame)?(file(name|path)?|path|fname)")
_SHOT_KEY = re.compile(r"shot(number|num|no|nr|id|index|idx|name)?")
_WEAK_KEY = re.compile(
    r"(run|frame|image)(number|num|no|nr|id|index|name)?|index|idx|id|name|number|no|nr"
)


def _fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def core_name(name: str, nested: bool = False) -> str:
    """Reduce ``results/cavity/Freq. shift (Hz)`` to ``freqshift``."""
    name = re.sub(r"[(\[].*[)\]]", "", HERTZ.sub("", name))
    if nested:
        name = re.split(r"[/.]", re.sub("δ/δ$", "δδ", _fold(name)))[-1]
    return re.sub(r"[\W_]", "", _fold(name))


def _is_called(name: str, wanted: str) -> bool:
    wanted = _fold(wanted).strip("/")
    bare = re.sub(r"\s*[(\[].*[)\]]", "", _fold(name))
    return any(
        text == wanted or text.endswith((f"/{wanted}", f".{wanted}"))
        for text in (_fold(name), bare)
    )


def name_test(wanted: Sequence[Column], *, nested: bool) -> Callable[[str], bool]:
    """Return the test for the names of the wanted columns, by default that of Jz."""
    if names := [column for column in wanted if isinstance(column, str)]:
        return lambda name: any(_is_called(name, one) for one in names)
    return lambda name: bool(_JZ.fullmatch(core_name(name, nested)))


def names_with_units(names: list[str], row: list[str]) -> list[str] | None:
    """Put a row of units into the names. None if it is a shot that lacks its values.

    A row without numbers holds units if one of them is known, or if it names no shot.
    """
    pairs = list(zip(names, row + [""] * len(names), strict=False))
    keyless = any(
        key.fullmatch(core_name(name)) and not re.search(r"\w", cell)
        for name, cell in pairs
        for key in (_FILE_KEY, _SHOT_KEY)
    )
    known = any(map(is_unit, row))
    numbers = any(is_number(cell) and not (known and cell == "1") for cell in row)
    return (
        [with_unit(*pair) for pair in pairs]
        if (known or keyless) and not numbers
        else None
    )


def heading_of(table: Table, column: int, kind: str) -> Heading:
    """Return a column's name and unit. Refuse it if a note may give it another."""
    name = (table.titles or table.names)[column]
    heading = Heading(name, table.units.get(name, ""))
    sizes = {unit.size for unit in heading.units(kind)}
    names = {core_name(n, nested) for n in table.names for nested in (False, True)}
    # A column of units is a note on the column that it names, or else follows.
    notes = [
        f"{label[1] or label[2] or table.names[index - 1] * (not table.loose)}: {cell}"
        for index, label in enumerate(map(_OF_UNITS.fullmatch, table.names))
        if label
        for cell in set(table.columns[index])
    ]
    for note in [*table.notes, *notes]:
        for words, unit in units_in_note(note):
            subject = core_name(re.split(r"[,:#%]\s*", words)[-1])
            own = subject and subject in (core_name(name), core_name(name, True))
            general = (
                unit.kind == kind != "share"
                and not sizes
                and subject not in names - {""}
            )
            if own and unit.kind != kind:  # The column's own rules judge that.
                heading = heading._replace(name=with_unit(heading.name, unit.text))
            elif (own or general) and unit.size not in (sizes or {1}):
                raise ValueError(
                    f"{table.path} says {note!r}, and it is unclear whether the column "
                    f"{name or column!r} is in {unit.text}. Put that column's unit in "
                    "brackets after its name, and no other in a note."
                )
    return heading


def _only(table: Table, found: list[int], argument: str, wanted: str | Option) -> int:
    if len(found) == 1:
        return found[0]
    shown = [table.names[i] for i in found] or table.names
    there = listing(map(repr, shown), 30) if any(shown) else f"{len(shown)} unnamed"
    text = Message(
        f"{table.path} has {'several columns' if found else 'no column'} for ",
        wanted,
        ". Choose one with ",
        Keyword(argument),
        f", by name or by number from 0. The columns are: {there}.",
    )
    # One shot's file may lack a value that the others have.
    raise ValueError(text) if found else BadFileError(text)


def find_named(table: Table, column: Column, argument: str) -> int:
    """Return the column that an argument names."""
    if isinstance(column, str):
        found = [i for i, name in enumerate(table.names) if name == column] or [
            i for i, name in enumerate(table.names) if _is_called(name, column)
        ]
        if "/" not in column:
            found = _without_predictions(table, found, argument)
    else:
        found = [column] if 0 <= column < len(table.names) else []
    return _only(table, found, argument, Option(argument, column))


def _without_predictions(table: Table, found: list[int], argument: str) -> list[int]:
    """Drop skcal's own results: a fit to them would only confirm itself."""
    others = [index for index in found if not _is_prediction(table, index)]
    if found and not others:
        raise BadFileError(
            Message(
                f"{table.path} has no reference: its {table.names[found[0]]!r} is a "
                "result of skcal itself. Give the table of the independent "
                "measurement, or name its column with ",
                Keyword(argument),
                ".",
            )
        )
    return others


def _is_prediction(table: Table, index: int) -> bool:
    """Recognise the table of ``skcal predict``, and the lyse routine's results."""
    group, slash, name = table.names[index].rpartition("/")
    beside = {n.removeprefix(group + slash) for n in table.names if n.startswith(group)}
    marked = "skcal_version" in beside or {"Jz", "out_of_range"} <= beside
    return marked and (name in _RESULTS or group.startswith("results/"))


def _matching(table: Table, pattern: re.Pattern[str]) -> list[int]:
    cores = (core_name(name, table.nested) for name in table.names)
    return [index for index, core in enumerate(cores) if pattern.fullmatch(core)]


def find_jz(table: Table, jz: Column | None = None) -> int:
    """Return the column of Jz."""
    unnamed = not any(table.names)
    # A name that has led to an unnamed table was the name of the whole variable.
    if isinstance(jz, int) or (jz is not None and not (unnamed and table.loose)):
        return find_named(table, jz, "jz")
    if not unnamed:
        found = _without_predictions(table, _matching(table, _JZ), "jz")
        return _only(table, found, "jz", "Jz")
    width, counts = len(table.names), _counts_rows(table.columns[0])
    if width == 1 and counts and jz is None and len(table) >= _LEAST_COUNTED:
        raise refusal(
            f"{table.path} has no reference: its only column counts the shots. "
            "Give the table of Jz or, if this is it, ",
            Option("jz", 0),
            ".",
        )
    return _only(
        table, [0] if width == 1 or (width == 2 and not counts) else [], "jz", "Jz"
    )


def _counts_rows(cells: Sequence[object]) -> bool:
    numbers = sorted(whole_numbers(cells) or [])
    return len(numbers) > 1 and all(b - a == 1 for a, b in pairwise(numbers))


def find_shift(
    table: Table, shift: Column | None, taken: set[int | None]
) -> int | None:
    """Return the column of the frequency shift, or None if there is none."""
    if shift is not None:
        return None if shift is False else find_named(table, shift, "frequency_shift")
    free = [index for index in range(len(table.names)) if index not in taken]
    if not any(table.names):
        found, doubts = free if len(table.names) == 2 and 0 in taken else [], free
    else:
        found = _matching(table, _SHIFT) or [
            index
            for index in _matching(table, _BARE_SHIFT)
            # Among a lab's globals, a plain "offset" could be anything. They lie in a
            # group of a file, but at the top of lyse's DataFrame.
            if HERTZ.search(table.names[index])
            or ("/" not in table.names[index] and (table.loose or not table.nested))
        ]
        found = [index for index in found if index in free]
        doubts = [index for index in free if _may_be_shift(table, index)]
    if found:
        return _only(table, found, "frequency_shift", "the frequency shift")
    if doubts:
        raise refusal(
            f"{table.path}: is the frequency shift in column "
            f"{listing(repr(table.names[i] or i) for i in doubts)}? Choose it with ",
            Keyword("frequency_shift"),
            ", or pass ",
            Option("frequency_shift", False),
            " to go without.",
        )
    return None


def _may_be_shift(table: Table, index: int) -> bool:
    name = table.names[index]
    frequency = bool(HERTZ.search(name) or re.search("freq|detun", _fold(name)))
    offset = bool(re.search("shift|offset|delta|δ|^d?f$", _fold(name)))
    return (frequency and offset) or (
        (frequency or offset) and _varies(table.columns[index])
    )


def _varies(cells: Sequence[object]) -> bool:
    return len(set(map(str, cells))) > 1


def find_key(table: Table, key: Column | None, taken: set[int | None]) -> int | None:
    """Return the column that says which shot each row belongs to, if any."""
    if key is not None:
        return None if key is False else find_named(table, key, "key")
    files = [
        index
        for index, cells in enumerate(table.columns)
        if isinstance(cells[0], str) and suffix(cells[0]) in READERS
    ]
    named = _matching(table, _FILE_KEY) + _matching(table, _SHOT_KEY)
    # lyse's own comes before any routine's.
    named.sort(key=lambda index: not table.nested or table.names[index] != "filepath")
    unnamed = [0] if not table.names[0] and _counts_rows(table.columns[0]) else []
    weak = _matching(table, _WEAK_KEY) + unnamed
    for index in dict.fromkeys([*named, *files, *weak]):
        cells = table.columns[index]
        # A constant column names the run. A plain row count adds nothing to order.
        constant = not _varies(cells) and (len(cells) > 1 or table.loose)
        counts = [list(range(first, first + len(cells))) for first in (0, 1)]
        idle = index in weak and whole_numbers(cells) in counts
        if index not in taken and not constant and not idle:
            return index
    return None
