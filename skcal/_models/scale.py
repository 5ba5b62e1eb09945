"""How far a map's atom number is off: s, the map's N over the true N."""

from typing import NamedTuple

import numpy as np

from skcal._numerics.pairing import Pairing
from skcal._numerics.problem import Problem

# Two estimates this many errors apart do not measure the same thing.
_CONFLICT_SIGMAS = 3.0


class Scale(NamedTuple):
    """An unbiased estimate of s, with its standard error."""

    value: float
    error: float


TRUSTED = Scale(1.0, 0.0)  # The user gave the atom number.
UNCHECKED = Scale(1.0, np.inf)  # No bias is known, and no error either.
UNKNOWN = Scale(np.nan, np.inf)  # A bias is known, but not its size.


def scale_from_plain_counts(
    pairing: Pairing | None, shots: Problem, atom_number: float, otherwise: Scale
) -> Scale:
    """Return s for a map that counts ``atom_number`` atoms in the mean of these shots.

    The plain imbalance I rises with Jz/totals at 2 · gain · (1 − I²)/(1 − (2 Jz/N)²),
    and the true N is totals/gain. The last factor allows for clouds of unequal gain.
    """
    if pairing is None or not pairing.line.error >= 0 or not atom_number > 0:
        return otherwise
    used = pairing.used
    totals = np.mean(1 / np.asarray(pairing.gain))
    squares = np.square(
        [pairing.measured[used].mean(), 2 * shots.reference[used].mean() / atom_number]
    ).clip(max=0.9)
    factor = atom_number / (2 * totals) * (1 - squares[1]) / (1 - squares[0])
    return Scale(float(factor * pairing.line.slope), float(factor * pairing.line.error))


def combine(trained: Scale, tested: Scale) -> Scale:
    """Join what the training shots say of s with what independent shots say.

    If they conflict, the camera has changed, and only the later shots know how.
    """
    if trained.error == 0 or not np.isfinite(tested.error):
        return trained
    spread = np.hypot(trained.error, tested.error)
    tension = abs(trained.value - tested.value) / spread
    if not np.isfinite(trained.error) or tension > _CONFLICT_SIGMAS:
        return tested
    weight = (tested.error / spread) ** 2
    value = weight * trained.value + (1 - weight) * tested.value
    return Scale(float(value), float(trained.error * weight**0.5 * max(tension / 2, 1)))
