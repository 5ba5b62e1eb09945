"""Follow a run while it is recorded, and hand over each shot once it is whole."""

import re
import time
from collections.abc import Collection, Iterator
from itertools import product, zip_longest
from typing import Any, NamedTuple, cast

from numpy.typing import NDArray

from skcal._findings import Message, message_of
from skcal._frames.stack import file_stamp
from skcal.io._errors import BadFileError, Keyword, refusal
from skcal.io._numbering import numbers_in_names
from skcal.io._paths import is_path, natural_key, numbers_in, repeats_in_order
from skcal.io._runs import readiness
from skcal.io._runs.arguments import check_arguments
from skcal.io._runs.entries import Entry
from skcal.io._runs.folder import Folder, ShotFile, is_one_file, state_of
from skcal.io._runs.formats import is_hdf5
from skcal.io._runs.formats.layout import Recent
from skcal.io._runs.headers import shots_in_file
from skcal.io._runs.readiness import Readiness, Signature, UnsettledError, read_whole
from skcal.io._runs.select import Choice
from skcal.io._runs.shots import FileFrame

# Finished files and HDF5 groups that stay in view: they may yet grow, and their names
# show how to pair.
_KEPT_IN_VIEW = 20
_UNLIKE_ANY = -1  # The checksum of a frame that is gone unread.
_TURNS = (
    " It may be late. Or, if the files take turns on one counter or clock, an earlier "
    "one was lost, and none is paired past it: move its partner away."
)


class Arrival(NamedTuple):
    """A whole shot. ``counts`` is as ``open_shots(...)[i]`` would give it."""

    name: str  # It ends in #2, #3 and so on where a name is used again.
    number: Any  # The counter in its name, or else its place in the run.
    path: str  # The file of its signal frame.
    counts: NDArray[Any]
    time: float = 0  # When that file was written, in seconds since 1970.


class Watcher:
    """Find the shots that have become whole since the last look.

    ``source``, ``frame``, ``background``, ``dark``, ``shot_axis`` and ``split`` are
    those of :func:`skcal.io.open_shots`, but name files that need not exist yet. A
    folder or pattern of backgrounds has one for each shot, even while it holds a
    single file. A file whose signal frame changes holds a new shot.

    Parameters
    ----------
    done : collection of str
        The names of shots that an earlier watcher handed over.
    shot_shape : tuple of int, default=None
        The shape of a whole shot, if it is known. No other is handed over.

    Attributes
    ----------
    waiting : dict
        By file name, why the file has a shot that is not ready. A stray copy, or a
        file that is damaged for good, stays here and holds up no other.
    """

    def __init__(
        self,
        source: Any,
        frame: Any = None,
        background: Any = None,
        *,
        dark: Any = None,
        shot_axis: int | None = None,
        split: int | None = None,
        done: Collection[str] = (),
        shot_shape: tuple[int, ...] | None = None,
    ) -> None:
        signal, companions = check_arguments(frame, background, dark, shot_axis, split)
        self.waiting: dict[str, str] = {}
        self._folder = Folder(source, signal, companions)
        self._readiness = Readiness(shot_shape)
        self._signatures: dict[str, Signature] = {}  # Of the last shot under each name.
        self._first_names: dict[Any, str] = {}  # By what a renamed file keeps.
        self._laps: dict[str, int] = {}  # How often each file has been begun.
        self._finished: dict[str, frozenset[str]] = {}  # Each file's groups.
        # Shots that wait for a partner, in case that their file is written anew.
        self._held: dict[str, tuple[Arrival, Signature, float]] = {}
        self._seen: dict[str, Any] = {}  # Each file's state at the last look.
        self._started, self._next_number = False, len(done)
        self._older = {state_of(one) for one in companions.values() if is_path(one)}
        for name in sorted(done, key=natural_key):
            first, _, lap = name.rpartition("#")
            self._signatures[name] = Signature()
            if lap.isdecimal():
                self._signatures[first] = Signature(int(lap))

    def poll(self) -> Iterator[Arrival]:
        """Yield each new shot, in natural order. Only wrong arguments raise."""
        changed = self._list_changed()
        files = [changed[path] for path in repeats_in_order([*changed])]
        # Names that are used again say nothing of the order.
        files.sort(
            key=lambda f: state_of(f.path)[0] if f.name in self._signatures else 0
        )
        for file in files:
            self.waiting.pop(file.name, None)
            self._readiness.settling = False
            try:
                self._seen[file.name] = file.states()
                # On a disk with coarse times, a fresh file may change unseen.
                if any(file_stamp(p) != file_stamp(p) for p in file.paths()):
                    self._seen[file.name] = None
                yield from self._look_at(file)
            except (BadFileError, OSError) as error:
                self._wait(file, error)
            if self._holds_first:
                return  # Later shots would overtake it.

    @property
    def _holds_first(self) -> bool:
        return self._readiness.settling and not self._started

    def _list_changed(self) -> dict[str, ShotFile]:
        """Return by path the files that need a look, and retire the finished ones."""
        for file in self._folder.revive():
            # An earlier watcher read it. Only HDF5 files are added to afterwards.
            if self._signatures[file.name].checksum is None and not is_hdf5(file.path):
                self._signatures[file.name] = Signature(checksum=_UNLIKE_ANY)
        files = self._folder.list_files(self._started)
        states = {file.name: file.states() for file in files}
        self.waiting = {n: why for n, why in self.waiting.items() if n in states}
        self.waiting |= self._folder.copies
        finished = [
            (name, (file, states[name][0][0]))
            for file in files
            if (signature := self._signatures.get(name := file.name))
            and signature.lap == 1
            and signature.checksum != _UNLIKE_ANY
            and self._seen.get(name, states[name]) == states[name]
        ]
        self._folder.retired.update(finished[:-_KEPT_IN_VIEW])
        return {
            file.path: file
            for file in files
            if file.name not in self._folder.retired
            and self._seen.get(file.name) != states[file.name]
        }

    def _wait(self, file: ShotFile, error: Exception) -> None:
        self.waiting.setdefault(file.name, message_of(error))
        # A lock or a dropped connection ends without a change to the file.
        if isinstance(error, OSError | UnsettledError) or isinstance(
            error.__cause__, OSError
        ):
            self._seen[file.name] = None

    def _look_at(self, file: ShotFile) -> Iterator[Arrival]:
        states, entries = file.states(), self._list_shots(file)
        times = tuple(state[0] for state in states)
        numbers = numbers_in_names([entry.name for entry in entries])
        recent, lap = Recent(), self._laps.get(file.name, 0)
        alone = is_one_file(self._folder.source)
        for position, entry in enumerate(entries):
            # A file's first shot has the file's bare name until a second one comes.
            bare = not position and file.name in self._signatures
            before = self._signatures.get(key := file.name if bare else entry.name)
            # The first shot shows whether the file has only grown, or was begun anew.
            if position and before and before.lap >= lap:
                continue
            own = numbers[position] if numbers else position if alone else None
            number = (
                (position if alone else file.number) if entry.name == file.name else own
            )
            try:
                counts, signature = read_whole(entry, recent)
                shot = Arrival(entry.name, number, file.path, counts, times[0])
                signature = signature._replace(
                    lap=lap if lap and position else lap + 1, times=times
                )
                # A file keeps its time and its number on the disk when it is renamed.
                identity = signature.checksum, times[0], states[0][-1], position
                if self._first_names.get(identity, key) != key:
                    self._signatures[key] = signature
                for new in self._take_if_new(file, entry, key, shot, signature):
                    self._first_names[identity] = key
                    yield new
            except (BadFileError, OSError) as error:
                self._wait(file, error)
                if before and before.times[:1] in ((), times[:1]):
                    del self.waiting[file.name]  # It is the shot that was handed over.
                if self._holds_first or file.states() != states:
                    return  # The next look keeps the shots in their order.
            if not position and key in self._signatures:
                earlier, lap = lap, self._signatures[key].lap
                self._laps[file.name] = lap
                if lap > earlier and self._finished.pop(file.name, frozenset()):
                    self._seen[file.name] = None
                    return  # It was begun anew, so none of its groups is finished.
        if numbers and is_hdf5(file.path) and not file.partners:
            done = [
                entry
                for entry in entries[1:-_KEPT_IN_VIEW]
                if self._signatures.get(entry.name, Signature(0)).lap >= max(lap, 1)
            ]
            groups = _own_groups(done, entries[0], self._folder.choices)
            self._finished[file.name] = self._finished.get(file.name, groups) | groups

    def _take_if_new(
        self,
        file: ShotFile,
        entry: Entry,
        key: str,
        shot: Arrival,
        signature: Signature,
    ) -> Iterator[Arrival]:
        """Hand over a shot, unless it is the last one under this name or not ready."""
        held, since = self._held.pop(key, None), time.monotonic()
        if held and held[1].checksum != signature.checksum:
            yield self._hand_over(key, *held[:2])  # Its partner serves all shots.
        elif held:
            since = held[2]
        before = self._signatures.get(key)
        if before and before.checksum is None:
            before = self._signatures[key] = signature._replace(lap=before.lap)
        if before and before.checksum == signature.checksum:
            return
        as_before = (
            before and signature.last_row and signature.last_row == before.last_row
        )
        doubt = "ends like the shot before it, and " if as_before else ""
        self._readiness.check(entry, shot.counts, doubt)
        if before:
            signature = signature._replace(lap=max(signature.lap, before.lap + 1))
            # In one HDF5 file, the background may be written a moment after the signal.
            within = is_hdf5(file.path) and "background" not in file.partners
            stale = (
                within
                and bool(signature.background)
                and signature.background == before.background
            )
            signature = signature._replace(shares_background=stale)
            unsure = ["background"] if stale and not before.shares_background else []
            for argument, age in zip(
                file.partners, signature.ages(before), strict=False
            ):
                # A single file is either written for each shot, or serves them all.
                if age and not self._folder.is_single(argument):
                    raise UnsettledError(_lacks(entry, argument))
                unsure += [argument] * (age == 1)
            if unsure and time.monotonic() - since < readiness.ODD_PATIENCE:
                self._held[key] = shot, signature, since
                raise UnsettledError(_lacks(entry, unsure[0]))
        yield self._hand_over(key, shot, signature)

    def _hand_over(self, key: str, shot: Arrival, signature: Signature) -> Arrival:
        if signature.lap > 1:
            shot = shot._replace(name=f"{shot.name}#{signature.lap}", number=None)
        number = self._next_number if shot.number is None else shot.number
        self._signatures[key], self._started = signature, True
        self._next_number = max(self._next_number, number) + 1
        return shot._replace(number=number)

    def _list_shots(self, file: ShotFile) -> list[Entry]:
        folder = self._folder
        alone, done = is_one_file(folder.source), self._finished.get(file.name)
        choices = [
            choice._replace(page=None if folder.step else choice.page, done=done)
            for choice in folder.choices
        ]
        asked = {choice.argument: choice for choice in choices}
        here = [choice for choice in choices if choice.argument not in file.partners]
        entries = [
            e for e in shots_in_file(file.path, file.name, here, alone) if not e.orphan
        ]
        # The first frame of a growing array must not serve the later shots too.
        for choice, entry in product(here[1:], entries[1:]):
            own = entry.exposures.get(choice.argument)
            borrowed = own and own == entries[0].exposures.get(choice.argument)
            if borrowed and choice.page is None and len(_file_frame(own).index) > 2:
                entry.fault = _lacks(entry, choice.argument)
        for argument, path in file.partners.items():
            choice = asked.get(argument, Choice(argument, shot_axis=here[0].shot_axis))
            others = (
                shots_in_file(path, path, [choice], True, here[0].name) if path else []
            )
            if len(others) > 1 and not alone and len(entries) == 1:
                raise refusal(
                    f"{path} holds {len(others)} frames. In a watched folder, ",
                    Keyword(argument),
                    " takes one file for each shot, or one frame for all.",
                )
            # A file that grows along with the run's also starts with one frame.
            fixed = not alone or state_of(path) in self._older
            if len(others) == 1 and fixed and folder.is_single(argument):
                others *= len(entries)
            for entry, other in zip_longest(entries, others[: len(entries)]):
                lack = _lacks(entry, argument), _TURNS * (not alone)
                entry.attach(other or Entry("", fault=Message(*lack)))
        return entries


def _file_frame(exposures: Any) -> FileFrame:
    return cast(FileFrame, exposures[0].frame)


def _own_groups(
    done: list[Entry], first: Entry, choices: list[Choice]
) -> frozenset[str]:
    """Return the HDF5 groups or datasets that hold these shots, and no others.

    A shot has none unless its exposures are paired by their numbers, or serve all.
    """
    groups: set[str] = set()
    for entry in (entry for entry in done if not entry.fault):
        labels = {
            _file_frame(own).array.label: choice.name or ""
            for choice in choices
            if (own := entry.exposures[choice.argument])
            != first.exposures.get(choice.argument)
        }
        # What follows the last wildcard lies within the shot's group.
        own_groups = {
            label.rsplit("/", re.split(r"[*?]", pattern)[-1].count("/"))[0]
            for label, pattern in labels.items()
        }
        if len({numbers_in(group)[-1:] for group in own_groups}) == 1:
            groups |= own_groups
    return frozenset(groups)


def _lacks(entry: Entry, argument: str) -> Message:
    return Message(f"{entry.name} has no frame in ", Keyword(argument), " yet.")
