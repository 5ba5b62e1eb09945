"""Bringing the regressors and exports of formats 1 to 3 up to date."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from skcal._calibration.calibration import Calibration
from skcal._frames.clouds import Clouds

# The private attributes of an old regressor, and the fields that they have become.
_PRIVATE = {
    "_n_panels": "panels",
    "_in_atoms": "in_atoms",
    "_fingerprints": "fingerprints",
    "_earlier_fingerprints": "earlier_fingerprints",
    "_floor": "floor",
    "_had_reference": "had_reference",
    "_unresolved": "unresolved",
    "_noise_terms": "fringe_noise",
    "_decaying": "fringe_decay",
}
# No regressor has these any more.
GONE = {
    *_PRIVATE,
    "_readout",
    "_previous",
    "_fitted_flat",
    "_noise",
    "signs_",
    "n_clouds_",
}


def from_attributes(state: Mapping[str, Any], public: dict[str, str]) -> Calibration:
    """Gather a fitted regressor's attributes. ``public`` names the field of each."""
    fields = {
        new: state[old] for old, new in (_PRIVATE | public).items() if old in state
    }
    fields |= {
        "up_total": state.get("_readout") == "up_total",
        "takes_flat": state["_fitted_flat"] or state["grid_shape"] is not None,
        "found_clouds": np.isscalar(state.get("clouds")),
        "atom_number_given": state.get("atom_number"),
        "gain_ratio": state.get("gain_ratio"),
        "cutoff": state.get("cutoff", 0.0),
    }
    if state.get("_noise"):
        fields["noise_terms"] = state["_noise"][0]
    if "signs_" in state:  # Format 1 had two clouds, and did not measure the response.
        fields["labels"] = Clouds.from_signs(state["signs_"]).labels
        fields["response"], fields["response_error"] = _response_of_format_1(fields)
    if (previous := state.get("_previous")) is not None:
        fields |= {"previous": previous._calibration_, "cutoff": 0.0}
        fields["n_shots_fitted"] = state["n_shots_"]
    learned = completed(fields, predicts_shares="n_clouds_" in state)
    if "floor" in fields or learned.map_noise is None:
        return learned
    return replace(learned, floor=learned.noise_floor())


def _response_of_format_1(fields: Mapping[str, Any]) -> tuple[float, float]:
    if fields["atom_number_given"]:
        return 1.0, 0.0
    if "weight_errors" not in fields:  # The paper's cost has shrunk N by something.
        return np.nan if "n_shots_fitted" in fields else 1.0, np.inf
    # The best-known weight is no surer than the scale that all weights share.
    used = fields["weights"] != 0
    relative = fields["weight_errors"][used] / np.abs(fields["weights"][used])
    return 1.0, float(np.fmin.reduce(relative, initial=np.inf))


def completed(fields: dict[str, Any], predicts_shares: bool) -> Calibration:
    """Add the fields that an old file implies and does not hold."""
    takes = "phase" if "midpoint" in fields else "shares" if predicts_shares else "jz"
    implied: dict[str, Any] = {"takes": takes, "had_reference": takes == "jz"}
    if takes == "phase":
        implied |= {"decay_time": np.inf, "frequency_error": np.nan}
    if len(fields.get("noise_terms", ())) != fields["labels"].max() + 1:
        fields["noise_terms"] = None  # They left out a faint cloud, or were never kept.
    learned = Calibration(**implied | fields)
    if learned.in_atoms and not (learned.response_error or learned.atom_number_given):
        return replace(learned, atom_number_given=learned.atom_number)
    return learned
