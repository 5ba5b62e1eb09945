"""The files of a run that is being recorded, each with those of its other exposures."""

import os
import time
from collections.abc import Collection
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
from skcal.io._runs.pairing import find_partners
from skcal.io._runs.select import Choice
from skcal.io._runs.turns import files_per_shot, in_turn, with_lost_files

# Retired files are only checked for being written anew, in this share of the time.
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
        self.step: int | None = None  # The files of one shot, if they take turns.
        self.copies: dict[str, str] = {}  # By name, why a file is taken for a copy.
        self.retired: dict[str, tuple[ShotFile, float]] = {}  # With the file's time.
        self._next_check, self._listed = 0.0, 0

    def is_single(self, argument: str) -> bool:
        """Tell whether this exposure was given as one file."""
        return is_one_file(self.apart.get(argument, ""))

    def list_files(self, started: bool) -> list[ShotFile]:
        """Return the files in view, in natural order."""
        try:
            # Whether text names arrays or files can show only once there are files.
            if not started:
                self.choices, self.apart = sort_companions(*self._asked)
        except (FileNotFoundError, EmptyFolderError):
            return []
        old = {path for file, _ in self.retired.values() for path in file.paths()}
        self.copies, hidden = {}, set[str]()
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
        shots = [file for file in shots if file.name not in self.retired]
        for argument, paths in others.items():
            listed, single = list(paths), paths and self.is_single(argument)
            places, _ = find_partners([f.name for f in shots], [*paths.values()])
            for file, at in zip(shots, places, strict=True):
                own = None if at is None else listed[at]
                file.partners[argument] = listed[0] if single else own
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
        arguments = [choice.argument for choice in self.choices[1:]]
        return [
            files[path]._replace(
                number=files[cycle[0] or path].number,
                partners=dict(zip(arguments, others, strict=True)),
            )
            for cycle, (path, *others) in in_turn(turns, step, self.choices)
            if path
        ]

    def revive(self) -> list[ShotFile]:
        """Take back into view the retired files that were written anew, or removed."""
        if (start := time.monotonic()) < self._next_check:
            return []
        files = [f for f, then in self.retired.values() if state_of(f.path)[0] != then]
        for file in files:
            del self.retired[file.name]
        self._next_check = start + (time.monotonic() - start) / _SHARE_FOR_OLD_FILES
        return files
