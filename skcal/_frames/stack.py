"""A run of shots that is read one shot at a time."""

import copy
import os
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import lru_cache, partial
from types import EllipsisType, NoneType
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from skcal._frames.cache import Cache

# File times advance in ticks of up to 16 ms on the usual disks, and of 2 s on FAT.
_TICK_NS, _COARSE_TICK_NS = 20_000_000, 2_100_000_000
# A server's clock, or a FAT disk's time zone, is not further off than a day.
_SURELY_OLD_NS = 86_400 * 10**9
_WITHIN_A_SHOT = (int, np.integer, slice, EllipsisType, NoneType)


def file_stamp(path: str) -> tuple[Hashable, ...]:
    """Return a value that changes whenever the file does.

    While a second write could leave the file's times as they are, it equals no other.
    """
    status = os.stat(path)
    age = time.time_ns() - max(status.st_mtime_ns, status.st_ctime_ns)
    if 0 <= age < _TICK_NS:  # So short a tick is quicker to outwait.
        time.sleep(_TICK_NS / 1e9)
        status = os.stat(path)
    stamp = status.st_mtime_ns, status.st_ctime_ns, status.st_size, status.st_ino
    # On Windows, ctime is the time of creation, which FAT counts in 10 ms.
    coarse = not (status.st_mtime_ns % 10**9 or status.st_ctime_ns % 10**7)
    if coarse and age < _SURELY_OLD_NS:
        watched = time.monotonic_ns() - _first_seen(path, stamp)
        return stamp if watched > _COARSE_TICK_NS else (*stamp, uuid.uuid4())
    return stamp


@lru_cache(maxsize=2**16)
def _first_seen(path: str, stamp: Hashable) -> int:
    """Time a file's tick by our own clock, as the disk's may differ from it."""
    return time.monotonic_ns()


class Shot(ABC):
    """The exposures of one shot, wherever they lie. It must be picklable.

    Attributes
    ----------
    name : str
        What messages and result tables call this shot.
    position : int
        Its place in the run, counted from 0 before any shot was skipped.
    path : str or None
        The file that holds its signal frame.
    parts : sequence of Shot
        The shots or frames that it is made from, if any.
    """

    name: str
    position: int
    path: str | None = None
    parts: Sequence["Shot"] = ()

    @abstractmethod
    def read(self) -> NDArray[Any]:
        """Return ``(height, width)`` or ``(exposures, height, width)`` counts."""

    def read_exposure(self, index: int) -> NDArray[Any]:
        """Return one frame of the shot. A format may have a quicker way to it."""
        counts = self.read()
        return counts[index] if counts.ndim == 3 else counts

    def files(self) -> list[str]:
        """Return every file that the shot is read from."""
        own = [self.path] if self.path else []
        return [path for part in self.parts for path in part.files()] or own

    def stamp(self) -> Hashable | None:
        """Return a value that changes with the data, or None to forbid caching."""
        return stamp_of(self.parts) or None


class ArrayShot(Shot):
    """A shot in memory. Its owner can change it unseen, so it is never cached."""

    def __init__(self, counts: NDArray[Any], position: int) -> None:
        self.counts, self.position, self.name = counts, position, f"shot {position}"

    def read(self) -> NDArray[Any]:
        return self.counts


ShotMap = Callable[..., NDArray[Any]]
"""A function of a shot's counts, the ``shot``, and its ``index`` in the stack."""


class _DerivedShot(Shot):
    """A function of the counts of some shots, which is taken whenever it is read."""

    def __init__(self, function: Callable[..., NDArray[Any]], *parts: Shot) -> None:
        self.function, self.parts, shot = function, parts, parts[0]
        self.name, self.position, self.path = shot.name, shot.position, shot.path

    def read(self) -> NDArray[Any]:
        return self.function(*(part.read() for part in self.parts))


def stamp_of(shots: Sequence[Shot]) -> Hashable | None:
    """Return one stamp for all these shots."""
    stamps = tuple([shot.stamp() for shot in shots])
    return None if None in stamps else stamps


class ShotStack:
    """A lazy array of shots, as :func:`skcal.io.open_shots` returns it.

    An integer index reads one shot. A slice, a mask or a list of indices gives
    another lazy stack, and ``np.asarray`` reads every shot.

    Attributes
    ----------
    shape : tuple of int
        ``(shots, height, width)`` or ``(shots, exposures, height, width)``.
    dtype : numpy.dtype
        The type of the counts.
    skipped : dict
        The reason for each shot that was left out, by the shot's name.
    panels : int
        The number of states that :func:`skcal.io.side_by_side` joined, or else 1.
    """

    def __init__(
        self,
        shots: Sequence[Shot],
        shot_shape: tuple[int, ...],
        dtype: DTypeLike,
        *,
        skipped: Mapping[str, str] | None = None,
        _run: list[Shot] | None = None,
    ) -> None:
        self._shots = list(shots)
        # Views keep the whole run, to match tables against.
        self._run = self._shots if _run is None else _run
        self._shot_shape = tuple(shot_shape)
        self._cache = Cache()
        self._origin: tuple[ShotStack, ShotMap] | None = None
        self._panels: list[ShotStack] = []
        self.dtype = np.dtype(dtype)
        self.skipped = dict(skipped or {})

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self._shots), *self._shot_shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def panels(self) -> int:
        return len(self._panels) or 1

    @property
    def names(self) -> list[str]:
        """The name of each shot: its file, and its index where a file holds many."""
        return [shot.name for shot in self._shots]

    @property
    def positions(self) -> NDArray[np.intp]:
        """Each shot's place in the whole run, so ``y[stack.positions]`` aligns."""
        return np.array([shot.position for shot in self._shots], dtype=np.intp)

    def __len__(self) -> int:
        return len(self._shots)

    def __iter__(self) -> Iterator[NDArray[Any]]:
        return (shot.read() for shot in self._shots)

    def __repr__(self) -> str:
        return f"ShotStack(shape={self.shape}, dtype={self.dtype})"

    def __array__(
        self, dtype: DTypeLike | None = None, copy: bool | None = None
    ) -> NDArray[Any]:
        if copy is False:
            raise ValueError("A lazy stack cannot become an array without a copy.")
        whole = np.empty(self.shape, dtype=self.dtype if dtype is None else dtype)
        for index, counts in enumerate(self):
            whole[index] = counts
        return whole

    def __getitem__(self, key: Any) -> Any:
        first, *within = key if isinstance(key, tuple) else (key,)
        if first is Ellipsis:
            first, within = slice(None), [Ellipsis, *within]
        chosen = np.arange(len(self))[first]
        if chosen.ndim > 1 or not all(isinstance(i, _WITHIN_A_SHOT) for i in within):
            raise IndexError(
                "Choose shots with a slice or a one-dimensional index. Within a shot, "
                "a lazy stack takes integers and slices."
            )
        if chosen.ndim == 0:
            return self._shots[chosen].read()[tuple(within)]
        view = copy.copy(self)
        view._shots = [self._shots[index] for index in chosen.tolist()]
        view._panels = [panel[chosen] for panel in self._panels]
        view._origin = self._origin and (self._origin[0][chosen], self._origin[1])
        if all(i is Ellipsis or i == slice(None) for i in within):
            return view
        crop, columns = partial(_crop, tuple(within)), np.arange(self.shape[-1])
        kept = crop(np.broadcast_to(columns, self._shot_shape))
        if (
            view._panels
            and kept.shape[-1:] == columns.shape
            and (kept == columns).all()
        ):
            return join_stacks([panel[:, *within] for panel in view._panels])
        return map_shots(view, crop, kept.shape, self.dtype)


def _crop(key: tuple[Any, ...], counts: NDArray[Any], **_: Any) -> NDArray[Any]:
    return np.asarray(counts[key])


def _abreast(*counts: NDArray[Any]) -> NDArray[Any]:
    return np.concatenate(counts, axis=-1)


def join_stacks(panels: Sequence[ShotStack]) -> ShotStack:
    """Return stacks of one shape as the panels of a wider one."""
    shots = list(map(partial(_DerivedShot, _abreast), *map(shots_of, panels)))
    *others, width = panels[0]._shot_shape
    dtype = np.result_type(*(panel.dtype for panel in panels))
    skipped = {name: why for panel in panels for name, why in panel.skipped.items()}
    joined = ShotStack(shots, (*others, width * len(panels)), dtype, skipped=skipped)
    joined._run, joined._panels = panels[0]._run, list(panels)
    return joined


def panels_of(stack: ShotStack) -> list[ShotStack]:
    """Return the stack of each state. One that was not joined is its own panel."""
    return stack._panels or [stack]


def stack_array(frames: NDArray[Any]) -> ShotStack:
    """Present an array as a stack, without copying it."""
    shots = [ArrayShot(counts, index) for index, counts in enumerate(frames)]
    return ShotStack(shots, frames.shape[1:], frames.dtype)


def shots_of(stack: ShotStack) -> list[Shot]:
    """Return the shots that the stack holds, in its order."""
    return stack._shots


def run_of(stack: ShotStack) -> list[Shot]:
    """Return the readable shots of the whole run that the stack is a view of."""
    return stack._run


def cache_of(stack: ShotStack) -> Cache:
    """Return the results that the stack shares with its views."""
    return stack._cache


def map_shots(
    stack: ShotStack, function: ShotMap, shot_shape: tuple[int, ...], dtype: DTypeLike
) -> ShotStack:
    """Return the lazy stack of ``function(counts, shot, index)`` for each shot."""
    shots = [
        _DerivedShot(partial(function, shot=shot, index=i), shot)
        for i, shot in enumerate(stack._shots)
    ]
    mapped = ShotStack(shots, shot_shape, dtype, skipped=stack.skipped)
    mapped._run, mapped._origin = stack._run, (stack, function)
    return mapped


def origin_of(stack: ShotStack) -> tuple[ShotStack, ShotMap] | None:
    """Return the shots and the function from which `map_shots` made this stack."""
    return stack._origin
