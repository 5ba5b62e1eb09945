"""What every estimator shares: a format version, and a fit that is all or nothing."""

import sys
from collections.abc import Callable
from functools import wraps
from inspect import signature
from pkgutil import resolve_name
from typing import Any, TypeVar, cast

from sklearn.base import BaseEstimator

FORMAT_VERSION = 4
"""Raise this when fitted attributes change, and migrate in ``_upgrade``."""

_KEY = "_skcal_format_version"

Instance = TypeVar("Instance")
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


class _PublicClass(str):
    """The path of a class, which is unpickled as that class."""

    def __reduce__(self) -> tuple[Any, ...]:
        return resolve_name, (str(self),)


def pickle_by_public_name(kind: type[Instance]) -> type[Instance]:
    """Make pickles name this class, and each public subclass, by its public path.

    Rewriting ``__module__`` would do that too, but hides the source from ``inspect``.
    """

    def reduce(self: Any, protocol: int) -> Any:
        name = type(self).__name__
        for package in "skcal", "skcal.metrics":
            if getattr(sys.modules.get(package), name, None) is type(self):
                path = _PublicClass(f"{package}:{name}")
                return object.__new__, (path,), self.__getstate__()
        return object.__reduce_ex__(self, protocol)

    def copy(self: Any) -> Any:  # The default would take the path for the class.
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    kind.__reduce_ex__, kind.__copy__ = reduce, copy  # type: ignore
    return kind


@pickle_by_public_name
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
                self.__dict__.setdefault(name, parameter.default)
            self._upgrade(version)

    def _upgrade(self, version: int) -> None:
        """Bring the attributes of a pickle of this earlier format up to date."""
