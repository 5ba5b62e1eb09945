"""The library's messages, in the terms of the command line."""

import codecs
import io
import re
import sys
import unicodedata

_OPTIONS = (
    "frame|background|dark|shot_axis|skip_bad|jz|frequency_shift|key|detuning|regions"
    "|saturation_level|i_sat"
)
_SYMBOLS = {"↑": "up", "↓": "down", "−": "-", "±": "+-", "≤": "<="}


def one_line(message: object) -> str:
    """Return the message on one line, with ``shot_axis=0`` as ``--shot-axis 0``."""
    text = " ".join(str(message).split())
    text = text.replace("SuperpixelBinner(background=...)", "--background-level")
    text = text.replace("signal and background pairs", "--background")

    def as_option(match: re.Match[str]) -> str:
        value = {"=False": " none", "=True": ""}.get(match[2], " " * bool(match[3]))
        return "--" + match[1].replace("_", "-") + value

    return re.sub(
        rf"(?<![^ (])({_OPTIONS})(=False|=True|=(?=([^ ,.])?))", as_option, text
    )


def allow_any_encoding() -> None:
    """Spell symbols out where the output has no Greek, as in a pipe on Windows."""
    codecs.register_error("spell_out", _spell_out)
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="spell_out")


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    words = []
    for character in error.object[error.start : error.end]:
        name = unicodedata.name(character, "").lower()
        if name.startswith("greek"):
            letter = name.split()[-1]
            words.append(letter.title() if character.isupper() else letter)
        else:
            words.append(_SYMBOLS.get(character) or ascii(character)[1:-1])
    return "".join(words), error.end
