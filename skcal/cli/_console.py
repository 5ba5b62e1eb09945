"""Text that suits any shell and any code page."""

import codecs
import io
import os
import re
import shlex
import sys
import unicodedata
from itertools import groupby
from typing import Any

_SYMBOLS = {
    "↑": "up",
    "↓": "down",
    "−": "-",
    "±": "+-",
    "≤": "<=",
    "√": "sqrt ",
    "×": "x",
    "µ": "u",
    "₁": "1",
    "₂": "2",
}
# What some shell acts on, unless it stands in quotes.
_SPECIAL = r"[^\w./:=+-]+"


def quote(word: str) -> str:
    """Return a word as cmd.exe, PowerShell and sh all read it.

    >>> print(quote("run/a.tif"), quote("my run/*.tif"), quote("a$b"))
    run/a.tif "my run/*.tif" a"$"b

    They share no spelling of a few names, such as those with a backtick. These get
    single quotes, which cmd.exe does not know.
    """
    word = word.replace(os.sep, "/")  # Windows takes both, and sh eats backslashes.
    if re.search(r'["`]|\\(?!\w)|\$[({$?*@#!]|^\W.*\$[\w-]|^\$', word):
        return shlex.quote(word)
    if re.search(r"\$[\w-]|%\w+%|!", word) and word[0].isalnum():
        # A quote that closes before the name keeps it from being a variable.
        return re.sub(_SPECIAL, r'"\g<0>"', word)
    return f'"{word}"' if re.search(_SPECIAL, word) or not word else word


def print_table(text: str) -> None:
    """Print text whose columns, two spaces apart, stay aligned in any code page."""
    if (sys.stdout.encoding or "utf").lower().startswith("utf"):
        print(text, flush=True)
        return
    cells = (re.split(" {2,}", line) for line in text.splitlines())
    for count, rows in groupby(cells, len):
        table = [row if count == 1 else list(map(_in_ascii, row)) for row in rows]
        first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
        for name, *rest in table:
            line = "  ".join([name.ljust(first), *map(str.rjust, rest, widths)])
            print(line.rstrip(), flush=True)


def allow_any_encoding() -> None:
    """Spell symbols out where the output has no Greek, as in a pipe on Windows."""
    codecs.register_error("spell_out", _spell_out)
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="spell_out")


def _in_ascii(text: str) -> str:
    """Spell out even what the code page has: East Asian ones make it twice as wide."""
    return text.encode("ascii", "spell_out").decode()


def _spell_out(error: Any) -> tuple[str, int]:
    character = error.object[error.start]
    word = _SYMBOLS.get(character) or ascii(character)[1:-1]
    if (name := unicodedata.name(character, "")).startswith("GREEK"):
        word = (str.title if character.isupper() else str.lower)(name.split()[-1])
    return word, error.start + 1
