"""Which options of ``skcal fit`` go together, and how to repeat them."""

import shlex
from typing import Any

import click

from skcal._storage.export import export_suffix

# Each of these options needs one of the others.
_NEEDS = {
    "jz": ["reference"],
    "frequency_shift": ["reference"],
    "key": ["reference"],
    "detuning": ["reference"],
    "i_sat": ["absorption"],
    "dark": ["absorption"],
    "predict_background": ["atom_mask"],
    "atom_mask": ["absorption", "predict_background"],
}
# These describe the binning of raw counts.
_RAW_ONLY = ["export", "saturation_level"]


def check_combination(options: dict[str, Any]) -> None:
    """Refuse options that contradict each other, or would have no effect."""
    given = _given(options)
    for name, others in _NEEDS.items():
        if name in given and not given.keys() & others:
            wanted = " or ".join(map(_flag, others))
            raise click.UsageError(f"{_flag(name)} needs {wanted}.")
    for step in given.keys() & {"absorption", "predict_background"}:
        # In absorption imaging the level is the dark count, which is needed.
        level = [] if "absorption" in given else ["background_level"]
        for name in given.keys() & (_RAW_ONLY + level):
            raise click.UsageError(f"{_flag(name)} does not work with {_flag(step)}.")
    if "reference" not in given:
        if options["estimator"] == "paper":
            raise click.UsageError("--estimator paper needs --reference.")
        if "atom_number" not in given:
            raise click.UsageError(
                "Give --reference or, for balanced shots, --atom-number."
            )
    if "export" in given:
        export_suffix(options["export"])


def command_line(options: dict[str, Any]) -> str:
    """Return the command that these options stand for, with the defaults spelt out."""
    given = _given(options)
    words = ["skcal", "fit", *given.pop("source")]
    for name, value in given.items():
        words.append(_flag(name))
        if value is not True:
            words += map(str, value if isinstance(value, tuple) else [value])
    return shlex.join(words)


def _given(options: dict[str, Any]) -> dict[str, Any]:
    return {k: v for k, v in options.items() if v is not None and v is not False}


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
