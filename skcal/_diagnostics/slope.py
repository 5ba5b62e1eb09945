"""Guards on the slope dz/dφ, which turns a noise into a resolution."""

import numpy as np
from scipy import stats

from skcal._findings import Finding, FindingError, Message, Option
from skcal._numerics.curve import Curve
from skcal._numerics.fringe import FREE, Fringe
from skcal._numerics.grid import Floats
from skcal._numerics.response_curve import ResponseCurve
from skcal.exceptions import FringeWarning, ResponseWarning

_SIGMAS = 3.0
_NOTABLE = 0.04  # A slope that is off by this share moves the squeezing by 0.35 dB.
# Below this share of the steepest slope, 1% in the contrast is 1 dB in the squeezing.
_BLIND = 0.3
_LEAST_SHOTS = 20
# This share of the superpixels is empty. Its noise flattens the response by at most 1%
# if the scatter of N is so many times larger.
_EMPTY_FIELD, _TIMES_FIELD_NOISE = 0.3, 5.0
# A sinusoid in another unit must leave this many times less of a misfit that matters.
_TIMES_BETTER, _POOR_FIT = 4.0, 0.05
_UNITS = {
    "degrees": ("π/180", np.pi / 180),
    "mrad": ("0.001", 1e-3),
    "turns": ("2π", 2 * np.pi),
    "units of π": ("π", np.pi),
    "units of 2 radians": ("2", 2.0),
    "units of ½ radian": ("½", 0.5),
}
_WHOLE_FRINGE = 2.2  # Radians to each side. Over less, a bend mimics another period.
_LEAST_DEGREES = 0.5  # A shorter scan may lie at a turning point, in radians.
_STEEPEST = 1.3  # No contrast exceeds 1, and no readout adds more than this to it.

_GIVE_A_SCAN = Message("Measure the slope with ", Option("scan"), ".")


def refuse_scan(
    kind: str, evidence: str, remedy: str, **numbers: object
) -> FindingError:
    """Return the error for a scan that gives no slope."""
    return FindingError(Finding(kind, FringeWarning, evidence, remedy, numbers=numbers))


def require_radians(phase: Floats, z: Floats) -> None:
    """Refuse rotations that the shots follow far better in another unit."""

    def misfit(factor: float) -> float:
        misses = ResponseCurve.fit(factor * phase, z).misses
        return float(np.mean(misses**2) / (z.var() or np.inf))

    misfits = {unit: misfit(factor) for unit, (_, factor) in _UNITS.items()}
    unit = next(one for one in misfits if misfits[one] <= 1.5 * min(misfits.values()))
    if not misfit(1) > max(_POOR_FIT, _TIMES_BETTER * misfits[unit]):
        # Over small tilts any unit fits, but degrees give an impossibly low slope.
        centre = ResponseCurve.fit(phase, z).centre
        if np.ptp(around := (phase - centre + np.pi) % (2 * np.pi)) < _LEAST_DEGREES:
            phase = around  # Tilts that were logged modulo a turn.
        line, unit = stats.linregress(phase, z), "degrees"
        rise = abs(line.slope) / _UNITS[unit][1]
        if not (
            np.ptp(phase) > _LEAST_DEGREES and line.rvalue**2 > 0.5 and rise < _STEEPEST
        ):
            return
    evidence = "The scan's phase seems to be in {unit}, and not in radians."
    remedy = f"Multiply it by {_UNITS[unit][0]}."
    raise refuse_scan("scan_unit", evidence, remedy, unit=unit)


def check_period(phase: Floats, z: Floats) -> Finding | None:
    """Find a whole fringe that does not repeat every 2π, as under a wrong scale."""
    if ResponseCurve.fit(phase, z).half_width < _WHOLE_FRINGE:
        return None
    start = Curve(phase, (1 + z) / 2, np.ones(len(z)), Fringe(origin=phase.mean()))
    curve = start.varied(n_free=FREE).fitted(bent=True)
    frequency, error = curve.fringe.frequency, curve.error(np.eye(FREE)[-1])
    if not abs(frequency - 1) > max(_NOTABLE, _SIGMAS * error):
        return None
    return Finding(
        "scan_period",
        FringeWarning,
        "The scan's fringe repeats every {period:.3g} of its phase, and not every 2π. "
        "If the phase's scale is off, so is the squeezing, by {decibels:+.1f} dB.",
        f"Check the scale; multiplying the phase by {frequency:.3f} would mend it.",
        numbers={"period": 2 * np.pi / frequency, "decibels": 20 * np.log10(frequency)},
    )


def require_possible(slope: float, error: float) -> None:
    """Refuse a slope that no contrast can give."""
    if slope - _SIGMAS * error > _STEEPEST:
        evidence = "The scan's slope is {slope:.3g}, but no contrast exceeds 1."
        remedy = "Give its phase in radians, not in turns or in units of π."
        raise refuse_scan("scan_unit", evidence, remedy, slope=slope)


def check_blind(slope: float, steepest: float, imbalance: float) -> Finding | None:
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


COARSE_SCAN = Finding(
    "coarse_scan",
    FringeWarning,
    "The scan has too few shots or settings to show whether the readout bends, so its "
    "slope is little better than a sinusoid's, and its error too small.",
    "Scan 40 shots or more, at 8 or more phases a fringe; or take small tilts.",
)


def check_against_contrast(
    slope: float, error: float, implied: float
) -> Finding | None:
    """Find a scan whose slope is not the one that the known contrast implies."""
    if abs(slope - implied) <= max(_NOTABLE * implied, _SIGMAS * error):
        return None
    return Finding(
        "slope_against_contrast",
        ResponseWarning,
        "The scan's slope is {slope:.3f} ± {error:.3f}, where the contrast "
        "implies {implied:.3f}. The scan's was used.",
        "Check that its phase is in radians. If so, either the readout bends, or the "
        "scan has phase noise or another contrast than the measured state.",
        numbers={"slope": slope, "error": error, "implied": implied},
    )


def check_given_contrast(given: float, measured: float, error: float) -> Finding | None:
    """Find a given contrast that the model's own fringe contradicts."""
    if not abs(given - measured) > max(_NOTABLE * measured / 2, _SIGMAS * error):
        return None
    return Finding(
        "contrast_contradicted",
        FringeWarning,
        "The given contrast of {given:g} was used, but the fringe measured "
        "{measured:.3f} ± {error:.3f}. That moves the squeezing by {decibels:+.1f} dB.",
        Message(
            "Leave out ",
            Option("contrast"),
            ", unless the measured state has another than the scan.",
        ),
        numbers={
            "given": given,
            "measured": measured,
            "error": error,
            "decibels": float(20 * np.log10(given / measured)),
        },
    )


def check_growth(mapped: Floats, counts: Floats) -> Finding | None:
    """Find a map whose N grows more slowly than the plain sum, over the run's scatter.

    Noise in the plain sum of the ``(shots, cells)`` would flatten a regression on it.
    So it is regressed on the map's N, which can only overstate the map's response. But
    the two share the noise of the empty field, so the scatter must stand above that.
    """
    plain = counts.sum(axis=1)
    if len(plain) < _LEAST_SHOTS or min(plain.min(), mapped.min()) <= 0:
        return None
    dimmest = counts.mean(axis=0).argsort()[: int(_EMPTY_FIELD * counts.shape[1])]
    field_noise = counts[:, dimmest].sum(axis=1).std() / _EMPTY_FIELD
    (variance, shared), (_, other) = np.cov(np.log(mapped), np.log(plain))
    if not shared > 1e-12 or plain.std() < _TIMES_FIELD_NOISE * field_noise:
        return None
    response = variance / shared
    error = response * np.sqrt(max(variance * other / shared**2 - 1, 0) / len(plain))
    if response + _SIGMAS * error > 1 - _NOTABLE:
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


def changed_response(response: float, error: float, gain: float) -> Finding | None:
    """Describe a response that a given N does not explain, unless it matters little.

    The figures have put the factor ``gain`` of it down to N.
    """
    if abs(response - 1) < _NOTABLE:
        return None
    taken = "N has been corrected for it" if gain != 1 else "The given N stands"
    return Finding(
        "response",
        ResponseWarning,
        "Jz responds to the reference by {response:.2f} ± {error:.2f} of what the "
        "given atom number implies. Either N is biased by that ratio, or the readout "
        f"bends, or the reference has noise of its own. {taken}.",
        Message(
            "Check the camera's gain, the reference's unit and ",
            Option("atom_number"),
            ". ",
            _GIVE_A_SCAN,
        ),
        numbers={"response": response, "error": error, "gain": gain},
    )
