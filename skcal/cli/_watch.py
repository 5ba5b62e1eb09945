"""``skcal predict --watch``: a row for each shot as it arrives."""

import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

import click
import numpy as np

from skcal._findings import announce
from skcal._models.comparison import compare_measured
from skcal._models.interface import Measurement
from skcal.cli._journal import Journal
from skcal.cli._results import Columns, Predictor
from skcal.cli._source import Options, has_undefined_pixels, selectors_of
from skcal.cli._table import GrowingTable, is_results, read_rows
from skcal.cli._wording import describe, one_line
from skcal.io._frames.live import Arrival, Watcher
from skcal.io._frames.readiness import FIRST_PATIENCE

_POLL_SECONDS = 0.1
# A batch is read and measured in a small part of a second.
_BATCH_SHOTS, _BATCH_BYTES = 32, 2**22
# A file that is not ready after this long is worth a word.
_LATE_SECONDS = 5.0
# So many polls outlast any wait that the watcher imposes on a whole file.
_POLLS_TO_RECHECK = 70
# The latest shots are compared with the calibration when this many have come, and
# then ever more rarely, so that a long day does not pile up chances of a false alarm.
_FIRST_COMPARISON, _SHOTS_COMPARED = 20, 100
# A spreadsheet that saved the table has rounded its numbers by less than this.
_SAME_NUMBER = 1e-6


def watch(predictor: Predictor, options: Options, journal: Journal) -> None:
    """Append rows until Ctrl-C, or until no shot has come for --stop-after."""
    if len(options["source"]) > 1:
        raise click.UsageError(
            "--watch takes one file, folder or pattern. Put a pattern in quotes, so "
            "that the shell does not expand it."
        )
    path = options["output"].expanduser()
    done = _shots_done(path, predictor, options)
    table = GrowingTable(path, predictor.header, resume=bool(done))
    watcher = _watcher(predictor, options, done)
    resumed = f", after the {len(done)} shots in {path}" * bool(done)
    click.echo(f"Watching {options['source'][0]}{resumed}. Ctrl-C stops.")
    journal.print()

    tally, late = _Tally(predictor, journal), _LateFiles()
    patience = max(options["stop_after"] or np.inf, 2 * FIRST_PATIENCE)
    quiet_since = np.inf
    with suppress(KeyboardInterrupt):
        while True:
            last_look = time.monotonic() - quiet_since > patience
            for batch in _batches(watcher.poll()):
                for measured, columns in _measure(predictor, batch):
                    table.append(zip(*columns.values(), strict=True))
                    tally.add(measured, columns)
                quiet_since, last_look = np.inf, False
            if last_look:
                break
            # The time that a poll of a large folder takes is not silence.
            quiet_since = min(quiet_since, time.monotonic())
            late.tell(watcher.waiting)
            time.sleep(_POLL_SECONDS)
    for name, why in watcher.waiting.items():
        click.echo(f"Left out {name}: {one_line(why)}", err=True)
    if tally.count:
        click.echo(tally.compare())
    click.echo(f"Added {tally.count} shots to {path}; {tally.flagged} out of range.")


def _watcher(predictor: Predictor, options: Options, done: Iterable[str]) -> Watcher:
    trained, shape = predictor.trained_shape, None
    exposures = 1 + sum(options[name] is not None for name in ("background", "dark"))
    if exposures > 1:
        shape = (exposures, *trained[-2:])
        predictor.check_shape(shape)
    elif len(trained) == 2:
        shape = trained
    (source,) = options["source"]
    return Watcher(source, done=done, shot_shape=shape, **selectors_of(options))


def _batches(arrivals: Iterable[Arrival]) -> Iterator[list[Arrival]]:
    """Group the shots of a backlog: the guards cost as much for many as for one."""
    batch: list[Arrival] = []
    for arrival in arrivals:
        batch.append(arrival)
        if len(batch) >= min(_BATCH_SHOTS, _BATCH_BYTES / arrival.counts.nbytes):
            yield batch
            batch = []
    if batch:
        yield batch


def _measure(
    predictor: Predictor, batch: list[Arrival], *, quiet: bool = False
) -> list[tuple[Measurement, Columns]]:
    """Measure shots and say what is wrong with them. A bad one ends no watch."""
    names, numbers, paths, frames = map(list, zip(*batch, strict=True))
    predictor.check_shape(frames[0].shape)
    journal = Journal()  # One for all shots would grow without end.
    try:
        with journal.listen(names):
            result = predictor.columns(np.stack(frames), names, numbers, paths)
    except (ValueError, OSError) as error:
        if len(batch) > 1:
            return [each for one in batch for each in _measure(predictor, [one])]
        undefined = has_undefined_pixels(frames[0], predictor.roi)
        why = "pixels are NaN or infinite." if undefined else describe(error)
        click.echo(f"Left out {names[0]}: {why}", err=True)
        return []
    if not quiet:
        journal.print()
    return [result]


def _shots_done(path: Path, predictor: Predictor, options: Options) -> list[str]:
    """Return the shots of a table that this very run and model began."""
    if not path.exists() or not is_results(path):
        return []  # Either empty, or given up with --force.
    if not (names := [row["file"] for row in read_rows(path)]):
        return []
    if objection := _why_not_resume(path, set(names), predictor, options):
        if options["force"]:
            return []
        raise ValueError(
            f"{path} cannot be resumed: {objection}. Choose another name, or start it "
            "anew with --force."
        )
    return names


def _why_not_resume(
    path: Path, names: set[str], predictor: Predictor, options: Options
) -> str | None:
    """Measure one of the table's shots again: names recur from one run to the next."""
    if list(next(read_rows(path))) != predictor.header:
        return "it has other columns"
    watcher = _watcher(predictor, options, ())
    for _poll in range(_POLLS_TO_RECHECK):
        for arrival in watcher.poll():
            if arrival.name not in names:
                # The first shot of a growing file went by the file's bare name.
                arrival = arrival._replace(name=Path(arrival.path).name)
            if arrival.name not in names:
                continue
            for _, columns in _measure(predictor, [arrival], quiet=True):
                row = next(r for r in read_rows(path) if r["file"] == arrival.name)
                if _agrees(row, columns):
                    return None
                return f"its row for {arrival.name} is from other frames or settings"
        if not watcher.waiting:
            break
        time.sleep(_POLL_SECONDS)
    return f"none of its shots is in {options['source'][0]}"


def _agrees(row: dict[str, str], columns: Columns) -> bool:
    numbers = [name for name, (value,) in columns.items() if isinstance(value, float)]
    old, new = [float(row[n]) for n in numbers], [columns[n][0] for n in numbers]
    return bool(np.allclose(old, new, rtol=_SAME_NUMBER, equal_nan=True))


class _Tally:
    """Counts the new shots, and keeps the latest to compare with the calibration."""

    def __init__(self, predictor: Predictor, journal: Journal) -> None:
        self.count = self.flagged = 0
        self._contrast, self._journal = predictor.contrast, journal
        self._latest: deque[Measurement] = deque(maxlen=_SHOTS_COMPARED)
        self._next_comparison = _FIRST_COMPARISON

    def add(self, measured: Measurement, columns: Columns) -> None:
        for shot, name in enumerate(columns["file"]):
            flag, line = columns["out_of_range"][shot], f"N = {columns['N'][shot]:,.0f}"
            if "angle_rad" in columns:
                line += f", θ = {1e3 * columns['angle_rad'][shot]:z.2f} mrad"
            click.echo(f"{name}: {line}" + ", out of range" * flag)
            self.count, self.flagged = self.count + 1, self.flagged + flag
            self._latest.append(measured.of_counts(measured.counts[[shot]]))
            if self.count == self._next_comparison:
                self._next_comparison *= 2
                self.compare()

    def compare(self) -> str:
        """Warn at once if the map is unfit for the latest shots. Return the table."""
        counts = np.vstack([one.counts for one in self._latest])
        with self._journal.listen():
            measured = self._latest[-1].of_counts(counts)
            comparison = compare_measured(measured, self._contrast)
            announce(comparison.findings)
        self._journal.print()
        return f"The latest {len(counts)} shots:\n{comparison}"


class _LateFiles:
    """Says once of each file why it is still waited for."""

    def __init__(self) -> None:
        self._due: dict[str, float] = {}

    def tell(self, waiting: dict[str, str]) -> None:
        now = time.monotonic()
        self._due = {name: self._due.get(name, now + _LATE_SECONDS) for name in waiting}
        for name, due in self._due.items():
            if now > due:
                click.echo(f"Waiting for {name}: {one_line(waiting[name])}", err=True)
                self._due[name] = np.inf
