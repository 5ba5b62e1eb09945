"""Fitting the saturation intensity of absorption imaging.

Δθ alone is a poor judge of I_sat: too low a value compresses the signal, the reference
then scales N up, and Δθ falls for no good reason. Two things that compression cannot
flatter are used instead. The held-out error of Jz, in atoms, should be least; and the
atom number should not depend on the probe's power (Hueck et al., arXiv:1702.01943).
"""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize_scalar

from skcal._models.angle import NeighborPenalizedAngleRegressor
from skcal._numerics.grid import Floats
from skcal._numerics.regions import region_signs
from skcal._validation import check_reference
from skcal.exceptions import CalibrationWarning, SaturationFitWarning

# The weight s/(1 + s) of the second term, with s the mean probe over I_sat.
_SHARES = np.linspace(0, 0.98, 12)
_LEAST_SHOTS = 20
_LOOSEST_SHARE = 0.3


def fit_saturation(
    terms: Floats, powers: Floats, y: ArrayLike | None
) -> tuple[float, float, int, list[Any]]:
    """Return I_sat, its tilt, and the axis along which the two clouds lie.

    ``terms`` holds the binned −ln(I_atoms/I_probe) and I_probe − I_atoms, then the
    latter times x for each axis. ``powers`` is each shot's mean probe count.
    """
    if len(powers) < _LEAST_SHOTS:
        raise ValueError(
            f"i_sat='auto' needs at least {_LEAST_SHOTS} shots; got {len(powers)}. "
            "Give i_sat as a number."
        )
    reference = np.column_stack(check_reference(y, len(powers)))
    power = float(np.median(powers))
    try:
        signs = region_signs("auto", np.median(terms[0], axis=0))
    except ValueError:
        raise ValueError(
            "i_sat='auto' finds no two separate clouds. Check that the atoms frame "
            "comes first, and give an atom_mask around both clouds; or give i_sat as a "
            "number."
        ) from None
    axis = int(np.ptp(signs[0]) > 0)
    terms = terms[[0, 1, 2 + axis]]
    model = NeighborPenalizedAngleRegressor(
        regions=signs, atom_number=None if np.ptp(reference[:, 0]) else 1.0
    )

    def fit(share: float, tilt: float) -> Floats:
        """Fit the map for these two values, and return the atom numbers."""
        mix = [1 - share, share / power, share * tilt / power]
        density = np.tensordot(mix, terms, axes=1)
        return model.fit(density, reference).predict_atom_number(density)

    def angle_error(share: float, tilt: float) -> float:
        fit(share, tilt)
        return float(np.std(model.loo_residuals_[~model.outlier_mask_]))

    def best_tilt(share: float) -> float:
        return minimize_scalar(
            lambda tilt: angle_error(share, tilt),
            bounds=(-1, 1),
            options={"xatol": 2e-3},
        ).x

    def cost(share: float, tilt: float) -> float:
        """Return minus the log likelihood."""
        atom_number, value = fit(share, tilt), 0.0
        if np.ptp(powers) > 0:
            correlation = np.corrcoef(atom_number, powers)[0, 1]
            value -= np.log(max(1 - correlation**2, 1e-12)) / 2
        if model.atom_number is None:
            value += np.log(np.std(model.loo_residuals_ * atom_number) + 1e-300)
        return len(powers) * value

    shares = np.linspace(0, _SHARES[-1], 981)
    with warnings.catch_warnings():  # The Pipeline's own regressor will give them.
        warnings.simplefilter("ignore", CalibrationWarning)
        share = 0.5
        if np.median(fit(share, 0)) < 0:  # The ↑ cloud is the other one.
            model.set_params(regions=-signs)
            fit(share, 0)
        good = ~model.outlier_mask_
        terms, powers, reference = terms[:, good], powers[good], reference[good]
        model.set_params(reject_outliers=False)
        tilt = best_tilt(share)
        costs = CubicSpline(_SHARES, [cost(s, tilt) for s in _SHARES])(shares)
        share = shares[costs.argmin()]
        tilt = best_tilt(share) if share else 0.0

    allowed = shares[costs < costs.min() + 2]
    if np.ptp(allowed) > _LOOSEST_SHARE:
        low, high = (_intensity(power, share) for share in allowed[[-1, 0]])
        warnings.warn(
            f"The shots allow any i_sat from {low:.3g} to {high:.3g}, and a wrong one "
            "biases N and Δθ. Vary the probe's power by 10% or more between shots, or "
            "give i_sat.",
            SaturationFitWarning,
            stacklevel=3,
        )
    return _intensity(power, share), float(tilt), axis, []


def _intensity(power: float, share: float) -> float:
    return float(power * (1 - share) / share) if share else np.inf
