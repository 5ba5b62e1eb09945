"""The commands and their options. This imports nothing slow, so help comes at once."""

import gc
from importlib import import_module
from typing import Any

import click
from click import Option

from skcal._version import __version__
from skcal.cli import _flags as flags
from skcal.cli._config import CONFIG
from skcal.cli._flags import EXISTING_FILE, FILE, POSITIVE, auto_or


class _Command(click.Command):
    """A command whose work is the function ``run`` in the module of its name."""

    def __init__(self, name: str, text: str, *parameters: click.Parameter) -> None:
        force = Option(
            ["--force/--no-force"], help="Replace a file that skcal did not write."
        )
        super().__init__(name, help=text, params=[*parameters, force, CONFIG])

    def invoke(self, context: click.Context) -> Any:
        from skcal.cli._journal import Journal

        module = import_module(f"skcal.cli._{self.name}")
        if context.obj:  # `main` has paused the garbage collector for this import.
            gc.freeze()
            gc.enable()
        with Journal().kept() as journal:
            return module.run(dict(context.params), journal)


demo = _Command(
    "demo",
    """Simulate a run, tune the paper's Pipeline and compare it with plain counting.

    \b
    Example:
      skcal demo -o first-look
    """,
    Option(
        ["-o", "--output"],
        type=flags.FilePath(file_okay=False),
        default="skcal-demo",
        help="The folder for the model and the report.",
    ),
    Option(["--seed"], type=click.IntRange(0), default=0, help="Seeds the simulation."),
)

inspect = _Command(
    "inspect",
    """List what the files in SOURCE hold, draw the mean frame, and suggest a fit.

    It needs no reference. Unless --frame, --background or --shot-axis is given, it
    guesses them from the names and shapes.

    \b
    Examples:
      skcal inspect run
      skcal inspect run --frame atoms --roi 100 900 0 1200 -o clouds.png
    """,
    *flags.SOURCE,
    *flags.GRID,
    Option(
        ["-o", "--output"],
        type=FILE,
        help="The picture: .png, .pdf or .svg.  [default: skcal-inspect.png]",
    ),
)

fit = _Command(
    "fit",
    """Calibrate on the frames in SOURCE, and write a model and a report.

    SOURCE is a file, a folder, a pattern or several files. The model is fitted to all
    shots; every figure comes from cross-validation, with the tuning repeated in each
    fold. With --atom-number, balanced shots need no reference.

    \b
    Examples:
      skcal fit run --reference cavity.csv --contrast 0.92 -o model.joblib
      skcal fit run --reference scan.csv --phase phi -o model.joblib
      skcal fit run --clouds 3 --named-contrast "m=-1,0,1" -o model.joblib
      skcal fit "a_*.tif" --background "bg_*.tif" --clouds 2 -o model.joblib
      skcal fit run --ellipse --atom-number 200000 --cycle-time 2 -o model.joblib
      skcal fit today --from model.joblib --reference today.csv -o new.joblib
    """,
    *flags.SOURCE,
    Option(
        ["--from"],
        type=EXISTING_FILE,
        metavar="MODEL",
        help="Correct this model's map, from ten shots or more. Without --reference, a "
        "real signal in them is absorbed into the map.",
    ),
    *flags.GUARDS,
    *flags.REFERENCE,
    Option(
        ["--frequency"],
        type=auto_or(POSITIVE),
        metavar="auto|FLOAT",
        help="Radians for each unit of --phase; auto for a Rabi scan.  [default: 1]",
    ),
    Option(
        ["--gain-ratio"],
        type=POSITIVE,
        help="The counts of an ↑ atom over those of a ↓ one, for --phase or --ellipse.",
    ),
    *flags.KNOWN,
    Option(
        ["--ellipse/--no-ellipse"],
        help="Calibrate two ensembles on the ellipse that they trace, and measure "
        "their differential phase. This needs four clouds, and no reference.",
    ),
    Option(
        ["--ensembles"],
        type=click.IntRange(0, 3),
        nargs=4,
        metavar="DOWN UP DOWN UP",
        help="Each ensemble's clouds, as inspect numbers them.  [default: 0 1 2 3]",
    ),
    Option(
        ["--readout"],
        type=click.Choice(["down_up", "up_total"]),
        help="up_total if all atoms are read in the place of ↓.  [default: down_up]",
    ),
    Option(
        ["--regions"],
        type=click.Choice(["right", "left", "bottom", "top", "auto"]),
        default="right",
        help="The side of the ↑ cloud.",
    ),
    Option(
        ["--clouds"],
        type=auto_or(click.IntRange(2)),
        metavar="auto|INTEGER",
        help="Count so many clouds, in shots that are prepared alike or have --shares.",
    ),
    Option(
        ["--group"],
        multiple=True,
        metavar="CLOUDS",
        help='The clouds of one state, as inspect numbers them, such as "0,1". Repeat '
        "it for each state, ↓ first.",
    ),
    Option(
        ["--labels"],
        type=EXISTING_FILE,
        help="An image with one value for each state, rising from ↓, and 0 elsewhere.",
    ),
    *flags.GRID,
    Option(["--background-level"], type=float, help="Counts to take from each pixel."),
    Option(["--saturation-level"], type=float, help="Warn of pixels this bright."),
    Option(["--absorption/--no-absorption"], help="--background is the probe frame."),
    Option(
        ["--i-sat"],
        type=auto_or(POSITIVE),
        metavar="auto|FLOAT",
        help="Saturation intensity in counts, or inf.  [default: auto]",
    ),
    Option(
        ["--predict-background/--no-predict-background"],
        help="Learn the background or probe, so that predict needs one frame a shot.",
    ),
    Option(
        ["--atom-mask"],
        type=EXISTING_FILE,
        help="An image, nonzero where atoms may be.",
    ),
    Option(
        ["--estimator"],
        type=click.Choice(["angle", "paper"]),
        default="angle",
        help="For a reference Jz: least angle variance, or the paper's search.",
    ),
    Option(
        ["--folds"], type=click.IntRange(2), default=5, help="For the held-out figures."
    ),
    *flags.VERDICT,
    Option(["-o", "--output"], type=FILE, required=True, help="The model to write."),
    Option(["--report"], type=FILE, help="The report.  [default: OUTPUT as .html]"),
    Option(["--export"], type=FILE, help="Also write plain data, .npz or .mat."),
)

predict = _Command(
    "predict",
    """Write Jz, N, the angle and each population for every shot in SOURCE.

    MODEL is a saved model, or an export (.npz or .mat). A saved model runs code when it
    is loaded: use only your own. Pages and dataset names given to fit are remembered.

    \b
    Examples:
      skcal predict model.joblib today -o results.csv --report today.html
      skcal predict model.joblib "today/*.tif" -o results.csv --watch
      skcal predict map.mat today --contrast 0.92 -o results.csv
    """,
    flags.MODEL,
    *flags.SOURCE,
    *flags.GUARDS,
    Option(
        ["--contrast"],
        type=flags.CONTRAST,
        help="The Ramsey contrast.  [default: the model's]",
    ),
    Option(
        ["--arcsine/--no-arcsine"],
        help="Invert the fringe, for angles that are not small.",
    ),
    Option(
        ["-o", "--output"], type=FILE, required=True, help="The CSV table to write."
    ),
    Option(["--report"], type=FILE, help="Also write a report of the run, as HTML."),
    flags.CYCLE_TIME,
    Option(
        ["--watch/--no-watch"],
        help="Add each new shot to the table until Ctrl-C, and resume an earlier one.",
    ),
    Option(
        ["--stop-after"],
        type=POSITIVE,
        metavar="SECONDS",
        help="End --watch when no shot has come for so long.",
    ),
)


def _other_run(name: str, text: str) -> list[Option]:
    """Return the options for the frames of a run that serves to evaluate SOURCE."""
    own = "if they are files. Pages and dataset names are those of SOURCE"
    return [
        Option([f"--{name}"], metavar="SOURCE", help=text),
        Option([f"--{name}-background"], help=f"Its backgrounds, {own}."),
        Option([f"--{name}-dark"], help="Its dark frames, likewise."),
        Option(
            [f"--{name}-exclude"],
            multiple=True,
            metavar="SHOTS",
            help="Its shots to leave out.",
        ),
    ]


evaluate = _Command(
    "evaluate",
    """Measure Δθ and the squeezing of the shots in SOURCE, and write a report.

    MODEL is a saved model, or an export. Without --reference, the shots must all be
    prepared alike. --scan measures the slope that the figure rests on, which is
    otherwise assumed from the contrast. --unsqueezed measures the atom number.

    For a model of two ensembles, it gives the differential phase if the shots trace an
    ellipse, and the squeezing of the difference if they are held at mid-fringe.

    \b
    Examples:
      skcal evaluate model.joblib today --reference cavity.csv --json today.json
      skcal evaluate model.joblib today --scan tilts --scan-reference tilts.csv
      skcal evaluate model.joblib today --unsqueezed steps --detection-noise 0.1
    """,
    flags.MODEL,
    *flags.SOURCE,
    *flags.GUARDS,
    *flags.REFERENCE,
    *flags.KNOWN,
    *_other_run("scan", "Shots with known rotations: a fringe, or small tilts."),
    Option(["--scan-reference"], help="The table of their phases, or 'shots'."),
    Option(
        ["--scan-phase"],
        default="phase",
        help="Its column: in radians, unless the header names another unit.",
    ),
    Option(["--scan-key"], help="Its column of names or numbers, as for --key."),
    *_other_run("unsqueezed", "Unsqueezed shots at several atom numbers."),
    Option(
        ["--detection-noise"],
        type=flags.NOT_NEGATIVE,
        help="Noise that grows as N, as a share of their projection noise.",
    ),
    Option(
        ["--detection-noise-error"], type=flags.NOT_NEGATIVE, help="Its standard error."
    ),
    *flags.VERDICT,
    Option(
        ["-o", "--report", "--output", "report"],
        type=FILE,
        default="skcal-evaluation.html",
        help="The report to write.",
    ),
)


@click.group(
    commands=[demo, inspect, fit, evaluate, predict],
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True},
)
@click.version_option(__version__)
def skcal() -> None:
    """Turn the camera frames of a cold-atom experiment into atom counts.

    \b
    Examples:
      skcal demo
      skcal inspect run
      skcal fit run --reference cavity.csv --contrast 0.92 -o model.joblib
      skcal evaluate model.joblib today --reference today.csv
      skcal predict model.joblib today -o results.csv
    """
