"""The columns that ``skcal predict`` makes with a model."""

from collections.abc import Iterable
from datetime import datetime
from typing import Any

import click
import numpy as np

from skcal._calibration.inference import measure_and_flag, predict_angle
from skcal._calibration.interface import MeasuredShots, calibration_of, unwrap
from skcal.cli._flags import Options
from skcal.cli._saved import open_model

Columns = dict[str, list[Any]]
_OF_ENSEMBLES = "down_1", "up_1", "down_2", "up_2"


class Predictor:
    """MODEL, with what turns its populations into a table's columns."""

    def __init__(self, options: Options) -> None:
        self.model, remembered = open_model(options["model"], options)
        # As the user gave it. A fringe model has its own.
        self.contrast = options["contrast"] or remembered.get("contrast")
        self._contrasts = remembered.get("contrasts", {})
        self._arcsine, learned = options["arcsine"], calibration_of(self.model)
        two = learned.clouds.count == 2
        self._angle = two and bool(self.contrast or (learned.contrast or 0) > 0)
        if self._arcsine and not two:
            raise click.UsageError("--arcsine needs a model of two clouds.")
        if two and not self._angle and (self._arcsine or learned.takes != "shares"):
            raise click.UsageError(
                f"{options['model']} records no contrast: give --contrast."
            )
        # A watch needs the header before its first shot, so the mean shot stands in.
        mean = learned.mean_counts[None]
        usual = MeasuredShots(unwrap(self.model)[1], mean, learned.populations(mean))
        self.header = list(self._table(usual, [], [], [], []))
        if self._arcsine:
            click.echo(
                "--arcsine applies to each shot's angle in the table. The mean angle "
                "below, and any report, use Jz / (C N / 2)."
            )
        if not learned.in_atoms:
            click.echo(
                "The populations, N and Jz are in camera counts, because the model was "
                "fitted without --atom-number."
            )

    def columns(
        self, X: Any, names: list[str], numbers: list[int], times: Iterable[float]
    ) -> tuple[MeasuredShots, Columns]:
        """Measure shots, of which each has a name, a number and its file's time."""
        measured, flags = measure_and_flag(self.model, X)
        table = self._table(measured, flags.astype(int), names, numbers, times)
        return measured, {
            name: np.array(x, object).tolist() for name, x in table.items()
        }

    def _table(
        self, measured: MeasuredShots, flags: Any, names: Any, numbers: Any, times: Any
    ) -> dict[str, Any]:
        """Return the columns that this model has. None of them may ever move."""
        populations, total = measured.populations, measured.atom_number
        clouds, two = measured.clouds, measured.clouds.count == 2
        states: Any = dict(enumerate(["down", "up"] if two else range(clouds.count)))
        table: dict[str, Any] = {"file": names} | ({"Jz": measured.jz} if two else {})
        if clouds.ensembles is not None:
            table["share_1"], table["share_2"] = clouds.up_shares(populations).T
            states = dict(zip(clouds.ensembles.flat, _OF_ENSEMBLES, strict=True))
        table["N"] = total
        if self._angle:
            table["angle_rad"] = predict_angle(
                measured.regressor,
                measured.maps,
                contrast=self.contrast,
                arcsine=self._arcsine,
            )
        shares = populations / np.where(total > 0, total, np.nan)[:, None]
        return table | {
            "out_of_range": flags,
            "shot": numbers,
            # Local times, with their offset from UTC.
            "file_time": [
                datetime.fromtimestamp(time).astimezone().isoformat("T", "milliseconds")
                for time in times
            ],
            **{f"N_{state}": populations[:, k] for k, state in states.items()},
            **{f"contrast_{n}": shares @ c for n, c in self._contrasts.items()},
        }

    @staticmethod
    def describe(columns: Columns, shot: int) -> str:
        """Return a shot's main figures, for the line that a watch prints."""
        line = f"N = {columns['N'][shot]:,.0f}"
        if "angle_rad" in columns:
            line += f", θ = {1e3 * columns['angle_rad'][shot]:z.2f} mrad"
        shares = (name for name in columns if name.startswith("share_"))
        return line + "".join(f", {n} = {columns[n][shot]:.4f}" for n in shares)
