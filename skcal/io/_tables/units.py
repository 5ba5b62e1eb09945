"""The unit of a column, wherever its table states it, applied or refused."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skcal._findings import Message, Option
from skcal._statistics import Floats
from skcal.io._errors import Keyword, refusal

_TWO_PI = r"2\W?(?:π|pi)"
# How units are spelt, what they measure, and their size in atoms, radians, Hz or ones.
# NaN marks those that are known, but not converted. The first spelling that fits holds.
_UNITS = [
    (r"(?i:atoms?|particles|spins|hbar|ħ|ℏ|counts?|ct)", "count", 1.0),
    (
        r"k(?![\W_]*(?i:hz))|(?i:k ?atoms|kilo\w*|thousands?|millions?)",
        "count",
        math.nan,
    ),
    (rf"(?:{_TWO_PI}\W*)?(?i:hz|hertz)", "frequency", 1.0),
    (rf"(?:{_TWO_PI}\W*)?(?i:k[ _]?hz)", "frequency", 1e3),
    (rf"(?:{_TWO_PI}\W*)?M[ _]?(?i:hz)", "frequency", 1e6),
    (rf"(?:{_TWO_PI}\W*)?(?i:g[ _]?hz)", "frequency", 1e9),
    (r"[mµμuT](?i:hz)|Γ|[\d.]+ ?[kMG]?Hz", "frequency", math.nan),
    (r"(?i:rad(?:ian)?s?)", "angle", 1.0),
    (r"(?i:m(?:illi)?rad(?:ian)?s?)", "angle", 1e-3),
    (r"(?i:[µμu]rad)", "angle", 1e-6),
    (r"(?i:deg(?:ree)?s?|°|º)(?! [CF]\b)", "angle", math.radians(1)),
    (r"(?i:mdeg)", "angle", math.radians(1e-3)),
    (r"(?i:turns?|cycles?|cyc|revs?|revolutions|fringes|waves)", "angle", math.tau),
    (rf"(?i:{_TWO_PI}(?:\W*rad)?)", "angle", math.tau),
    (r"(?i:(?:π|pi)(?:\W*rad)?(?!\W*(?:\d\W*)?pulse))", "angle", math.pi),
    (
        r"(?i:\w(?:rad|deg)|gradians?|gon|arc(?:sec|min)\w*|λ|(?<!_)fringe)",
        "angle",
        math.nan,
    ),
    (r"(?i:%|percent|pct)", "share", 1e-2),
    (r"(?i:‰|permille|pp[mb])", "share", math.nan),
    # After a number, these describe the column, as in "Jz (5 ms)".
    (r"(?<!\d)(?<!\d )(?:[mµμunp]?s(?!-)|[a-z]*sec(?:onds|s)?)", "time", math.nan),
    (r"(?<!\d)(?<!\d )(?:[mµμu][AWKTG]|[cmµμun]m|K)", "other", math.nan),
    (r"(?i:[mµμuk]?v(?:pp)?|volts?|dbm?|dac|lsb|bits|steps)", "other", math.nan),
    (r"(?i:a\.?u\.?|arb\b[ .\w]*|arbitrary[ \w]*)", "arbitrary", math.nan),
    (r"(?<![\w.])(?:1(?:\.0*)?[eE][-+−]?\d+|[x×]?10{2,}(?!\d))", "factor", math.nan),
    (r"(?<![\w.])[x×]?10\s*(?:\^|\*\*|[⁻²³⁴-⁹])", "factor", math.nan),
]
_LETTER = r"[^\W\d_]"
_UNIT = re.compile(
    f"(?<!{_LETTER})(?:{'|'.join(f'({unit})' for unit, *_ in _UNITS)})(?!{_LETTER})"
)
# Where a unit begins within a word, as in phaseDeg, offsetkHz and up%.
_SEAM = re.compile(r"(?<=[a-z])(?=[kmMG]Hz|(?<![kmu])Hz|[A-Z][a-z]{2}|[%°º])")
_BRACKETS = re.compile(r"[(\[\uff08\uff3b]([^)\]\uff09\uff3d]*)[)\]\uff09\uff3d]")
_NO_UNIT = re.compile(r"(?i)|[-1#N]|none|number|dimensionless|unitless|units?:?")
# What joins a unit to its quantity, as in "offset is in kHz" and "offset, unit: kHz".
_LINK = re.compile(
    r"(?i)(\W+(is|are|given|units?))*(\W+in |\W*units? |\s*[(\[:,;=|\t]\s*)$"
)
_PHASE = re.compile(r"phase|angle|tilt|[φϕθ]|(?<![a-z])(phi|theta)(?![a-z])")
_LARGEST_RATIO = 0.1
_REMEDIES = {
    "count": Message(
        "Jz must be in atoms: convert it. To take its numbers as they stand, give ",
        Keyword("jz"),
        " the column's number, or its name with the unit.",
    ),
    "frequency": "Give δ/Δ itself, or δ in Hz, kHz, MHz or GHz, with one unit only.",
    "share": "Give shares as fractions of one, or in %.",
    "angle": Message(
        "A phase must be an angle in rad, mrad, deg, turns or π, with one unit only. "
        "Convert it. Or fit a fringe to the time or voltage itself with ",
        Option("frequency", "auto"),
        ", from a column that is not called a phase, such as 'pulse (us)'.",
    ),
}

HERTZ = re.compile(r"(?:(?<![a-zA-Z])[kKmMG]?[hH][zZ]|[kMG]?Hz)(?![a-zA-Z])")
RATIO = re.compile(r"δ\W*δ|delta[\W_]*(over)?[\W_]*delta", re.IGNORECASE)


class Unit(NamedTuple):
    """A row of the table of units, as one text spells it."""

    text: str
    kind: str
    size: float


def _unit(found: re.Match[str]) -> Unit:
    return Unit(found[0], *_UNITS[(found.lastindex or 0) - 1][1:])


def _names_a_unit(found: re.Match[str], kind: str) -> bool:
    """Tell whether a word of a column's name is its unit, as in phase_deg or phi/2π."""
    unit, before = _unit(found), found.string[: found.start()]
    last = found.end() == len(found.string)
    # t_pi is the length of a π pulse, and cycle_phase is not in cycles.
    if re.fullmatch(r"(?i)2?(pi|π)|k", unit.text) and "/" not in before:
        return False
    if unit.kind == kind:
        return last or (not math.isnan(unit.size) and bool(before or kind != "angle"))
    return bool(last and before and unit.kind != "count" and kind != "share")


def is_unit(cell: str) -> bool:
    """Tell whether a cell holds a unit and no other word, or stands in brackets."""
    rest, count = _UNIT.subn("", cell)
    plain = count and not re.search(_LETTER, rest) and re.search(r"[^-+.\deE]", cell)
    return bool(plain or re.fullmatch(r"[(\[].*[)\]]", cell))


def are_units(cells: list[str]) -> bool:
    """Tell whether there are units among the cells, and the rest say "no unit"."""
    stated = [cell for cell in cells if not _NO_UNIT.fullmatch(cell)]
    return bool(stated) and all(map(is_unit, stated))


def with_unit(name: str, unit: str) -> str:
    """Return a column's name with its unit in brackets."""
    return name if unit in ("", "1", "-", "#") else f"{name} ({unit.strip('()[]')})"


class Heading(NamedTuple):
    """A column's name, and the unit that its table states apart from that name."""

    name: str
    stated: str = ""

    def __repr__(self) -> str:
        return repr(self.name) + f" in {self.stated}" * bool(self.stated)

    def units(self, kind: str) -> list[Unit]:
        """Return the units of a column that should hold this kind of quantity."""
        units = []
        for text in self.stated, *_BRACKETS.findall(self.name):
            units += (found := list(map(_unit, _UNIT.finditer(text))))
            # Brackets may hold any remark, but what is stated as a unit must be known.
            unknown = text is self.stated and not (found or _NO_UNIT.fullmatch(text))
            # "0.1 deg", "π/2" and "-π to π" are not the unit that they contain.
            own = [unit for unit in found if unit.kind == kind != "count"]
            if unknown or own[1:] or (own and re.search(r"[\d/]", _UNIT.sub("", text))):
                units.append(Unit(text, "other", math.nan))
        words = _SEAM.sub(" ", _BRACKETS.sub("", self.name)).strip()
        units += [_unit(m) for m in _UNIT.finditer(words) if _names_a_unit(m, kind)]
        # These only describe the column: "phase (10 MHz)", "Jz (π/2)", "Jz (a.u.)".
        remark = (
            r"[\d.]+ ?[kMG]?Hz" if kind == "angle" else r"(?i)2?(π|pi)|a\.?u\.?|arb.*"
        )
        return [unit for unit in units if not re.fullmatch(remark, unit.text)]

    def size(self, kind: str, path: str) -> float | None:
        """Return the size of the column's unit, or None if it has none."""
        units = self.units(kind)
        sizes = {unit.size if unit.kind == kind else math.nan for unit in units}
        if len(sizes) > 1 or any(map(math.isnan, sizes)):
            raise refusal(
                f"{path}: the column {self!r} has a unit that is not read "
                f"({' and '.join(unit.text for unit in units)}). ",
                _REMEDIES[kind],
            )
        return sizes.pop() if sizes else None


def units_in_note(note: str) -> Iterator[tuple[str, Unit]]:
    """Yield each unit that a note states, after the words that lead up to it."""
    for found in _UNIT.finditer(note):
        before, rest = note[: found.start()], note[found.start() :]
        # With a number beside it, the unit is that number's.
        valued = re.search(r"\d\W*$", before) or re.match(r"[^\W\d]*\W*\d", rest)
        if (link := _LINK.search(before)) and not valued:
            yield before[: link.start()], _unit(found)


def to_radians(values: Floats, heading: Heading, path: str, angle: bool) -> Floats:
    """Convert phases. ``angle`` says that no other quantity will do.

    Otherwise a column that is not called a phase may hold what was scanned, such as
    the µs of a Rabi flop, and is left alone.
    """
    kinds = {unit.kind for unit in heading.units("angle")}
    scanned = "time" in kinds or not kinds & {"angle", "factor", "share"}
    if scanned and not (angle or _PHASE.search(heading.name.lower())):
        return values
    return values * (heading.size("angle", path) or 1)


def to_ratio(
    values: Floats, heading: Heading, detuning: float | None, path: str
) -> Floats:
    """Return δ/Δ from a column that holds that, or δ as a frequency."""
    where = f"{path}: the frequency shift" + (f" {heading!r}" if heading.name else "")
    hertz = heading.size("frequency", path)
    largest = np.nanmax(np.abs(values), initial=0)
    if detuning is None:
        if hertz or largest > _LARGEST_RATIO:
            raise refusal(
                f"{where} is a frequency" if hertz else f"{where} reaches {largest:g}",
                ", so it is not δ/Δ. Pass ",
                Keyword("detuning"),
                " with Δ in Hz to convert it (3.417e9 for ⁸⁷Rb), or ",
                Option("frequency_shift", False),
                " to go without.",
            )
        return values
    if not hertz and (0 < largest <= _LARGEST_RATIO or RATIO.fullmatch(heading.name)):
        raise refusal(
            f"{where} looks like δ/Δ already, so leave out ",
            Keyword("detuning"),
            ". If it is a frequency, put the unit in its name, as in 'offset_Hz'.",
        )
    if largest * (hertz or 1) > _LARGEST_RATIO * abs(detuning):
        raise refusal(
            f"{where} is not small beside ",
            Option("detuning", detuning),
            ", which must be in Hz.",
        )
    return values * (hertz or 1) / detuning
