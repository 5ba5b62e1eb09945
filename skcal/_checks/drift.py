"""Checks on an angle that changes through a run, or with the atom number."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from skcal._checks.rule import (
    LEAST_SHOTS,
    as_sigmas,
    cost_of_share,
    matters,
)
from skcal._findings import Finding
from skcal._statistics import ROUNDING, Floats
from skcal.exceptions import DriftWarning, ResponseWarning

_SLOW_TERMS = 1, 4, 16  # A straight line, a slow wander and a quicker one.
_SHOTS_FOR_A_TERM = 10
# Sound runs drift a little too: by this share of their variance, times √terms.
_ORDINARY_SHARE = 0.05
# Noise that lasts so many shots, or that share of the run, is no drift yet.
_LONGEST_NOISE, _LONGEST_SHARE = 6, 0.02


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
    n, angles = len(angles), angles - angles.mean()
    if not ((most := min(_SLOW_TERMS[-1], n // _SHOTS_FOR_A_TERM)) and angles.any()):
        return None
    time = (shots - shots.min()) / np.ptp(shots)
    fixed = [time**0] + [reference] * bool(reference is not None and np.ptp(reference))
    waves = np.cos(np.pi * np.outer(np.arange(2, most + 1), time))
    basis = np.linalg.qr(np.vstack([*fixed, time, waves]).T)[0]
    amounts, share, found = angles @ basis, 0.0, False
    for n_terms in np.minimum(_SLOW_TERMS, most):
        power = amounts[: len(fixed) + n_terms] ** 2 / (angles @ angles)
        slow, freedom = power[len(fixed) :].sum(), n - len(power)
        noise = max(1 - power.sum(), ROUNDING**2) * n_terms / freedom
        # Noise that each shot passes on to the next is so much stronger in slow terms.
        slowest = slice(len(fixed) + max(n_terms // 4, 1))
        left = angles - basis[:, slowest] @ amounts[slowest]
        memory = np.clip(
            left[1:] @ left[:-1] / (left @ left or 1) + 2 / n, 0, 1 - 1 / n
        )
        lasts = min(
            (1 + memory) / (1 - memory), max(_LONGEST_NOISE, _LONGEST_SHARE * n)
        )
        sigmas = as_sigmas(special.fdtrc(n_terms, freedom, slow / (lasts * noise)))
        cost = cost_of_share(slow - noise - _ORDINARY_SHARE * n_terms**0.5)
        found |= matters(sigmas, 1, cost)
        share = max(share, float(slow - noise) * matters(sigmas, 1))
    if not found:
        return None
    seen = 1e3 * float(angles.std(ddof=1))
    spread = max(seen, 1e3 * (reported or 0))
    share = 1 - (1 - share) * (seen / spread) ** 2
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
    x, angles = (one - one.mean() for one in (1 / atom_number, angles))
    if len(x) < LEAST_SHOTS or not (np.ptp(reference) and x @ x and angles.any()):
        return None
    left = angles - x * (x @ angles) / (x @ x)
    # Each shot's own miss gives the error, as few atoms have a noisier angle.
    error = float(np.linalg.norm(x * left / (1 - x**2 / (x @ x))))
    share = 1 - (left @ left) / (angles @ angles)
    # A map that is a little too small or too large leaves some of this in any run.
    cost = cost_of_share(share - 3 * _ORDINARY_SHARE)
    if not matters(x @ angles, error, cost, freedom=len(x) - 2):
        return None
    return Finding(
        "offset",
        ResponseWarning,
        "The angle depends on the atom number, which makes up {share:.0%} of Δθ². That "
        "happens if the reference and the frames' Jz differ by a constant.",
        "Subtract the reference's offset, and check the background; or fit an "
        "intercept.",
        numbers={"share": float(share)},
    )
