"""What a command makes of its warnings: each is printed once, and may end it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

import click
import numpy as np

from skcal._findings import FindingError, Findings, finding_in, word
from skcal.cli._wording import describe
from skcal.exceptions import (
    CalibrationWarning,
    FailedShotWarning,
    FringeWarning,
    SkippedShotWarning,
    SwappedRegionsWarning,
    UnrelatedReferenceWarning,
)

# Faults that can wreck a fit. The first may bring on the others, but not the reverse.
_FATAL = (
    UnrelatedReferenceWarning,
    FringeWarning,
    SwappedRegionsWarning,
)
# Errors that are never the root of the trouble, and that almost any fault brings on.
_SYMPTOMS = ("no_atoms", "starved_fold", "no_fringe")


class Journal(Findings):
    """The warnings of one command."""

    _printed: tuple[Warning, ...] = ()

    @property
    def warnings(self) -> list[Warning]:
        """Each fault once. Skipped shots have their own list."""
        return [w for w in self.distinct() if not isinstance(w, SkippedShotWarning)]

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

    @contextmanager
    def kept(self) -> Iterator[Self]:
        """Gather a command's warnings, and print them at its end, come what may."""
        try:
            with self.listen():
                yield self
        finally:
            self.print()

    @contextmanager
    def explaining(self, shots: Any) -> Iterator[None]:
        """Listen, and if the work fails after a warning that explains it, say so."""
        names = getattr(shots, "names", ())
        try:
            with self.listen(names=names):
                yield
        except ValueError as error:
            finding = finding_in(error)
            if finding and finding.kind == "undefined_pixels" and not finding.shots:
                # A step that converts frames stops at the first such shot.
                frames = zip(names, shots, strict=True)
                bad = tuple(name for name, one in frames if not np.isfinite(one).all())
                raise FindingError(
                    replace(finding, names=bad or finding.names)
                ) from None
            symptom = finding if finding and finding.kind in _SYMPTOMS else None
            causes = [one for one in self.serious if symptom or type(one) in _FATAL]
            if not causes:
                raise
            failure = word(symptom, remedy="").strip() if symptom else describe(error)
            raise ValueError(
                f"{failure} The likeliest cause: {self.quote(causes[0])}"
            ) from error

    def print(self) -> None:
        """Print the warnings that have not been printed yet."""
        for warning in self.warnings:
            if warning not in self._printed:
                click.echo(f"Warning: {self.quote(warning)}", err=True)

    def quote(self, warning: Warning) -> str:
        """Return a warning's text, which is then not printed again."""
        self._printed += (warning,)
        return describe(warning)
