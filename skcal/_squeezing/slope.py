"""The slope |dz/dφ| that turns a noise of the imbalance z into Δθ.

A scan measures it. Without one the fringe is assumed to be a sinusoid of contrast C,
whose slope at the run's mean z is

    slope = √(C² − (z − z_mid)²)          and so          δ(slope) = δC · C / slope
"""

from typing import Literal, NamedTuple

import numpy as np

from skcal._findings import Message, Option
from skcal._squeezing.held_out import HeldOutShots, Stated
from skcal._squeezing.noise import Residuals
from skcal._squeezing.scan import ScanSlope, measure_slope
from skcal._statistics import Estimate, Floats


class Slope(NamedTuple):
    """|dz/dφ| at the working point, with its standard error."""

    value: float
    error: float
    source: Literal["assumed", "reference", "scan"]
    contrast: Estimate  # NaN if a scan has made it needless.
    scan: ScanSlope | None = None

    def angles(self, residuals: Residuals) -> Floats:
        """Return each shot's angle error θ, as ``(shots, 1)``. Their spread is Δθ."""
        # A scan gives the contrast of the sinusoid that has its slope here.
        implied = np.hypot(self.value, residuals.working_point - residuals.midpoint)
        contrast = implied if self.scan else self.contrast.value
        mean = residuals.errors.mean()
        return mean / contrast + (residuals.errors - mean) / self.value

    def flattened(self, by: Estimate) -> "Slope":
        """Return an assumed slope times the share of it that a reference found."""
        if by.value == 1:
            return self
        error = float(np.hypot(self.error * by.value, self.value * by.error))
        return Slope(self.value * by.value, error, "reference", self.contrast)


def find_slope(shots: HeldOutShots, stated: Stated) -> Slope:
    """Return the scan's slope if there is a scan, and else that of a sinusoid."""
    if shots.scan is not None:
        scan = measure_slope(shots.scan, shots.residuals.working_point)
        contrast = Estimate(stated.contrast or np.nan, stated.contrast_error or 0.0)
        return Slope(scan.slope, scan.error, "scan", contrast, scan)
    contrast = best_contrast(shots, stated)
    slope = shots.residuals.sinusoid_slope(contrast.value)
    return Slope(slope, contrast.error * contrast.value / slope, "assumed", contrast)


def best_contrast(shots: HeldOutShots, stated: Stated) -> Estimate:
    """Return the stated contrast, or else the one that the model's fringe measured."""
    if stated.contrast is not None:
        return Estimate(stated.contrast, stated.contrast_error or 0.0)
    value, error = fringe_contrast(shots)
    if np.isnan(value):
        why = (
            "could not fix its fringe"
            if shots.calibration.contrast
            else "measures no contrast"
        )
        raise ValueError(Message(f"The model {why}: give ", Option("contrast"), "."))
    return Estimate(
        value, error if stated.contrast_error is None else stated.contrast_error
    )


def fringe_contrast(shots: HeldOutShots) -> Estimate:
    """Return the mean contrast of the fits' fringes. It is NaN if they have none."""
    each = [(fit.contrast, fit.contrast_error) for fit in shots.calibrations]
    return Estimate(*np.array(each, dtype=float).mean(axis=0).tolist())
