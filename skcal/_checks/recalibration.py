"""Checks on the few new shots of a recalibration, and on what they did to the map."""

import numpy as np

from skcal._calibration.smoothing import SmoothedFit
from skcal._checks.rule import LEAST_COST, cost_of_factor
from skcal._findings import Finding, Message, Option
from skcal._statistics import Mask
from skcal.exceptions import (
    ChangedRunWarning,
    MirroredFramesWarning,
    ResponseWarning,
    TrainingShotsWarning,
    UnrelatedReferenceWarning,
)

# Clouds that are displaced on purpose give an aged map a few times its old noise.
_TIMES_FLOOR = 5.0
_MOST_AGEING = 1.6  # Of one cloud's gain over another's: an offset of 230 mrad.
_HALF_TURN = 2.5  # Radians, or more.


def check_small_change(choice: SmoothedFit) -> Finding | None:
    """Find a change of the clouds' relative gains that no ageing explains."""
    shots = choice.problem
    maps = np.array([choice.solution.gamma, shots.old_map])
    new, old = shots.clouds.totals(shots.mean_counts() * maps)
    # A faint cloud's sum is a small difference, which any change of the map upsets.
    bright = old > np.abs(old).max() / 100
    factors = new[bright] / old[bright]
    if shots.clouds.panels > 1 or not factors.max() > _MOST_AGEING * factors.min():
        return None
    return Finding(
        "not_the_same_scene",
        MirroredFramesWarning,
        "To suit these shots, the clouds' weights would have to change by the factors "
        "{factors}. A camera does not age so much.",
        "Check that the frames are not mirrored, and that y is theirs. Without y they "
        "must be prepared with no signal. Or calibrate afresh.",
        numbers={"factors": factors.round(2).tolist()},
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


def check_absorbed(choice: SmoothedFit, floor: float) -> Finding | None:
    """Find a change of the readings, beyond their noise, that nothing vouches for."""
    shots = choice.problem
    assert shots.old_map is not None
    before = shots.residuals(choice.solution._replace(gamma=shots.old_map))
    change = before - shots.residuals(choice.solution)
    absorbed = 2 * np.sqrt(np.mean(change**2)) / shots.fixed_total
    if not absorbed > np.fmin(
        2 * floor / shots.fixed_total**0.5, choice.curve[choice.chosen]
    ):
        return None
    return Finding(
        "absorbed_signal",
        ChangedRunWarning,
        "On these shots the new map's angle differs from the old map's by "
        "{absorbed_mrad:.1f} mrad. Without a reference, skcal takes that for a change "
        "of the camera, so any real signal in them has been absorbed into the map.",
        "Make sure that they were prepared as the calibration's were, with no signal; "
        "or give a reference.",
        numbers={"absorbed_mrad": 1e3 * float(absorbed)},
    )


def check_followed(choice: SmoothedFit, floor: float) -> Finding | None:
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


def check_new_response(factor: float, error: float, corrected: bool) -> Finding | None:
    """Find a response to the reference that is not the old map's."""
    if not cost_of_factor(max(factor, 0) ** 0.5) > LEAST_COST:
        return None
    return Finding(
        "response",
        ResponseWarning,
        "In these shots the frames' Jz moves {factor:.2f} ± {error:.2f} times as far "
        "with the reference as it did in the calibration. N has "
        + ("been corrected for that." if corrected else "not been corrected."),
        Message(
            "Check the camera's gain, the reference's unit and order, and ",
            Option("regions"),
            ".",
        ),
        numbers={"factor": factor, "error": error},
    )
