"""Guards on a few new shots, which an old map helps to judge."""

import numpy as np

from skcal._calibration.cost import Problem, Solution
from skcal._calibration.smoothing import Choice
from skcal._checks.later_run import check_camera
from skcal._checks.training_range import Envelope, damaged_shots, empty_shots
from skcal._findings import Finding, FindingError, Message, Option
from skcal._statistics import MAD_TO_SIGMA, Mask, least_deviations
from skcal.exceptions import (
    ChangedRunWarning,
    FailedShotWarning,
    MirroredFramesWarning,
    ResponseWarning,
    TrainingShotsWarning,
    UnrelatedReferenceWarning,
)

_LEAST_SHOTS = 3
# A shot has failed beyond so many σ. More are added where few shots must tell σ.
_FAILED_SIGMAS, _FEW_SHOTS_SIGMAS, _SHOTS_IN_FLOOR = 4.5, 40.0, 10
_MOST_DAMAGED = 0.3  # More than this share of odd frames is a change, not damage.
# Clouds that are displaced on purpose give an aged map a few times its old noise.
_TIMES_FLOOR = 5.0
_MOST_AGEING = 1.6  # Of one cloud's gain over another's: an offset of 230 mrad.
_HALF_TURN = 2.5  # Radians, or more.
_NOTABLE_GAIN = 0.04
# Shots that clearly respond less than this do not follow the reference at all.
_LEAST_RESPONSE, _SIGMAS = 0.2, 3.0


def check_same_camera(counts: np.ndarray, envelope: Envelope) -> Finding | None:
    """Refuse frames that are turned, and find another gain."""
    turned, gain = check_camera(counts, envelope)
    if turned:
        raise FindingError(turned)
    return gain


def find_failed_shots(shots: Problem, envelope: Envelope, floor: float) -> Mask:
    """Mark the shots that are empty, damaged, or far from the others by the old map.

    ``floor`` is the old model's noise over √N, or NaN.
    """
    assert shots.old_map is not None
    failed = empty_shots(shots.counts, envelope)
    damaged = damaged_shots(shots.counts, envelope)
    failed |= damaged & (damaged[~failed].sum() <= _MOST_DAMAGED * len(shots))
    if (~failed).sum() >= _LEAST_SHOTS:
        failed[~failed] = _far_out(shots.select(~failed), floor)
    if (n_good := int((~failed).sum())) < _LEAST_SHOTS + shots.offsets.shape[1]:
        raise FindingError(
            Finding(
                "too_few_shots",
                FailedShotWarning,
                "Only {n_good} of {n_shots} shots are fit for a recalibration.",
                "Take ten or more with atoms, as the calibration's were taken.",
                numbers={"n_good": n_good, "n_shots": len(shots)},
            )
        )
    return failed


def _far_out(shots: Problem, floor: float) -> Mask:
    """Judge the old map's residuals, less the offset that its age has given them."""
    assert shots.old_map is not None
    atoms = np.abs(shots.counts * shots.clouds.in_total @ shots.old_map)
    root = np.sqrt(atoms)[:, None]
    no_offsets = np.zeros(shots.offsets.shape[1])
    misses = shots.residuals(Solution(shots.old_map, no_offsets, 1.0)) / root
    terms = np.column_stack([atoms, shots.offsets]) / root
    for miss in misses.T:
        miss -= terms @ least_deviations(terms, miss)
    # The fit has put one residual to 0 for each of its terms.
    sizes = np.sort(np.abs(misses), axis=0)[min(terms.shape[1], len(shots) - 1) :]
    sigma = np.fmax(MAD_TO_SIGMA * np.median(sizes), floor)
    n_telling = len(sizes) + _SHOTS_IN_FLOOR * np.isfinite(floor)
    limit = (_FAILED_SIGMAS + _FEW_SHOTS_SIGMAS / n_telling) * sigma
    return np.abs(misses).max(axis=1) > max(limit, 1e-9)


def require_small_change(choice: Choice) -> None:
    """Refuse a change of the clouds' relative gains that no ageing explains."""
    shots = choice.problem
    assert shots.old_map is not None
    new, old = (
        shots.clouds.totals(shots.mean_counts() * m)
        for m in (choice.solution.gamma, shots.old_map)
    )
    factors = new[old > 0] / old[old > 0]
    if shots.clouds.panels == 1 and factors.max() > _MOST_AGEING * factors.min():
        raise FindingError(
            Finding(
                "not_the_same_scene",
                MirroredFramesWarning,
                "To suit these shots, the clouds' weights would have to change by the "
                "factors {factors}, which no ageing explains.",
                "Check that the frames are not mirrored, and that y is theirs. Without "
                "y they must be prepared with no signal. Or calibrate afresh.",
                numbers={"factors": factors.round(2).tolist()},
            )
        )


def check_new(seen: Mask) -> Finding | None:
    """Find shots that the old map has learned from already."""
    if not seen.any():
        return None
    return Finding(
        "training_shots",
        TrainingShotsWarning,
        "The old model has been fitted on {n_seen} of these {n_shots} shots already. "
        "They count twice, and no fold can hold them out, so Δθ on them is optimistic.",
        "Recalibrate on new shots alone.",
        tuple(np.flatnonzero(seen)),
        {"n_seen": int(seen.sum()), "n_shots": len(seen)},
    )


def check_turn(change: complex) -> Finding | None:
    """Find a fringe that has been multiplied by about −1."""
    if abs(np.angle(change)) < _HALF_TURN:
        return None
    return Finding(
        "fringe_inverted",
        MirroredFramesWarning,
        "The fringe's phase has moved by {turn:.1f} rad. Frames in which ↑ and ↓ have "
        "changed places look the same.",
        "If the phase cannot have drifted so far, restore the camera's orientation.",
        numbers={"turn": float(abs(np.angle(change)))},
    )


def check_absorbed(choice: Choice, floor: float) -> Finding | None:
    """Find a change of the readings, beyond their noise, that nothing vouches for."""
    shots = choice.problem
    assert shots.old_map is not None
    before = shots.residuals(choice.solution._replace(gamma=shots.old_map))
    change = before - shots.residuals(choice.solution)
    absorbed = 2 * np.sqrt(np.mean(change**2)) / shots.fixed_total
    usual = 2 * floor / np.sqrt(shots.fixed_total)
    if not absorbed > np.fmin(usual, choice.curve[choice.chosen]):
        return None
    return Finding(
        "absorbed_signal",
        ChangedRunWarning,
        "The new map reads these shots {absorbed_mrad:.1f} mrad otherwise than the old "
        "one. Without a reference that is put down to the camera, so any real signal "
        "in them has been absorbed into the map.",
        "Make sure that they were prepared as the calibration's were, with no signal; "
        "or give a reference.",
        numbers={"absorbed_mrad": 1e3 * float(absorbed)},
    )


def check_followed(choice: Choice, floor: float) -> Finding | None:
    """Find new shots that are far noisier than the old ones, even under the new map."""
    usual = 2 * floor / np.sqrt(choice.problem.fixed_total)
    ratio = float(choice.curve[choice.chosen] / usual)
    if not ratio > _TIMES_FLOOR:
        return None
    return Finding(
        "unlike_calibration",
        UnrelatedReferenceWarning,
        "Even under the new map these shots have {ratio:.0f} times the calibration's "
        "noise. The map tries to cancel that, and may now be worse than it was.",
        "Check that the reference is theirs, in their order and in the calibration's "
        "unit; without one, that they were all prepared alike. Or calibrate afresh.",
        numbers={"ratio": ratio},
    )


def check_scale(factor: float, error: float, corrected: bool) -> Finding | None:
    """Describe a response that has changed. Refuse one that is gone."""
    finding = Finding(
        "response",
        ResponseWarning,
        "These shots respond to the reference by {factor:.2f} ± {error:.2f} of what "
        "the old map expects. N has "
        + ("been corrected for that." if corrected else "not been corrected."),
        Message(
            "Check the camera's gain, the reference's unit and order, and ",
            Option("regions"),
            ".",
        ),
        numbers={"factor": factor, "error": error},
    )
    if factor + _SIGMAS * error < _LEAST_RESPONSE:
        raise FindingError(finding)
    return finding if abs(factor - 1) > _NOTABLE_GAIN else None
