"""What every estimator shares: a format version, and a fit that is all or nothing."""

from collections.abc import Callable
from functools import wraps
from inspect import signature
from typing import Any, TypeVar, cast

from sklearn.base import BaseEstimator

FORMAT_VERSION = 3
"""Raise this when fitted attributes change, and migrate in ``_upgrade``."""

_KEY = "_skcal_format_version"

Fit = TypeVar("Fit", bound=Callable[..., Any])


class NewerFormatError(ValueError):
    """A file comes from a later release."""


def refuse_newer(found: int, known: int, what: str) -> None:
    """Raise if ``what`` was written in a format from a later release."""
    if found > known:
        raise NewerFormatError(
            f"{what} was saved in format version {found}, but this skcal reads only "
            f"up to version {known}. Upgrade skcal to load it."
        )


def all_or_nothing(fit: Fit) -> Fit:
    """Make ``fit`` start afresh, and leave the estimator unfitted if it fails.

    The old fit is not restored: it would stand beside parameters that it never saw.
    """

    def forget(estimator: Any) -> None:
        for name in [name for name in vars(estimator) if name.endswith("_")]:
            delattr(estimator, name)

    @wraps(fit)
    def guarded(self: Any, *args: Any, **kwargs: Any) -> Any:
        forget(self)
        try:
            return fit(self, *args, **kwargs)
        except BaseException:
            forget(self)
            raise

    return cast(Fit, guarded)


class VersionedEstimator(BaseEstimator):
    """An estimator that stamps its pickles, and refuses those of a newer format."""

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), _KEY: FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop(_KEY)
        refuse_newer(version, FORMAT_VERSION, f"This {type(self).__name__}")
        super().__setstate__(state)
        if version < FORMAT_VERSION:
            # A parameter that came later has the default that keeps the old behaviour.
            for name, parameter in signature(type(self)).parameters.items():
                vars(self).setdefault(name, parameter.default)
            self._upgrade(version)

    def _upgrade(self, version: int) -> None:
        """Bring the attributes of a pickle of this earlier format up to date."""
