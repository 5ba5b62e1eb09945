"""Guards on the slope dz/dφ, which turns a noise into a resolution."""

import numpy as np

from skcal._findings import Finding, Message, Option
from skcal._statistics import Floats
from skcal.exceptions import FringeWarning, ResponseWarning

_SIGMAS = 3.0
_NOTABLE = 0.04  # A slope that is off by this share moves the squeezing by 0.35 dB.
# Below this share of the steepest slope, 1% in the contrast is 1 dB in the squeezing.
_BLIND = 0.3
_LEAST_SHOTS = 20
# This share of the superpixels is empty. Its noise flattens the response by at most 1%
# if the scatter of N is so many times larger.
_EMPTY_FIELD, _TIMES_FIELD_NOISE = 0.3, 5.0

_GIVE_A_SCAN = Message("Measure the slope with ", Option("scan"), ".")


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
