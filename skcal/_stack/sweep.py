"""One pass over a stack: in parallel, with a progress bar, and never twice."""

import sys
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs
from numpy.typing import NDArray

from skcal._stack.stack import Shot, ShotStack, cache_of, shots_of

Reducer = Callable[[NDArray[Any]], Any]


def reduce_shots(
    stack: ShotStack, reducer: Reducer, *, n_jobs: int | None = None
) -> list[Any]:
    """Return ``reducer(counts)`` for each shot.

    Results stay with the stack, under the reducer as their key, for as long as the
    shot's files do not change. So a reducer is a frozen dataclass with a small result.
    """
    table = cache_of(stack).tables.setdefault(reducer, {})
    results: list[Any] = [None] * len(stack)
    missing = []
    for index, shot in enumerate(shots_of(stack)):
        known = table.get(shot.position)
        if known is not None and known[0] == shot.stamp():
            results[index] = known[1]
        else:
            missing.append(index)
    if missing:
        shots = [shots_of(stack)[index] for index in missing]
        fresh = with_progress(_compute(shots, reducer, n_jobs), len(shots), "Binning")
        for index, shot, (stamp, result) in zip(missing, shots, fresh, strict=True):
            results[index] = result
            if stamp is not None:
                table[shot.position] = stamp, result
    return results


def _reduce_one(shot: Shot, reducer: Reducer) -> tuple[Hashable | None, Any]:
    stamp = shot.stamp()  # Before reading, so that a change meanwhile shows later.
    return stamp, reducer(shot.read())


def _reduce_batch(shots: Sequence[Shot], reducer: Reducer) -> list[Any]:
    return [_reduce_one(shot, reducer) for shot in shots]


def _compute(shots: list[Shot], reducer: Reducer, n_jobs: int | None) -> Iterator[Any]:
    workers = 1 if len(shots) == 1 else effective_n_jobs(n_jobs)
    if workers == 1:
        yield from (_reduce_one(shot, reducer) for shot in shots)
        return
    try:
        parallel = Parallel(n_jobs=n_jobs, prefer="threads", return_as="generator")
    except ValueError:  # This backend hands back its results only all at once.
        parallel = Parallel(n_jobs=n_jobs, prefer="threads")
    size = min(max(len(shots) // (4 * workers), 1), 32)
    for batch in parallel(
        delayed(_reduce_batch)(shots[start : start + size], reducer)
        for start in range(0, len(shots), size)
    ):
        yield from batch


def with_progress(items: Iterable[Any], total: int, label: str) -> Iterable[Any]:
    """Show a bar if this takes over a second, on a terminal, and tqdm is there."""
    if total > 1 and sys.stderr is not None and sys.stderr.isatty():
        with suppress(ImportError):
            from tqdm import tqdm

            return tqdm(items, label, total, leave=False, unit="shot", delay=1)
    return items
