"""Finding and compiling the twin of a plain function.

The twin of ``blocks.add_rows`` is ``blocks_numba.add_rows``, and so on. Both take the
same arguments, and a twin that returns NaN leaves the work to the plain one. Only the
``_numba`` modules import numba.

numba keeps a module's code until that very file changes. After editing a constant or a
loop that it imports, delete ``__pycache__``.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from importlib import import_module
from typing import Any

import numpy as np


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
        return partial(jit, **options)
    loop = numba.njit(nogil=True, error_model="numpy", **options)(function)
    with suppress(Exception):  # No folder is writable, so the code cannot be kept.
        loop.enable_caching()
        store = loop._cache
        store.load_overload = partial(_or_forget, store, store.load_overload)
        store.save_overload = partial(_or_forget, store, store.save_overload)
    return loop


def _or_forget(store: Any, use: Callable[..., Any], *arguments: Any) -> Any:
    """Use numba's cache. If it is damaged or full, empty it, and let numba compile."""
    with suppress(Exception):  # Unpickling bad bytes can raise anything.
        return use(*arguments)
    with suppress(OSError):
        store.flush()
    return None
