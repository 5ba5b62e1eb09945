"""How far a map's atom number is off: s, the map's N over the true N."""

import numpy as np

from skcal._calibration.cost import Problem
from skcal._calibration.line_fit import Pairing
from skcal._statistics import Estimate, conflict

TRUSTED = Estimate(1.0, 0.0)  # The user gave the atom number.
UNCHECKED = Estimate(1.0, np.inf)  # No bias is known, and no error either.
UNKNOWN = Estimate(np.nan, np.inf)  # A bias is known, but not its size.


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
