"""A fitted map as plain arrays, and the regressor that those arrays make."""

from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np

from skcal._calibration.base import CountRegressor
from skcal._calibration.fringe import FringeMap
from skcal._calibration.population import PopulationMap
from skcal._calibration.scale import UNCHECKED
from skcal._checks.streaks import CameraNoise, unpack_noise
from skcal._frames.clouds import IGNORED, READOUTS, Clouds

_FRINGE = ("contrast", "contrast_error", "phase_offset", "midpoint", "frequency")
_FOR_RECALIBRATION = {"floor", "had_reference", "unresolved"}


class ExportedMap(CountRegressor):
    """The regressor of a loaded export. It predicts, and cannot be fitted again."""

    atom_number = None

    def __init__(self, *, grid_shape: tuple[int, int] | None = None) -> None:
        self.grid_shape = grid_shape

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> NoReturn:
        raise TypeError("An export holds only the fitted map. Fit a new model instead.")


class ExportedFringeMap(FringeMap, ExportedMap):
    """An export that also knows its fringe."""


class ExportedPopulationMap(PopulationMap, ExportedMap):
    """An export that predicts shares."""


def to_arrays(regressor: CountRegressor) -> dict[str, Any]:
    """Return what an export holds of a fitted, linear regressor."""
    grid, clouds = regressor.labels_.shape, regressor._clouds
    data = {
        "weights": regressor.coef_map_,
        "labels": regressor.labels_,
        "intercept": regressor.intercept_,
        "mean_counts": regressor.mean_counts_.reshape(grid),
        "count_spread": regressor.count_spread_.reshape(grid),
        "n_shots": regressor.n_shots_,
        "in_atoms": int(regressor._in_atoms),
        "predicts_shares": int(isinstance(regressor, PopulationMap)),
        "response": regressor.response_,
        "response_error": regressor.response_error_,
        "up_total": int(clouds.readout == "up_total"),
        "panels": clouds.panels,
        **{name: float(getattr(regressor, f"_{name}")) for name in _FOR_RECALIBRATION},
        "earlier_fingerprints": regressor._earlier_fingerprints,
    }
    # With the signs of another readout, the usual sum would give a wrong Jz.
    if clouds.count == 2 and not data["up_total"]:
        data["signs"] = regressor.signs_
    if regressor._fingerprints is not None:
        data["fingerprints"] = regressor._fingerprints
    if noise := regressor._camera_noise():
        data["noise_terms"], data["noise_excess"] = noise
    if isinstance(regressor, FringeMap):
        data |= {name: getattr(regressor, f"{name}_") for name in _FRINGE}
        data["fringe_noise"] = regressor._noise_terms
        if regressor._decaying is not None:
            data["decay_time"] = regressor.decay_time_
            data["fringe_decay"] = regressor._decaying
    return data


def from_arrays(data: Mapping[str, Any]) -> ExportedMap:
    """Rebuild a regressor from an export of any format."""
    rows, columns = grid = data["weights"].shape
    kind = ExportedFringeMap if "midpoint" in data else ExportedMap
    if _number(data, "predicts_shares", 0):
        kind = ExportedPopulationMap
    regressor = kind(grid_shape=(rows, columns))
    regressor.coef_ = finite(data, "weights", grid).ravel()
    if "signs" in data:
        regressor.labels_ = Clouds.from_signs(finite(data, "signs", grid)).labels
    else:
        regressor.labels_ = finite(data, "labels", grid).astype(np.intp)
    present = set(np.unique(regressor.labels_)) - {IGNORED}
    if len(present) < 2 or present != set(range(len(present))):
        raise ValueError("labels must number at least two clouds from 0")
    regressor.intercept_ = float(finite(data, "intercept", ()))
    regressor.mean_counts_ = finite(data, "mean_counts", grid).ravel()
    regressor.count_spread_ = finite(data, "count_spread", grid).ravel()
    regressor.n_shots_ = int(finite(data, "n_shots", ()))
    regressor.response_ = _number(data, "response", UNCHECKED.value)
    regressor.response_error_ = _number(data, "response_error", UNCHECKED.error)
    regressor._in_atoms = bool(_number(data, "in_atoms", 1))
    regressor._readout = READOUTS[bool(_number(data, "up_total", 0))]
    regressor._n_panels = int(_number(data, "panels", 1))
    for name in _FOR_RECALIBRATION & set(data):
        setattr(regressor, f"_{name}", data[name].item())
    for name in {"fingerprints", "earlier_fingerprints"} & set(data):
        setattr(regressor, f"_{name}", np.ravel(data[name]).astype(np.float64))
    if "noise_terms" in data:
        noise = CameraNoise(
            finite(data, "noise_terms", (len(data["noise_terms"]), 2)),
            finite(data, "noise_excess", (-1,)).astype(np.int8),
        )
        unpack_noise(noise, regressor._clouds, regressor.mean_counts_)
        regressor._noise = noise.terms, noise.excess
    if isinstance(regressor, FringeMap):
        for name in _FRINGE:
            setattr(regressor, f"{name}_", float(data[name].item()))
        regressor._noise_terms = finite(data, "fringe_noise", (3,))
        regressor.decay_time_ = _number(data, "decay_time", np.inf)
        if "fringe_decay" in data:
            regressor._decaying = finite(data, "fringe_decay", (8,))
    if isinstance(regressor, PopulationMap):
        regressor.n_clouds_ = len(present)
    regressor.n_features_in_ = rows * columns
    regressor._fitted_flat = False
    return regressor


def finite(data: Mapping[str, Any], key: str, shape: tuple[int, ...]) -> Any:
    """Return an entry as finite floats of this shape. MATLAB adds axes to vectors."""
    values = np.array(data[key], dtype=np.float64, order="C")
    if (len(shape) == 2 and values.shape != shape) or not np.isfinite(values).all():
        raise ValueError(f"{key} must be finite, and of shape {shape}")
    return values.reshape(shape)


def _number(data: Mapping[str, Any], key: str, default: float) -> float:
    return float(data[key].item()) if key in data else default
