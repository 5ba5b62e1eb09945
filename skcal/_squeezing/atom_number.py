"""The true atom number behind a squeezing figure.

A map that is too small by a factor s counts s N atoms, and would overstate the
squeezing by −10 log10(s). So the figure uses N = (the map's N) / s. The first source
that exists gives s. A reference Jz tests it, since the map's Jz moves s times as far as
the reference does: that slope is the response.

=====================  ===================  ========================================
Source of N            s                    If the response contradicts it
=====================  ===================  ========================================
Given to `evaluate`    map's N / given N    N stands. A weak response lowers the
                                            slope, as the readout must be flat.
Given to the fit       1                    The response gives s.
The fit's reference    measured in the fit  The response gives s. If the two agree,
                                            they are averaged.
=====================  ===================  ========================================
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from skcal._checks.rule import LEAST_COST, cost_of_factor
from skcal._frames.clouds import JZ
from skcal._squeezing.held_out import HeldOutShots, Stated, check_unseen
from skcal._squeezing.noise import UNMEASURED
from skcal._statistics import Estimate, student_factor

_ONE = Estimate(1.0, 0.0)
# An s that was never measured is tested as if it were 1 with this error. The 17% by
# which the paper's estimator is low then draws no warning.
_UNCHECKED_ERROR = 0.06
_TELLING_RESPONSE = 0.1  # With a smaller error, it would show a change of gain.
# A response this many errors off overrules N. That is fewer than a mere warning needs,
# because a wrong N that stands is the worse mistake.
_CONTRADICTS = 3.0
_NOISE_OF_N = 0.003  # Relative, of one shot: clouds jitter under uneven light.


class Scale(NamedTuple):
    """The best estimate of s, and what the response had to say of it."""

    value: float = np.nan  # NaN in camera counts.
    error: float = np.nan  # As far as the shots tell,
    stated_error: float = 0.0  # and from the error that the user gave for N.
    flatness: Estimate = _ONE  # The share of the assumed slope that Jz shows.
    contradiction: Estimate | None = None  # The response over the source's s, if so.
    gain: float = 1.0  # The factor by which s has given way to it.
    independent: bool = False  # Whether N would be right even if the gain had changed.

    def true_number(self, counted: float) -> Estimate:
        """Return the true N of shots in which the map counts so many atoms."""
        number, error = counted / self.value, np.hypot(self.error, self.stated_error)
        return Estimate(number, float(number * error / self.value))


def best_scale(shots: HeldOutShots, stated: Stated, good: HeldOutShots) -> Scale:
    """Return s by the table above. Only the ``good`` shots measure the response."""
    fit, counted = shots.calibration, shots.mean_atom_number
    if stated.atom_number:
        source, basis = Estimate(counted / stated.atom_number, 0.0), stated.atom_number
    elif fit.in_atoms:
        source = shots.scale
        basis = fit.atom_number_given or counted / source.value
    else:
        return Scale()
    relative_error = (stated.atom_number_error or 0) / basis

    response, freedom = measure_response(good), max(len(good.numbers) - 2, 1)
    ratio = _contradiction(response, source, relative_error, freedom)
    response = Estimate(response.value, response.error * student_factor(freedom))

    scale, flatness = source, _ONE
    new = not (shots.cross_validated or check_unseen(shots))  # None may count twice.
    if stated.atom_number:
        flatness = ratio if ratio and 0 < ratio.value < 1 and not shots.scan else _ONE
    elif fit.atom_number_given and ratio and ratio.value > 0:
        # A weak response means a lower gain or a flat readout, and a scan has allowed
        # for the second. The gain cannot have fallen by more than the counts have.
        least = min(counted / fit.atom_number, 1) * source.value if shots.scan else 0
        scale = response if response.value > least else Estimate(least, source.error)
    elif not fit.atom_number_given and (new or source.error == np.inf):
        scale = response if ratio else _average(source, response)
    if not scale.value > 0:
        return Scale(error=np.inf, contradiction=ratio)
    return Scale(
        *scale,
        stated_error=scale.value * np.nan_to_num(relative_error),
        flatness=flatness,
        contradiction=ratio,
        gain=scale.value / source.value,
        independent=bool(
            stated.atom_number or response.error < _TELLING_RESPONSE * source.value
        ),
    )


def _contradiction(
    response: Estimate, source: Estimate, stated_error: float, freedom: int
) -> Estimate | None:
    """Return the response over the s of the source, if that is clearly not 1."""
    if not (source.value > 0 and np.isfinite(source.error)):
        source = Estimate(1.0, _UNCHECKED_ERROR)
    ratio = Estimate(response.value / source.value, response.error / source.value)
    known = np.hypot(source.error / source.value, np.nan_to_num(stated_error))
    error = np.hypot(ratio.error * student_factor(freedom, _CONTRADICTS), known)
    clear = abs(ratio.value - 1) > _CONTRADICTS * error
    return ratio if clear and cost_of_factor(ratio.value) > LEAST_COST else None


def _average(trained: Estimate, tested: Estimate) -> Estimate:
    """Weigh two measurements by their errors. If they differ much, the error grows."""
    if not np.isfinite([trained.error, tested.error]).all():
        return tested if np.isfinite(tested.error) else trained
    spread = np.hypot(trained.error, tested.error) or np.inf
    tension = abs(trained.value - tested.value) / spread
    weight = 1 - (trained.error / spread) ** 2
    value = weight * trained.value + (1 - weight) * tested.value
    error = trained.error * weight**0.5 * max(tension / 2, 1)
    return Estimate(float(value), float(error))


def measure_response(shots: HeldOutShots) -> Estimate:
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


def shared_error(shots: HeldOutShots, scale: Scale) -> float:
    """Return the covariance of ln N and ln Δθ², where these shots measure both.

    A map too small by s leaves (s − 1) y in its errors. So the chance that raises the
    response, and with it lowers N, lowers Δθ too.
    """
    variance = shots.residuals.errors.var(ddof=1)
    if not (0 < scale.value < 1 and variance and np.isfinite(scale.error)):
        return 0.0
    signal = (2 * shots.reference.jz / shots.measured.atom_number).var()
    return float(2 * (1 / scale.value - 1) * scale.error**2 * signal / variance)
