"""The guards that run whenever a model is evaluated."""

import numpy as np

from skcal._calibration.failed_shots import failed_finding
from skcal._calibration.interface import Measurement, envelope_of
from skcal._checks.drift import check_drift, check_offset
from skcal._checks.later_run import check_camera
from skcal._checks.scene import check_background, check_dividing_line
from skcal._checks.training_range import find_failed
from skcal._findings import Finding
from skcal._frames.clouds import plain_populations
from skcal._frames.shapes import shape_spread
from skcal._squeezing.held_out import HeldOutShots, check_unseen
from skcal._statistics import Floats, Mask


def failed_shots(predictions: HeldOutShots, angles: Floats) -> Mask:
    """Mark the shots that look failed, by their ``(shots, R)`` angles."""
    measured = predictions.measured
    envelope = envelope_of(measured.regressor)
    return find_failed(angles, measured.atom_number, measured.counts, envelope)


def background_in(shots: Measurement) -> Finding | None:
    """Find background in these shots, or too much of it taken off."""
    counts, clouds, mean = shots.counts, shots.clouds, shots.counts.mean(axis=0)
    spread = shape_spread(counts, clouds, mean)
    return check_background(mean.reshape(clouds.grid), clouds, spread, len(counts))


def check_frames(predictions: HeldOutShots) -> list[Finding | None]:
    """Return the findings on the camera and on the background."""
    measured, refitted = predictions.measured, predictions.cross_validated
    envelope = envelope_of(measured.regressor)
    camera = [] if refitted else check_camera(measured.counts, envelope)
    return [*camera, background_in(measured)]


def check_shots(predictions: HeldOutShots, failed: Mask) -> list[Finding | None]:
    """Return the findings on training shots, camera, scene and failed shots."""
    measured = predictions.measured
    return [
        check_unseen(predictions),
        *check_frames(predictions),
        check_dividing_line(np.asarray(measured.maps).mean(axis=0), measured.clouds),
        failed_finding(
            "failed_shots_evaluated",
            failed,
            "They are included, and inflate Δθ.",
            "To leave them out, drop them from X and y.",
        ),
    ]


def check_time(
    predictions: HeldOutShots, angles: Floats, good: Mask, reported: float | None = None
) -> Finding | None:
    """Find a reference that slips or, failing that, ``(shots, R)`` angles that drift.

    The ``reported`` Δθ may exceed their spread, by the steps between the folds.
    """
    if good.sum() < 2:
        return None
    measured, reference = predictions.measured, predictions.reference
    mapped = predictions.without_fold_steps().populations
    plain = plain_populations(measured.counts, measured.clouds, mapped)
    expected = predictions.residuals.expected[good]
    signal = expected[:, expected.std(axis=0).argmax()]
    fault = reference.check(plain, mapped, good)
    for column in angles[good].T:
        fault = (
            fault
            or check_drift(column, predictions.numbers[good], reported, signal)
            or check_offset(column, measured.atom_number[good], reference.jz[good])
        )
    return fault
