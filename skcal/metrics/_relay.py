"""Catching the warnings of refits, and passing on those that most of them give."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from skcal._findings import announce, as_warning, renumber
from skcal.exceptions import FailedShotWarning
from skcal.metrics._folds import Indices


@contextmanager
def listen(heard: list[Warning], shots: Indices | None = None) -> Iterator[None]:
    """Add the warnings of a block to ``heard``, with their shots renumbered."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield
    for record in caught or ():
        assert isinstance(record.message, Warning)
        finding = getattr(record.message, "finding", None)
        renumbered = finding and shots is not None and renumber(finding, shots)
        heard.append(as_warning(renumbered) if renumbered else record.message)


def pass_on(heard: list[list[Warning]]) -> None:
    """Issue, once, each kind of warning that most of the folds gave.

    What a single fold says is chance, or is the price of its fewer shots. Failed shots
    are left to the evaluation, which sees them all.
    """
    kinds: dict[Any, list[Warning]] = defaultdict(list)
    for said in heard:
        # In a search, the last of a kind comes from the refit to the whole fold.
        for kind, warning in {_kind(warning): warning for warning in said}.items():
            kinds[kind].append(warning)
    for alike in kinds.values():
        finding = getattr(alike[0], "finding", None)
        if finding is None:
            warnings.warn(alike[0], stacklevel=2)
        elif finding.category is not FailedShotWarning and 2 * len(alike) > len(heard):
            announce([replace(finding, in_folds=True)])


def _kind(warning: Warning) -> Any:
    finding = getattr(warning, "finding", None)
    return type(warning), finding and finding.kind
