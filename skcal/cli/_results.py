"""The columns that ``skcal predict`` makes with a model."""

from collections.abc import Iterable
from datetime import datetime
from typing import Any

import click
import numpy as np

from skcal._calibration.inference import measure_and_flag, predict_angle
from skcal._calibration.interface import Measurement, calibration_of
from skcal.cli._flags import Options
from skcal.cli._saved import open_model

Columns = dict[str, list[Any]]


class Predictor:
    """MODEL, with what turns its populations into a table's columns."""

    def __init__(self, options: Options) -> None:
        self.model, remembered = open_model(options["model"], options)
        # As the user gave it. A fringe model has its own.
        self.contrast = options["contrast"] or remembered.get("contrast")
        self._contrasts = remembered.get("contrasts", {})
        self._arcsine, learned = options["arcsine"], calibration_of(self.model)
        count = learned.clouds.count
        known = bool(self.contrast or (learned.contrast or 0) > 0)
        if self._arcsine and count != 2:
            raise click.UsageError("--arcsine needs a model of two clouds.")
        if not known and (self._arcsine or (count == 2 and learned.takes != "shares")):
            raise click.UsageError(
                f"{options['model']} records no contrast: give --contrast."
            )
        names = dict(enumerate(["down", "up"] if count == 2 else range(count)))
        self._shares = ["share_1", "share_2"] * (learned.ensembles is not None)
        if self._shares:
            states = "down_1", "up_1", "down_2", "up_2"
            names = dict(zip(np.ravel(learned.clouds.ensembles), states, strict=True))
        self._clouds = {f"N_{name}": cloud for cloud, name in names.items()}
        # New columns go last, so that none ever moves.
        self.header = [
            "file",
            *self._shares,
            *["Jz"] * (count == 2),
            "N",
            *["angle_rad"] * (count == 2 and known),
            "out_of_range",
            "shot",
            "file_time",
            *self._clouds,
            *(f"contrast_{name}" for name in self._contrasts),
        ]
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
    ) -> tuple[Measurement, Columns]:
        """Measure shots, of which each has a name, a number and its file's time."""
        measured, flags = measure_and_flag(self.model, X)
        populations, total = measured.populations, measured.atom_number
        values: dict[str, Any] = {"N": total, "out_of_range": flags.astype(int)}
        values |= {name: populations[:, k] for name, k in self._clouds.items()}
        if self._shares:
            up = measured.clouds.up_shares(populations)
            values |= zip(self._shares, up.T, strict=True)
        if "Jz" in self.header:
            values["Jz"] = measured.jz
        if "angle_rad" in self.header:
            values["angle_rad"] = predict_angle(
                measured.regressor,
                measured.maps,
                contrast=self.contrast,
                arcsine=self._arcsine,
            )
        shares = populations / np.where(total > 0, total, np.nan)[:, None]
        values |= {f"contrast_{n}": shares @ c for n, c in self._contrasts.items()}
        columns = {name: column.tolist() for name, column in values.items()}
        columns |= {"file": names, "shot": numbers, "file_time": [*map(_local, times)]}
        return measured, {name: columns[name] for name in self.header}

    @staticmethod
    def describe(columns: Columns, shot: int) -> str:
        """Return a shot's main figures, for the line that a watch prints."""
        forms = {
            "N": "N = {:,.0f}",
            "share_1": "shares of ↑ = {:.4f}",
            "share_2": "{:.4f}",
        }
        texts = [
            form.format(columns[n][shot]) for n, form in forms.items() if n in columns
        ]
        if "angle_rad" in columns:
            texts.append(f"θ = {1e3 * columns['angle_rad'][shot]:z.2f} mrad")
        return ", ".join(texts)


def _local(time: float) -> str:
    """Return a time as the local one, with its offset from UTC."""
    return datetime.fromtimestamp(time).astimezone().isoformat(timespec="milliseconds")
