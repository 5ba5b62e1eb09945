"""Where pickles look for skcal's classes.

New pickles name a class by its public path, so that private files can move. Those of
format 1 name private modules that no longer exist.
"""

import sys
from pkgutil import resolve_name
from typing import Any, TypeVar

Kind = TypeVar("Kind", bound=type)

FORMER_MODULES = {
    "skcal": [
        "_angle",
        "_background",
        "_baselines",
        "_binner",
        "_difference",
        "_export",
        "_optical_density",
    ],
    "skcal.metrics": ["_evaluate", "_scorer"],
}


def keep_former_paths(package: str) -> None:
    """Let a public package stand in for those of its modules that are gone."""
    for name in FORMER_MODULES[package]:
        sys.modules.setdefault(f"{package}.{name}", sys.modules[package])


class _PublicClass(str):
    """The path of a class, which is unpickled as that class."""

    def __reduce__(self) -> tuple[Any, ...]:
        return resolve_name, (str(self),)


def pickle_by_public_name(kind: Kind) -> Kind:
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
