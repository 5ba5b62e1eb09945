"""``skcal predict --watch``: a row for each shot as it arrives."""

import math
import re
import time
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice, zip_longest
from pathlib import Path

import click
import numpy as np

from skcal._calibration.compare_run import compare_measured
from skcal._calibration.interface import MeasuredShots
from skcal._checks.scene import check_repeats
from skcal._findings import announce, as_warning, finding_in, word
from skcal._storage.atomic import check_destination
from skcal.cli._console import print_table
from skcal.cli._flags import Options
from skcal.cli._journal import Journal
from skcal.cli._results import Columns, Predictor
from skcal.cli._saved import check_shape, trained_shape
from skcal.cli._source import print_left_out, states_of
from skcal.cli._table import GrowingTable, Rows, read_rows, spare_file
from skcal.cli._wording import describe, one_line
from skcal.io._runs import readiness
from skcal.io._runs.live import Arrival, Watcher

_POLL_SECONDS = 0.1
# The guards cost as much for a batch as for one shot. This one is soon read.
_BATCH_SHOTS, _BATCH_PIXELS = 32, 2**21
# A file that is not ready after this long is worth a word.
_LATE_SECONDS = 5.0
# So many polls outlast any wait that the watcher imposes on a whole file.
_POLLS_TO_RECHECK = 70
# After --stop-after, so many polls wait for a table that is open elsewhere: 30 s.
_POLLS_FOR_TABLE = 300
# The latest shots are compared with the calibration when this many have come, and
# then ever more rarely, so that a long day does not pile up chances of a false alarm.
_FIRST_COMPARISON, _SHOTS_COMPARED = 20, 100
# A spreadsheet that saved the table has rounded its numbers by less than this.
_SAME_NUMBER = 1e-6
_USED_AGAIN = re.compile(r"#\d+$")  # What ends a name that an earlier shot had.


def watch(predictor: Predictor, options: Options, journal: Journal) -> None:
    """Append rows until Ctrl-C, or until no shot has come for --stop-after."""
    if len(options["source"]) > 1:
        raise click.UsageError(
            "--watch takes one file, folder or pattern. Put a pattern in quotes, so "
            "that the shell does not expand it."
        )
    path = options["output"]
    done = _shots_done(path, predictor, options)
    watcher = _States(predictor, options, done)
    table = GrowingTable(path, predictor.header, resume=bool(done))
    resumed = f", after the {len(done)} shots in {path}" * bool(done)
    click.echo(f"Watching {options['source'][0]}{resumed}. Ctrl-C stops.")
    journal.print()

    tally = _Tally(predictor, journal)
    patience = max(options["stop_after"] or np.inf, 2 * readiness.FIRST_PATIENCE)
    size = min(
        _BATCH_SHOTS, 1 + _BATCH_PIXELS // math.prod(trained_shape(predictor.model))
    )
    quiet_since = np.inf
    with suppress(KeyboardInterrupt):
        while True:
            last_look = time.monotonic() - quiet_since > patience
            arrivals = watcher.poll()
            while batch := list(islice(arrivals, size)):
                for measured, columns in _measure(predictor, batch):
                    tally.flag_repeats(measured, columns)
                    table.append(zip(*columns.values(), strict=True))
                    tally.add(measured, columns)
                quiet_since, last_look = np.inf, False
            if last_look:
                break
            # The time that a poll of a large folder takes is not silence.
            quiet_since = min(quiet_since, time.monotonic())
            watcher.print_late_files()
            table.append([])
            time.sleep(_POLL_SECONDS)
        for _ in range(_POLLS_FOR_TABLE):
            if table.waiting:
                time.sleep(_POLL_SECONDS)
                table.append([])
    table.append([])
    print_left_out(watcher.waiting)
    if tally.count:
        print_table(tally.compare())
    if table.waiting:
        raise PermissionError(
            f"{path} still cannot be written. Its new rows are safe in "
            f"{spare_file(path)}. Close it, and run this command again to add them."
        )
    click.echo(f"Added {tally.count} shots to {path}; {tally.flagged} out of range.")


class _States:
    """A watcher for each state. A shot arrives once all its states have."""

    def __init__(self, predictor: Predictor, options: Options, done: Rows) -> None:
        states, trained = states_of(options), trained_shape(predictor.model)
        exposures = 1 + sum(options[one] is not None for one in ("background", "dark"))
        shape = None
        if exposures > 1 or len(trained) == 2:
            whole = (exposures,) * (exposures > 1) + trained[-2:]
            check_shape(predictor.model, whole)
            shape = (*whole[:-1], whole[-1] // len(states))
        names = [row["file"] for row in done]
        sources = [s.pop("source") for s in states]
        self._watchers = [
            Watcher(
                *source, done=names * (source == sources[0]), shot_shape=shape, **state
            )
            for source, state in zip(sources, states, strict=True)
        ]
        # The table does not name a later state's own files, so their numbers must tell.
        self._done = {row["shot"] for row in done if len(states) > 1}
        self._early: list[dict[int, Arrival]] = [{} for _ in states]
        self._due: dict[str, float] = {}

    @property
    def waiting(self) -> dict[str, str]:
        """By name, why a file has given no shot yet."""
        alone = [one.name for one in self._early[0].values()]
        reasons = dict.fromkeys(alone, "--next-frame has no frame of its number.")
        return reasons | {k: v for w in self._watchers for k, v in w.waiting.items()}

    def poll(self) -> Iterator[Arrival]:
        """Yield each new shot, with its states side by side."""
        # In step, or one state's backlog would fill the memory.
        for arrivals in zip_longest(*(watcher.poll() for watcher in self._watchers)):
            for arrival, early in zip(arrivals, self._early, strict=True):
                if arrival is None or str(arrival.number) in self._done:
                    continue
                if len(arrivals) > 1 and _USED_AGAIN.search(arrival.name):
                    raise ValueError(
                        f"{arrival.path} was written anew. --watch pairs the states of "
                        "--next-frame by number, so give each shot a name of its own."
                    )
                early[arrival.number] = arrival
                if all(arrival.number in state for state in self._early):
                    parts = [state.pop(arrival.number) for state in self._early]
                    counts = np.concatenate([one.counts for one in parts], axis=-1)
                    yield parts[0]._replace(counts=counts)

    def print_late_files(self) -> None:
        """Say once of each file why it is still waited for."""
        now, waiting = time.monotonic(), self.waiting
        self._due = {name: self._due.get(name, now + _LATE_SECONDS) for name in waiting}
        for name, due in self._due.items():
            if now > due:
                click.echo(f"Waiting for {name}: {one_line(waiting[name])}", err=True)
                self._due[name] = np.inf


def _measure(
    predictor: Predictor, batch: list[Arrival], *, quiet: bool = False
) -> list[tuple[MeasuredShots, Columns]]:
    """Measure shots and say what is wrong with them. A bad one ends no watch."""
    names, numbers, _, frames, times = map(list, zip(*batch, strict=True))
    check_shape(predictor.model, frames[0].shape)
    journal = Journal()  # One for all shots would grow without end.
    try:
        with journal.listen(names=names):
            result = predictor.columns(np.stack(frames), names, numbers, times)
    except (ValueError, OSError) as error:
        if len(batch) > 1:
            return [each for one in batch for each in _measure(predictor, [one])]
        found = finding_in(error)  # Its remedy would not serve in a watch.
        why = one_line(word(found, "")) if found else describe(error)
        click.echo(f"Left out {names[0]}: {why}", err=True)
        return []
    if not quiet:
        journal.print()
    return [result]


def _shots_done(path: Path, predictor: Predictor, options: Options) -> Rows:
    """Return the rows of a table that this very run and model began."""
    rows = read_rows(path)
    if not (rows and (objection := _why_not_resume(rows, predictor, options))):
        return rows
    if not options["force"]:
        raise ValueError(
            f"{path} cannot be resumed: {objection}. Choose another name, or start it "
            "anew with --force."
        )
    check_destination(path)  # New rows must not wait beside those of another run.
    return []


def _why_not_resume(rows: Rows, predictor: Predictor, options: Options) -> str | None:
    """Measure one of the table's shots again: names recur from one run to the next."""
    if list(rows[0]) != predictor.header:
        return "it has other columns"
    watcher = _States(predictor, options, [])
    for _poll in range(_POLLS_TO_RECHECK):
        for arrival in watcher.poll():
            # The first shot of a growing file went by the file's bare name.
            names = arrival.name, Path(arrival.path).name
            own = [r for r in rows if _USED_AGAIN.sub("", r["file"]) in names]
            for _, columns in _measure(predictor, [arrival], quiet=True) if own else ():
                new = {n: v for n, (v,) in columns.items() if isinstance(v, float)}
                old = [[float(row[name]) for name in new] for row in own]
                same = np.isclose(old, [*new.values()], _SAME_NUMBER, equal_nan=True)
                other = f"its row for {arrival.name} is from other frames or settings"
                return None if same.all(axis=1).any() else other
        if not watcher.waiting:
            break
        time.sleep(_POLL_SECONDS)
    return f"none of its shots is in {options['source'][0]}"


class _Tally:
    """Counts the new shots, and keeps the latest to compare with the calibration."""

    def __init__(self, predictor: Predictor, journal: Journal) -> None:
        self.count = self.flagged = 0
        self._predictor, self._journal = predictor, journal
        self._copies: Counter[int] = Counter()  # Of each shot, by its counts' hash.
        self._latest: deque[MeasuredShots] = deque(maxlen=_SHOTS_COMPARED)
        self._next_comparison = _FIRST_COMPARISON

    def flag_repeats(self, measured: MeasuredShots, columns: Columns) -> None:
        """Flag and name each shot that repeats any earlier one, bit for bit."""
        learned, latest = measured.calibration, [one.counts for one in self._latest]
        for shot, counts in enumerate(measured.counts):
            self._copies[key := hash(counts.tobytes())] += 1
            found = self._copies[key] > 1 and check_repeats(
                np.vstack([*latest, *measured.counts, counts]),
                learned.clouds,
                learned.count_spread,
            )
            if found:
                columns["out_of_range"][shot], total = 1, self._copies.total()
                numbers = {"n_repeats": total - len(self._copies), "n_shots": total}
                own = replace(found, names=(columns["file"][shot],), numbers=numbers)
                click.echo(f"Warning: {describe(as_warning(own))}", err=True)

    def add(self, measured: MeasuredShots, columns: Columns) -> None:
        for shot, name in enumerate(columns["file"]):
            flag = columns["out_of_range"][shot]
            line = self._predictor.describe(columns, shot)
            click.echo(f"{name}: {line}" + ", out of range" * flag)
            self.count, self.flagged = self.count + 1, self.flagged + flag
            self._latest.append(measured[[shot]])
            if self.count == self._next_comparison:
                self._next_comparison *= 2
                self.compare()

    def compare(self) -> str:
        """Warn at once if the map is unfit for the latest shots. Return the table."""
        counts = np.vstack([one.counts for one in self._latest])
        with self._journal.listen():
            measured = self._latest[-1].of_counts(counts)
            comparison = compare_measured(measured, self._predictor.contrast)
            announce(f for f in comparison.findings if f.kind != "repeated_shots")
        self._journal.print()
        return f"The latest {len(counts)} shots:\n{comparison}"
