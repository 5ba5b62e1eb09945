"""Turn the camera frames of a cold-atom experiment into atom counts."""

# Importing scikit-learn takes a second, which `skcal --help` should not wait for. So
# the public names are listed in `__init__.pyi`, and each is imported on its first use.

import ast as _ast
import importlib as _importlib
import pkgutil as _pkgutil

from skcal._storage import class_paths as _class_paths

_IMPORTS = {
    alias.name: (line.module, alias.asname)
    for line in _ast.parse(_pkgutil.get_data(__name__, "__init__.pyi")).body
    for alias in line.names
}

# `from skcal import *` must not hide Python's own io.
__all__ = sorted({public for _, public in _IMPORTS.values()} - {None, "io"})


def __getattr__(name: str) -> object:
    if name not in _IMPORTS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home, _ = _IMPORTS[name]
    if home == __name__:
        return _importlib.import_module(f"{home}.{name}")
    return globals().setdefault(name, getattr(_importlib.import_module(home), name))


def __dir__() -> list[str]:
    return sorted({*globals(), *_IMPORTS})


_class_paths.keep_former_paths(__name__)
