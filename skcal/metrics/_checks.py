"""The guards that run whenever a model is evaluated."""

import numpy as np

from skcal._diagnostics.drift import check_drift, check_offset
from skcal._diagnostics.envelope import damaged_shots
from skcal._diagnostics.failed_shots import LEAST_SHOTS, Mask, failed_finding, stand_out
from skcal._diagnostics.later_run import check_camera
from skcal._diagnostics.reference import check_order
from skcal._diagnostics.scene import check_background, check_dividing_line
from skcal._findings import Finding, FindingError, announce, renumber
from skcal._models.interface import envelope_of
from skcal._numerics.grid import Floats
from skcal._numerics.pairing import Pairing
from skcal._numerics.robust import deviations
from skcal._numerics.shapes import displacements, shape_spread
from skcal.exceptions import FailedShotWarning
from skcal.metrics._held_out import Predictions, check_unseen, fold_offsets

_DAMAGED_SIGMAS = 3.0  # A shot this far out has failed, if its frame shows damage too.


def require_atoms(predictions: Predictions) -> None:
    """Refuse shots that have no spread to give: fewer than two, or with N ≤ 0."""
    atom_number = predictions.measured.atom_number
    if len(atom_number) < 2:
        raise ValueError(
            f"Δθ is a spread, and needs at least 2 shots; got {len(atom_number)}."
        )
    empty = atom_number <= 0
    lit_folds = np.unique(predictions.fold[~empty])
    in_lost_fold = ~np.isin(predictions.fold, lit_folds)
    if lit_folds.size and in_lost_fold.sum() > 1:
        raise FindingError(
            Finding(
                "starved_fold",
                FailedShotWarning,
                "The fit without {shots} gives them a negative atom number, so Δθ is "
                "undefined.",
                "Unless those shots are empty, the others are too few to set the "
                "scale: use more folds, more shots or a lower cutoff.",
                tuple(predictions.shots[in_lost_fold]),
            )
        )
    if empty.any():
        raise no_atoms_error(predictions.shots[empty])


def no_atoms_error(shots: np.ndarray) -> FindingError:
    return FindingError(
        Finding(
            "no_atoms",
            FailedShotWarning,
            "The atom number is not positive in {shots}, so Δθ is undefined.",
            "Drop shots that have no atoms. If N is negative throughout, ↑ and ↓ are "
            "swapped: check regions.",
            tuple(shots),
        )
    )


def find_failed(predictions: Predictions, angles: Floats) -> Mask:
    """Mark the shots that look failed, by their ``(shots, R)`` angles."""
    measured = predictions.measured
    moved = displacements(measured.counts, measured.clouds)
    failed = stand_out(angles, measured.atom_number, moved)
    doubtful = ~failed & (deviations(angles[:, 0]) > _DAMAGED_SIGMAS)
    if doubtful.any():
        envelope = envelope_of(measured.regressor)
        failed[doubtful] = damaged_shots(measured.counts[doubtful], envelope)
    return failed


def check_shots(predictions: Predictions, failed: Mask) -> list[Finding | None]:
    """Return the findings on training shots, camera, scene and failed shots."""
    counts, clouds = predictions.measured.counts, predictions.measured.clouds
    mean, envelope = counts.mean(axis=0), envelope_of(predictions.measured.regressor)
    mean_map, spread = mean.reshape(clouds.grid), shape_spread(counts, clouds, mean)
    return [
        check_unseen(predictions),
        *([] if predictions.cross_validated else check_camera(counts, envelope)),
        check_background(mean_map, clouds, spread, len(counts)),
        check_dividing_line(mean_map, clouds),
        failed_finding(
            "failed_shots_evaluated",
            failed,
            "They are included, and inflate Δθ.",
            "To leave them out, drop them from X and y.",
        ),
    ]


def check_time(
    predictions: Predictions, angles: Floats, good: Mask, reported: float | None = None
) -> Finding | None:
    """Find a reference that slips or, failing that, ``(shots,)`` angles that drift."""
    y = predictions.y if good.any() else None
    if y is not None and (fault := predictions.measured.check_y(y, good)):
        return fault
    reference, atom_number = predictions.target.jz, predictions.measured.atom_number
    if good.sum() >= LEAST_SHOTS and np.ptp(reference[good]):
        populations, shares = (
            predictions.measured.populations,
            predictions.target.shares,
        )
        measured = populations[:, 1] / atom_number - shares[:, 1]
        measured -= fold_offsets(predictions)[:, 1]
        # Where the frames follow the frequency shift, a slipped row misplaces that too.
        shift = shares[None, :, 1] - shares[:, 1].mean()
        shift = shift / (shift.std() or np.inf)
        if slip := check_order(
            Pairing(measured, reference, good, shift, 1 / atom_number)
        ):
            return slip
    drift = check_drift(angles[good], predictions.shots[good], reported)
    return drift or check_offset(angles[good], atom_number[good], reference[good])


def tell(predictions: Predictions, findings: list[Finding | None]) -> None:
    """Announce findings, with their shots numbered as the user numbers them."""
    announce(renumber(finding, predictions.shots) for finding in findings if finding)
