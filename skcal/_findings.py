"""Diagnoses and messages as data, so that each front end can word them its own way.

Python says ``shot_axis=0`` where the command says ``--shot-axis 0``, and a fold numbers
its shots differently from the run. Nothing ever has to parse a message to adapt it.
"""

import sys
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

_MOST_SHOTS_LISTED = 8


class Option(NamedTuple):
    """An argument that a message names, by its name in Python, maybe with a value."""

    name: str
    value: Any = ...

    def __str__(self) -> str:
        return self.name if self.value is ... else f"{self.name}={self.value!r}"


class Message(str):
    """Text in Python's terms that remembers which of its words are options.

    >>> Message("Give ", Option("shot_axis", 0), ".")
    'Give shot_axis=0.'
    """

    parts: tuple[str | Option, ...]

    def __new__(cls, *parts: str | Option) -> Self:
        message = super().__new__(cls, "".join(map(str, parts)))
        message.parts = tuple(
            piece
            for part in parts
            for piece in (part.parts if isinstance(part, Message) else [part])
        )
        return message

    def worded(self, word_option: Callable[[Option], str]) -> str:
        """Return the text with each option as ``word_option`` spells it."""
        return "".join(
            word_option(part) if isinstance(part, Option) else part
            for part in self.parts
        )


def message_of(error: BaseException) -> Message:
    """Return the text of an error or warning, with its options if it knows them."""
    return Message(error.args[0] if _holds_message(error) else str(error))


def _holds_message(error: BaseException) -> bool:
    return len(error.args) == 1 and isinstance(error.args[0], Message)


def list_shots(shots: Any) -> str:
    """Name the first few of these shots, for a message."""
    listed = ", ".join(str(shot) for shot in shots[:_MOST_SHOTS_LISTED])
    rest = len(shots) - _MOST_SHOTS_LISTED
    return f"shot{'s' * (len(shots) > 1)} {listed}" + f" and {rest} more" * (rest > 0)


@dataclass(frozen=True)
class Finding:
    """What a guard found. Every ``CalibrationWarning`` holds one as ``finding``.

    Attributes
    ----------
    kind : str
        A short, stable name, such as ``"background"``.
    category : type
        The class of warning that announces it.
    evidence : str
        What was seen and why it matters, as a template for ``str.format`` over
        ``numbers`` and ``shots``. ``str(finding)`` fills it in.
    remedy : str
        What to do about it.
    shots : tuple of int
        The shots concerned, as indices into the X that was given.
    numbers : dict
        The measured quantities, by name.
    names : tuple of str
        What the files call those shots, where that is known.
    in_folds : bool
        Whether it comes from a refit in cross-validation.
    """

    kind: str
    category: type[Warning]
    evidence: str
    remedy: str
    shots: tuple[int, ...] = ()
    numbers: Mapping[str, Any] = field(default_factory=dict)
    names: tuple[str, ...] = ()
    in_folds: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "shots", tuple(int(shot) for shot in self.shots))

    def __str__(self) -> str:
        return str(self._message())

    def _message(self, remedy: str | None = None) -> Message:
        shots = list_shots(self.names or self.shots)
        return Message(
            "In cross-validation: " * self.in_folds,
            self.evidence.format(shots=shots, **self.numbers),
            " ",
            self.remedy if remedy is None else remedy,
        )


class FindingError(ValueError):
    """A finding that leaves no result to give."""

    def __init__(self, finding: Finding) -> None:
        super().__init__(word(finding))
        self.finding = finding

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.finding,)


def word(finding: Finding, remedy: str | None = None) -> Message:
    """Return the finding as text, with a front end's own remedy if it has one."""
    return finding._message(remedy)


def renumber(finding: Finding, shots: Any) -> Finding:
    """Restate a finding about ``X[shots]`` as one about X."""
    return replace(finding, shots=tuple(shots[shot] for shot in finding.shots))


def name_shots(finding: Finding, names: Sequence[str]) -> Finding:
    """Call the finding's shots by ``names``, one for each shot of X."""
    if finding.names:
        return finding
    return replace(finding, names=tuple(names[shot] for shot in finding.shots))


def as_warning(finding: Finding) -> Warning:
    """Return the warning that carries this finding."""
    warning = finding.category(word(finding))
    warning.finding = finding  # type: ignore[attr-defined]
    return warning


def in_folds(warning: object) -> bool:
    """Say whether a warning comes from a refit in cross-validation."""
    finding = getattr(warning, "finding", None)
    return finding is not None and finding.in_folds


def announce(findings: Iterable[Finding | None]) -> None:
    """Issue a warning for each finding, at the first line of code outside skcal."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] == "skcal":
        frame, level = frame.f_back, level + 1
    for finding in findings:
        if finding is not None:
            warnings.warn(as_warning(finding), stacklevel=level)
