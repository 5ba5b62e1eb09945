"""The subcommands under one name."""

import click

from skcal._version import __version__
from skcal.cli._demo import demo
from skcal.cli._fit import fit
from skcal.cli._inspect import inspect
from skcal.cli._predict import predict


@click.group(
    commands=[demo, inspect, fit, predict],
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True},
)
@click.version_option(__version__)
def skcal() -> None:
    """Turn the camera frames of a cold-atom experiment into atom counts.

    \b
    Examples:
      skcal demo
      skcal inspect run/
      skcal fit run/ --reference cavity.csv --contrast 0.92 -o model.joblib
      skcal predict model.joblib today/ -o results.csv
    """
