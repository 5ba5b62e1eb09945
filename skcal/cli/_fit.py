"""``skcal fit``."""

import math
from contextlib import ExitStack
from typing import Any

import click

from skcal._calibration.recalibrate import recalibrate
from skcal._frames.stack import ShotStack
from skcal._frames.threads import one_blas_thread
from skcal._storage.export import EXPORT_SUFFIXES, export_suffix
from skcal.cli._destinations import Outputs
from skcal.cli._flags import NEEDS, OF_JZ, Options
from skcal.cli._journal import open_journal
from skcal.cli._model import counts_shares, fit_pipeline
from skcal.cli._options import named_contrasts, settle
from skcal.cli._publish import publish
from skcal.cli._saved import check_shape, open_model, recall, what_to_remember
from skcal.cli._source import open_source, with_reference
from skcal.cli._states import grid_for

# On fewer superpixels, BLAS's threads gain nothing, and on a busy computer lose much.
_LARGE_GRID = 2000

_CLASHES = {
    "from": [
        *["frequency", "gain_ratio", "readout", "estimator", "i_sat", "atom_mask"],
        *["regions", "clouds", "group", "labels", "block_size", "roi", "absorption"],
        *["background_level", "saturation_level", "predict_background", "atom_number"],
    ],
    "phase": [*OF_JZ, "estimator", "shares"],
    "shares": [*OF_JZ, "estimator", "regions"],
    "labels": ["group", "clouds", "regions"],
    "group": ["regions"],
    "absorption": ["export"],
    "predict_background": ["export"],
}
_NEEDS = NEEDS | {
    "frequency": ["phase"],
    "gain_ratio": ["phase"],
    "named_contrast": ["clouds", "shares", "labels", "group", "from"],
    "contrast_error": ["contrast", "phase", "from"],
    "atom_number_error": ["atom_number", "from"],
    "i_sat": ["absorption"],
    "dark": ["absorption", "from"],
    "next_dark": ["absorption", "from"],
    "predict_background": ["atom_mask"],
    "atom_mask": ["absorption", "predict_background"],
}


def run(options: Options) -> None:
    """Fit a model, and publish it."""
    _settle(options)
    output, options["contrasts"] = options["output"], named_contrasts(options)
    outputs = Outputs(
        options,
        model=output,
        report=options["report"] or output.with_suffix(".html"),
        export=options["export"],
        json=options["json"],
    )
    with open_journal() as journal, ExitStack() as limits:
        if options["from"]:
            old, remembered = open_model(options["from"], options)
            recall(options, remembered)
        shots, y = with_reference(open_source(options), options)
        outputs.spare(shots)
        if len(shots) < 2 * options["folds"]:
            raise ValueError(
                f"{len(shots)} shots are too few for --folds {options['folds']}. A "
                "calibration needs about 60, or 30 if the clouds are moved on purpose, "
                "and one with --from about 10."
            )
        if math.prod(grid_for(shots, options).grid_shape_) < _LARGE_GRID:
            limits.enter_context(one_blas_thread())
        with journal.explaining(shots):
            if options["from"]:
                model = _recalibrate(old, shots, y)
            else:
                model = fit_pipeline(shots, y, options)
        model.skcal_options_ = what_to_remember(options)
        publish(
            model,
            shots,
            y,
            options,
            outputs,
            journal,
            atom_number=None,  # The regressor has it.
            cv=options["folds"],
            title=f"Calibration {output.stem}",
        )


def _recalibrate(old: Any, shots: ShotStack, y: Any) -> Any:
    check_shape(old, shots.shape[1:])
    if y is None:
        click.echo(
            "Without --reference, the shots must be prepared as the old model's were: "
            "a real signal in them is absorbed into the map."
        )
    return recalibrate(old, shots, y)


def _settle(options: Options) -> None:
    """Refuse options that do not describe one calibration."""
    clashes = dict(_CLASHES)
    if not options["absorption"]:  # There the level is the dark count, which is needed.
        clashes["background_level"] = ["background", "predict_background"]
    if not options["group"]:  # Then each cloud is a state, and only shares suit them.
        unread = [] if options["shares"] else ["reference"]
        clashes["clouds"] = ["phase", *OF_JZ, "estimator", "regions", *unread]
    settle(options, clashes, _NEEDS)
    if lack := _lack(options):
        raise click.UsageError(lack)
    if options["export"]:
        export_suffix(options["export"])
    if options["output"].suffix.lower() in EXPORT_SUFFIXES:
        raise click.UsageError(
            f"-o {options['output']} has the name of an export. Give it to --export, "
            "and a name such as model.joblib to -o."
        )


def _lack(options: Options) -> str | None:
    """Say what the kind of calibration still needs."""
    if options["reference"] is None and options["estimator"] == "paper":
        return "--estimator paper needs --reference."
    if options["from"] or options["phase"] is not None or counts_shares(options):
        return None
    if options["reference"] is None and options["atom_number"] is None:
        return "Give --reference or, for balanced shots, --atom-number; or --clouds."
    if options["contrast"] is None:
        return "Give --contrast, or measure it from a fringe with --phase."
    return None
