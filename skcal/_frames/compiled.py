"""The choice between a plain function and its compiled twin.

The twin of ``blocks.add_rows`` is ``blocks_numba.add_rows``, and so on. Both take the
same arguments, and a twin that returns NaN leaves the work to the plain one. Only the
``_numba`` modules import numba.

numba keeps a module's code until that very file changes. After editing a constant or a
loop that it imports, delete ``__pycache__``.
"""

from collections.abc import Callable
from functools import cache, wraps
from importlib import import_module
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

# Smaller frames are done before numba would have finished loading.
_COMPILE_ABOVE_PIXELS = 100_000


def has_compiled_twin(types: str = "bBhHiIfd") -> Callable[[Function], Function]:
    """Call the twin instead if the first argument is a large frame of these types."""

    def decorate(plain: Function) -> Function:
        @wraps(plain)
        def choose(frame: Any, *others: Any) -> Any:
            large = frame.size > _COMPILE_ABOVE_PIXELS and frame.dtype.char in types
            usual = frame.flags.c_contiguous and frame.flags.aligned
            if large and usual and frame.dtype.isnative and (twin := _twin(plain)):
                result = twin(read_only(frame), *others)
                if not (
                    isinstance(result, float | np.ndarray) and np.isnan(result).any()
                ):
                    return result
            return plain(frame, *others)

        return cast(Function, choose)

    return decorate


@cache
def _twin(plain: Callable[..., Any]) -> Any:
    try:
        return getattr(import_module(f"{plain.__module__}_numba"), plain.__name__)
    except ImportError:
        return None


def read_only(array: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
    """Return a read-only view, so that a loop is compiled only once for each type."""
    view = array.view()
    view.flags.writeable = False
    return view


def jit(function: Any = None, **options: Any) -> Any:
    """Compile a function at its first call, and keep the code for later processes."""
    import numba

    if function is None:
        return lambda function: jit(function, **options)
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No folder is writable, so the code cannot be kept.
        return numba.njit(**options)(function)
