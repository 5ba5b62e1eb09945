"""Δθ and squeezing from arrays."""

import numpy as np
from numpy.typing import ArrayLike

from skcal._models.base import Target
from skcal._models.fringe import FringeMap
from skcal._models.interface import Measurement
from skcal._models.population import PopulationMap
from skcal._numerics.clouds import JZ
from skcal._numerics.grid import Floats
from skcal._validation import (
    check_contrast,
    check_number,
    check_per_shot,
    check_reference,
)
from skcal.metrics._checks import no_atoms_error


def angle_errors(
    y: ArrayLike | None, jz: ArrayLike, atom_number: ArrayLike, contrast: float
) -> Floats:
    """Return θ_i = (Jz_i − target_i) / (C N_i / 2) for at least two shots."""
    contrast = check_contrast(contrast)
    n_shots = np.size(np.asarray(jz))
    if n_shots < 2:
        raise ValueError(f"Δθ is a spread, and needs at least 2 shots; got {n_shots}.")
    jz = check_per_shot(jz, "jz", n_shots)
    atom_number = check_per_shot(atom_number, "atom_number", n_shots)
    reference, shift = check_reference(y, n_shots)
    if (atom_number <= 0).any():
        raise no_atoms_error(np.flatnonzero(atom_number <= 0))
    return (jz - reference - shift * atom_number / 2) / (contrast * atom_number / 2)


def delta_theta(
    y: ArrayLike | None, jz: ArrayLike, atom_number: ArrayLike, *, contrast: float
) -> float:
    """Return Δθ, the standard deviation of (Jz − target) / (C N / 2), in radians.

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
    return float(np.std(angle_errors(y, jz, atom_number, contrast), ddof=1))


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
    atom_number = check_number(atom_number, "atom_number", above=0)
    return float(-20 * np.log10(delta_theta * np.sqrt(atom_number)))


def reference_jz(measured: Measurement, target: Target) -> Floats:
    """Return the reference, or the Jz that phases or shares predict in its place."""
    if target.jz.any() or not isinstance(measured.regressor, FringeMap | PopulationMap):
        return target.jz
    return target.shares @ JZ * measured.atom_number


def near_balance(reference: Floats, max_abs_jz: float | None) -> np.ndarray:
    """Return the mask of the shots whose reference is within ``max_abs_jz`` of 0."""
    if max_abs_jz is None:
        return np.ones(len(reference), dtype=bool)
    within = np.abs(reference) < check_number(max_abs_jz, "max_abs_jz", above=0)
    if within.sum() < 2:
        raise ValueError(
            f"Only {within.sum()} of {len(within)} shots have |Jz| below "
            f"max_abs_jz={max_abs_jz:g}, and Δθ needs at least 2. Raise max_abs_jz."
        )
    return within
