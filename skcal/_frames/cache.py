"""Results that a stack shares with its views, and that go with the last of them."""

import hashlib
import uuid
from collections import Counter, defaultdict
from collections.abc import Hashable
from functools import lru_cache
from typing import Any

import numpy as np

# Each kind of result has this many bytes, so that coarse frames cannot crowd out the
# sums. What does not fit is computed again from the files.
_ROOM = 2**28
_OBJECT_BYTES = 100  # Roughly what Python takes for an object, beside its numbers.


def digest(*arrays: Any) -> bytes:
    """Return a short key that stands for the contents of these arrays, or for None."""
    summary = hashlib.sha256()
    for array in arrays:
        values = np.ascontiguousarray(() if array is None else array)
        summary.update(f"{values.shape}{values.dtype}".encode())
        summary.update(values.data)
    return summary.digest()


class Table(dict[Hashable, tuple[Hashable, Any]]):
    """The results of one computation by shot, each with the stamp of its files."""

    def find(self, shots: Hashable, stamp: Hashable | None) -> Any:
        """Return the result that was kept under this stamp, or None."""
        then, result = self.get(shots, (None, None))
        return result if then == stamp else None


def _size(result: Any) -> int:
    parts = list(result.values()) if isinstance(result, dict) else result
    within = sum(map(_size, parts)) if isinstance(parts, tuple | list) else 0
    return _OBJECT_BYTES + within + getattr(result, "nbytes", 0)


class Cache:
    """A table for each computation on a stack. It lies in memory alone."""

    def __init__(self, token: str | None = None) -> None:
        self._token = token or uuid.uuid4().hex
        self._taken: Counter[type] = Counter()
        self.tables: defaultdict[Hashable, Table] = defaultdict(Table)
        self.notes: dict[Hashable, Any] = {}  # On what is likely to be asked for.

    def keep(
        self,
        table: Table,
        kind: type,
        shots: Hashable,
        stamp: Hashable | None,
        result: Any,
    ) -> None:
        """Put a result in a table, unless its stamp is None or its kind has no room."""
        size = 0 if shots in table else _size(result)
        if stamp is not None and self._taken[kind] + size <= _ROOM:
            self._taken[kind] += size
            table[shots] = stamp, result

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, (self._token,)


@lru_cache(maxsize=4)  # A stack of two panels takes three.
def _received(token: str) -> Cache:
    """Give all copies of a stack one cache.

    A parallel search sends the stack anew with every task, and a worker would
    otherwise read every file again for each candidate.
    """
    return Cache(token)
