"""Working on several shots at once, in threads that share the cache and the output."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from joblib import effective_n_jobs
from joblib.parallel import get_active_backend
from threadpoolctl import ThreadpoolController  # It comes with scikit-learn.

_T = TypeVar("_T")

_libraries = cache(ThreadpoolController)  # Finding them takes milliseconds.
_limiting = threading.Lock()


def prefers_threads() -> bool:
    """Say whether the user has left joblib to threads, as opposed to processes."""
    backend = get_active_backend(prefer="threads")[0]
    return bool(getattr(backend, "supports_sharedmem", False))


def in_threads(
    work: Callable[[Any], _T], items: Sequence[Any], n_jobs: int | None
) -> Iterator[_T]:
    """Yield ``work(item)`` in order, from threads, which can fill in a shared array."""
    workers = min(effective_n_jobs(n_jobs), len(items))
    if workers < 2:
        yield from map(work, items)
        return
    # Each thread keeps the memory that it has freed, and joblib would start five.
    pool = ThreadPoolExecutor(workers)
    with one_blas_thread():
        try:
            yield from pool.map(work, items)
        finally:
            pool.shutdown(cancel_futures=True)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS from starting threads of its own, which would fight ours for cores."""
    # The limit is global. Of two that overlap, the later would restore the wrong value.
    if not _limiting.acquire(blocking=False):
        yield
        return
    try:
        with _libraries().limit(limits=1, user_api="blas"):
            yield
    finally:
        _limiting.release()
