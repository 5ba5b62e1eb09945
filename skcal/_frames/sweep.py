"""One pass over a stack: in parallel, with a progress bar, and never twice."""

import sys
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, ClassVar, TypeVar

from joblib import Parallel, delayed, effective_n_jobs

from skcal._frames.cache import Results
from skcal._frames.stack import Shot, ShotStack, cache_of, shots_of, stamp_of
from skcal._frames.threads import in_threads, prefers_threads

_T = TypeVar("_T")
_Task = tuple[Shot, Hashable, list[Any]]  # A shot, its stamp and its known results.

# A source is bulky, up to a whole frame. One fit needs it twice at most, so only a
# third time shows that folds are under way, and that a copy will pay.
_KEPT_FROM = 3


class Reducer(ABC):
    """A computation on one shot, whose result stays with the stack.

    The reducer itself is the key, so it is a frozen dataclass, unless ``key`` says
    otherwise. It works on the shot's counts, or on the results of its ``sources``.
    """

    at_once: ClassVar[int] = 512  # So many results may be under way at a time.
    worth_keeping: ClassVar[bool] = True  # False for a source that serves one pass.
    sources: Any = ()  # Other reducers.
    only_exposure: Any = None  # If it needs but one frame, it may be given just that.

    @property
    def key(self) -> Hashable:
        return self

    @abstractmethod
    def __call__(self, counts: Any, name: str) -> Any:
        """Return plain data, never None, for the shot of this name.

        With ``sources``, ``counts`` is the list of their results.
        """


def reduce_shots(
    stack: ShotStack,
    reducers: Sequence[Reducer],
    *,
    n_jobs: int | None = None,
    label: str = "Reading",
) -> Iterable[list[Any]]:
    """Yield each shot's results, one for each reducer. They must not be changed.

    A shot is read at most once, and not at all if the results are known and its files
    have not changed since.
    """
    return with_progress(_reduce(stack, reducers, n_jobs), len(stack), label)


class Reader:
    """Finds a reducer's result for a shot: in the cache, or else from its source.

    A copy in another process has no cache, and computes everything.
    """

    def __init__(self, results: Results | None) -> None:
        self.results = results

    def __reduce__(self) -> tuple[Any, ...]:
        return Reader, (None,)

    def find(self, reducer: Reducer, shot: Shot) -> Any:
        """Return a bulky result, which is kept only if it is needed time and again."""
        return self._source(reducer, shot, shot.stamp(), {})

    def complete(self, wanted: Sequence[Reducer], task: _Task) -> list[Any]:
        """Return the task's row, with the results that it lacks."""
        (shot, stamp, _), row = task, list(task[2])
        known: dict[Hashable, Any] = {}
        lacking = [index for index, old in enumerate(row) if old is None]
        if not all(wanted[index].sources for index in lacking):
            known[None] = shot.read()  # One reading then serves the sources too.
        # The checks are last in a row. Run first, they stream it into the CPU's cache.
        for index in reversed(lacking):
            row[index] = self._compute(wanted[index], shot, stamp, known)
        return row

    def _compute(
        self, reducer: Reducer, shot: Shot, stamp: Hashable, known: dict[Hashable, Any]
    ) -> Any:
        if not (sources := reducer.sources):
            if None not in known:
                if (exposure := reducer.only_exposure) is not None:
                    return reducer(shot.read_exposure(exposure), shot.name)
                known[None] = shot.read()
            return reducer(known[None], shot.name)
        for source in sources:
            if source.key not in known:
                known[source.key] = self._source(source, shot, stamp, known)
        return reducer([known[source.key] for source in sources], shot.name)

    def _source(
        self, reducer: Reducer, shot: Shot, stamp: Hashable, known: dict[Hashable, Any]
    ) -> Any:
        results = self.results
        if results is None or stamp is None or not reducer.worth_keeping:
            return self._compute(reducer, shot, stamp, known)
        table = results.tables.setdefault(reducer.key, {})
        result = results.get(table, shot.position, stamp)
        if result is None:
            result = self._compute(reducer, shot, stamp, known)
            times = results.notes.setdefault(("times", reducer.key), Counter())
            times[shot.position] += 1
            asked_for = ("wanted", reducer.key) in results.notes
            if asked_for or times[shot.position] >= _KEPT_FROM:
                results.put(table, shot.position, stamp, result)
        return result


def _reduce(
    stack: ShotStack, wanted: Sequence[Reducer], n_jobs: int | None
) -> Iterator[list[Any]]:
    results, shots = cache_of(stack), shots_of(stack)
    tables = [results.tables.setdefault(reducer.key, {}) for reducer in wanted]
    results.notes.update({("wanted", reducer.key): True for reducer in wanted})
    wave = min(reducer.at_once for reducer in wanted)
    for start in range(0, len(shots), wave):
        rows = []
        for shot in shots[start : start + wave]:
            # The stamp comes before the reading, so a change meanwhile shows later.
            stamp, position = shot.stamp(), shot.position
            row = [results.get(table, position, stamp) for table in tables]
            rows.append((shot, stamp, row, any(old is None for old in row)))
        tasks = [row[:3] for row in rows if row[3]]
        computed = _compute(partial(Reader(results).complete, wanted), tasks, n_jobs)
        for shot, stamp, row, incomplete in rows:
            if incomplete:
                for index, result in enumerate(next(computed)):
                    if row[index] is None:
                        results.put(tables[index], shot.position, stamp, result)
                        row[index] = result
            yield row
        next(computed, None)  # Lets the workers see that all was collected.


def _compute(
    complete: Callable[[_Task], list[Any]], tasks: list[_Task], n_jobs: int | None
) -> Iterator[list[Any]]:
    workers = effective_n_jobs(n_jobs) if len(tasks) > 1 else 1
    if workers == 1 or prefers_threads():
        yield from in_threads(complete, tasks, workers)
        return
    try:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # This backend hands back its results only all at once.
        parallel = Parallel(n_jobs=n_jobs)
    yield from parallel(map(delayed(complete), tasks))


def remember(stack: ShotStack, key: Hashable, compute: Callable[[], _T]) -> _T:
    """Return ``compute()``, which depends on nothing but ``key`` and all these shots.

    The candidates of a search meet the same training shots, and share the result.
    """
    results = cache_of(stack)
    stamp, shots = stamp_of(shots_of(stack)), stack.positions.tobytes()
    table = results.tables.setdefault(key, {})
    result = results.get(table, shots, stamp)
    if result is None:
        result = compute()
        # Writing it to disk pays only if it is asked for again, as by a search.
        again = ("computed", key, shots) in results.notes
        results.notes["computed", key, shots] = True
        results.put(table, shots, stamp, result, to_disk=again)
    return result  # type: ignore[no-any-return]


def with_progress(
    items: Iterable[_T], total: int, label: str, unit: str = "shot"
) -> Iterable[_T]:
    """Show a bar if this takes over a second, on a terminal, and tqdm is there."""
    if total > 1 and sys.stderr is not None and sys.stderr.isatty():
        with suppress(ImportError):
            from tqdm import tqdm

            return tqdm(items, label, total, leave=False, unit=unit, delay=1)
    return items
