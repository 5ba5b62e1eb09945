"""Which columns hold Jz, the frequency shift and the key, and in what unit."""

import re
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from skcal.io._errors import listing
from skcal.io._frames.formats import READERS, suffix
from skcal.io._tables.join import whole_numbers
from skcal.io._tables.table import Table

Column = str | int

_LARGEST_RATIO = 0.1
_HERTZ = re.compile(r"(?:(?<![a-zA-Z])[kKmMG]?[hH][zZ]|[kMG]?Hz)(?![a-zA-Z])")
_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
_JZ = re.compile(r"(cav|cavity|ref|reference)?jz(cav|cavity|ref|reference|atoms)?")
_RATIO = re.compile(r"δδ|delta(over)?delta")
_SHIFT = re.compile(rf"(probe|laser)?freq(uency)?(shift|offset)|{_RATIO.pattern}")
_BARE_SHIFT = re.compile(r"(probe|laser)?(shift|offset|delta|δ)")
_FILE_KEY = re.compile(r"(shot|image|frame)?(file(name|path)?|path|fname)")
_SHOT_KEY = re.compile(r"shot(number|num|no|nr|id|index|idx|name)?")
_WEAK_KEY = re.compile(
    r"(run|frame|image)(number|num|no|nr|id|index|name)?|index|idx|id|name|number|no|nr"
)


def _fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _core(name: str, nested: bool) -> str:
    """Reduce ``results/cavity/Freq. shift (Hz)`` to ``freqshift``."""
    name = re.sub(r"[(\[].*[)\]]", "", _HERTZ.sub("", name))
    if nested:
        name = re.split(r"[/.]", name)[-1]
    return re.sub(r"[\W_]", "", _fold(name))


def _is_called(name: str, wanted: str) -> bool:
    wanted = _fold(wanted).strip("/")
    bare = re.sub(r"\s*[(\[].*[)\]]", "", name)
    return any(
        text == wanted or text.endswith((f"/{wanted}", f".{wanted}"))
        for text in (_fold(name), _fold(bare))
    )


def jz_test(jz: Column | None, *, nested: bool) -> Callable[[str], bool]:
    """Return the test for the name of the Jz column."""
    if isinstance(jz, str):
        return lambda name: _is_called(name, jz)
    return lambda name: bool(_JZ.fullmatch(_core(name, nested)))


def _only(table: Table, found: list[int], argument: str, wanted: str) -> int:
    if len(found) == 1:
        return found[0]
    shown = [table.names[i] for i in found] or table.names
    there = listing(map(repr, shown), 30) if any(shown) else f"{len(shown)} unnamed"
    raise ValueError(
        f"{table.path} has {'several columns' if found else 'no column'} for {wanted}. "
        f"Choose one with {argument}=, by name or by number from 0. The columns are: "
        f"{there}."
    )


def _told(table: Table, column: Column, argument: str) -> int:
    if isinstance(column, str):
        found = [i for i, name in enumerate(table.names) if name == column] or [
            i for i, name in enumerate(table.names) if _is_called(name, column)
        ]
    else:
        found = [column] if 0 <= column < len(table.names) else []
    return _only(table, found, argument, f"{argument}={column!r}")


def _matching(table: Table, pattern: re.Pattern[str]) -> list[int]:
    cores = (_core(name, table.loose) for name in table.names)
    return [index for index, core in enumerate(cores) if pattern.fullmatch(core)]


def find_jz(table: Table, jz: Column | None) -> int:
    """Return the column of Jz."""
    if any(table.names):
        if jz is None:
            return _only(table, _matching(table, _JZ), "jz", "Jz")
    elif not isinstance(jz, int):
        # A name that has led to an unnamed table was the name of the whole matrix.
        if jz is not None and table.lines:
            return _told(table, jz, "jz")
        width = len(table.names)
        if width == 1 or (width == 2 and not _counts_rows(table.columns[0])):
            return 0
        return _only(table, [], "jz", "Jz")
    return _told(table, jz, "jz")


def _counts_rows(cells: Sequence[object]) -> bool:
    numbers = whole_numbers(cells)
    if numbers is None or len(numbers) < 2:
        return False
    return sorted(numbers) == list(range(min(numbers), min(numbers) + len(numbers)))


def find_shift(
    table: Table, shift: Column | None, taken: set[int | None]
) -> int | None:
    """Return the column of the frequency shift, or None if there is none."""
    if shift is False:
        return None
    if shift is not None:
        return _told(table, shift, "frequency_shift")
    free = [index for index in range(len(table.names)) if index not in taken]
    if not any(table.names):
        found = free if len(table.names) == 2 and 0 in taken else []
        doubts = [index for index in free if index not in found]
    else:
        found = _matching(table, _SHIFT) or [
            index
            for index in _matching(table, _BARE_SHIFT)
            # Among a lab's globals, a plain "offset" could be anything.
            if "/" not in table.names[index] or _HERTZ.search(table.names[index])
        ]
        found = [index for index in found if index in free]
        doubts = [index for index in free if _may_be_shift(table, index)]
    if found:
        return _only(table, found, "frequency_shift", "the frequency shift")
    if doubts:
        raise ValueError(
            f"{table.path}: is the frequency shift in column "
            f"{listing(repr(table.names[i] or i) for i in doubts)}? Choose it with "
            "frequency_shift=, or pass frequency_shift=False to go without."
        )
    return None


def _may_be_shift(table: Table, index: int) -> bool:
    name = table.names[index]
    frequency = bool(_HERTZ.search(name) or re.search("freq|detun", _fold(name)))
    offset = bool(re.search("shift|offset|delta|δ|^d?f$", _fold(name)))
    varies = len(set(map(str, table.columns[index]))) > 1
    return (frequency and offset) or (varies and (frequency or offset))


def find_key(table: Table, key: Column | None, taken: set[int | None]) -> int | None:
    """Return the column that says which shot each row belongs to, if any."""
    if key is False:
        return None
    if key is not None:
        return _told(table, key, "key")
    files = [
        index
        for index, cells in enumerate(table.columns)
        if isinstance(cells[0], str) and suffix(cells[0]) in READERS
    ]
    named = _matching(table, _FILE_KEY) + _matching(table, _SHOT_KEY)
    weak = _matching(table, _WEAK_KEY)
    if not table.loose and not table.names[0] and _counts_rows(table.columns[0]):
        weak.append(0)
    for index in dict.fromkeys([*named, *files, *weak]):
        cells = table.columns[index]
        # A constant column names the run. A plain row count adds nothing to order.
        constant = len(set(map(str, cells))) == 1 and (len(cells) > 1 or table.loose)
        counts = [list(range(first, first + len(cells))) for first in (0, 1)]
        idle = index in weak and whole_numbers(cells) in counts
        if index not in taken and not constant and not idle:
            return index
    return None


def to_ratio(
    values: NDArray[np.float64], name: str, detuning: float | None, path: str
) -> NDArray[np.float64]:
    """Return δ/Δ from a column that holds that, or δ as a frequency."""
    where = f"{path}: the frequency shift" + (f" {name!r}" if name else "")
    unit = _HERTZ.search(name)
    prefix = unit.group()[:-2] if unit else ""
    if prefix not in _PREFIXES or re.search(r"(?<![a-z])(pp[mb]|rad)|%", name.lower()):
        raise ValueError(
            f"{where} has a unit that is not read. Give δ/Δ itself, or δ in Hz, kHz, "
            "MHz or GHz."
        )
    largest = np.abs(values).max(initial=0)
    if detuning is None:
        if unit or largest > _LARGEST_RATIO:
            reason = f"is in {unit.group()}" if unit else f"reaches {largest:g}"
            raise ValueError(
                f"{where} {reason}, so it is not δ/Δ. Pass detuning=Δ in Hz to convert "
                "it (3.417e9 for ⁸⁷Rb), or frequency_shift=False to go without."
            )
        return values
    if not unit and (
        0 < largest <= _LARGEST_RATIO or _RATIO.fullmatch(_core(name, False))
    ):
        raise ValueError(
            f"{where} looks like δ/Δ already, so leave out detuning=. If it is a "
            "frequency, put the unit in its name, as in 'offset_Hz'."
        )
    ratios = values * _PREFIXES[prefix] / detuning
    if np.abs(ratios).max(initial=0) > _LARGEST_RATIO:
        raise ValueError(
            f"{where} is not small beside detuning={detuning:g}, which must be in Hz."
        )
    return ratios
