"""The true atom number behind a squeezing figure: s, the map's N over the true N."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from skcal._calibration.interface import in_atoms, trained_atom_number
from skcal._calibration.scale import TRUSTED, combine
from skcal._checks.reference import check_response
from skcal._checks.slope import changed_response
from skcal._findings import Finding, Message, Option
from skcal._frames.clouds import JZ
from skcal._squeezing.held_out import Predictions, check_unseen
from skcal._squeezing.stated import Stated
from skcal._statistics import Estimate, conflict, student_factor
from skcal.exceptions import ResponseWarning

UNMEASURED = Estimate(np.nan, np.nan)

_LEAST_SHOTS = 6  # Fewer give a response that overrules nothing.
_NOISE_OF_N = 0.003  # Relative, of one shot: clouds jitter under uneven light.


class Scale(NamedTuple):
    """What the training, the user and these shots' reference say of s."""

    estimate: Estimate  # NaN in camera counts.
    own_error: float = 0.0  # Without the error of a given N.
    flatness: Estimate = TRUSTED  # The share of the assumed slope that Jz shows.
    finding: Finding | None = None


def measure_response(shots: Predictions) -> Estimate:
    """Return the slope of Jz on the reference, and its error."""
    reference, atom_number = shots.reference.jz, shots.measured.atom_number
    if np.unique(reference).size < 2:
        return UNMEASURED
    jz = shots.measured.jz - shots.reference.shares @ JZ * atom_number
    # A constant angle is taken out first: times a varying N, it would be noise.
    jz -= np.mean((jz - reference) / atom_number) * atom_number
    # That sets the slope along N to 1, so a reference that follows the angle loses it
    # too. One with a mere offset does not grow with N, and stays as it is.
    by_fold = shots.mean_shot_by_fold().sum(axis=1)
    common = atom_number * by_fold.mean() / by_fold
    rise = stats.linregress(common, reference).slope if np.ptp(common) else 0
    angle = np.median([0, rise, np.mean(reference / common)])
    if np.ptp(rest := reference - angle * common) > 1e-9 * np.ptp(reference):
        jz, reference = jz - angle * atom_number, rest
    line = stats.linregress(reference, jz)
    # The noise of N went into the reference, and lowers the slope by about this share.
    diluted = (_NOISE_OF_N * angle * common.mean()) ** 2 / reference.var()
    error = np.hypot(np.nan_to_num(line.stderr), diluted)  # NaN if Jz is constant.
    # A line fits two shots exactly, which says nothing of its error.
    return Estimate(float(line.slope), float(error) if len(jz) > 2 else np.nan)


def best_scale(
    predictions: Predictions, stated: Stated, good: Predictions | None = None
) -> Scale:
    """Weigh what was known of s against the response of the ``good`` shots."""
    regressor, counted = predictions.measured.regressor, predictions.mean_atom_number
    if stated.atom_number is None and not in_atoms(regressor):
        return Scale(UNMEASURED)
    known, trained = predictions.scale, trained_atom_number(regressor)
    if stated.atom_number is not None:
        known = Estimate(counted / stated.atom_number, 0.0)
    n_good = 0 if good is None else len(good.shots)
    response = UNMEASURED if good is None else measure_response(good)
    student = student_factor(max(n_good - 2, 1))
    response = Estimate(response.value, float(student * response.error))

    scale, flatness, finding = known, TRUSTED, None
    given = known.error == 0 or regressor.atom_number is not None
    if not given:
        same_shots = predictions.cross_validated or check_unseen(predictions)
        if not same_shots or not np.isfinite(known.error):
            scale = combine(known, response)
    elif n_good >= _LEAST_SHOTS and response.value > 0 and conflict(known, response):
        # Less gain lowers the counts too, and a flatter readout does not.
        most = min(counted / trained, 1.0) if predictions.scan else 0.0
        scale, flatness = _apportion(known, response, stated, most)
        ratio = np.divide(response, known.value).tolist()
        finding = changed_response(ratio[0], ratio[1], scale.value / known.value)
    if finding is None and n_good >= _LEAST_SHOTS:
        expected = known if known.value > 0 else TRUSTED
        error = np.hypot(response.error, np.nan_to_num(expected.error, posinf=0))
        finding = check_response(response.value, float(error), expected.value)
    if not scale.value > 0:
        return Scale(UNMEASURED, finding=finding or _NO_SCALE)

    # A stated error is that of the N which was given: here, or else to the fit.
    basis = regressor.atom_number or trained if given else counted / scale.value
    added = (
        scale.value * (stated.atom_number_error or 0) / (stated.atom_number or basis)
    )
    estimate = Estimate(scale.value, float(np.hypot(scale.error, added)))
    unknown = None if np.isfinite(scale.error) else _NO_SCALE
    return Scale(estimate, scale.error, flatness, finding or unknown)


def _apportion(
    known: Estimate, response: Estimate, stated: Stated, least_gain: float
) -> tuple[Estimate, Estimate]:
    """Divide a response that a given N does not explain between s and the slope.

    An N that was stated for these very shots stands. One that was given to the fit
    gives way, down to ``least_gain``. No slope gets steeper than the contrast's.
    """
    ratio = response.value / known.value
    gain = 1.0 if stated.atom_number else max(ratio, least_gain)
    if gain == ratio:
        return response, TRUSTED
    scale = Estimate(gain * known.value, known.error)
    flatness = Estimate(ratio / gain, response.error / scale.value)
    return scale, flatness if flatness.value < 1 else TRUSTED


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
