"""Diagnoses and messages as data, so that each front end can word them its own way.

Python says ``shot_axis=0`` where the command says ``--shot-axis 0``, and a fold numbers
its shots differently from the run. Nothing ever has to parse a message to adapt it.
"""

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self, cast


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
    holds_message = len(error.args) == 1 and isinstance(error.args[0], Message)
    return Message(error.args[0] if holds_message else str(error))


def listing(items: Iterable[object], most: int = 12) -> str:
    """Join items for a message, cutting a long list short."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest or "nothing"


def list_shots(shots: Any) -> str:
    """Name the first few of these shots, for a message."""
    return f"shot{'s' * (len(shots) > 1)} {listing(shots, 8)}"


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Lay rows out in columns: the first to the left, the others to the right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return [
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)])
        for name, *cells in rows
    ]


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
        return str(word(self))


class FindingError(ValueError):
    """A finding that leaves no result to give."""

    def __init__(self, finding: Finding) -> None:
        super().__init__(word(finding))
        self.finding = finding

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.finding,)


def word(finding: Finding, remedy: str | None = None) -> Message:
    """Return the finding as text, with a front end's own remedy if it has one."""
    shots = list_shots(finding.names or finding.shots)
    return Message(
        "In cross-validation: " * finding.in_folds,
        finding.evidence.format(shots=shots, **finding.numbers),
        " ",
        finding.remedy if remedy is None else remedy,
    )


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


def announce(findings: Iterable[Finding | Warning | None]) -> None:
    """Issue a warning for each finding, at the first line of code outside skcal."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] == "skcal":
        frame, level = frame.f_back, level + 1
    for found in filter(None, findings):
        warning = as_warning(found) if isinstance(found, Finding) else found
        warnings.warn(warning, stacklevel=level)


class Findings:
    """Collects the warnings of some work, so that each fault is named once.

    >>> found = Findings()
    >>> with found.listen():
    ...     announce([UserWarning("Look out."), UserWarning("Look out.")])
    >>> found.distinct()
    [UserWarning('Look out.')]
    """

    def __init__(self, caught: Iterable[Warning] = ()) -> None:
        self.caught = list(caught)  # In order, with the repeats.

    @contextmanager
    def listen(self, shots: Any = None, *, names: Sequence[str] = ()) -> Iterator[None]:
        """Take down a block's warnings instead of issuing them, also if it fails.

        If the block works on ``X[shots]``, its findings are restated as about X.
        ``names`` are those of the shots of X, and also go into a ``FindingError``.
        """

        def restated(finding: Finding) -> Finding:
            finding = finding if shots is None else renumber(finding, shots)
            return name_shots(finding, names) if len(names) else finding

        with warnings.catch_warnings(record=True) as records:
            warnings.simplefilter("always", UserWarning)
            warnings.simplefilter("always", RuntimeWarning)
            try:
                yield
            except FindingError as error:
                error.finding = restated(error.finding)
                error.args = (word(error.finding),)
                raise
            finally:
                for record in records:
                    finding = finding_in(said := cast(Warning, record.message))
                    self.caught += [as_warning(restated(finding)) if finding else said]

    def distinct(self) -> list[Warning]:
        """Return the first of each, less what folds say of a fault that is named."""
        named = {type(warning) for warning in self.caught if not _in_folds(warning)}
        kept: list[Warning] = []
        for warning in self.caught:
            known = _in_folds(warning) and type(warning) in named
            if not known and not any(_repeats(warning, other) for other in kept):
                kept.append(warning)
        return kept


def common_to_folds(
    folds: Sequence[Findings], *, without: type[Warning] | tuple[()] = ()
) -> list[Warning]:
    """Return, once, each kind of finding that most folds gave, and other warnings.

    What a single fold finds is chance, or is the price of its fewer shots.
    """
    kinds: dict[Any, list[Warning]] = {}
    for fold in folds:
        # In a search, the last of a kind comes from the refit to the whole fold.
        for kind, warning in {_kind(one): one for one in fold.caught}.items():
            kinds.setdefault(kind, []).append(warning)
    return [
        as_warning(replace(finding, in_folds=True)) if finding else first
        for first, *others in kinds.values()
        if (finding := finding_in(first)) is None or 2 * (1 + len(others)) > len(folds)
        if not isinstance(first, without)
    ]


def finding_in(problem: BaseException) -> Finding | None:
    """Return the finding of a warning or an error. Other libraries' have none."""
    return getattr(problem, "finding", None)


def _in_folds(warning: Warning) -> bool:
    return (finding := finding_in(warning)) is not None and finding.in_folds


def _kind(warning: Warning) -> tuple[type, str | None]:
    finding = finding_in(warning)
    return type(warning), finding.kind if finding else None


def _repeats(warning: Warning, earlier: Warning) -> bool:
    """A fit and its evaluation find the same fault, with slightly other numbers."""
    new, old = finding_in(warning), finding_in(earlier)
    if _kind(warning) != _kind(earlier):
        return False
    if new is None or old is None:
        return str(warning) == str(earlier)
    shots, known = new.shots or new.names, old.shots or old.names
    if new.names and old.names:  # Indices change when shots are left out.
        shots, known = new.names, old.names
    # Two guards may place one slip a shot apart.
    return set(shots) <= set(known) or new.kind == "slipped_reference"
