"""A saved model, and the columns that ``skcal predict`` makes with it."""

import os
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, Self

import click
import numpy as np

from skcal._imaging.background import BackgroundPredictor
from skcal._imaging.steps import FrameStep
from skcal._models.inference import measure_and_flag, predict_angle
from skcal._models.interface import Measurement, in_atoms, unwrap
from skcal._models.population import PopulationMap
from skcal._storage.export import EXPORT_SUFFIXES, load_export
from skcal._storage.persistence import load_model
from skcal.cli._destinations import MODEL
from skcal.cli._source import SELECTORS, Options, jobs_of

Columns = dict[str, list[Any]]

_EXPOSURES = {
    1: "one frame a shot: leave out --background",
    2: "two frames a shot: give --background, and --frame if both are in one file",
    3: "three frames a shot: say which is which with --frame, --background and --dark",
}


@dataclass(frozen=True)
class Predictor:
    """A model with what turns its populations into a table's columns."""

    model: Any
    has_angle: bool
    contrast: float | None  # As the user gave it. A fringe model has its own.
    arcsine: bool
    contrasts: dict[str, list[float]]

    @classmethod
    def load(cls, options: Options) -> Self:
        """Load MODEL, and fill in the options that it remembers from ``fit``."""
        path = options["model"]
        is_export = path.suffix.lower() in EXPORT_SUFFIXES
        model = load_export(path) if is_export else _load_model(path)
        remembered = getattr(model, "skcal_options_", {})
        for name in *SELECTORS, "contrast":
            if options[name] is None:
                options[name] = remembered.get(name)
        steps, regressor = unwrap(model)
        for step in steps:
            if isinstance(step, FrameStep):
                step.n_jobs = jobs_of(options)
                if options["check_frames"] is not None:
                    step.check_frames = options["check_frames"]

        contrast, arcsine = options["contrast"], options["arcsine"]
        two_clouds = bool(regressor.labels_.max() == 1)
        known = contrast is not None or getattr(regressor, "contrast_", np.nan) > 0
        if arcsine and not two_clouds:
            raise click.UsageError("--arcsine needs a model of two clouds.")
        if not known and (arcsine or not isinstance(regressor, PopulationMap)):
            raise click.UsageError(f"{path} records no contrast: give --contrast.")
        contrasts = remembered.get("contrasts", {})
        return cls(model, two_clouds and known, contrast, arcsine, contrasts)

    @property
    def trained_shape(self) -> tuple[int, ...]:
        """The shape of a shot in training."""
        steps, regressor = unwrap(self.model)
        first = steps[0] if steps else None
        if isinstance(first, BackgroundPredictor):
            return 2, *np.shape(first.atom_mask)
        return tuple(getattr(first, "shot_shape_", regressor.labels_.shape))

    @property
    def roi(self) -> Any:
        """The only pixels that the model reads, or None for all."""
        return getattr(next(iter(unwrap(self.model)[0]), None), "roi", None)

    def check_shape(self, shape: tuple[int, ...]) -> None:
        """Refuse shots that the model does not take, in the terms of the options."""
        trained, steps = self.trained_shape, unwrap(self.model)[0]
        if not (steps and isinstance(steps[0], FrameStep)):
            return
        if shape[-2:] != trained[-2:]:
            raise ValueError(
                "The frames have {} × {} pixels, but those of the calibration had {} × "
                "{}. Restore the camera's settings, or calibrate again.".format(
                    *shape[-2:], *trained[-2:]
                )
            )
        one_is_enough = any(
            isinstance(getattr(step, "probe_", step), BackgroundPredictor)
            for step in steps
        )
        if shape != trained and not (one_is_enough and len(shape) == 2):
            exposures = trained[0] if len(trained) == 3 else 1
            raise ValueError(f"The model takes {_EXPOSURES[exposures]}.")

    @property
    def header(self) -> list[str]:
        """The names of the columns. New ones go last, so that none ever moves."""
        count = int(unwrap(self.model)[1].labels_.max()) + 1
        return [
            "file",
            *["Jz"] * (count == 2),
            "N",
            *["angle_rad"] * self.has_angle,
            "out_of_range",
            "shot",
            "file_time",
            *_population_names(count),
            *(f"contrast_{name}" for name in self.contrasts),
        ]

    def columns(
        self, X: Any, names: list[str], numbers: list[int], paths: list[Any]
    ) -> tuple[Measurement, Columns]:
        """Measure shots, of which each has a name, a number and a file."""
        measured, flags = measure_and_flag(self.model, X)
        populations, total = measured.populations, measured.atom_number
        values: dict[str, Any] = {"N": total, "out_of_range": flags.astype(int)}
        clouds = _population_names(populations.shape[1])
        values |= zip(clouds, populations.T, strict=True)
        if len(clouds) == 2:
            values["Jz"] = measured.jz
        if self.has_angle:
            values["angle_rad"] = predict_angle(
                measured.regressor,
                measured.maps,
                contrast=self.contrast,
                arcsine=self.arcsine,
            )
        shares = populations / np.where(total > 0, total, np.nan)[:, None]
        for name, coefficients in self.contrasts.items():
            values[f"contrast_{name}"] = shares @ coefficients
        columns = {name: column.tolist() for name, column in values.items()}
        columns |= {"file": names, "shot": numbers, "file_time": [*map(_time, paths)]}
        return measured, {name: columns[name] for name in self.header}

    def tell_units(self) -> None:
        """Say so if the table is not in atoms, or its angles are not the summary's."""
        if self.arcsine:
            click.echo(
                "--arcsine applies to each shot's angle in the table. The mean angle "
                "below, and any report, use Jz / (C N / 2)."
            )
        if not in_atoms(unwrap(self.model)[1]):
            click.echo(
                "The populations, N and Jz are in camera counts, because the model was "
                "fitted without --atom-number."
            )


def _load_model(path: Path) -> Any:
    try:
        return load_model(path)
    except ValueError as error:
        if MODEL.recognise(path):
            raise
        raise ValueError(
            f"{path} is not a saved model, or is damaged. Give first the model that "
            "skcal fit wrote, or an export, and then the frames."
        ) from error


def _population_names(count: int) -> list[str]:
    return ["N_down", "N_up"] if count == 2 else [f"N_{k}" for k in range(count)]


def _time(path: str) -> str:
    """Return when a file was last written, in local time with its offset from UTC."""
    written = datetime.fromtimestamp(os.stat(path).st_mtime).astimezone()
    return written.isoformat(timespec="milliseconds")
