"""Frames as text, as Andor Solis exports them. Each line becomes a row."""

import re
from functools import partial

import numpy as np
from numpy.typing import NDArray

from skcal.io._errors import FormatError
from skcal.io._runs.formats.layout import Decoded, Layout
from skcal.io._text import check_last_number, is_number, read_text

_SOLIS_NOTES = ("Software Version:", "Acquisition Mode:")
_DECIMAL = re.compile(r"\.(?!\d{3}(?![\deE]))|(?<!\d)0\.|\d{4}\.")


def list_arrays(path: str, wanted: str | None) -> dict[str, Layout]:
    return {"": Decoded(path, _Text(path).shape, np.float64, partial(_parse, path))}


def _parse(path: str) -> NDArray[np.float64]:
    text = _Text(path)
    counts = np.loadtxt(text.rows, delimiter=text.delimiter, ndmin=2)
    return counts[:, -text.shape[-1] :].reshape(text.shape)


def _is_row(line: str) -> bool:
    """Tell a row of counts from a note, by its first few fields."""
    fields = re.findall(r'[^\s,;|"]+', line[:80].lower())[:4]
    numeric = [is_number(f) or f.lstrip("+-") in ("nan", "inf") for f in fields]
    # A damaged row must count as a row, so that it fails instead of vanishing.
    return sum(numeric) > len(fields) / 2 and not line.lstrip().startswith("#")


class _Text:
    """The rows of a file and the shape that they make, with the counts unparsed."""

    def __init__(self, path: str) -> None:
        lines = read_text(path).split("\n")
        self.numbers = [n for n, line in enumerate(lines) if _is_row(line)]
        if not self.numbers:
            raise FormatError("holds no rows of numbers")
        for n in sorted({*range(self.numbers[0], self.numbers[-1])} - {*self.numbers}):
            if lines[n].strip(" \t,;")[:1] not in ("", "#"):
                raise FormatError(f"has text among its counts, on line {n + 1}")
        # Spaces part the values unless another mark does. Commas may then be decimal.
        top = lines[self.numbers[0]].strip()
        marks = ";\t|" + "," * (not re.search(r"[^,\s]\s+[^,\s]", top))
        self.delimiter = next((mark for mark in marks if mark in top), None)
        plain = str.maketrans({"−": "-", ",": "," if self.delimiter == "," else "."})
        self.rows = [
            lines[n].replace('"', "").rstrip(" \t,;").translate(plain)
            for n in self.numbers
        ]
        width = self._width()
        self._check_marks(lines, width)
        if self.numbers[-1] == len(lines) - 1:
            numbered = (re.sub(r"^\s*\d+[\s,;]", "", line) for line in lines[-100:])
            check_last_number("\n".join(numbered))
        first = np.array([float(row.split(self.delimiter, 1)[0]) for row in self.rows])
        from_solis = any(line.startswith(_SOLIS_NOTES) for line in lines)
        height = self._axis_length(first, from_solis) if width > 1 else None
        counts_a_row = width - (height is not None)
        height = height or self._block_length()
        frames = len(self.rows) // height
        self.shape = (*([frames] if frames > 1 else []), height, counts_a_row)

    def _check_marks(self, lines: list[str], width: int) -> None:
        """Refuse 2.873 beside 40,5, or beside 730 if no count proves it a decimal."""
        marks = sum(row.count(".") for row in self.rows)
        points = sum(lines[n].count(".") for n in self.numbers)
        some = 0 < marks < len(self.rows) * (width - 1)
        if 0 < points < marks or (some and not any(map(_DECIMAL.search, self.rows))):
            raise FormatError(
                "has marks that may separate thousands or decimals. Export it without "
                "thousands separators"
            )

    def _width(self) -> int:
        mark = self.delimiter
        width, *others = (
            row.count(mark) + 1 if mark else len(row.split()) for row in self.rows
        )
        for n, found in zip(self.numbers[1:], others, strict=True):
            if found != width:
                raise FormatError(
                    f"is truncated or ragged: line {n + 1} has {found} values, and "
                    f"line {self.numbers[0] + 1} has {width}"
                )
        return width

    @staticmethod
    def _axis_length(first: NDArray[np.float64], from_solis: bool) -> int | None:
        """Return the rows a frame, if the first column numbers them."""
        restarts = np.flatnonzero(np.diff(first) <= 0)
        height = int(restarts[0]) + 1 if restarts.size else len(first)
        axis = first[:height]
        counting = (np.diff(axis) == 1).all() and (axis[0] in (0, 1) or height > 7)
        if height < 2 or not (counting or from_solis):
            return None
        if not np.array_equal(first, np.resize(axis, len(first))):
            if counting and height > 7:
                raise FormatError("numbers the rows of its frames inconsistently")
            return None
        if len(first) % height:
            raise FormatError("is truncated within its last frame")
        return height

    def _block_length(self) -> int:
        """Return the rows a frame, where blank lines set the frames apart."""
        breaks = np.flatnonzero(np.diff(self.numbers) > 1) + 1
        heights = set(np.diff([0, *breaks, len(self.rows)]).tolist())
        if len(heights) > 1:
            raise FormatError(
                f"has a gap after line {self.numbers[breaks[0] - 1] + 1} that does not "
                "divide it into equal frames. Remove the gap if it holds one frame"
            )
        return len(self.rows) if heights == {1} else heights.pop()
