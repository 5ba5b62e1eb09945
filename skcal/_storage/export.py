"""A fitted calibration as plain arrays, in an npz or a MATLAB file."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat, savemat
from sklearn.pipeline import Pipeline

from skcal._calibration.exported import holding
from skcal._calibration.interface import calibration_of, unwrap
from skcal._estimator import FORMAT_VERSION, refuse_newer
from skcal._frames.superpixels import (
    SuperpixelBinner,
    binner_from_arrays,
    binner_to_arrays,
)
from skcal._storage.arrays import from_arrays, to_arrays
from skcal._storage.atomic import atomic_write

EXPORT_SUFFIXES = (".npz", ".mat")


def export_model(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a fitted calibration as plain arrays, which no code is needed to read.

    Parameters
    ----------
    model : estimator
        A fitted linear regressor, alone or after a :class:`SuperpixelBinner`, or a
        search over one.
    path : str or path-like
        Ends in ``.npz`` for NumPy or ``.mat`` for MATLAB.
    """
    suffix = export_suffix(path)
    transformers, regressor = unwrap(model)
    learned = calibration_of(regressor)
    if learned.mean_position is not None or [
        type(step) for step in transformers
    ] not in ([], [SuperpixelBinner]):
        steps = ", ".join(type(step).__name__ for step in [*transformers, regressor])
        raise ValueError(
            f"An export holds one weight for each superpixel, which cannot describe "
            f"{steps}. Use save_model."
        )
    grid = regressor.labels_.shape
    data: dict[str, Any] = {"format_version": FORMAT_VERSION} | to_arrays(learned)
    for binner in transformers:
        if binner.grid_shape_ != grid:
            raise ValueError(
                f"The binner's grid is {binner.grid_shape_} and the regressor's "
                f"{grid}. Fit with flatten=False, or give the regressor that "
                "grid_shape."
            )
        data |= binner_to_arrays(binner)
    with atomic_write(path) as file:
        if suffix == ".npz":
            np.savez(file, **data)
        else:  # MATLAB's integers round whatever they touch, so all is double.
            savemat(
                file,
                {
                    k: v if isinstance(v, str) else np.asarray(v, dtype=float)
                    for k, v in data.items()
                },
            )


def load_export(path: str | os.PathLike[str]) -> Any:
    """Load what :func:`export_model` wrote, without unpickling anything.

    Parameters
    ----------
    path : str or path-like
        An ``.npz`` or ``.mat`` file.

    Returns
    -------
    estimator
        A model that predicts as the exported one did, but cannot be fitted again.
    """
    suffix = export_suffix(path)
    with Path(path).expanduser().open("rb") as file:
        try:
            data = dict(np.load(file)) if suffix == ".npz" else loadmat(file)
            version = int(data["format_version"].item())
        except Exception as error:  # Each library has its own errors for bad bytes.
            raise _not_an_export(path, error) from error
    refuse_newer(version, FORMAT_VERSION, str(path))
    try:
        learned = from_arrays(data)
        regressor = holding(learned)
        if "roi" not in data:
            return regressor
        binner = binner_from_arrays(data, learned.panels)
        if binner.grid_shape_ != learned.clouds.grid:
            raise ValueError("roi and block_size do not give the grid of the weights")
        return Pipeline([("bin", binner), ("reg", regressor)])
    except (KeyError, TypeError, ValueError) as error:
        raise _not_an_export(path, error) from error


def export_suffix(path: str | os.PathLike[str]) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in EXPORT_SUFFIXES:
        raise ValueError(f"The name of an export ends in .npz or .mat; got {path}.")
    return suffix


def _not_an_export(path: str | os.PathLike[str], error: Exception) -> ValueError:
    return ValueError(
        f"{path} is damaged or is not an export ({error!r}). Give a file that "
        "export_model wrote."
    )
