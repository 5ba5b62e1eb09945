"""One pass over a stack: in parallel, with a progress bar, and never twice."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import compress
from typing import Any, ClassVar, TypeVar

from joblib import Parallel, delayed, effective_n_jobs

from skcal._frames.cache import Cache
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
    """Finds a reducer's result for a shot: in the cache, or else from its source."""

    def __init__(self, cache: Cache) -> None:
        self.cache = cache

    def find(self, reducer: Reducer, shot: Shot) -> Any:
        """Return a bulky result, which is kept only if it is needed time and again."""
        return self._source(reducer, shot, shot.stamp(), {})

    def complete(self, wanted: Sequence[Reducer], task: _Task) -> list[Any]:
        """Return the task's row, with the results that it lacks."""
        (shot, stamp, _), row = task, list(task[2])
        lacking = [index for index, old in enumerate(row) if old is None]
        # If the shot must be read whole, that one reading serves the sources too.
        whole = not all(wanted[index].sources for index in lacking)
        known: dict[Hashable, Any] = {None: shot.read()} if whole else {}
        # The checks are last in a row. Run first, they stream it into the CPU's cache.
        for index in reversed(lacking):
            row[index] = self._compute(wanted[index], shot, stamp, known)
        return row

    def _compute(
        self, reducer: Reducer, shot: Shot, stamp: Hashable, known: dict[Hashable, Any]
    ) -> Any:
        if sources := reducer.sources:
            found = [self._source(source, shot, stamp, known) for source in sources]
            return reducer(found, shot.name)
        if None not in known:
            if (exposure := reducer.only_exposure) is not None:
                return reducer(shot.read_exposure(exposure), shot.name)
            known[None] = shot.read()
        return reducer(known[None], shot.name)

    def _source(
        self, reducer: Reducer, shot: Shot, stamp: Hashable, known: dict[Hashable, Any]
    ) -> Any:
        key, cache, position = reducer.key, self.cache, shot.position
        result = known.get(key, cache.tables[key].find(position, stamp))
        if result is None:
            known[key] = result = self._compute(reducer, shot, stamp, known)
            times = cache.notes[key, position] = cache.notes.get((key, position), 0) + 1
            if reducer.worth_keeping and times >= _KEPT_FROM:
                cache.keep(cache.tables[key], type(reducer), position, stamp, result)
        return result


def _reduce(
    stack: ShotStack, wanted: Sequence[Reducer], n_jobs: int | None
) -> Iterator[list[Any]]:
    cache, shots = cache_of(stack), shots_of(stack)
    tables = [cache.tables[reducer.key] for reducer in wanted]
    wave = min(reducer.at_once for reducer in wanted)
    for start in range(0, len(shots), wave):
        # The stamp comes before the reading, so a change meanwhile shows later.
        stamped = ((shot, shot.stamp()) for shot in shots[start : start + wave])
        tasks = [
            (shot, stamp, [table.find(shot.position, stamp) for table in tables])
            for shot, stamp in stamped
        ]
        lacks = [any(old is None for old in row) for *_, row in tasks]
        complete = partial(Reader(cache).complete, wanted)
        computed = _compute(complete, list(compress(tasks, lacks)), n_jobs)
        for (shot, stamp, row), incomplete in zip(tasks, lacks, strict=True):
            if incomplete:
                row[:] = next(computed)
                for table, one, result in zip(tables, wanted, row, strict=True):
                    cache.keep(table, type(one), shot.position, stamp, result)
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
    stamp, shots = stamp_of(shots_of(stack)), stack.positions.tobytes()
    table = cache_of(stack).tables[key]
    if (result := table.find(shots, stamp)) is None:
        cache_of(stack).keep(table, ShotStack, shots, stamp, result := compute())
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
