"""Results that a stack shares with its views, and that go with the last of them."""

import hashlib
import uuid
from collections import Counter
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


class Table:
    """The results of one computation, each valid for one stamp of its files."""

    def __init__(self, kind: type, taken: Counter[type]) -> None:
        self._kind, self._taken = kind, taken
        self._results: dict[Hashable, tuple[Hashable, Any]] = {}
        self.times: Counter[Hashable] = Counter()  # How often each was computed.

    def get(self, shots: Hashable, stamp: Hashable | None) -> Any:
        """Return the result that was put under this stamp, or None."""
        then, result = self._results.get(shots, (None, None))
        return result if then == stamp else None

    def put(self, shots: Hashable, stamp: Hashable | None, result: Any) -> None:
        """Keep a result, unless its stamp is None or there is no room."""
        size = 0 if shots in self._results else _size(result)
        if stamp is not None and self._taken[self._kind] + size <= _ROOM:
            self._taken[self._kind] += size
            self._results[shots] = stamp, result


def _size(result: Any) -> int:
    if isinstance(result, dict):
        result = tuple(result.values())
    if isinstance(result, tuple | list):
        return _OBJECT_BYTES + sum(map(_size, result))
    return _OBJECT_BYTES + (result.nbytes if isinstance(result, np.ndarray) else 0)


class Cache:
    """A table for each computation on a stack. It lies in memory alone."""

    def __init__(self, token: str | None = None) -> None:
        self._token = token or uuid.uuid4().hex
        self._tables: dict[Hashable, Table] = {}
        self._taken: Counter[type] = Counter()
        self.notes: dict[Hashable, Any] = {}  # On what is likely to be asked for.

    def table(self, key: Hashable, kind: type) -> Table:
        """Return the table of this key. All those of one kind share their room."""
        if key not in self._tables:
            self._tables[key] = Table(kind, self._taken)
        return self._tables[key]

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, (self._token,)


@lru_cache(maxsize=4)  # A stack of two panels takes three.
def _received(token: str) -> Cache:
    """Give all copies of a stack one cache.

    A parallel search sends the stack anew with every task, and a worker would
    otherwise read every file again for each candidate.
    """
    return Cache(token)
