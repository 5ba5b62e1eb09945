"""The library's messages, in the terms of the command line."""

from dataclasses import replace
from typing import Any

from skcal._findings import Message, Option, finding_in, message_of, word
from skcal.cli._console import quote

_FLAGS = {
    "y": "--reference",
    "cv": "--folds",
    "n_jobs": "--jobs",
    "contrasts": "--named-contrast",
    "scan": "skcal evaluate --scan",
    "projection_noise": "skcal evaluate --unsqueezed",
    "skcal.recalibrate": "skcal fit --from MODEL",
}
_NONE_SWITCHES_OFF = ("key", "frequency_shift")

# By the finding's kind, where Python's remedy is not open to a user of the command.
_REMEDIES = {
    "background": "Subtract it: give --background, or --background-level.",
    "map_counts_background": "Subtract the background more fully, or crop with --roi.",
    "atoms_outside_mask": "Enlarge the --atom-mask, or move it onto the clouds.",
    "failed_shots": "",
    "failed_shots_evaluated": "To leave them out, name them in --exclude.",
    "no_atoms": "Leave out shots that have no atoms with --exclude. If N is negative "
    "throughout, ↑ and ↓ are swapped: check --regions.",
    "starved_fold": "Unless those shots are empty, the others are too few to set the "
    "scale: take more shots, raise --folds or give --atom-number.",
    "no_fringe": "Each fold needs a whole fringe: raise --folds, or scan several.",
    "unclear_clouds": "Look at it with skcal inspect. Then give their number as "
    "--clouds or an image as --labels, lower --block-size if they merge, crop others "
    "away with --roi, or give --absorption if they are shadows.",
    "undefined_pixels": "Repair them, or name those shots in --exclude.",
    "training_shots": "Give shots that took no part in the fit.",
    "detection_noise_left_out": "Give --detection-noise.",
    "swapped_regions": "Set --regions to the side of the ↑ cloud, reverse the order of "
    "--group or --labels, or change the sign of the reference.",
    "fringe_moved": "Keep the fringe steady through the scan, or scan faster.",
    "slipped_reference": "Look for a dropped or doubled frame or row there and mend "
    "the table of --reference, or give the shots that slipped to --exclude.",
    "shifted_reference": "Look for a dropped frame or row, and mend the shot numbers "
    "in the table of --reference.",
}


def flag(name: str) -> str:
    """Return the command's name for an argument."""
    return _FLAGS.get(name) or "--" + name.replace("_", "-")


def word_option(option: Option) -> str:
    """Spell ``shot_axis=0`` as ``--shot-axis 0``."""
    name, value = option
    if value is ... or value is True:
        return flag(name)
    if value is False and name not in _NONE_SWITCHES_OFF:
        return flag(f"no_{name}")
    if name == "ensembles":
        return "--ensembles {} {} {} {}".format(*value[0], *value[1])
    return f"{flag(name)} {quote(as_typed(value))}"


def as_typed(value: Any) -> str:
    """Return a value as it is written on a command line."""
    if isinstance(value, list):
        return ",".join(map(as_typed, value))
    if isinstance(value, tuple):
        return f"{value[0]}[{as_typed(value[1])}]"
    if isinstance(value, slice):
        return f"{value.start}:{value.stop}:{value.step}".replace("None", "")
    return "none" if value is False else str(value)


def one_line(message: str) -> str:
    """Return a message on one line, with the options that it names as flags."""
    return " ".join(Message(message).worded(word_option).split())


def describe(problem: BaseException) -> str:
    """Return the line that the command prints for an error or a warning."""
    if (finding := finding_in(problem)) is None:
        return one_line(message_of(problem))
    finding = replace(finding, evidence=one_line(finding.evidence))
    return one_line(word(finding, _REMEDIES.get(finding.kind)))
