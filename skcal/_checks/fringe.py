"""Checks on a scanned fringe: is the log in step, and do the shots lie on the curve?"""

from dataclasses import replace

import numpy as np
from scipy import special

from skcal._calibration.cost import Problem
from skcal._calibration.curve import ALIKE, Curve, ScannedShots
from skcal._calibration.fringe_model import KNOWN
from skcal._checks.reference import check_slip, counting_noise
from skcal._checks.rule import (
    LEAST_SHOTS,
    as_sigmas,
    cost_of_factor,
    cost_of_share,
    matters,
)
from skcal._findings import Finding, Message, Option
from skcal._frames.shapes import is_picture
from skcal._statistics import Estimate, Floats, LineFit
from skcal.exceptions import BackgroundWarning, FringeWarning

_ORDINARY_SHARE = 0.2  # Of their residual variance, sound scans too owe to a misfit.
_STEEPEST = 1.1  # A sound readout rarely makes a fringe steeper than this.
_LEAST_STEPS = 3  # A period. With fewer, the next alias is under twice the frequency.
# Phase noise costs the map a decibel from about this many radians, unless it is under
# this many times the noise of counting the atoms.
_MOST_PHASE_NOISE, _TIMES_COUNTING = 0.015, 4.0

_USE_BALANCED = (
    "Learn the map from balanced shots instead, and give this fringe to evaluate as "
    "its scan, which measures the slope."
)
_BENT = Finding(
    "bent_fringe",
    FringeWarning,
    "The fringe is bent: the measured share is not linear in the true one, as when the "
    "clouds reabsorb their light, the camera is not linear or a third level takes "
    "part. The bend makes up {share:.0%} of the variance about the fringe, and a map "
    "that is fitted to it counts with needless noise.",
    _USE_BALANCED,
)
_UNSTEADY = Finding(
    "fringe_shape",
    FringeWarning,
    "The shots depart from the fitted curve in a smooth way, which makes up "
    "{share:.0%} of the variance about it. So the contrast and the map are less sure "
    "than their errors say.",
    Message(
        "Look at the residuals for a phase that drifts or jumps, a log that slips by a "
        "step, or a readout that is not linear. A decay is fitted only with ",
        Option("frequency", "auto"),
        ".",
    ),
)
COARSE_SCAN = Finding(
    "coarse_scan",
    FringeWarning,
    "The scan has too few shots or settings to show whether the readout bends. So its "
    "slope is little better than a sinusoid's, and its error is too small.",
    "Scan 40 shots or more, at 8 or more phases a fringe; or take small tilts.",
)


def check_fringe(
    scan: ScannedShots,
    plain: Floats,
    shots: Problem,
    contrast: Estimate,
    doubt: Finding | None,
) -> list[Finding | None]:
    """Return the faults of a fitted fringe. Of those that look alike, the likeliest.

    ``plain`` holds plain counting's shares, and ``shots`` the good ones. The fit may
    have a ``doubt`` of its own, of the period or the gains.
    """
    # Detectors and traces have little map that a bend or phase noise could spoil.
    curve, picture = scan.curve(), is_picture(shots.mean_counts(), shots.clouds)
    if len(curve.x) >= LEAST_SHOTS:
        doubt = (
            check_phase_slip(scan)
            or doubt
            or _check_misfit(scan, plain if picture else None)
            or _check_overshoot(curve, *contrast)
            or (_check_phase_noise(curve, contrast.value, shots) if picture else None)
        )
    return [doubt, _check_alias(curve)]


def check_phase_slip(scan: ScannedShots) -> Finding | None:
    """Find a log that is out of step with the frames, beyond a wander of the phase.

    In a single sorted sweep any smooth misfit looks like that, so none is sought there.
    """
    x, fringe = scan.x, scan.fringe
    if np.diff(x).min() * np.diff(x).max() >= 0:
        return None
    wander = fringe.slope(x) * np.vander(np.linspace(-1, 1, len(x)), 4).T
    gain = 1 / fringe.noise(x, scan.noise_terms)
    slip = check_slip(scan.shares, fringe.share(x), scan.good, wander, gain)
    also = " In sweeps of even steps, a jump of the phase looks the same."
    return slip and replace(slip, remedy=slip.remedy + also)


def _check_misfit(scan: ScannedShots, plain: Floats | None) -> Finding | None:
    """Regress the residuals on the share, the phase and the time; name the largest.

    A map may hide a bend at the price of noise, so that is sought in a camera's
    ``plain`` shares, if they are given.
    """
    curve, time = scan.curve(), np.flatnonzero(scan.good)
    waves, up = curve.fringe.waves(curve.x), curve.fringe.share(curve.x)
    # The midpoint, the contrast and the phase may each change as a cubic.
    terms = [
        (_UNSTEADY, curve, np.hstack([waves * u[:, None] ** k for k in (1, 2, 3)]))
        for u in ((t - t.mean()) / np.ptp(t) for t in (time, curve.x))
    ]
    if plain is not None:
        bent = scan._replace(shares=plain).curve().fitted(bent=True)
        terms.append((_BENT, bent, np.vander(up - up.mean(), 6)[:, :-2]))
    found = [
        (share / columns.shape[1], replace(finding, numbers={"share": share}))
        for finding, fit, columns in terms
        if (share := _explained(fit, columns, fit.fringe.gradients(fit.x)))
    ]
    return max(found, key=lambda pair: pair[0], default=(0, None))[1]


def _explained(
    curve: Curve, columns: Floats, fitted: Floats, doubt: float = 1
) -> float:
    """Return the share of the misses that ``columns`` explain, or 0 unless it matters.

    What the ``fitted`` columns explain does not count. Both are ``(shots, any)``.
    Chance explains ``doubt`` times as much as these shots' own noise would.
    """
    root, n_terms = np.sqrt(curve.weights), columns.shape[1]
    basis = np.linalg.qr(np.c_[fitted, columns] * root[:, None])[0]
    misses, freedom = curve.misses() * root, len(root) - basis.shape[1]
    left = np.sum((misses - basis @ (misses @ basis)) ** 2)
    gain = np.sum((misses @ basis[:, -n_terms:]) ** 2)
    if not left:
        return 0.0
    chance = special.fdtrc(n_terms, freedom, gain / n_terms / (doubt * left / freedom))
    share = float((gain - n_terms * left / freedom) / (gain + left))
    return share * matters(as_sigmas(chance), 1, cost_of_share(share - _ORDINARY_SHARE))


def check_later_scan(scan: ScannedShots, n_trained: int) -> Finding | None:
    """Find a later scan whose log slips, or whose fringe is not the model's."""
    x, fringe = scan.x[scan.good], scan.fringe
    # Less than a radian cannot tell a change of the phase from one of the midpoint.
    if len(x) < LEAST_SHOTS or fringe.frequency * np.ptp(x) < 1:
        return None
    # The errors of the model's own fringe add to those of these shots.
    curve, waves, doubt = scan.curve(), fringe.waves(x), 1 + len(x) / n_trained
    share = _explained(curve, waves[:, 1:], waves[:, :1], doubt)
    if (slip := check_phase_slip(scan)) or not share:
        return slip
    moved = curve.varied(n_free=KNOWN).fringe
    turn = np.angle(np.exp(1j * (moved.phase_offset - fringe.phase_offset)))
    return Finding(
        "fringe_moved",
        FringeWarning,
        "The fringe has moved since the model was fitted: its phase by "
        "{phase_mrad:.1f} mrad and its contrast by {contrast:.4f}. That makes up "
        "{share:.0%} of Δθ².",
        "Give cv to refit the fringe on these shots, or evaluate at a fixed phase.",
        numbers={
            "phase_mrad": 1e3 * float(turn),
            "contrast": moved.contrast - fringe.contrast,
            "share": share,
        },
    )


def _check_alias(curve: Curve) -> Finding | None:
    """Find steps so coarse that a slightly higher frequency gives the same shares."""
    frequency = curve.fringe.frequency
    # Steps of 2π/Ω make all these waves alike, and Ω − ω an alias.
    rates = np.arange(frequency, _LEAST_STEPS * frequency, 0.3 / np.ptp(curve.x))
    alike = np.array([abs(np.exp(1j * rate * curve.x).mean()) for rate in rates])
    if curve.fringe.n_free == KNOWN or alike.max() < ALIKE:
        return None
    return Finding(
        "fringe_alias",
        FringeWarning,
        "The steps are too coarse to tell the frequency of {frequency:.4g} from its "
        "alias, {alias:.4g}. The lower one was taken.",
        Message("Take finer or uneven steps, or give ", Option("frequency"), "."),
        numbers={
            "frequency": frequency,
            "alias": float(rates[alike.argmax()] - frequency),
        },
    )


def _check_overshoot(curve: Curve, contrast: float, error: float) -> Finding | None:
    """Find a fringe that reaches below 0 or above 1."""
    overshoot = max(float(np.abs(curve.fringe.share(curve.x) - 0.5).max() - 0.5), 0)
    if not matters(overshoot, error, cost_of_factor(1 + 2 * overshoot)):
        return None
    return Finding(
        "fringe_overshoot",
        BackgroundWarning,
        "At one end of the fringe a cloud holds {share:.1%} of the atoms, which is "
        "impossible, so the contrast of {contrast:.3f} is too high.",
        Message(
            "Check that the background is subtracted in full and no more. If ↑ is read "
            "and then the total, check their ",
            Option("gain_ratio"),
            " too.",
        ),
        numbers={"share": -overshoot, "contrast": contrast},
    )


def check_steepness(slope: float, error: float) -> Finding | None:
    """Find a slope above any contrast: all that shows a wrong scale of small tilts."""
    if not matters(max(slope - _STEEPEST, 0), error):
        return None
    return Finding(
        "steep_scan",
        FringeWarning,
        "The scan's slope is {slope:.2f} ± {error:.2f}, but no contrast exceeds 1. If "
        "the rotations were larger than the logged ones, the squeezing is overstated.",
        "Check that the phase is in radians, and the background taken off only once.",
        numbers={"slope": slope, "error": error},
    )


def _check_phase_noise(curve: Curve, contrast: float, shots: Problem) -> Finding | None:
    """Find noise on the slopes that buries the little from which a map is learned."""
    steep, squares = curve.fringe.slope(curve.x) ** 2, curve.misses() ** 2
    line = LineFit(squares, steep, np.ones(len(steep)))
    noise = float(np.sqrt(max(line.slope, 0)))
    if not (
        matters(line.slope, line.error)
        and noise > _MOST_PHASE_NOISE
        and noise * contrast > _TIMES_COUNTING * counting_noise(shots)
    ):
        return None
    return Finding(
        "phase_noise",
        FringeWarning,
        "The scan has about {noise_mrad:.0f} mrad of phase noise. That hides the "
        "camera's errors, so the map learns little of them and counts with needless "
        "noise.",
        _USE_BALANCED,
        numbers={"noise_mrad": 1e3 * noise},
    )
