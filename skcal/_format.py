"""The format version that travels in every pickled estimator."""

from typing import Any

from sklearn.base import BaseEstimator

FORMAT_VERSION = 1
"""Raise this when fitted attributes change, and migrate in ``__setstate__``.

Pickles also name each estimator's module, so those modules must stay importable.
"""

_KEY = "_skcal_format_version"


class NewerFormatError(ValueError):
    """A file comes from a later release."""


def refuse_newer(found: int, known: int, what: str) -> None:
    """Raise if ``what`` was written in a format from a later release."""
    if found > known:
        raise NewerFormatError(
            f"{what} was saved in format version {found}, but this skcal reads only "
            f"up to version {known}. Upgrade skcal to load it."
        )


class VersionedEstimator(BaseEstimator):
    """An estimator that stamps its pickles, and refuses those of a newer format."""

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), _KEY: FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        refuse_newer(state.pop(_KEY), FORMAT_VERSION, f"This {type(self).__name__}")
        super().__setstate__(state)
