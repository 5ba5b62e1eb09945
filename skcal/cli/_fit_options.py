"""The options of ``skcal fit``, and which of them go together."""

import math
import re
from pathlib import Path
from typing import Any

import click

from skcal._numerics.regions import SIDES
from skcal._storage.export import EXPORT_SUFFIXES, export_suffix
from skcal.cli._config import config_option
from skcal.cli._destinations import force_option
from skcal.cli._options import settle
from skcal.cli._source import (
    CONTRAST,
    EXISTING_FILE,
    FILE,
    POSITIVE,
    Options,
    grid_options,
    guard_options,
    source_options,
    with_options,
)


class _AutoOr(click.ParamType):
    """The word ``auto``, or a number."""

    def __init__(self, number: click.ParamType, name: str) -> None:
        self.number, self.name = number, f"auto|{name}"

    def convert(self, value: Any, parameter: Any, context: Any) -> Any:
        if value == "auto":
            return value
        return self.number.convert(value, parameter, context)


_reference_options = with_options(
    click.option(
        "--reference",
        help="The table of Jz, phases or shares, or 'shots' for each HDF5 file's own "
        "attributes.",
    ),
    click.option("--key", help="The column of file names or shot numbers, or 'none'."),
    click.option("--jz", help="The Jz column: a name, or a number from 0."),
    click.option("--frequency-shift", help="The frequency-shift column, or 'none'."),
    click.option("--detuning", type=float, help="Δ in Hz, if the shift is in Hz."),
    click.option("--phase", help="The column of scanned phases: fit a fringe."),
    click.option(
        "--frequency",
        type=_AutoOr(POSITIVE, "float"),
        help="Radians for each unit of --phase; auto for a Rabi scan.  [default: 1]",
    ),
    click.option(
        "--clouds",
        type=_AutoOr(click.IntRange(2), "integer"),
        help="Count so many clouds, in shots that are prepared alike or have --shares.",
    ),
    click.option("--shares", metavar="A,B,...", help="The columns of known shares."),
    click.option(
        "--named-contrast",
        multiple=True,
        metavar="NAME=C0,C1,...",
        help="Also give this weighted sum of the shares, such as m=-1,0,1.",
    ),
)
_known_options = with_options(
    click.option(
        "--contrast",
        type=CONTRAST,
        help="The Ramsey contrast. Not needed with --phase or --clouds.",
    ),
    click.option(
        "--contrast-error", type=click.FloatRange(0, 1), help="Its standard error."
    ),
    click.option(
        "--atom-number",
        type=POSITIVE,
        help="The known mean N. With it, balanced shots need no reference.",
    ),
    click.option(
        "--atom-number-error",
        type=click.FloatRange(0),
        help="Its standard error, in atoms.",
    ),
)
_imaging_options = with_options(
    click.option(
        "--regions",
        type=click.Choice([*SIDES, "auto"]),
        default="right",
        help="The side of the ↑ cloud.",
    ),
    grid_options,
    click.option(
        "--background-level", type=float, help="Counts to take from each pixel."
    ),
    click.option("--saturation-level", type=float, help="Warn of pixels this bright."),
    click.option(
        "--absorption/--no-absorption", help="--background is the probe frame."
    ),
    click.option(
        "--i-sat",
        type=_AutoOr(POSITIVE, "float"),
        help="Saturation intensity in counts, or inf.  [default: auto]",
    ),
    click.option(
        "--predict-background/--no-predict-background",
        help="Learn the background or probe, so that predict needs one frame a shot.",
    ),
    click.option(
        "--atom-mask", type=EXISTING_FILE, help="An image, nonzero where atoms may be."
    ),
)
fit_options = with_options(
    source_options,
    guard_options,
    _reference_options,
    _known_options,
    _imaging_options,
    click.option(
        "--estimator",
        type=click.Choice(["angle", "paper"]),
        default="angle",
        help="For a reference Jz: least angle variance, or the paper's search.",
    ),
    click.option(
        "--folds", type=click.IntRange(2), default=5, help="For the held-out figures."
    ),
    click.option(
        "--strict/--no-strict",
        help="Fail, and write nothing, at any warning but of failed or skipped shots.",
    ),
    click.option(
        "-o", "--output", type=FILE, required=True, help="The model to write."
    ),
    click.option("--report", type=FILE, help="The report.  [default: OUTPUT as .html]"),
    click.option("--export", type=FILE, help="Also write plain data, .npz or .mat."),
    force_option,
    config_option,
)

_OF_JZ = ["jz", "frequency_shift", "detuning", "estimator"]
_CLASHES = {
    "phase": [*_OF_JZ, "clouds", "shares"],
    "clouds": [*_OF_JZ, "regions"],
    "shares": [*_OF_JZ, "regions"],
    "absorption": ["export"],
    "predict_background": ["export"],
}
_NEEDS = {
    **{name: ["reference"] for name in [*_OF_JZ[:3], "key", "phase", "shares"]},
    "frequency": ["phase"],
    "named_contrast": ["clouds", "shares"],
    "contrast_error": ["contrast", "phase"],
    "atom_number_error": ["atom_number"],
    "i_sat": ["absorption"],
    "dark": ["absorption"],
    "predict_background": ["atom_mask"],
    "atom_mask": ["absorption", "predict_background"],
}


def settle_fit_options(options: Options) -> None:
    """Refuse options that do not describe one calibration."""
    clashes = {name: list(others) for name, others in _CLASHES.items()}
    if not options["absorption"]:  # There the level is the dark count, which is needed.
        clashes["predict_background"].append("background_level")
        clashes["background"] = ["background_level"]
    if not options["shares"]:  # The table would go unread.
        clashes["clouds"].append("reference")
    settle(options, clashes, _NEEDS)
    if lack := _lack(options):
        raise click.UsageError(lack)
    if options["export"]:
        export_suffix(options["export"])
    if Path(options["output"]).suffix.lower() in EXPORT_SUFFIXES:
        raise click.UsageError(
            f"-o {options['output']} has the name of an export. Give it to --export, "
            "and a name such as model.joblib to -o."
        )


def _lack(options: Options) -> str | None:
    """Say what the kind of calibration still needs."""
    if any(options[name] is not None for name in ("phase", "clouds", "shares")):
        return None
    if options["reference"] is None and options["estimator"] == "paper":
        return "--estimator paper needs --reference."
    if options["reference"] is None and options["atom_number"] is None:
        return "Give --reference or, for balanced shots, --atom-number; or --clouds."
    if options["contrast"] is None:
        return "Give --contrast, or measure it from a fringe with --phase."
    return None


def named_contrasts(options: Options) -> dict[str, list[float]]:
    """Return the coefficients of each --named-contrast."""
    contrasts: dict[str, list[float]] = {}
    for text in options["named_contrast"] or ():
        name, _, listed = text.partition("=")
        try:
            numbers = [float(number) for number in listed.split(",")]
        except ValueError:
            numbers = [math.nan]
        sound = re.fullmatch(r"\w+", name) and all(map(math.isfinite, numbers))
        if not sound or name in contrasts:
            raise click.UsageError(
                "--named-contrast takes a new name of letters and digits, and a number "
                f"for each cloud, as in m=-1,0,1; got {text!r}."
            )
        contrasts[name] = numbers
    return contrasts
