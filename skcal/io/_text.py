"""Text and numbers as people and spreadsheets save them."""

import json
import re
from collections.abc import Iterable

from skcal.io._errors import FormatError
from skcal.io._files import read_bytes

_SPELLINGS = str.maketrans(
    {"−": "-", "–": "-", "'": " ", "’": " ", "\xa0": " ", "\u202f": " ", "\u2009": " "}
)
_WORKBOOKS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # How xlsx and ods begin, and xls.
_TAIL = 8000  # Characters at the end of a file that show how long its numbers are.
_FEWEST_TO_COMPARE = 100
_NUMBERS = {
    point: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ]\d{{3}})+)(?:[{point}]\d*)?"
        rf"|[{point}]\d+)(?:[eE][-+]?\d+)?"
    )
    for point, group in (".,", ",.")
}


def read_text(path: str) -> str:
    """Return the text of a file, whatever its encoding and line ends."""
    data = read_bytes(path)
    if data.startswith(_WORKBOOKS):
        raise FormatError(
            "is a spreadsheet's workbook or an archive, not a text file. Save the "
            "table as CSV. In Python, the result of pandas.read_excel serves as well"
        )
    encoding = json.detect_encoding(data)  # By its mark, or by where the zeros lie.
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if not encoding.startswith("utf-8"):
            raise
        # Digits are the same in every code page, and a misread name fails to match.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise FormatError(
            f"is not a text file: line {line} holds a NUL. Remove that, or export the "
            "table as CSV"
        )
    return re.sub("\r\n?", "\n", text.replace("\ufeff", "").rstrip("\x1a"))


def check_last_number(text: str) -> None:
    """Refuse counts that break off without a line end, in a number that looks cut."""
    *others, last = map(len, re.findall(r"[^\s,;|]+", text[-_TAIL:])[1:] or [""])
    unended = text[-1:].isalnum() or text.endswith((".", "-", "+"))
    if unended and len(others) >= _FEWEST_TO_COMPARE and last < min(others):
        raise FormatError(
            "is truncated within its last number. If it is whole, end its last line"
        )


def to_number(cell: str, point: str = "") -> float | None:
    """Read a cell with this decimal mark, by default its last mark, or return None."""
    point = point or max(".,", key=cell.rfind)
    text = cell.translate(_SPELLINGS).strip()
    if not _NUMBERS[point].fullmatch(text):
        return None
    return float(re.sub(f"[^-+\\deE{point}]", "", text).replace(",", "."))


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    return any(to_number(cell, point) is not None for point in ".,")


def proven_points(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks shown by cells that can be read in one way only."""
    readable = ([p for p in ".," if to_number(cell, p) is not None] for cell in cells)
    return {points[0] for points in readable if len(points) == 1}
