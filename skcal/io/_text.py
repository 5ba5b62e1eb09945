"""Text and numbers as people and spreadsheets save them."""

import codecs
import re
from collections.abc import Iterable

from skcal.io._errors import FormatError
from skcal.io._files import open_shared

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_SPELLINGS = str.maketrans(
    {"−": "-", "–": "-", "'": " ", "’": " ", "\xa0": " ", "\u202f": " ", "\u2009": " "}
)
_TAIL = 8000  # Characters at the end of a file that show how long its numbers are.
_FEWEST_TO_COMPARE = 100
_PLAIN = re.compile(r"-?\d+(?:\.\d*)?(?:[eE][-+]?\d+)?")
_NUMBERS = {
    point: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ]\d{{3}})+)(?:[{point}]\d*)?"
        rf"|[{point}]\d+)(?:[eE][-+]?\d+)?"
    )
    for point, group in (".,", ",.")
}


def read_text(path: str) -> str:
    """Return the text of a file, whatever its encoding and line ends."""
    with open_shared(path) as file:
        data = file.read()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > len(data[:200]) // 4:
        big_endian = data[:200:2].count(0) > data[1:200:2].count(0)
        encoding = "utf-16-be" if big_endian else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise
        # Digits are the same in every code page, and a misread name fails to match.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise FormatError(
            f"is not a text file: line {line} holds a NUL. Remove that, or export the "
            "table as CSV"
        )
    text = text.replace("\ufeff", "").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def check_last_number(text: str) -> None:
    """Refuse counts that break off without a line end, in a number that looks cut."""
    if not text[-1:].isalnum() and not text.endswith((".", "-", "+")):
        return
    *others, last = map(len, re.findall(r"[^\s,;|]+", text[-_TAIL:])[1:] or [""])
    if len(others) >= _FEWEST_TO_COMPARE and last < min(others):
        raise FormatError(
            "is truncated within its last number. If it is whole, end its last line"
        )


def to_number(cell: str, point: str) -> float | None:
    """Read a cell with ``point`` as its decimal mark, or return None."""
    if point == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    text = cell.translate(_SPELLINGS).strip()
    if not _NUMBERS[point].fullmatch(text):
        return None
    group = "," if point == "." else "."
    return float(text.replace(group, "").replace(" ", "").replace(",", "."))


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    return any(to_number(cell, point) is not None for point in ".,")


def proven_points(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks shown by cells that can be read in one way only."""
    points = set()
    for cell in cells:
        possible = [point for point in ".," if to_number(cell, point) is not None]
        if len(possible) == 1:
            points.add(possible[0])
    return points
