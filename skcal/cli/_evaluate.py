"""``skcal evaluate``."""

import os
from typing import Any

import click

from skcal._calibration.interface import measure
from skcal._frames.stack import ShotStack
from skcal.cli._destinations import Outputs
from skcal.cli._flags import NEEDS, OF_JZ, Options
from skcal.cli._journal import Journal
from skcal.cli._options import settle
from skcal.cli._publish import publish
from skcal.cli._saved import open_run, recall_model
from skcal.cli._source import (
    SELECTORS,
    names_files,
    print_left_out,
)
from skcal.cli._wording import describe
from skcal.metrics import projection_noise

_OWN, _OF_THE_LOG = ("background", "dark", "exclude"), ("reference", "phase", "key")
_CLASHES = {
    "phase": [*OF_JZ, "shares"],
    "shares": OF_JZ,
    "unsqueezed": ["atom_number", "atom_number_error"],
}
_NEEDS = NEEDS | {
    **{f"scan_{name}": ["scan"] for name in _OWN + _OF_THE_LOG},
    **{f"unsqueezed_{name}": ["unsqueezed"] for name in _OWN},
    "scan": ["scan_reference"],
    "detection_noise": ["unsqueezed"],
    "detection_noise_error": ["detection_noise"],
}


def run(options: Options, journal: Journal) -> None:
    """Evaluate a saved model on a run, and publish the figures."""
    settle(options, _CLASHES, _NEEDS)
    outputs = Outputs(options, report=options["report"], json=options["json"])
    model = recall_model(options["model"], options)
    shots, y = open_run(options, outputs, model)
    known: Options = {}
    if options["scan"]:
        known["scan"] = _open_other("scan", model, options, outputs)
    if options["unsqueezed"]:
        steps, _ = _open_other("unsqueezed", model, options, outputs)
        with journal.listen(names=steps.names):
            noise = projection_noise(
                model,
                steps,
                detection_noise=options["detection_noise"] or 0,
                detection_noise_error=options["detection_noise_error"] or 0,
            )
        with journal.listen(names=shots.names):
            known |= noise.for_run(model, shots) | {"projection": noise}
    title = f"Evaluation of {options['source'][0]} by {options['model'].name}"
    publish(model, shots, y, options, outputs, journal, title=title, **known)


def _open_other(
    name: str, model: Any, options: Options, outputs: Outputs
) -> tuple[ShotStack, Any]:
    """Open the run of --scan or --unsqueezed, which is laid out as SOURCE is."""
    other: Options = {
        "source": (options[name],),
        "skip_bad": options["skip_bad"],
        **{key: options.get(f"{name}_{key}") for key in ("exclude", *_OF_THE_LOG)},
    }
    try:
        for key in SELECTORS:
            other[key] = options.get(f"{name}_{key}") or _moved(
                options[key], options["source"][0], options[name]
            )
        shots, y = open_run(other, outputs, model, angle=True)
        measure(model, shots)  # A bad frame is this run's. The stack keeps the sums.
    except (ValueError, OSError) as error:
        raise ValueError(
            f"In --{name}, whose own options begin with --{name}-: {describe(error)}"
        ) from error
    print_left_out({f"{shot} of --{name}": why for shot, why in shots.skipped.items()})
    return shots, y


def _moved(value: Any, source: str, other: str) -> Any:
    """Return a selector for another run. Files beside SOURCE are sought beside it."""
    if isinstance(value, tuple):
        return tuple(_moved(item, source, other) for item in value)
    if not names_files(value):
        return value
    here, ours, theirs = (
        os.path.dirname(os.path.abspath(p)) for p in (value, source, other)
    )
    if here != ours or theirs == ours:
        raise ValueError(f"{value} belongs to SOURCE. Give this run's own files.")
    moved = os.path.join(theirs, os.path.basename(value))
    click.echo(f"{other} goes with {moved}.")
    return moved
