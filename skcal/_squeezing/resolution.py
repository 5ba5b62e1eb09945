"""Δθ and squeezing from arrays."""

import numpy as np
from numpy.typing import ArrayLike

from skcal._calibration.reference import JzReference
from skcal._frames.clouds import JZ
from skcal._squeezing.noise import Residuals, Squeezing, decibels
from skcal._statistics import Estimate
from skcal._validation import check_contrast, check_number, check_per_shot


def delta_theta(
    y: ArrayLike | None, jz: ArrayLike, atom_number: ArrayLike, *, contrast: float
) -> float:
    """Return Δθ, the standard deviation of (Jz − target) / (C N / 2), in radians.

    This is the paper's formula, which holds at mid-fringe. :func:`evaluate` also
    allows for another working point.

    Parameters
    ----------
    y : array-like of shape (shots,) or (shots, 2), or None
        The reference Jz, and optionally the frequency shift f = δ/Δ. The target is
        y + f N / 2. With None it is 0, and Δθ includes the atoms' own noise.
    jz : array-like of shape (shots,)
        The measured Jz, in atoms.
    atom_number : float or array-like of shape (shots,)
        The measured N.
    contrast : float
        The Ramsey contrast C, above 0 and at most 1.

    Returns
    -------
    float

    Examples
    --------
    >>> round(delta_theta([0, 0, 0], [-100, 0, 100], 200_000, contrast=1), 9)
    0.001
    """
    contrast, n_shots = check_contrast(contrast), np.size(np.asarray(jz))
    half = check_per_shot(atom_number, "atom_number", n_shots)[:, None] / 2
    populations = half + np.outer(check_per_shot(jz, "jz", n_shots), 2 * JZ)
    shots = Residuals(populations, JzReference.read(y, n_shots))
    shots.require_spread()
    return Squeezing(2 * shots.misses @ JZ, Estimate(contrast, 0.0)).delta_theta


def squeezing_db(delta_theta: float, atom_number: float) -> float:
    """Return −20 log10(Δθ √N): positive below the quantum projection noise limit.

    Parameters
    ----------
    delta_theta : float
        The angular resolution, in radians.
    atom_number : float
        The mean number of atoms.

    Returns
    -------
    float

    Examples
    --------
    >>> round(squeezing_db(0.69e-3, 390_000), 1)
    7.3
    """
    delta_theta = check_number(delta_theta, "delta_theta", above=0)
    return decibels(delta_theta, check_number(atom_number, "atom_number", above=0))
