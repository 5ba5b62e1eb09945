"""What a command finds on its way: each thing said once, with the files' names."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import click

from skcal._findings import FindingError, as_warning, word
from skcal.cli._wording import describe, finding_of
from skcal.exceptions import (
    CalibrationWarning,
    FailedShotWarning,
    FringeWarning,
    SkippedShotWarning,
    SwappedRegionsWarning,
    UnrelatedReferenceWarning,
)

# Faults that can wreck a fit. The first may bring on the others, but not the reverse.
_FATAL = (UnrelatedReferenceWarning, FringeWarning, SwappedRegionsWarning)
# Errors that are never the root of the trouble, and that almost any fault brings on.
_SYMPTOMS = ("no_atoms", "starved_fold", "no_fringe")


class Journal:
    """The distinct warnings of one command, in its own terms."""

    def __init__(self) -> None:
        self.warnings: list[Warning] = []
        self._printed: list[Warning] = []

    @contextmanager
    def listen(self, names: Sequence[str] = ()) -> Iterator[None]:
        """Take down the warnings of a block whose shots have these names."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", CalibrationWarning)
            try:
                yield
            except FindingError as error:
                raise FindingError(finding_of(error, names) or error.finding) from error
            finally:
                for record in caught:
                    assert isinstance(record.message, Warning)
                    self.add(record.message, names)

    def add(self, warning: Warning, names: Sequence[str] = ()) -> None:
        """Keep a warning, unless it repeats one. Skipped shots have their own list."""
        if isinstance(warning, SkippedShotWarning):
            return
        if finding := finding_of(warning, names):
            warning = as_warning(finding)
        if not any(_repeats(warning, earlier) for earlier in self.warnings):
            self.warnings.append(warning)

    @property
    def serious(self) -> list[Warning]:
        """The warnings that cast doubt on the figures, the gravest first.

        Failed shots that were left out do no harm.
        """
        found = [
            warning
            for warning in self.warnings
            if isinstance(warning, CalibrationWarning)
            and not isinstance(warning, FailedShotWarning)
        ]
        return sorted(found, key=lambda one: [*_FATAL, type(one)].index(type(one)))

    def refuse_if_warned(self) -> None:
        """Do what --strict asks."""
        if self.serious:
            raise ValueError(
                "--strict is set, so nothing was written. "
                + self._quote(self.serious[0])
            )

    @contextmanager
    def naming_the_cause(self) -> Iterator[None]:
        """If a fit fails after a warning that explains it, end with that warning."""
        try:
            yield
        except ValueError as error:
            finding = finding_of(error)
            symptom = finding if finding and finding.kind in _SYMPTOMS else None
            causes = [one for one in self.serious if symptom or type(one) in _FATAL]
            if not causes:
                raise
            failure = word(symptom, remedy="").strip() if symptom else describe(error)
            raise ValueError(
                f"{failure} The likeliest cause: {self._quote(causes[0])}"
            ) from error

    def print(self) -> None:
        """Print the warnings that have not been printed yet."""
        for warning in self.warnings:
            if warning not in self._printed:
                click.echo(f"Warning: {self._quote(warning)}", err=True)

    def _quote(self, warning: Warning) -> str:
        self._printed.append(warning)
        return describe(warning)


@contextmanager
def open_journal() -> Iterator[Journal]:
    """Gather a command's warnings, and print them at its end, come what may."""
    journal = Journal()
    try:
        with journal.listen():
            yield journal
    finally:
        journal.print()


def _repeats(warning: Warning, earlier: Warning) -> bool:
    """Say whether a warning adds nothing: the fit and each fold meet the same fault."""
    new, old = finding_of(warning), finding_of(earlier)
    if type(warning) is not type(earlier):
        return False
    if new is None or old is None:
        return isinstance(warning, CalibrationWarning) or str(warning) == str(earlier)
    # Two guards may place one slip a shot apart.
    same_shots = set(new.names) <= set(old.names) or new.category in _FATAL
    return new.in_folds or (new.kind == old.kind and same_shots)
