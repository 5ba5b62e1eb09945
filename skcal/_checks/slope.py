"""Checks of the slope dz/dφ, and of the response to a reference."""

import numpy as np

from skcal._calibration.failed_shots import failed_finding
from skcal._calibration.interface import training_overlap
from skcal._checks.rule import LEAST_SHOTS, cost_of_factor, matters
from skcal._checks.scene import background_in, check_repeats
from skcal._findings import Finding, Message, Option
from skcal._squeezing.atom_number import Scale
from skcal._squeezing.held_out import MOST_SEEN, HeldOutShots, Stated, in_scan
from skcal._squeezing.scan import Scan, ScanSlope
from skcal._squeezing.slope import Slope, fringe_contrast
from skcal._statistics import Estimate, Floats, Mask
from skcal.exceptions import FringeWarning, ResponseWarning, TrainingShotsWarning

# Below this share of the steepest slope, 1% in the contrast is 1 dB in the squeezing.
_BLIND = 0.3
# This share of the superpixels is empty. Its noise flattens the response by at most 1%
# if the scatter of N is so many times larger.
_EMPTY_FIELD, _TIMES_FIELD_NOISE = 0.3, 5.0

_GIVE_A_SCAN = Message("Measure the slope with ", Option("scan"), ".")
_NO_SCALE = Finding(
    "unknown_atom_number",
    ResponseWarning,
    "Neither the model nor these shots tell how far the map's N is from the true one, "
    "so the squeezing has no interval, or no figure at all.",
    Message(
        "Give a reference that varies, or ",
        Option("atom_number"),
        "; or fit the model again, on at least 20 shots.",
    ),
)


def check_slope(
    shots: HeldOutShots, stated: Stated, slope: Slope, good: Mask
) -> list[Finding | None]:
    """Return the reasons to doubt a slope, as `find_slope` gave it."""
    point, fringe = shots.residuals.working_point, fringe_contrast(shots)
    if not (shots.scan and slope.scan):
        counts = shots.measured.counts[good][:, shots.measured.clouds.in_total > 0]
        return [
            _check_blind(slope.value, slope.contrast.value, point),
            check_given_contrast(stated.contrast, stated.contrast_error, fringe),
            _check_growth(shots.steady_atom_number[good], counts),
        ]
    contrast = fringe if stated.contrast is None else slope.contrast
    implied = shots.residuals.sinusoid_slope(contrast.value)
    return [
        _check_blind(slope.value, slope.scan.curve.steepest(), point),
        _check_against_contrast(
            slope, Estimate(implied, contrast.error * contrast.value / implied)
        ),
        *_check_scan(shots.scan, slope.scan),
    ]


def _check_blind(slope: float, steepest: float, imbalance: float) -> Finding | None:
    """Find a working point near the fringe's top or bottom."""
    if slope >= _BLIND * steepest:
        return None
    return Finding(
        "turning_point",
        ResponseWarning,
        "The run's imbalance of {imbalance:.3f} is at or near a turning point of the "
        "fringe, where the sensor is blind: its slope is {share:.0%} of that at "
        "mid-fringe. Δθ and the squeezing are no more than rough there.",
        Message("Work near mid-fringe, and check ", Option("contrast"), "."),
        numbers={"imbalance": imbalance, "share": slope / steepest},
    )


def _check_against_contrast(slope: Slope, implied: Estimate) -> Finding | None:
    """Find a scan whose slope is not the one that the known contrast implies."""
    error = float(np.hypot(slope.error, implied.error))
    cost = cost_of_factor(slope.value / implied.value)
    if not matters(slope.value - implied.value, error, cost):
        return None
    return Finding(
        "slope_against_contrast",
        ResponseWarning,
        "The scan measures a slope of {slope:.3f} ± {error:.3f}, but the known "
        "contrast implies {implied:.3f}. The scan's slope was used.",
        "Check that the scan's phase is in radians. If it is, either the readout is "
        "not linear, or the scan has phase noise or another contrast than the measured "
        "state.",
        numbers={"slope": slope.value, "error": error, "implied": implied.value},
    )


def check_given_contrast(
    given: float | None, given_error: float | None, fringe: Estimate
) -> Finding | None:
    """Find a given contrast that the model's own fringe contradicts."""
    given, measured = given or np.nan, fringe.value
    error = float(np.hypot(fringe.error, given_error or 0))
    if not matters(given - measured, error, cost_of_factor(given / measured)):
        return None
    return Finding(
        "contrast_contradicted",
        FringeWarning,
        "The given contrast of {given:g} was used, but the model's fringe measured "
        "{measured:.4f} ± {error:.4f}. That moves the squeezing by {decibels:+.1f} dB.",
        Message(
            "Leave out ",
            Option("contrast"),
            ", unless these atoms really have another contrast than those of the "
            "fringe.",
        ),
        numbers={
            "given": given,
            "measured": measured,
            "error": error,
            "decibels": float(20 * np.log10(given / measured)),
        },
    )


def _check_growth(mapped: Floats, counts: Floats) -> Finding | None:
    """Find a map whose N grows more slowly than the plain sum, over the run's scatter.

    Noise in the plain sum of the ``(shots, cells)`` would flatten a regression on it.
    So it is regressed on the map's N, which can only overstate the map's response. But
    the two share the noise of the empty field, so the scatter must stand above that.
    """
    plain = counts.sum(axis=1)
    if len(plain) < LEAST_SHOTS or min(plain.min(), mapped.min()) <= 0:
        return None
    dimmest = counts.mean(axis=0).argsort()[: int(_EMPTY_FIELD * counts.shape[1])]
    field_noise = counts[:, dimmest].sum(axis=1).std() / _EMPTY_FIELD
    (variance, shared), (_, other) = np.cov(np.log(mapped), np.log(plain))
    if (
        not shared > np.finfo(float).eps
        or plain.std() < _TIMES_FIELD_NOISE * field_noise
    ):
        return None
    response = variance / shared
    error = response * np.sqrt(max(variance * other / shared**2 - 1, 0) / len(plain))
    if response > 1 or not matters(1 - response, error, cost_of_factor(response)):
        return None
    return Finding(
        "weak_response",
        ResponseWarning,
        "The map responds too weakly: where the plain counts grow by 1%, its N grows "
        "by {response:.2f}%. Clouds that swell as they fill do that. If Jz responds "
        "alike, the squeezing is overstated by {decibels:.1f} dB.",
        _GIVE_A_SCAN,
        numbers={"response": response, "decibels": float(-20 * np.log10(response))},
    )


def _check_scan(scan: Scan, fit: ScanSlope) -> list[Finding | None]:
    """Return the findings on the scan's phases and on its shots."""
    failed = failed_finding(
        "failed_shots_in_scan",
        ~fit.good,
        "They were left out of its slope.",
        "If they are many, check the scan's log.",
    )
    measured, background = scan.measured, background_in(scan.measured)
    repeats = check_repeats(
        measured.counts, measured.clouds, measured.calibration.count_spread
    )
    seen = training_overlap(measured).seen
    trained = Finding(
        "training_shots_in_scan",
        TrainingShotsWarning,
        "The model was fitted on {n_seen} of the scan's {n_shots} shots. The map was "
        "shaped to follow them, so their slope is optimistic.",
        Message("Give other shots as ", Option("scan"), "."),
        numbers={"n_seen": int(seen.sum()), "n_shots": len(seen)},
    )
    return [
        *fit.doubts,
        *(in_scan(found, scan.names) for found in (failed, background, repeats)),
        trained if seen.mean() > MOST_SEEN else None,
    ]


def check_scale(scale: Scale) -> Finding | None:
    """Describe a response that contradicts N, or an N that has no source."""
    if scale.contradiction is None:
        return _NO_SCALE if scale.error == np.inf else None
    response, error = scale.contradiction
    outcome = "N has been corrected for it" if scale.gain != 1 else "The given N stands"
    outcome = outcome if scale.value > 0 else "So N is not known"
    outcome += ", and the slope was lowered instead" * (scale.flatness.value < 1)
    return Finding(
        "response",
        ResponseWarning,
        "The camera's Jz follows the reference with {response:.2f} ± {error:.2f} times "
        "the response that the atom number implies. Either N is biased by that ratio, "
        "or the readout is not linear, or the reference has noise of its own. "
        f"{outcome}.",
        Message(
            "Check the camera's gain, the reference's units and order, and any ",
            Option("atom_number"),
            " that you gave. ",
            _GIVE_A_SCAN,
        ),
        numbers={
            "response": response,
            "error": error,
            "expected": 1.0,
            "gain": scale.gain,
        },
    )
