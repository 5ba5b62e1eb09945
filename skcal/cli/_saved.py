"""A saved model, and what it remembers of the options that it was fitted with."""

from pathlib import Path
from typing import Any

import click

from skcal._calibration.interface import unwrap
from skcal._frames.background import BackgroundPredictor
from skcal._frames.stack import ShotStack, run_of
from skcal._frames.steps import FrameStep
from skcal._storage.export import EXPORT_SUFFIXES, load_export
from skcal._storage.persistence import load_model
from skcal.cli._destinations import Outputs, is_model
from skcal.cli._flags import Options
from skcal.cli._source import (
    SELECTORS,
    jobs_of,
    names_files,
    open_source,
    with_reference,
)

_EXPOSURES = {
    (): "one frame a shot: leave out --background",
    (2,): "two frames a shot: give --background, and --frame if both are in one file",
    (3,): "three frames a shot: name them with --frame, --background and --dark",
}


def what_to_remember(options: Options) -> Options:
    """Return what later commands should assume: the files' layout and the contrast."""
    names = [*SELECTORS, "contrast", "contrast_error", "contrasts", "atom_number_error"]
    if options["predict_background"]:
        # With no background between them, a slice of the frames would drop shots.
        unwanted = ("background", "dark") + ("frame",) * (":" in str(options["frame"]))
        names = [name for name in names if not name.endswith(unwanted)]
    # Never another run's files.
    return {name: options[name] for name in names if not names_files(options[name])}


def open_model(path: Path, options: Options) -> tuple[Any, Options]:
    """Return a model and what it remembers, and fill in the options of the layout."""
    is_export = path.suffix.lower() in EXPORT_SUFFIXES
    try:
        model = load_export(path) if is_export else load_model(path)
    except ValueError as error:
        if is_export or is_model(path):
            raise
        raise ValueError(
            f"{path} is not a saved model, or is damaged. Give first the model that "
            "skcal fit wrote, or an export, and then the frames."
        ) from error
    remembered = getattr(model, "skcal_options_", {})
    options |= {n: remembered.get(n) for n in SELECTORS if options[n] in (None, ())}
    for step in unwrap(model)[0]:
        if isinstance(step, FrameStep):
            step.n_jobs = jobs_of(options)
            if options["check_frames"] is not None:
                step.check_frames = options["check_frames"]
    return model, remembered


def recall_model(path: Path, options: Options) -> Any:
    """Open a model, and fill in what ``fit`` was told and the options leave open."""
    model, remembered = open_model(path, options)
    names = ["atom_number_error"] * (not options["atom_number"])
    if remembered.get("contrast") and not options["contrast"]:
        click.echo(f"The contrast is {remembered['contrast']}, as was given to fit.")
        names += ["contrast", "contrast_error"]
    options |= {name: remembered.get(name) for name in names if options[name] is None}
    if not (options["contrasts"] or options["contrast"] or options.get("scan")):
        options["contrasts"] = remembered.get("contrasts", {})
    return model


def open_run(
    options: Options, outputs: Outputs, model: Any, *, angle: bool = False
) -> tuple[ShotStack, Any]:
    """Return the shots of SOURCE and their ``y``, if the model, if any, takes them."""
    shots, y = with_reference(open_source(options), options, angle=angle)
    if model is not None:
        check_shape(model, shots.shape[1:])
    # Not even a file that the frames only link to may be replaced.
    outputs.spare({path for shot in run_of(shots) for path in shot.files()})
    return shots, y


def trained_shape(model: Any) -> tuple[int, ...]:
    """Return the shape of a shot in training."""
    steps, regressor = unwrap(model)
    first = next(iter(steps), None)
    if isinstance(first, BackgroundPredictor):
        return 2, *first.mean_.shape[1:]
    return tuple(getattr(first, "shot_shape_", regressor.labels_.shape))


def check_shape(model: Any, shape: tuple[int, ...]) -> None:
    """Refuse shots that the model does not take, in the terms of the options."""
    trained, steps = trained_shape(model), unwrap(model)[0]
    if not (steps and isinstance(steps[0], FrameStep)):
        return
    if shape[-2:] != trained[-2:]:
        states = " Give each later state as --next-frame." * (steps[0].panels_ > 1)
        raise ValueError(
            "The frames have {} × {} pixels, but those of the calibration had {} × {}."
            "{} Restore the camera's settings, or calibrate again.".format(
                *shape[-2:], *trained[-2:], states
            )
        )
    one_is_enough = any(
        isinstance(getattr(step, "probe_", step), BackgroundPredictor) for step in steps
    )
    if shape != trained and not (one_is_enough and len(shape) == 2):
        raise ValueError(f"The model takes {_EXPOSURES[trained[:-2]]}.")
