"""The files of a run that is being recorded, each with those of its other exposures."""

import os
import time
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

from skcal.io._numbering import numbers_in_names
from skcal.io._paths import (
    EmptyFolderError,
    files_so_far,
    named_like_a_copy,
    repeat_number,
    stray_copies,
)
from skcal.io._runs.arguments import sort_companions
from skcal.io._runs.pairing import partners_so_far
from skcal.io._runs.select import Choice
from skcal.io._runs.turns import files_per_shot, with_lost_files

# Finished files that stay in view: they may yet grow, and their names show how to pair.
_KEPT_IN_VIEW = 20
# The others are only checked for being written anew, in this share of the time.
_SHARE_FOR_OLD_FILES = 0.05


def state_of(path: Any) -> tuple[float, ...]:
    """Return a file's time, and whatever else shows a change. A missing one has 0."""
    with suppress(OSError):
        status = os.stat(os.path.expanduser(path or ""))
        return status.st_mtime, status.st_ctime_ns, status.st_size, status.st_ino
    return (0,)


def is_one_file(value: Any) -> bool:
    """Tell a file from a folder or pattern."""
    return os.path.isfile(os.path.expanduser(value))


class ShotFile(NamedTuple):
    """A file of signal frames, and by argument the files of its other exposures."""

    path: str
    name: str
    number: int | None  # The counter in its name.
    partners: dict[str, str | None]

    def paths(self) -> list[str]:
        """Return those of these files that exist."""
        return [self.path, *filter(None, self.partners.values())]

    def states(self) -> list[tuple[float, ...]]:
        """Return the state of each of them."""
        return [state_of(path) for path in self.paths()]


class Folder:
    """Lists a run's files again and again, and stays quick however many there are."""

    def __init__(self, source: Any, signal: Choice, companions: dict[str, Any]) -> None:
        self.source, self._asked = source, (source, signal, companions)
        self.choices: list[Choice] = []  # What to pick from the source's files.
        self.apart: dict[str, Any] = {}  # The exposures that have files of their own.
        self.single: set[str] = set()  # Those of them that name one file.
        self.step: int | None = None  # The files of one shot, if they take turns.
        self.piling_up: set[str] = set()  # Arguments with files that have no shot.
        self.copies: dict[str, str] = {}  # By name, why a file is taken for a copy.
        self._retired: dict[str, tuple[ShotFile, float]] = {}
        self._next_check, self._listed = 0.0, 0

    def list_files(self, started: bool) -> list[ShotFile]:
        """Return the files in view, in natural order."""
        try:
            # Whether text names arrays or files can show only once there are files.
            if not started:
                self.choices, self.apart = sort_companions(*self._asked)
        except (FileNotFoundError, EmptyFolderError):
            return []
        old = {path for file, _ in self._retired.values() for path in file.paths()}
        self.copies, self.piling_up = {}, set()
        self.single = {key for key, value in self.apart.items() if is_one_file(value)}
        hidden: set[str] = set()
        others = {
            k: self._without_copies(v, old, hidden) for k, v in self.apart.items()
        }
        # Turns are counted from the first file on.
        names = self._without_copies(self.source, () if self.step else old, hidden)
        if not started or self._listed < 2:
            self.step = files_per_shot(list(names), self.choices)
        self._listed = max(self._listed, len(names))
        numbers = numbers_in_names([*names.values()]) or [None] * len(names)
        files = {
            path: ShotFile(path, name, None if repeat_number(name) else number, {})
            for (path, name), number in zip(names.items(), numbers, strict=True)
        }
        shots = self._in_turn(files, self.step) if self.step else list(files.values())
        shots = [file for file in shots if file.name not in self._retired]
        for argument, paths in others.items():
            listed = list(paths)
            if listed and argument in self.single:
                places: list[int | None] = [0] * len(shots)
            else:
                places = partners_so_far([f.name for f in shots], [*paths.values()])
            if len(listed) - len(set(places) - {None}) > 1:
                self.piling_up.add(argument)
            for file, place in zip(shots, places, strict=True):
                file.partners[argument] = None if place is None else listed[place]
        return shots

    def _without_copies(
        self, source: Any, old: Collection[str], taken: set[str]
    ) -> dict[str, str]:
        """Name the files that are neither ``old`` nor ``taken``, and take them."""
        names = files_so_far(source, taken.union(old))
        taken.update(names)
        for path, original in stray_copies(names, old).items():
            self.copies[names.pop(path)] = named_like_a_copy(path, original)
        return names

    def _in_turn(self, files: dict[str, ShotFile], step: int) -> list[ShotFile]:
        """Keep the files of signal frames, numbered as the first of each cycle."""
        turns = [*with_lost_files(list(files), step), *[None] * step]
        places = [range(len(turns))[choice.page] for choice in self.choices]
        shots = []
        for own, *others in zip(*places, strict=False):
            if path := turns[own]:
                partners = zip(self.choices[1:], others, strict=True)
                shots.append(
                    files[path]._replace(
                        number=files[turns[own - own % step] or path].number,
                        partners={choice.argument: turns[n] for choice, n in partners},
                    )
                )
        return shots

    def retire(self, finished: Iterable[tuple[ShotFile, float]]) -> Collection[str]:
        """Stop listing all but the last of these files. Name all that are retired."""
        old = list(finished)[:-_KEPT_IN_VIEW]
        self._retired |= {file.name: (file, written) for file, written in old}
        return self._retired

    def revive(self) -> list[ShotFile]:
        """Take back into view the retired files that were written anew, or removed."""
        if (start := time.monotonic()) < self._next_check:
            return []
        files = [f for f, then in self._retired.values() if state_of(f.path)[0] != then]
        for file in files:
            del self._retired[file.name]
        self._next_check = start + (time.monotonic() - start) / _SHARE_FOR_OLD_FILES
        return files
