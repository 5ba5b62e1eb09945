"""The shots of a page: their names, and which were left out, and why."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from skcal._frames.stack import ShotStack
from skcal.io._numbering import shot_numbers
from skcal.report._page import Wording, worded


class LeftOut(NamedTuple):
    name: str
    reason: str
    shot: int | None = None  # Its index in X. None if it was skipped on opening.


def names_and_numbers(X: Any, n_shots: int) -> tuple[list[str], Any]:
    """Return what the user calls each shot of X, and its number in the whole run."""
    if isinstance(X, ShotStack):
        return X.names, np.array(shot_numbers(X))
    return [f"shot {shot}" for shot in range(n_shots)], np.arange(n_shots)


def skipped_shots(
    X: Any, word: Wording, skipped: Mapping[str, str] | None = None
) -> list[LeftOut]:
    """Return the shots that were skipped: by default, when X was opened."""
    skipped = getattr(X, "skipped", {}) if skipped is None else skipped
    return [LeftOut(name, worded(reason, word)) for name, reason in skipped.items()]
