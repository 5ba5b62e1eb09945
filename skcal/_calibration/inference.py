"""Predictions beyond Jz, from a regressor, a Pipeline or a fitted search."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from skcal._calibration.failed_shots import out_of_range
from skcal._calibration.interface import (
    MeasuredShots,
    contrast_of,
    measure,
    unwrap,
)
from skcal._docs import fill_doc
from skcal._findings import Finding, announce
from skcal._frames.steps import as_frames, checks_frames, frame_faults
from skcal._statistics import Floats
from skcal._validation import check_flag
from skcal.exceptions import FailedShotWarning


@fill_doc
def predict_populations(model: Any, X: Any) -> Floats:
    """Return the atoms in each cloud of each shot. Two clouds come as (↓, ↑).

    A fringe or population regressor without ``atom_number`` gives camera counts.

    Parameters
    ----------
    {model}
    {X}

    Returns
    -------
    ndarray of shape (shots, clouds)
    """
    return measure(model, X).populations


@fill_doc
def predict_atom_number(model: Any, X: Any) -> Floats:
    """Return N, the number of atoms in all clouds, for each shot.

    Parameters
    ----------
    {model}
    {X}

    Returns
    -------
    ndarray of shape (shots,)
    """
    return measure(model, X).atom_number


@fill_doc
def predict_angle(
    model: Any, X: Any, *, contrast: float | None = None, arcsine: bool = False
) -> Floats:
    """Return the angle of two clouds in radians, by default as Jz / (C N / 2).

    A shot with N ≤ 0 has no angle, and gives NaN with a warning.

    Parameters
    ----------
    {model}
    {X}
    {contrast}
    arcsine : bool, default=False
        For large angles, invert the fringe: θ = arcsin((p − A) / (C/2)), with p the
        share of ↑. A is the model's ``midpoint_``, or else ½. A shot that noise takes
        beyond the fringe's top or bottom gives ±π/2.

    Returns
    -------
    ndarray of shape (shots,)
    """
    contrast, arcsine = contrast_of(model, contrast), check_flag(arcsine, "arcsine")
    measured = measure(model, X)
    empty = measured.atom_number <= 0
    half_imbalance = measured.jz / np.where(empty, np.nan, measured.atom_number)
    if empty.any():
        no_angle = Finding(
            "no_angle",
            FailedShotWarning,
            "N ≤ 0 in {shots}, so the angle there is NaN.",
            "The frame has no atoms, or the model was fitted with ↑ and ↓ swapped.",
            tuple(np.flatnonzero(empty)),
        )
        announce([no_angle])
    if not arcsine:
        return 2 * half_imbalance / contrast
    above_midpoint = 2 * half_imbalance - measured.calibration.mid_fringe
    return np.arcsin(np.clip(above_midpoint / contrast, -1, 1))


@fill_doc
def flag_out_of_range(model: Any, X: Any) -> NDArray[np.bool_]:
    """Mark each shot whose counts lie outside what the calibration saw.

    A cloud that moved or changed shape, a bright spot, and an empty, clipped or damaged
    frame are flagged. A change of the atom number or of Jz is not. When many shots are
    flagged, :func:`compare_run` tells what has changed.

    Parameters
    ----------
    {model}
    {X}

    Returns
    -------
    ndarray of shape (shots,)
        True where the prediction should not be trusted.
    """
    return measure_and_flag(model, X)[1]


def measure_and_flag(model: Any, X: Any) -> tuple[MeasuredShots, NDArray[np.bool_]]:
    """Return `measure` and `flag_out_of_range`, from one reading of the frames."""
    steps = unwrap(model)[0]
    checked = bool(steps) and checks_frames(steps[0])
    if checked:
        X = as_frames(X)  # A stack of files remembers what the first pass saw.
    measured = measure(model, X)
    flags = out_of_range(measured.counts, measured.calibration)
    if checked and (faults := frame_faults(steps, X)):
        flags |= faults.untrusted
    return measured, flags
