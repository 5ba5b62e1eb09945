"""The private modules that pickles of format 1 name, and that no longer exist.

Later pickles name a class by its public path, so that private files can move.
"""

import sys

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
