"""Checks on an angle that changes through a run, or with the atom number."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from skcal._checks.rule import (
    LEAST_COST,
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


def slow_share(values: Floats, places: Floats, known: Floats | None = None) -> float:
    """Return the share of the variance that varies slowly with ``places``.

    It is 0 unless it matters. What follows a ``known`` series in proportion does not
    count.
    """
    n_shots, values = len(values), values - values.mean()
    most = min(_SLOW_TERMS[-1], n_shots // _SHOTS_FOR_A_TERM)
    if not (most and values.any() and np.ptp(places)):
        return 0.0
    x = (places - places.min()) / np.ptp(places)
    fixed = [x**0] if known is None or not np.ptp(known) else [x**0, known]
    waves = np.cos(np.pi * np.outer(np.arange(2, most + 1), x))
    basis = np.linalg.qr(np.vstack([*fixed, x, waves]).T)[0]
    amounts, share, found = values @ basis, 0.0, False
    longest = max(_LONGEST_NOISE, _LONGEST_SHARE * n_shots)
    for n_terms in np.minimum(_SLOW_TERMS, most):
        n_fitted, n_slowest = len(fixed) + n_terms, len(fixed) + max(n_terms // 4, 1)
        slow, freedom = np.sum(amounts[len(fixed) : n_fitted] ** 2), n_shots - n_fitted
        noise = (values @ values - np.sum(amounts[:n_fitted] ** 2)) / freedom
        # Noise that each shot passes on to the next is so much stronger in slow terms.
        left = values - basis[:, :n_slowest] @ amounts[:n_slowest]
        memory = max(left[1:] @ left[:-1] / (left @ left or 1) + 2 / n_shots, 0)
        lasts = min((1 + memory) / max(1 - memory, ROUNDING), longest)
        expected = (
            n_terms * lasts * max(noise, ROUNDING**2 * slow, np.finfo(float).tiny)
        )
        if matters(as_sigmas(special.fdtrc(n_terms, freedom, slow / expected)), 1):
            share = max(share, own := (slow - n_terms * noise) / (values @ values))
            found |= cost_of_share(own - _ORDINARY_SHARE * n_terms**0.5) > LEAST_COST
    return float(share * found)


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
    if not (share := slow_share(angles, shots.astype(float), reference)):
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
