"""The unit of a column, from its name or its file, applied or refused."""

import math
import re
from typing import NamedTuple

import numpy as np

from skcal._findings import Option
from skcal._statistics import Floats
from skcal.io._errors import Keyword, refusal

HERTZ = re.compile(r"(?:(?<![a-zA-Z])[kKmMG]?[hH][zZ]|[kMG]?Hz)(?![a-zA-Z])")
RATIO = re.compile(r"δ\W*δ|delta[\W_]*(over)?[\W_]*delta", re.IGNORECASE)
RADIANS = {
    **dict.fromkeys(["rad", "rads", "radian", "radians"], 1.0),
    "mrad": 1e-3,
    **dict.fromkeys(["µrad", "μrad", "urad"], 1e-6),
    **dict.fromkeys(["deg", "degs", "degree", "degrees", "°", "º"], math.pi / 180),
    **dict.fromkeys(["turn", "turns", "cycle", "cycles", "cyc"], math.tau),
    **dict.fromkeys(["rev", "revs", "revolutions", "fringes", "waves"], math.tau),
    "mdeg": math.pi / 180_000,
    **dict.fromkeys(["2π", "2pi", "2πrad", "2pirad"], math.tau),
    **dict.fromkeys(["π", "pi", "πrad", "pirad"], math.pi),
}

_LARGEST_RATIO = 0.1
_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
_BRACKETS = re.compile(r"[(\[\uff08\uff3b]([^)\]\uff09\uff3d]*)[)\]\uff09\uff3d]")
_NO_UNIT = re.compile(r"|1|-|none|a\.?u\.?|arb.*|dimensionless", re.IGNORECASE)
_FACTOR = r"(?<![\w.])(1(\.0*)?[eE][-+−]?\d|10\s*(\^|\*\*|[⁻²³⁴-⁹])|[x×]?10{2,}(?!\d))"
_NOT_HERTZ = re.compile(
    rf"{_FACTOR}|[Tµμu]Hz|%|(?<![A-Za-z])(?i:pp[mb]|m?rad|m?v|volts?)(?![A-Za-z])"
)
_NOT_ATOMS = re.compile(
    rf"{_FACTOR}|%|°|(?<![a-z])(k|k ?atoms|kilo\w*|thousands?|millions?|[mµμu]?rad|deg"
    r"|[kmg]?hz|m?v|volts?|db)(?![a-z])",
    re.IGNORECASE,
)
# What shows that a row holds units. nA and NV are missing values to a spreadsheet.
UNIT = re.compile(
    r"[mµμun]?s|[mµμuk]?V|dB|ħ|ℏ|(?i:[(\[].*[)\]]|(k|[x×]?1[\d^e]+)? ?atoms?|[kmg]?hz"
    rf"|hbar|spins|counts?|a\.?u\.?|arb\b.*|%|percent|[mµμun]s|{'|'.join(RADIANS)})"
)
_TIME = re.compile(r"[mµμunp]?s|[a-z]*sec(ond)?s?")
_ANGLE_LIKE = re.compile(
    rf"{_FACTOR}|%|°|π|λ|(?<![a-z])(\w?rad|grad|\w?deg|gon|arc|pi\b|turn|cyc|rev|fringe)"
)


class Heading(NamedTuple):
    """A column's name, and the unit that its file states apart from that name."""

    name: str
    stated: str = ""

    def __repr__(self) -> str:
        return repr(self.name) + f" in {self.stated}" * bool(self.stated)

    @property
    def unit(self) -> str:
        """The stated unit, or else the one in brackets, or ""."""
        unit = self.stated or "".join(_BRACKETS.findall(self.name)[-1:])
        return "" if _NO_UNIT.fullmatch(unit.strip()) else unit.strip()


def are_units(cells: list[str]) -> bool:
    """Tell whether there are units among the cells, and the rest say "no unit"."""
    stated = [cell for cell in cells if cell != "#" and not _NO_UNIT.fullmatch(cell)]
    return bool(stated) and all(map(UNIT.fullmatch, stated))


def with_unit(name: str, unit: str) -> str:
    """Return a column's name with its unit in brackets."""
    return name if unit in ("", "1", "-", "#") else f"{name} ({unit.strip('()[]')})"


def check_atoms(heading: Heading, path: str) -> None:
    """Refuse a Jz whose unit says that it does not count atoms."""
    units = [heading.unit, *HERTZ.findall(heading.name)]
    if unit := next(filter(_NOT_ATOMS.search, units), None):
        raise refusal(
            f"{path}: Jz {heading!r} has the unit {unit!r}, but must be in atoms. "
            "Convert it. To take its numbers as they stand, give ",
            Keyword("jz"),
            " the column's number, or its name with the unit.",
        )


def to_radians(values: Floats, heading: Heading, path: str) -> Floats:
    """Convert phases. Other quantities, as the µs of a Rabi scan, are left alone."""
    stated = [heading.stated, *_BRACKETS.findall(heading.name)]
    # Without brackets, the unit is a word: phase_deg, phaseDeg, phase / 2π.
    words = re.split(r"[\s_/,]+|(?<=[a-z])(?=[A-Z°])", _BRACKETS.sub("", heading.name))
    # But t_pi is the length of a π pulse.
    words = [
        word
        for word in words[len(words) > 1 :]
        if not word.lower().endswith(("pi", "π")) or "/" in heading.name[-6:]
    ]
    stated, words = ([_unit_of(text) for text in part] for part in (stated, words))
    if any(map(_TIME.fullmatch, stated + words)):
        return values
    units = [unit for unit in stated if _ANGLE_LIKE.search(unit) or unit in RADIANS]
    factors = {RADIANS.get(u) for u in units or set(words) & RADIANS.keys()} or {1.0}
    if (factor := factors.pop()) is None or factors:
        raise ValueError(
            f"{path}: the phase {heading!r} has a unit that is not read. Give it in "
            "rad, mrad, deg, turns or π, and name one unit only."
        )
    return values * factor


def _unit_of(text: str) -> str:
    return re.sub(r"^(in )?(units of )?|[\s*×·]|\.$", "", text.lower())


def to_share(values: Floats, heading: Heading) -> Floats:
    """Convert shares to fractions of one."""
    percent = re.search(r"%|percent|pct$", f"{heading.stated} {heading.name}".lower())
    return values / 100 if percent else values


def to_ratio(
    values: Floats, heading: Heading, detuning: float | None, path: str
) -> Floats:
    """Return δ/Δ from a column that holds that, or δ as a frequency."""
    where = f"{path}: the frequency shift" + (f" {heading!r}" if heading.name else "")
    unit = _hertz(heading, where)
    largest = np.nanmax(np.abs(values), initial=0)
    if detuning is None:
        if unit or largest > _LARGEST_RATIO:
            raise refusal(
                f"{where} is in {unit}" if unit else f"{where} reaches {largest:g}",
                ", so it is not δ/Δ. Pass ",
                Keyword("detuning"),
                " with Δ in Hz to convert it (3.417e9 for ⁸⁷Rb), or ",
                Option("frequency_shift", False),
                " to go without.",
            )
        return values
    if not unit and (0 < largest <= _LARGEST_RATIO or RATIO.fullmatch(heading.name)):
        raise refusal(
            f"{where} looks like δ/Δ already, so leave out ",
            Keyword("detuning"),
            ". If it is a frequency, put the unit in its name, as in 'offset_Hz'.",
        )
    ratios = values * _PREFIXES[unit[:-2]] / detuning
    if np.nanmax(np.abs(ratios), initial=0) > _LARGEST_RATIO:
        raise refusal(
            f"{where} is not small beside ",
            Option("detuning", detuning),
            ", which must be in Hz.",
        )
    return ratios


def _hertz(heading: Heading, where: str) -> str:
    """Return the column's unit of frequency, or "" if it has none."""
    text = f"{heading.name} {heading.stated}"
    units = HERTZ.findall(text)
    factors = {_PREFIXES.get(unit[:-2]) for unit in units}
    foreign = heading.stated and heading.unit and not HERTZ.search(heading.stated)
    if foreign or None in factors or _NOT_HERTZ.search(text):
        raise ValueError(
            f"{where} has a unit that is not read. Give δ/Δ itself, or δ in Hz, kHz, "
            "MHz or GHz."
        )
    if len(factors) > 1:
        raise ValueError(f"{where} has two units, {' and '.join(units)}. Remove one.")
    return units[0] if units else ""
