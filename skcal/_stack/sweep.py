"""One pass over a stack: in parallel, with a progress bar, and never twice."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any, ClassVar, TypeVar

from joblib import Parallel, delayed, effective_n_jobs

from skcal._stack.stack import Shot, ShotStack, cache_of, shots_of

_T = TypeVar("_T")


class Reducer(ABC):
    """A computation on one shot, whose result stays with the stack.

    The reducer itself is the key, so it is a frozen dataclass, unless ``key`` says
    otherwise. It works on the shot's counts, or on the result of its ``source``.
    """

    at_once: ClassVar[int] = 512  # So many results may be under way at a time.

    @property
    def key(self) -> Hashable:
        return self

    @property
    def source(self) -> "Reducer | None":
        return None

    @abstractmethod
    def __call__(self, counts: Any, name: str) -> Any:
        """Return plain data, never None, for the shot of this name."""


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
    rows = _reduce(stack, reducers, n_jobs)
    return with_progress(rows, len(stack), label)


def _reduce(
    stack: ShotStack, wanted: Sequence[Reducer], n_jobs: int | None
) -> Iterator[list[Any]]:
    sources = (reducer.source for reducer in wanted)
    reducers = list({r.key: r for r in [*wanted, *sources] if r}.values())
    keys = [reducer.key for reducer in reducers]
    plan = [(r, keys.index(r.source.key) if r.source else None) for r in reducers]
    results, get = cache_of(stack), cache_of(stack).get
    tables = [results.tables.setdefault(key, {}) for key in keys]
    count, wave = len(wanted), min(reducer.at_once for reducer in reducers)
    # A source is bulky. It is kept if a fit has asked for it, as folds may follow.
    keep = [index < count or bool(table) for index, table in enumerate(tables)]
    own, others, shots = tables[:count], tables[count:], shots_of(stack)

    for start in range(0, len(shots), wave):
        rows, tasks = [], []
        for shot in shots[start : start + wave]:
            # The stamp comes before the reading, so a change meanwhile shows later.
            stamp, position = shot.stamp(), shot.position
            row = [get(table, position, stamp) for table in own]
            for result in row:
                if result is None:
                    row += [get(table, position, stamp) for table in others]
                    tasks.append((shot, row))
                    break
            rows.append((position, stamp, row, result is None))
        computed = _compute(tasks, plan, count, n_jobs)
        for position, stamp, row, incomplete in rows:
            if incomplete:
                for index, result in next(computed).items():
                    row[index] = result
                    if keep[index]:
                        results.put(tables[index], position, stamp, result)
                del row[count:]
            yield row
        next(computed, None)  # Lets joblib see that its work was all collected.


_Plan = list[tuple[Reducer, int | None]]  # Each reducer, and the place of its source.
_Task = tuple[Shot, list[Any]]  # A shot, and its results so far.


def _complete(task: _Task, plan: _Plan, count: int) -> dict[int, Any]:
    """Return those of the first ``count`` results that lack, with their sources."""
    shot, row = task
    known: dict[int | None, Any] = {i: r for i, r in enumerate(row) if r is not None}
    for index in range(count):
        if index not in known:
            _find(index, shot, plan, known)
    return {i: r for i, r in known.items() if i is not None and row[i] is None}


def _find(index: int | None, shot: Shot, plan: _Plan, known: dict[Any, Any]) -> Any:
    if index not in known:
        if index is None:
            known[index] = shot.read()
        else:
            reducer, source = plan[index]
            known[index] = reducer(_find(source, shot, plan, known), shot.name)
    return known[index]


def _complete_all(tasks: list[_Task], plan: _Plan, count: int) -> list[Any]:
    return [_complete(task, plan, count) for task in tasks]


def _compute(
    tasks: list[_Task], plan: _Plan, count: int, n_jobs: int | None
) -> Iterator[dict[int, Any]]:
    workers = effective_n_jobs(n_jobs) if len(tasks) > 1 else 1
    if workers == 1:
        yield from (_complete(task, plan, count) for task in tasks)
        return
    try:
        parallel = Parallel(n_jobs=n_jobs, prefer="threads", return_as="generator")
    except ValueError:  # This backend hands back its results only all at once.
        parallel = Parallel(n_jobs=n_jobs, prefer="threads")
    size = min(max(len(tasks) // (4 * workers), 1), 16)
    for batch in parallel(
        delayed(_complete_all)(tasks[start : start + size], plan, count)
        for start in range(0, len(tasks), size)
    ):
        yield from batch


def remember(stack: ShotStack, key: Hashable, compute: Callable[[], _T]) -> _T:
    """Return ``compute()``, which depends on nothing but ``key`` and all these shots.

    The candidates of a search meet the same training shots, and share the result.
    """
    results = cache_of(stack)
    stamps = tuple(shot.stamp() for shot in shots_of(stack))
    stamp, shots = None if None in stamps else stamps, stack.positions.tobytes()
    table = results.tables.setdefault(key, {})
    result = results.get(table, shots, stamp)
    if result is None:
        result = compute()
        results.put(table, shots, stamp, result)
    return result  # type: ignore[no-any-return]


def in_threads(
    work: Callable[[Any], _T], items: Sequence[Any], n_jobs: int | None
) -> Iterator[_T]:
    """Yield ``work(item)`` in order, from threads, which can fill in a shared array."""
    if len(items) < 2 or effective_n_jobs(n_jobs) == 1:
        return map(work, items)
    parallel = Parallel(n_jobs=n_jobs, backend="threading", return_as="generator")
    return parallel(map(delayed(work), items))  # type: ignore[no-any-return]


def with_progress(items: Iterable[_T], total: int, label: str) -> Iterable[_T]:
    """Show a bar if this takes over a second, on a terminal, and tqdm is there."""
    if total > 1 and sys.stderr is not None and sys.stderr.isatty():
        with suppress(ImportError):
            from tqdm import tqdm

            return tqdm(items, label, total, leave=False, unit="shot", delay=1)
    return items
