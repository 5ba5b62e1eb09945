"""The library's messages, in the terms of the command line."""

import codecs
import io
import shlex
import sys
import unicodedata
from collections.abc import Sequence
from dataclasses import replace

from skcal._findings import Finding, Message, Option, message_of, name_shots, word

_SYMBOLS = {"↑": "up", "↓": "down", "−": "-", "±": "+-", "≤": "<=", "√": "sqrt "}
_FLAGS = {"cv": "--folds", "n_jobs": "--jobs", "contrasts": "--named-contrast"}
_NONE_SWITCHES_OFF = ("key", "frequency_shift")

# By the finding's kind, where Python's remedy is not open to a user of the command.
_REMEDIES = {
    "background": "Subtract it: give --background, or --background-level.",
    "map_counts_background": "Subtract the background more fully, or crop with --roi.",
    "atoms_outside_mask": "Enlarge the --atom-mask, or move it onto the clouds.",
    "failed_shots": "",
    "failed_shots_evaluated": "To leave them out, name them in --exclude.",
    "no_atoms": "Leave out shots that have no atoms with --exclude. If N is negative "
    "throughout, ↑ and ↓ are swapped: check --regions.",
    "starved_fold": "Unless those shots are empty, the others are too few to set the "
    "scale: take more shots, raise --folds or give --atom-number.",
    "no_fringe": "Each fold needs a whole fringe: raise --folds, or scan several.",
    "fringe_moved": "Keep the fringe steady through the scan, or scan faster.",
    "slipped_reference": "Look for a dropped or doubled frame or row there and mend "
    "the table of --reference, or give the shots that slipped to --exclude.",
    "shifted_reference": "Look for a dropped frame or row, and mend the shot numbers "
    "in the table of --reference.",
}


def flag(name: str) -> str:
    """Return the command's name for an argument."""
    return _FLAGS.get(name) or "--" + name.replace("_", "-")


def word_option(option: Option) -> str:
    """Spell ``shot_axis=0`` as ``--shot-axis 0``."""
    name, value = option
    if value is ... or value is True:
        return flag(name)
    if value is False and name not in _NONE_SWITCHES_OFF:
        return flag(f"no_{name}")
    return f"{flag(name)} {shlex.quote(_as_typed(value))}"


def _as_typed(value: object) -> str:
    if isinstance(value, tuple):
        return f"{value[0]}[{_as_typed(value[1])}]"
    if isinstance(value, slice):
        parts = value.start, value.stop, value.step
        return ":".join("" if part is None else str(part) for part in parts)
    return "none" if value is False else str(value)


def one_line(message: str) -> str:
    """Return a message on one line, with the options that it names as flags."""
    return " ".join(Message(message).worded(word_option).split())


def finding_of(problem: BaseException, names: Sequence[str] = ()) -> Finding | None:
    """Return an error's or a warning's finding in the command's terms, if it has one.

    ``names`` are those of the shots that it was about.
    """
    finding: Finding | None = getattr(problem, "finding", None)
    if finding is None:
        return None
    return replace(
        name_shots(finding, names) if names else finding,
        evidence=one_line(_evidence(finding)),
        remedy=one_line(_REMEDIES.get(finding.kind, finding.remedy)),
    )


def _evidence(finding: Finding) -> str:
    if finding.kind != "slipped_reference":
        return finding.evidence
    lag = finding.numbers["lag"]
    stretch = "up to there" if finding.numbers["before"] else "from there on"
    rows = f"{abs(lag)} shot{'s' * (abs(lag) > 1)} {'later' if lag > 0 else 'earlier'}"
    return (
        f"The reference slips near {{shots}}: {stretch}, each frame matches the "
        f"reading of {rows}. That spoils the map and inflates Δθ."
    )


def describe(problem: BaseException, names: Sequence[str] = ()) -> str:
    """Return the line that the command prints for an error or a warning."""
    finding = finding_of(problem, names)
    return one_line(word(finding) if finding else message_of(problem))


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
