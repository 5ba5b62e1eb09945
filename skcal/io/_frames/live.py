"""Follow a run while it is recorded, and hand over each shot once it is whole."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from numpy.typing import NDArray

from skcal._findings import Message, message_of
from skcal._stack.stack import file_stamp
from skcal.io._errors import BadFileError, Keyword, refusal
from skcal.io._frames.arguments import check_arguments, sort_companions
from skcal.io._frames.entries import Entry, attach
from skcal.io._frames.formats.layout import Recent
from skcal.io._frames.pairing import partners_so_far
from skcal.io._frames.readiness import Readiness, UnsettledError
from skcal.io._frames.scan import scan_file
from skcal.io._frames.select import Choice
from skcal.io._frames.shots import FileFrame
from skcal.io._paths import files_so_far, is_path
from skcal.io._roster import numbers_in_names

# Finished files that stay in view: they may yet grow, and their names show how to pair.
_KEPT_IN_VIEW = 20
_TURNS = (
    " If the files take turns on one counter or clock, none is paired past a lost one: "
    "move its partner away."
)


class Arrival(NamedTuple):
    """A whole shot. ``counts`` is as ``open_shots(...)[i]`` would give it."""

    name: str
    number: int  # The counter in its name, or else its place in the run.
    path: str  # The file of its signal frame.
    counts: NDArray[Any]


class _File(NamedTuple):
    """A file of signal frames, and by argument the files of its other exposures."""

    path: str
    name: str
    partners: dict[str, str | None]

    def state(self) -> int:
        """Return a number that changes whenever one of these files does."""
        return hash(tuple(map(_stamp, [self.path, *self.partners.values()])))


class Watcher:
    """Find the shots that have become whole since the last look.

    ``source``, ``frame``, ``background``, ``dark`` and ``shot_axis`` are those of
    :func:`skcal.io.open_shots`, but name files that need not exist yet. A folder or
    pattern of backgrounds has one for each shot, even while it holds a single file.

    Parameters
    ----------
    done : iterable of str
        The names of shots that an earlier watcher handed over.
    shot_shape : tuple of int, default=None
        The shape of a whole shot, if it is known. No other is handed over.

    Attributes
    ----------
    waiting : dict
        By file name, why the file has a shot that is not ready. A file that is
        damaged for good stays here, and holds up no other.
    """

    def __init__(
        self,
        source: Any,
        frame: Any = None,
        background: Any = None,
        *,
        dark: Any = None,
        shot_axis: int | None = None,
        done: Iterable[str] = (),
        shot_shape: tuple[int, ...] | None = None,
    ) -> None:
        if not is_path(source):
            raise ValueError("Watch one file, folder or quoted pattern, not a list.")
        self.waiting: dict[str, str] = {}
        self._source, self._shot_axis = source, shot_axis
        self._signal = check_arguments(frame, background, dark, shot_axis)
        given = {"background": background, "dark": dark}
        self._companions = {k: v for k, v in given.items() if v is not None}
        self._choices: list[Choice] = []
        self._apart: dict[str, Any] = {}
        self._done, self._started, self._look_again = set(done), False, False
        self._readiness = Readiness(shot_shape)
        self._seen: dict[str, int | None] = {}  # Each file's state at the last look.
        self._files: list[_File] = []
        self._piling_up: set[str] = set()  # Arguments with files that have no shot.
        self._retired: set[str] = set()
        self._older = {
            _stamp(os.path.expanduser(value))
            for value in self._companions.values()
            if is_path(value)
        }

    def poll(self) -> Iterator[Arrival]:
        """Yield each new shot, in natural order. Only wrong arguments raise."""
        if not self._holds_first:  # No other file matters until the first has settled.
            self._files = self._retire(self._list_files())
        files = self._files
        for gone in self.waiting.keys() - {file.name for file in files}:
            del self.waiting[gone]
        numbers = None
        for position, file in enumerate(files):
            state = file.state()
            if self._seen.get(file.name) == state:
                continue
            if numbers is None:
                numbers = numbers_in_names([one.name for one in files]) or ()
            self.waiting.pop(file.name, None)
            self._look_again = False
            number = numbers[position] if numbers else None
            yield from self._look_at(file, state, number)
            self._seen[file.name] = None if self._look_again else state
            if self._holds_first:
                return  # Later shots would overtake it.
        self._retire(files)

    @property
    def _holds_first(self) -> bool:
        return self._readiness.settling and not self._started

    def _list_files(self) -> list[_File]:
        if not self._started:
            # Whether text names arrays or files can show only once there are files.
            try:
                self._choices, self._apart = sort_companions(
                    self._source, self._signal, self._companions
                )
            except FileNotFoundError:
                return []
        others = {k: files_so_far(v, self._retired) for k, v in self._apart.items()}
        names = files_so_far(self._source, self._retired.union(*others.values()))
        files = [_File(path, name, {}) for path, name in names.items()]
        self._piling_up.clear()
        for argument, paths in others.items():
            listed = list(paths)
            if listed and _is_one_file(self._apart[argument]):
                places: list[int | None] = [0] * len(files)
            else:
                places = partners_so_far([*names.values()], [*paths.values()])
            if len(listed) - len(set(places) - {None}) > 1:
                self._piling_up.add(argument)
            for file, place in zip(files, places, strict=True):
                file.partners[argument] = None if place is None else listed[place]
        return files

    def _retire(self, files: list[_File]) -> list[_File]:
        """Stop looking at old files of one shot, so that a long run stays quick."""
        finished = [file for file in files if file.name in self._done]
        for file in finished[:-_KEPT_IN_VIEW]:
            self._retired.update([file.path, *filter(None, file.partners.values())])
            self._seen.pop(file.name, None)
        return [file for file in files if file.path not in self._retired]

    def _look_at(
        self, file: _File, state: int, number: int | None
    ) -> Iterator[Arrival]:
        self._readiness.settling = False
        try:
            entries = self._scan(file)
        except (BadFileError, OSError) as error:
            self._wait(file, error)
            return
        numbers = numbers_in_names([entry.name for entry in entries])
        recent = Recent()
        for position, entry in enumerate(entries):
            # A file's first shot has the file's bare name until a second one comes.
            if entry.name in self._done or (not position and file.name in self._done):
                continue
            try:
                counts = self._readiness.read(entry, recent)
            except (BadFileError, OSError) as error:
                self._wait(file, error)
                if self._holds_first or file.state() != state:
                    return  # The next look keeps the shots in their order.
                continue
            if numbers and entry.name != file.name:
                number = numbers[position]
            elif _is_one_file(self._source):
                number = position
            elif entry.name != file.name or number is None:
                number = len(self._done)
            self._started = True
            self._done.add(entry.name)
            yield Arrival(entry.name, number, file.path, counts)

    def _wait(self, file: _File, error: Exception) -> None:
        self.waiting.setdefault(file.name, message_of(error))
        # A lock or a dropped connection ends without a change to the file.
        passing = isinstance(error, OSError | UnsettledError)
        self._look_again |= passing or isinstance(error.__cause__, OSError)

    def _scan(self, file: _File) -> list[Entry]:
        alone, axis = _is_one_file(self._source), self._shot_axis
        entries = scan_file(file.path, file.name, self._choices, axis, alone)
        entries = [entry for entry in entries if not entry.orphan]
        for choice in self._choices[1:]:
            _hold_back_borrowers(entries, choice)
        for argument, path in file.partners.items():
            others = []
            if path is not None:
                choices, name = [Choice(argument)], self._signal.name
                others = scan_file(path, path, choices, axis, True, name)
            if len(others) > 1 and not alone and len(entries) == 1:
                raise refusal(
                    f"{path} holds {len(others)} frames. In a watched folder, ",
                    Keyword(argument),
                    " takes one file for each shot, or one frame for all.",
                )
            # A file that grows along with the run's also starts with one frame.
            fixed = not alone or _stamp(path) in self._older
            if len(others) == 1 and fixed and _is_one_file(self._apart[argument]):
                others *= len(entries)
            for entry, other in zip(entries, others, strict=False):
                attach(entry, other)
            for entry in entries[len(others) :]:
                entry.fault = entry.fault or Message(
                    _lacks(entry, argument), _TURNS * (argument in self._piling_up)
                )
        return entries


def _hold_back_borrowers(entries: list[Entry], choice: Choice) -> None:
    """Keep the first frame of a growing array from serving the later shots too."""
    firsts = [entry.exposures.get(choice.argument, [None])[0] for entry in entries]
    if len(firsts) > 1 and firsts[0] and firsts[0] is firsts[1] and choice.page is None:
        frame = firsts[0].frame
        if isinstance(frame, FileFrame) and len(frame.array.shape) > 2:
            for entry in entries[1:]:
                entry.fault = _lacks(entry, choice.argument)


def _lacks(entry: Entry, argument: str) -> Message:
    return Message(f"{entry.name} has no frame in ", Keyword(argument), " yet.")


def _is_one_file(value: Any) -> bool:
    return os.path.isfile(os.path.expanduser(value))


def _stamp(path: Any) -> tuple[int, ...] | None:
    with suppress(OSError):
        return file_stamp(path) if path else None
    return None
