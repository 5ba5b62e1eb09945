"""The slope that turns a noise into Δθ: measured if it can be, and else assumed."""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from skcal._calibration.failed_shots import failed_finding
from skcal._calibration.interface import contrast_of, fringe_figures, training_overlap
from skcal._calibration.residuals import Residuals
from skcal._checks import slope as guards
from skcal._checks.scan import COARSE_SCAN, check_period
from skcal._findings import Finding, Message, Option, name_shots
from skcal._squeezing.held_out import Predictions
from skcal._squeezing.run_checks import background_in
from skcal._squeezing.scan import ScanSlope, measure_slope
from skcal._squeezing.stated import Stated
from skcal._statistics import Estimate, Mask
from skcal.exceptions import TrainingShotsWarning

Source = Literal["assumed", "reference", "scan"]

_MOST_SEEN = 0.1  # Of a scan's shots.


class Slope(NamedTuple):
    """|dz/dφ| at the working point."""

    value: float
    error: float
    source: Source
    contrast: Estimate  # NaN if a scan has made it needless.
    scan: ScanSlope | None = None

    def angles(self, residuals: Residuals) -> np.ndarray:
        """Return each shot's angle error θ, whose spread is Δθ."""
        # A scan gives the contrast of the sinusoid that has its slope here.
        implied = np.hypot(self.value, residuals.working_point - residuals.midpoint)
        contrast = implied if self.scan else self.contrast.value
        return residuals.angles(self.value, contrast)[:, 0]

    def flattened(self, by: Estimate) -> "Slope":
        """Return an assumed slope times the share of it that a reference found."""
        if self.scan or by.value == 1:
            return self
        error = float(np.hypot(self.error * by.value, self.value * by.error))
        return Slope(self.value * by.value, error, "reference", self.contrast)


def find_slope(predictions: Predictions, stated: Stated) -> Slope:
    """Return the scan's slope if there is a scan, and else that of a sinusoid."""
    residuals = predictions.residuals
    if predictions.scan is not None:
        scan = measure_slope(predictions.scan, residuals.working_point)
        contrast = Estimate(stated.contrast or np.nan, stated.contrast_error or 0.0)
        return Slope(scan.slope, scan.error, "scan", contrast, scan)
    contrast = best_contrast(predictions, stated)
    value = residuals.sinusoid_slope(contrast.value)
    return Slope(value, contrast.error * contrast.value / value, "assumed", contrast)


def best_contrast(predictions: Predictions, stated: Stated) -> Estimate:
    """Return the stated contrast, or else the one that the fringe measured."""
    fits = predictions.regressors
    value = float(np.mean([contrast_of(fit, stated.contrast) for fit in fits]))
    if stated.contrast is not None or stated.contrast_error is not None:
        return Estimate(stated.contrast or value, stated.contrast_error or 0.0)
    return Estimate(value, _fringes_contrast(predictions).error)


def _fringes_contrast(predictions: Predictions) -> Estimate:
    """Return the folds' mean contrast, which is NaN if they measured none."""
    each = [fringe_figures(fit)[0] or (np.nan,) * 2 for fit in predictions.regressors]
    return Estimate(*np.mean(each, axis=0).tolist())


def check_slope(
    predictions: Predictions, stated: Stated, slope: Slope, good: Mask
) -> list[Finding | None]:
    """Return the reasons to doubt a slope, as `find_slope` gave it."""
    point, given = predictions.residuals.working_point, stated.contrast
    fringe = _fringes_contrast(predictions)
    if slope.scan is None:
        measured = predictions.measured[good]
        counts = measured.counts[:, measured.clouds.in_total > 0]
        error = float(np.hypot(fringe.error, stated.contrast_error or 0))
        mapped = predictions.steady_atom_number[good]
        return [
            guards.check_blind(slope.value, slope.contrast.value, point),
            guards.check_given_contrast(given or np.nan, fringe.value, error),
            guards.check_growth(mapped, counts),
        ]
    phase, imbalance, fitted = slope.scan.phase, slope.scan.imbalance, slope.scan.good
    found = [
        guards.check_blind(slope.value, slope.scan.curve.steepest(), point),
        check_period(phase[fitted], imbalance[fitted]),
        COARSE_SCAN if slope.scan.coarse else None,
    ]
    known = fringe if given is None else slope.contrast
    if np.isfinite(known.value):
        implied = predictions.residuals.sinusoid_slope(known.value)
        error = float(np.hypot(slope.error, known.error))
        found.append(guards.check_against_contrast(slope.value, error, implied))
    return [*found, *_check_scan_shots(predictions, slope.scan)]


def _check_scan_shots(
    predictions: Predictions, scan: ScanSlope
) -> list[Finding | None]:
    """Call the scan's shots by name, as a finding's ``shots`` are the run's."""
    assert predictions.scan is not None
    found: list[Finding | None] = []
    fate = "They are the scan's, and were left out of its slope."
    remedy = "If they are many, check the scan's log."
    if failed := failed_finding("failed_shots_in_scan", ~scan.good, fate, remedy):
        found.append(replace(name_shots(failed, predictions.scan.names), shots=()))
    if background := background_in(predictions.scan.measured):
        found.append(
            replace(background, evidence=f"In the scan: {background.evidence}")
        )
    seen = training_overlap(predictions.scan.measured).seen
    if seen.mean() > _MOST_SEEN:
        found.append(
            Finding(
                "training_shots_in_scan",
                TrainingShotsWarning,
                "The model was fitted on {n_seen} of the scan's {n_shots} shots. It "
                "has been bent to suit them, so their slope is optimistic.",
                Message("Give other shots as ", Option("scan"), "."),
                numbers={"n_seen": int(seen.sum()), "n_shots": len(seen)},
            )
        )
    return found
