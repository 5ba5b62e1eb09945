"""Results that a stack shares with its views, and that go with the last of them."""

import hashlib
import os
import pickle
import shutil
import tempfile
import threading
import time
import uuid
import weakref
from collections.abc import Hashable
from contextlib import suppress
from typing import IO, Any

import numpy as np

# Results beyond this many bytes go to a temporary file, so that memory stays flat.
_MOST_IN_MEMORY = 24 * 2**20
_OBJECT_BYTES = 128
# That file stops growing before it would inconvenience anybody. Files are then reread.
_MOST_ON_DISK = 4 * 2**30
_DISK_LEFT_FREE = 2 * 2**30
# A worker of a search waits about this long for its next task before it forgets.
_LEASE_SECONDS = 5.0

_MACHINE = uuid.uuid4().hex  # Process numbers repeat from one machine to the next.

Table = dict[Hashable, tuple[Hashable, Any]]


def digest(*arrays: Any) -> bytes:
    """Return a short key that stands for the contents of these arrays, or for None."""
    summary = hashlib.sha256()
    for array in arrays:
        values = np.ascontiguousarray(() if array is None else array)
        summary.update(f"{values.shape}{values.dtype}".encode())
        summary.update(values.data)
    return summary.digest()


class _OnDisk(int):
    """Where a result begins in the temporary file."""


class Results:
    """Tables of results, each entry valid for one stamp of the files behind it."""

    def __init__(self) -> None:
        self.tables: dict[Hashable, Table] = {}
        self.notes: dict[Hashable, Any] = {}  # On what is likely to be asked for.
        self.in_memory = 0
        self.file: IO[bytes] | None = None
        self.lock = threading.Lock()
        self.process = os.getpid()  # A forked child would share the file's position.

    def get(self, table: Table, key: Hashable, stamp: Hashable | None) -> Any:
        """Return the result that was put under this stamp, or None."""
        entry = table.get(key)
        if entry is None or entry[0] != stamp:
            return None
        if type(entry[1]) is not _OnDisk:
            return entry[1]
        if self.file is None or self.process != os.getpid():
            return None
        with self.lock:
            self.file.seek(entry[1])
            return pickle.load(self.file)

    def put(
        self,
        table: Table,
        key: Hashable,
        stamp: Hashable | None,
        result: Any,
        *,
        to_disk: bool = True,
    ) -> None:
        """Keep a result, unless its stamp is None or there is no room."""
        if stamp is None or self.process != os.getpid():
            return
        size = _size(result)
        with self.lock, suppress(OSError):
            if self.in_memory + size <= _MOST_IN_MEMORY:
                self.in_memory += size
                table[key] = stamp, result
                return
            if not to_disk:
                return
            if shutil.disk_usage(tempfile.gettempdir()).free < _DISK_LEFT_FREE + size:
                return
            if self.file is None:
                self.file = tempfile.TemporaryFile()  # noqa: SIM115
                weakref.finalize(self, self.file.close)
            start = self.file.seek(0, os.SEEK_END)
            if start + size <= _MOST_ON_DISK:
                pickle.dump(result, self.file, pickle.HIGHEST_PROTOCOL)
                self.file.flush()
                table[key] = stamp, _OnDisk(start)

    def portable(self) -> dict[Hashable, Table]:
        """Return the entries that are in memory, which another process can use."""
        with self.lock:
            return {
                name: {k: e for k, e in table.items() if type(e[1]) is not _OnDisk}
                for name, table in list(self.tables.items())
            }


def _size(result: Any) -> int:
    if isinstance(result, dict):
        result = tuple(result.values())
    if isinstance(result, tuple | list):
        return _OBJECT_BYTES + sum(map(_size, result))
    return _OBJECT_BYTES + result.nbytes if isinstance(result, np.ndarray) else 32


_alive: weakref.WeakValueDictionary[str, Results] = weakref.WeakValueDictionary()


class ResultCache:
    """A stack's claim on its results. A pickled copy finds the same results again.

    A parallel search sends the stack anew with every task. So a worker holds the
    results a few seconds past its copy, or it would reread for each candidate.
    """

    def __init__(self, token: str | None = None) -> None:
        self.token = token or f"{_this_process()}{uuid.uuid4().hex}"
        self.results = _alive.setdefault(self.token, Results())

    def __reduce__(self) -> tuple[Any, ...]:
        return _receive, (self.token, self.results.portable())


def _this_process() -> str:
    return f"{_MACHINE}:{os.getpid()}:"


def _receive(token: str, tables: dict[Hashable, Table]) -> ResultCache:
    cache = ResultCache(token)
    results = cache.results
    for name, sent in tables.items():
        table = results.tables.setdefault(name, {})
        for key in sent.keys() - table.keys():
            results.put(table, key, *sent[key])
    if not token.startswith(_this_process()):
        lease = weakref.ref(cache), results
        threading.Thread(target=_hold, args=lease, daemon=True).start()
    return cache


def _hold(claim: "weakref.ref[ResultCache]", results: Results) -> None:
    """Keep ``results`` alive until a lease after the claim on them has gone."""
    while claim() is not None:
        time.sleep(_LEASE_SECONDS / 5)
    time.sleep(_LEASE_SECONDS)
