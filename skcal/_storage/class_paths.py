"""Where pickles look for skcal's classes.

A pickle names each class by its module. New ones name the public module, so private
files can move. Those of format 1 name private modules that no longer exist.
"""

import sys
from collections.abc import Iterable
from types import ModuleType

FORMER_PATHS = {
    "skcal._angle": "skcal",
    "skcal._background": "skcal",
    "skcal._baselines": "skcal",
    "skcal._binner": "skcal",
    "skcal._difference": "skcal",
    "skcal._export": "skcal",
    "skcal._optical_density": "skcal",
    "skcal.metrics._evaluate": "skcal.metrics",
    "skcal.metrics._scorer": "skcal.metrics",
}


def publish_classes(module: str, classes: Iterable[object]) -> None:
    """Make pickles name these classes in ``module``, and find them at former paths."""
    published = {kind.__name__: kind for kind in classes if isinstance(kind, type)}
    for kind in published.values():
        kind.__module__ = module
    for former, public in FORMER_PATHS.items():
        if public == module:
            vars(sys.modules.setdefault(former, ModuleType(former))).update(published)
