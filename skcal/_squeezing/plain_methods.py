"""What a lab would do without a learned map, as unfitted regressors by name."""

from dataclasses import replace
from typing import Any

import numpy as np

from skcal._calibration.calibration import Calibration
from skcal._calibration.fringe import NeighborPenalizedFringeRegressor
from skcal._calibration.paper import MeanPositionRegressor, PlainCountRegressor
from skcal._calibration.population import NeighborPenalizedPopulationRegressor

PLAIN, MEAN_POSITION = "plain counting", "mean-position correction"

# Under this penalty the weights differ by less than a part in a million. Shots that
# the coarser method alone would call failed stay in, as they do for the others.
_FLAT_MAP: dict[str, Any] = {"alpha": 1e13, "reject_outliers": False}


def baselines_for(
    fit: Calibration, atom_number: float | None, phases: bool
) -> dict[str, Any]:
    """Return the baselines on a calibration's clouds, and with its readout.

    ``atom_number`` is None if the reference sets it, or if nothing does. ``phases``
    says that the shots scan a fringe.
    """
    clouds, mean = fit.clouds, fit.mean_counts
    if fit.ellipse:  # Shots at mid-fringe could fit nothing, so this is a finished map.
        gains = clouds.totals(mean * fit.weights) / clouds.totals(mean)
        if clouds.panels == 1 and not fit.up_total:  # Or else the gains really differ.
            gains[clouds.ensembles] = gains[clouds.ensembles].mean(axis=1)[:, None]
        return {PLAIN: replace(fit, weights=clouds.paint(gains))}
    same: dict[str, Any] = {"atom_number": atom_number, "readout": clouds.readout}
    if phases:
        # Only a fit that seeks the frequency looks for a decay.
        decays = np.isfinite(fit.decay_time or np.inf)
        flat: Any = NeighborPenalizedFringeRegressor(
            frequency="auto" if decays else fit.frequency or 1.0,
            gain_ratio=fit.gain_ratio,
            regions=clouds.signs,
            **same,
        )
    elif fit.takes == "shares" or (fit.takes == "phase" and atom_number is None):
        flat = NeighborPenalizedPopulationRegressor(clouds=clouds.labels, **same)
    else:
        return {
            PLAIN: PlainCountRegressor(regions=clouds.signs, **same),
            MEAN_POSITION: MeanPositionRegressor(regions=clouds.signs, **same),
        }
    return {PLAIN: flat.set_params(**_FLAT_MAP)}
