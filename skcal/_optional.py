"""Late imports of the libraries that the extras bring."""

from importlib import import_module
from types import ModuleType


def require(module: str, *, extra: str, purpose: str) -> ModuleType:
    """Import ``module``, or say which extra provides it.

    ``purpose`` opens the error's sentence, as in "Reading FITS files".
    """
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}, which comes with the extra "
            f'skcal[{extra}]. In a clone of skcal, run: pip install ".[{extra}]"'
        ) from error
