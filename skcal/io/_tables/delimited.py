"""Tables in text files, as people, loggers and spreadsheets write them."""

import csv
import os
import re
from collections.abc import Callable, Iterator
from itertools import islice

from skcal.io._errors import blame
from skcal.io._tables.columns import names_with_units
from skcal.io._tables.rectangle import (
    MISSING,
    Row,
    mark_cut_cell,
    slipped_rows,
    trim,
    under_one_header,
)
from skcal.io._tables.table import MAX_SHOTS, Table, check_size
from skcal.io._tables.units import are_units, with_unit
from skcal.io._text import is_number, read_text

# A table at these limits takes about 1 GB to read.
MAX_BYTES = 100_000_000
MAX_CELLS = 10_000_000
MAX_LINE = 100_000
_HEADER_LINES = 2000  # The header is looked for this far down.
_SAMPLE_ROWS = 20  # This many closing rows show the delimiter and the width.

_DELIMITERS = ("\t", ";", ",", "|")
# A spreadsheet's #N/A is a missing value: dropping its row would shift the rest.
_COMMENT = re.compile(r'(?!\s*#(N/A|NV|[A-Z/0]+[!?]))[ \t"]*(#|%|//)')
# A unit in brackets belongs to the word before it.
_WORD = re.compile(r'"([^"]*)"|(\S+(?:\s+[(\[][^)\]]*[)\]])?)')
_FILLED = re.compile(r'[^\s,;|"]')
_RULE = re.compile(r"[-=+|:\s]{3,}|```\w*")
_SUMMARY = re.compile(
    r"((grand )?totals?|sum|mean|average|avg|median|sd|std?\.? ?(dev)?):?",
    re.IGNORECASE,
)
_OPEN_QUOTE = re.compile(r'(^|[,;\t|])"([^"]|"")+$')
_CLOSING_QUOTE = re.compile(r'([^"]|"")*(?<![,;\t|])"([,;\t|]|$)')


def read_text_table(path: str, is_wanted: Callable[[str], bool]) -> Table:
    """Read a delimited table. Its header is the line with a wanted column name."""
    lines, unended = _filled_lines(path)
    start, names, delimiter = _find_header(lines, is_wanted)
    body = [(n, line) for n, line in lines if n > start and not _COMMENT.match(line)]
    delimiter = delimiter if names else _guess_delimiter(_last_data(body))
    cells = sum(
        line.count(delimiter) + 1 if delimiter else len(line.split())
        for _, line in body
    )
    check_size(path, cells, MAX_CELLS, "cells")
    rows = _without_summary(
        [(number, _split(line, delimiter)) for number, line in body]
    )
    if names is None:
        start, names, rows = _leading_names(rows)
    notes = dict(lines)
    titles, heading, rows = _read_heading(notes, start, names, rows, delimiter)
    # A row of units among the data is a note too.
    for number in (
        number for number, cells in rows if not are_units(cells) or cells in heading
    ):
        del notes[number]
    comments = [
        (number, _split(text := _blank_mark(line), _guess_delimiter([text])))
        for number, line in notes.items()
        if rows and number > rows[0][0] and _COMMENT.match(line)
    ]
    if not (data := under_one_header(rows, comments, heading)):
        raise ValueError(f"{path} holds no rows of numbers.")
    check_size(path, len(data))
    check_size(path, len(data) * len(names), MAX_CELLS, "cells")
    if data[-1][0] == unended:
        mark_cut_cell(data)
    return Table(
        path,
        titles if any(names) else names,
        [
            [cells[column] if column < len(cells) else "" for _, cells in data]
            for column in range(len(names))
        ],
        [number for number, _ in data],
        delimiter,
        titles=titles,
        notes=list(notes.values()),
        faults=slipped_rows(path, len(names), data, delimiter),
    )


def _read_heading(
    notes: dict[int, str],
    start: int,
    names: list[str],
    rows: list[Row],
    delimiter: str | None,
) -> tuple[list[str], list[list[str]], list[Row]]:
    """Return the names with their units, the lines that gave them, and the other rows.

    ``start`` is the header's line, or 0. The lines that are used leave ``notes``.
    """
    titles, heading, header = names, [names], notes.pop(start, "")
    for number, line in list(notes.items()):
        below = 0 < start < number
        cells = _unit_cells(line, header if below else "", delimiter)
        if rows and number == rows[0][0]:
            if not (below and (with_units := names_with_units(titles, cells))):
                break
            titles, cells, rows = with_units, rows[0][1], rows[1:]
        elif len(cells) == len(names) and are_units(cells):
            titles = list(map(with_unit, titles, cells))
        elif len(cells) == len(names) and not any(titles) and _COMMENT.match(line):
            # As np.savetxt writes them. Plain words may be a sentence, and no names.
            titles = [cell * bool(re.search(r"[(\[_/]", cell)) for cell in cells]
        else:
            continue
        heading.append(cells)
        del notes[number]
    return titles, heading, rows


def _filled_lines(path: str) -> tuple[list[tuple[int, str]], int]:
    """Return the lines that hold more than delimiters and rules, with their numbers.

    With them comes the number of the line that no line break has ended.
    """
    check_size(path, os.path.getsize(path), MAX_BYTES, "bytes")
    with blame(path):
        text = read_text(path)
    # Python's csv module on Windows puts an empty line after each row.
    count = text.count("\n") - text.count("\n\n")
    if count > MAX_SHOTS + _HEADER_LINES:
        check_size(path, count - 1)
    lines = [
        (number, line)
        for number, line in _records(text.split("\n"))
        if _FILLED.search(line) and not _RULE.fullmatch(line)
    ]
    longest = max((len(line) for _, line in lines), default=0)
    check_size(path, longest, MAX_LINE, "characters in one line")
    return lines, text.count("\n") + 1


def _records(text: list[str]) -> Iterator[tuple[int, str]]:
    """Number the lines, and join those that a break within quotes has parted."""
    start = 0
    while start < len(text):
        end = start
        if text[start].count('"') % 2 and _OPEN_QUOTE.search(text[start][:MAX_LINE]):
            later = range(start + 1, len(text))
            end = next((n for n in later if text[n].count('"') % 2), start)
            # A stray quote must not swallow the rows up to the next one.
            if not _CLOSING_QUOTE.match(text[end]) or _COMMENT.match(text[start]):
                end = start
        yield start + 1, " ".join(text[start : end + 1])
        start = end + 1


def _unit_cells(line: str, header: str, delimiter: str | None) -> list[str]:
    """Split a row of units. Between spaces, an indented one may skip columns."""
    row = _blank_mark(line)
    cells, names = _split(row, delimiter), list(_WORD.finditer(_blank_mark(header)))
    if delimiter or len(cells) == len(names) or not names or not row[0].isspace():
        return cells
    under = {
        min(names, key=lambda name: abs(sum(name.span()) - sum(unit.span()))): unit[0]
        for unit in _WORD.finditer(row)
    }
    return [under.get(name, "") for name in names]


def _blank_mark(line: str) -> str:
    """Put spaces in place of a comment's mark. A % on its own may be a unit."""
    return re.sub(
        r"^(#+|//|%(?= \S))( *[Uu]nits?:(?= ))?", lambda mark: " " * len(mark[0]), line
    )


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [quoted or bare for quoted, bare in _WORD.findall(line)]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [re.sub(r'^="(.*)"$', r"\1", cell.strip()) for cell in cells]


def _is_data(line: str) -> bool:
    words = re.findall(r'[^\s,;|"]+', line)
    return not _COMMENT.match(line) and any(map(is_number, words))


def _last_data(lines: list[tuple[int, str]]) -> list[str]:
    """Return the last few lines that hold numbers."""
    data = (line for _, line in reversed(lines) if _is_data(line))
    return list(islice(data, _SAMPLE_ROWS))[::-1]


def _find_header(
    lines: list[tuple[int, str]], is_wanted: Callable[[str], bool]
) -> tuple[int, list[str] | None, str | None]:
    """Return the header's line, its names and its delimiter."""
    found: tuple[int, list[str] | None, str | None] = (0, None, None)
    data = _last_data(lines)
    for number, line in lines[:_HEADER_LINES]:
        bare = line.lstrip("#%/ ") if _COMMENT.match(line) else line
        marks: list[str | None] = [mark for mark in _DELIMITERS if mark in bare]
        for mark in [*marks, None]:
            names = _split(bare, mark)
            if mark is None and is_wanted(bare.strip()):
                # One column: a comma in its cells is a decimal comma.
                names, mark = [bare.strip()], "\t"
            if not any(map(is_wanted, names)) or not data:
                continue
            # A title may mention Jz too, but it does not have the width of the data.
            widths = {len(_split(row, mark)) for row in data[-5:]}
            fits = len(names) in widths or len(names) + 1 in widths
            if bare != line and len(names) not in widths:
                mark = _guess_delimiter(data)
                fits = len(names) == len(_split(data[-1], mark))
            if (fits or (marks and bare == line)) and not any(map(is_number, names)):
                found = number, names, mark
                break
        else:
            # The first row with a value ends the search.
            cells = zip(found[1] or [], _split(line, found[2]), strict=False)
            if _is_data(line) and any(is_wanted(n) and is_number(c) for n, c in cells):
                break
    return found


def _guess_delimiter(lines: list[str]) -> str | None:
    data = [line.strip() for line in lines]
    common = (m for m in _DELIMITERS if sum(m in line for line in data) > len(data) / 2)
    mark = next(common, None)
    # Commas are decimal marks if spaces do the separating.
    cells = (cell for line in data for cell in _split(line, mark))
    spaced = any(re.fullmatch(r"[-+\d]+\s+[-+\d]+", cell) for cell in cells)
    return None if mark == "," and spaced else mark


def _without_summary(rows: list[Row]) -> list[Row]:
    """Drop the closing rows that a spreadsheet labels as a total, a mean and so on."""
    labelled = [
        bool(_SUMMARY.fullmatch(next(filter(None, cells), ""))) for _, cells in rows
    ]
    first = [*labelled, True].index(True)
    # Such words among the shots, or on all of them, are the user's own labels.
    return rows[:first] if first and all(labelled[first:]) else rows


def _leading_names(rows: list[Row]) -> tuple[int, list[str], list[Row]]:
    """Find a header without a wanted name: its line, its names and the rows below."""
    start, names = 0, [""]
    for index, (number, cells) in enumerate(rows):
        numeric = [is_number(cell) for cell in cells if cell]
        width = len(trim(cells))
        fits = width == len(trim(rows[-1][1]))
        if all(map(MISSING.fullmatch, cells)) or numeric[0] or (any(numeric) and fits):
            if start and len(names) == width:
                return start, names, [row for row in rows if row[0] > start]
            return 0, [""] * width, rows[index:]
        if not (start and names_with_units(names, cells)):
            start, names = number, trim(cells)
    return 0, names, []
