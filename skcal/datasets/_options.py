"""The options of a simulated run, checked in one place for both cameras."""

from typing import Any

import numpy as np
from sklearn.utils import Bunch

from skcal._validation import check_number, check_per_shot

_BOUNDS: dict[str, dict[str, Any]] = {
    "n_shots": {"minimum": 1, "integer": True},
    "apparatus": {"minimum": 0, "integer": True},
    "contrast": {"above": 0, "maximum": 1},
    "field_of_view": {"minimum": 1},
    "jz_spread reference_noise imbalance phase_noise": {"minimum": 0},
    "stray_light stray_drift smear atom_number_jitter power_jitter": {"minimum": 0},
    "displacement skew separation swelling": {"minimum": 0},
    "light_exponent decay_time saturation": {"above": 0},
    "failed_fraction decay_to": {"minimum": 0, "maximum": 1},
    "angle_drift aging squeezing phase_offset midpoint second_harmonic": {},
}
_CHOICES = {
    "layout": ("row", "column", "grid", "trace"),
    "readout": ("down_up", "up_total"),
    "decay_shape": ("exponential", "gaussian"),
}
_CAVITY = "angle angle_drift jz_spread imbalance reference_noise"
_FRINGE = "phase_offset midpoint phase_noise second_harmonic decay_time"
_PAIR = "differential_phase"
_PICTURE = "cloud_shift displacement skew separation swelling"


def read_options(given: dict[str, Any], defaults: dict[str, Any]) -> Bunch:
    """Return the arguments of a simulator, with the defaults of those that it lacks.

    ``atom_number``, ``angle`` and any phases come with one value for each shot.
    """
    options = Bunch(**defaults | given)
    changed = {
        name
        for name in given
        if name not in defaults or not np.array_equal(given[name], defaults[name])
    }
    for names, bounds in _BOUNDS.items():
        for name in sorted(changed.intersection(names.split())):
            check_number(options[name], name, **bounds)
    for name, choices in _CHOICES.items():
        if not isinstance(options[name], str) or options[name] not in choices:
            raise ValueError(f"{name} must be one of {choices}; got {options[name]!r}.")
    for name in {"atom_number", "angle"} | (changed & {"phase", _PAIR}):
        options[name] = check_per_shot(options[name], name, options.n_shots)
    check_number(float(options.atom_number.min()), "atom_number", above=0)
    # An option that would silently do nothing is refused.
    scanned = changed & {"phase", _PAIR}
    no_cavity = changed & {"phase", "shares", _PAIR}
    for names, idle, why in [
        ("shares", scanned, "and phase both set the shares. Give only one"),
        (_FRINGE, not scanned, "describes a fringe. Give phase too"),
        ("decay_shape decay_to", "decay_time" not in changed, "needs a decay_time"),
        (_CAVITY, no_cavity, "needs the cavity. Leave out the phases and shares"),
        ("squeezing", _PAIR not in changed, f"needs a {_PAIR}. Or use jz_spread"),
        (_PICTURE, options.layout == "trace", "plays no part in a trace"),
    ]:
        if idle and (unused := changed.intersection(names.split())):
            raise ValueError(f"{min(unused)} {why}.")
    return options
