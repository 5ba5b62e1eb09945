"""A `Calibration` as named arrays: an export holds each field under its name."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, get_args

import numpy as np

from skcal._calibration.calibration import Calibration
from skcal._calibration.ellipse_fit import EllipseFit
from skcal._calibration.old_formats import completed
from skcal._frames.clouds import IGNORED, Clouds
from skcal._statistics import Mask

_ON_GRID = "weights", "mean_counts", "count_spread"
_PREVIOUS = "previous_"  # Begins the keys of the calibration that was recalibrated.
_ELLIPSE = "ellipse_"  # Begins those of the training shots' ellipse.


def to_arrays(learned: Calibration) -> dict[str, Any]:
    """Return the fields that apply, and two keys that help a reader without skcal."""
    data = {field.name: getattr(learned, field.name) for field in fields(learned)}
    data |= {name: data[name].reshape(learned.labels.shape) for name in _ON_GRID}
    data["predicts_shares"] = learned.takes == "shares"
    # With the signs of another readout, the usual sum would give a wrong Jz.
    if learned.clouds.count == 2 and not learned.up_total:
        data["signs"] = learned.clouds.signs
    for key, value in (data.pop("ellipse_fields") or {}).items():
        data[_ELLIPSE + key] = value
    if previous := data.pop("previous"):
        data |= {_PREVIOUS + key: value for key, value in to_arrays(previous).items()}
    return {key: value for key, value in data.items() if value is not None}


def from_arrays(data: Mapping[str, Any]) -> Calibration:
    """Rebuild a calibration from an export of any format."""
    grid = data["weights"].shape
    read = {
        field.name: _as_declared(data[field.name], field.type)
        for field in fields(Calibration)
        if field.name in data
    }
    read |= {name: finite(data, name, grid).ravel() for name in _ON_GRID}
    read |= {"intercept": float(finite(data, "intercept", ())), "takes_flat": True}
    if "signs" in data:
        read["labels"] = Clouds.from_signs(finite(data, "signs", grid)).labels
    else:
        read["labels"] = finite(data, "labels", grid).astype(np.intp)
    present = set(np.unique(read["labels"])) - {IGNORED}
    if len(grid) != 2 or len(present) < 2 or present != set(range(len(present))):
        raise ValueError("labels must number at least two clouds from 0")
    if "ensembles" in data:
        read["ensembles"] = finite(data, "ensembles", (2, 2)).astype(np.intp)
        read["ellipse_fields"] = {
            field.name: _as_declared(data[_ELLIPSE + field.name], field.type)
            for field in fields(EllipseFit)
        }
    if before := {
        key.removeprefix(_PREVIOUS): data[key]
        for key in data
        if key.startswith(_PREVIOUS)
    }:
        read["previous"] = from_arrays(before)
    if "takes" in read:
        return Calibration(**read)
    return completed(read, predicts_shares=bool(np.any(data.get("predicts_shares"))))


def _as_declared(value: Any, declared: Any) -> Any:
    """Undo what MATLAB does: it stores every number as a matrix of doubles."""
    kinds = declared, *get_args(declared)
    for kind in bool, int, float, str:
        if kind in kinds:
            return kind(value.item())
    array = value.astype(bool if Mask in kinds else float)
    return array.ravel() if min(array.shape, default=0) < 2 else array


def finite(data: Mapping[str, Any], key: str, shape: tuple[int, ...]) -> Any:
    """Return an entry as finite floats of this shape. MATLAB adds axes to vectors."""
    values = np.array(data[key], dtype=np.float64, order="C")
    if (len(shape) == 2 and values.shape != shape) or not np.isfinite(values).all():
        raise ValueError(f"{key} must be finite, and of shape {shape}")
    return values.reshape(shape)
