"""How far a map's atom number is off: s, the map's N over the true N."""

from typing import NamedTuple

import numpy as np
from scipy import special

from skcal._numerics.pairing import Pairing
from skcal._numerics.problem import Problem

# Two estimates this many errors apart do not measure the same thing.
_CONFLICT_SIGMAS = 3.0
_SIGMAS_95 = float(special.ndtri(0.975))


class Estimate(NamedTuple):
    """An unbiased estimate, of s or anything else, with its standard error."""

    value: float
    error: float


TRUSTED = Estimate(1.0, 0.0)  # The user gave the atom number.
UNCHECKED = Estimate(1.0, np.inf)  # No bias is known, and no error either.
UNKNOWN = Estimate(np.nan, np.inf)  # A bias is known, but not its size.


def student_factor(freedom: int, sigmas: float = _SIGMAS_95) -> float:
    """Return how much to widen an error that few shots gave, by Student's t.

    So many ``sigmas`` of the wider error then cover as they would of a known one.
    """
    return float(special.stdtrit(freedom, special.ndtr(sigmas)) / sigmas)


def scale_from_plain_counts(
    pairing: Pairing | None, shots: Problem, atom_number: float, otherwise: Estimate
) -> Estimate:
    """Return s for a map that counts ``atom_number`` atoms in the mean of these shots.

    The plain imbalance I rises with Jz/totals at 2 · gain · (1 − I²)/(1 − (2 Jz/N)²),
    and the true N is totals/gain. The last factor allows for clouds of unequal gain.
    For ↑ over the total it is (1 + I)/(1 + 2 Jz/N).
    """
    if pairing is None or not pairing.line.error >= 0 or not atom_number > 0:
        return otherwise
    used = pairing.used
    totals = np.mean(1 / np.asarray(pairing.gain))
    true = 2 * shots.reference[used].mean() / atom_number
    z = np.clip([pairing.measured[used].mean(), true], -0.95, 0.95)
    seen, expected = 1 + z if shots.clouds.readout == "up_total" else 1 - z**2
    factor = atom_number / (2 * totals) * expected / seen
    return Estimate(
        float(factor * pairing.line.slope), float(factor * pairing.line.error)
    )


def conflict(trained: Estimate, tested: Estimate) -> bool:
    """Say whether two estimates are too far apart to be of the same thing."""
    spread = np.hypot(trained.error, tested.error)
    return bool(abs(trained.value - tested.value) > _CONFLICT_SIGMAS * spread)


def combine(trained: Estimate, tested: Estimate) -> Estimate:
    """Join what the training shots say of s with what independent shots say.

    If they conflict, the camera has changed, and only the later shots know how.
    """
    if not np.isfinite(tested.error):
        return trained
    if not np.isfinite(trained.error) or conflict(trained, tested):
        return tested
    spread = np.hypot(trained.error, tested.error) or np.inf
    tension = abs(trained.value - tested.value) / spread
    weight = 1 - (trained.error / spread) ** 2
    value = weight * trained.value + (1 - weight) * tested.value
    error = trained.error * weight**0.5 * max(tension / 2, 1)
    return Estimate(float(value), float(error))
