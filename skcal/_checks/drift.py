"""Guards on an angle that changes through a run, or with the atom number."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from skcal._findings import Finding
from skcal._statistics import Floats
from skcal.exceptions import DriftWarning, ResponseWarning

# How many slow terms are fitted, and the share of the variance that they must hold to
# matter. A quick wander needs more, since many sound references have a little of it.
_TERMS_AND_SHARES = ((1, 0.1), (4, 0.2), (16, 0.3))
_SHOTS_FOR_A_TERM = 10
_CHANCE = 5e-4  # Of a false alarm, for each number of terms.
# Noise that lasts a few shots is as strong in the next quicker terms. A drift is not.
_QUICKER_TERMS, _CHANCE_AMONG_QUICKER = 32, 2e-3
_OFFSET_SHARE, _LEAST_SHOTS_FOR_OFFSET = 0.2, 20  # That share of Δθ² costs 1 dB.


def slow_share(values: Floats, places: Floats, known: Floats | None = None) -> float:
    """Return the share of the variance that varies slowly with ``places``.

    It is 0 unless it is both significant and large enough to matter. What follows a
    ``known`` series in proportion does not count.
    """
    n_shots, values = len(values), values - values.mean()
    most = min(_TERMS_AND_SHARES[-1][0], n_shots // _SHOTS_FOR_A_TERM)
    if not (most and values.any() and np.ptp(places)):
        return 0.0
    x = (places - places.min()) / np.ptp(places)
    fixed = [x**0] if known is None or not np.ptp(known) else [x**0, known]
    waves = np.cos(np.pi * np.outer(np.arange(2, most + _QUICKER_TERMS + 1), x))
    # The commonest drift is a straight line.
    basis = np.linalg.qr(np.vstack([*fixed, x, waves]).T)[0]
    fixed_power, power = np.split((values @ basis) ** 2, [len(fixed)])
    total, share, found = values @ values, 0.0, False
    for n_terms, least in _TERMS_AND_SHARES:
        n_terms = min(n_terms, most)
        slow, quicker = power[:n_terms], power[n_terms:][:_QUICKER_TERMS]
        freedom = n_shots - len(fixed) - n_terms
        noise = (total - fixed_power.sum() - slow.sum()) / freedom
        ratios = slow.mean() / np.maximum([noise, quicker.mean()], 1e-20 * total)
        chances = special.fdtrc(n_terms, [freedom, len(quicker)], ratios)
        if (chances < [_CHANCE, _CHANCE_AMONG_QUICKER]).all():
            share = max(share, own := (slow.sum() - n_terms * noise) / total)
            found |= own > least
    return float(share) if found else 0.0


def check_drift(
    angles: Floats,
    shots: NDArray[np.intp],
    reported: float | None = None,
    reference: Floats | None = None,
) -> Finding | None:
    """Find a drift of ``(shots,)`` angles, and say how much of Δθ it makes up.

    The ``reported`` Δθ exceeds their spread if the drift also set the folds apart. A
    map that responds a little too much to a sorted ``reference`` is not drifting.
    """
    share = slow_share(angles, shots.astype(float), reference)
    if not share:
        return None
    seen = float(angles.std(ddof=1))
    spread = 1e3 * max(seen, reported or 0)
    share = 1 - (1 - share) * (1e3 * seen / spread) ** 2
    return Finding(
        "drift",
        DriftWarning,
        "The angle drifts through the run by {drift_mrad:.3f} mrad rms, which makes up "
        "{share:.0%} of Δθ². Without it Δθ would be {steady_mrad:.3f} mrad, not "
        "{delta_theta_mrad:.3f}.",
        "Look at the angle against the shot number and at its Allan deviation. Remove "
        "the cause, or quote Δθ with the drift stated.",
        numbers={
            "share": share,
            "drift_mrad": spread * share**0.5,
            "steady_mrad": spread * (1 - share) ** 0.5,
            "delta_theta_mrad": spread,
        },
    )


def check_offset(
    angles: Floats, atom_number: Floats, reference: Floats
) -> Finding | None:
    """Find angles that go as 1/N, as a constant number of atoms in Jz makes them."""
    n_shots = len(angles)
    if n_shots < _LEAST_SHOTS_FOR_OFFSET or not np.ptp(reference):
        return None
    x, angles = (one - one.mean() for one in (1 / atom_number, angles))
    # Each shot's own miss gives the error, as few atoms have a noisier angle.
    if not (x @ x and angles.any()):
        return None
    left = angles - x * (x @ angles) / (x @ x)
    misses = x * left / (1 - x**2 / (x @ x))
    share = 1 - (left @ left) / (angles @ angles)
    limit = special.stdtrit(n_shots - 2, _CHANCE / 2) ** 2
    if not (share > _OFFSET_SHARE and (x @ angles) ** 2 > limit * (misses @ misses)):
        return None
    return Finding(
        "offset",
        ResponseWarning,
        "The angle depends on the atom number, which makes up {share:.0%} of Δθ². A "
        "constant offset between the reference and the frames' Jz does that.",
        "Subtract the reference's offset, and check the background; or fit an "
        "intercept.",
        numbers={"share": float(share)},
    )
