"""Guards on a scanned fringe: its unit, its gains, and whether the shots fix it."""

from typing import NamedTuple

import numpy as np

from skcal._calibration.cost import Problem
from skcal._calibration.curve import ALIKE, Curve, best_frequency, error_of_sum
from skcal._calibration.failed_shots import LEAST_SHOTS
from skcal._calibration.fringe_model import FREE, KNOWN
from skcal._calibration.line_fit import LAGS, Pairing
from skcal._checks.drift import slow_share
from skcal._checks.shares import counting_noise
from skcal._checks.sinusoid import Trace, check_phase_slip, unsteady_share
from skcal._findings import Finding, FindingError, Message, Option
from skcal._statistics import Floats
from skcal.exceptions import BackgroundWarning, FringeWarning

_UNITS = {"degrees": np.pi / 180, "turns": 2 * np.pi, "units of π": np.pi, "mrad": 1e-3}
_CHANCE = 1e-3  # Noise alone passes for a fringe this often.
_CLEAN_MISFIT = (
    0.02  # A fringe that leaves less of the variance needs no second opinion.
)
# Another frequency is believed if it gains this χ², differs by this share, and either
# is that near a known unit or fits this many times better than the stated one.
_UNIT_CHI2, _OTHER_FREQUENCY, _TIMES_BETTER = 30.0, 0.15, 4.0
_LEAST_SHOTS_FOR_UNIT = 12
_SLIPPED_MISFIT = 0.25  # With less, most of the log is in step.
_LEAST_COVERED = 2.0  # Radians. With less, the contrast would be an extrapolation.
_MOST_CONTRAST = 1.5  # Background that is taken off too far gives less.
_LEAST_STEPS = 3  # A period. With fewer, the next alias is under twice the frequency.
_FAR_BEND = 0.25  # Uneven optics rarely put the log of the gains' ratio further from 0.
# A bend, a free frequency or a fringe beyond 0 and 1 must be this many errors out.
# The last two must also move the scan's ends by so many radians, or reach this share.
_SIGMAS, _LEAST_PHASE_ERROR, _LEAST_OVERSHOOT = 4.0, 2e-3, 2e-3
# Phase noise costs the map a decibel from about this many radians, unless it is under
# this many times the noise of counting the atoms.
_MOST_PHASE_NOISE, _TIMES_COUNTING = 0.015, 4.0

_USE_BALANCED = (
    "Learn the map from balanced shots instead, and give this fringe to evaluate as "
    "its scan, which measures the slope."
)


class Scan(NamedTuple):
    """The fit to a scan."""

    shots: Problem  # The good ones.
    trace: Trace
    plain: Floats  # (shots,): plain counting's shares
    picture: bool  # Or else detectors or traces, which have little map to spoil.
    contrast: float
    contrast_error: float


def refuse_other_unit(stated: Curve, frequency: float | None) -> None:
    """Raise if the shots show a clear fringe, at another frequency than the stated."""
    x, misfit = stated.x, stated.misfit()
    if frequency is None or len(x) < _LEAST_SHOTS_FOR_UNIT:
        return
    if misfit < _CLEAN_MISFIT and frequency * np.ptp(x) > _LEAST_COVERED:
        return
    best = stated.varied(frequency=best_frequency(stated), n_free=FREE).fitted()
    found, left = best.fringe.frequency, best.misfit()
    near = (
        u for u, factor in _UNITS.items() if abs(found / factor - 1) < _OTHER_FREQUENCY
    )
    unit = next(near, None)
    far_better = misfit > _TIMES_BETTER * left or 1 - left > _TIMES_BETTER * (
        1 - misfit
    )
    if not (
        (unit or far_better)
        and misfit > left * np.exp(_UNIT_CHI2 / len(x))
        and abs(found / frequency - 1) > _OTHER_FREQUENCY
        and found * np.ptp(x) > _LEAST_COVERED
    ):
        return
    cause = "is not in radians: the fringe repeats every {period:.4g} of it"
    if unit:
        cause, found = f"seems to be in {unit}", _UNITS[unit]
    raise FindingError(
        Finding(
            "phase_unit",
            FringeWarning,
            f"The phase {cause}.",
            Message(
                f"Multiply it by {found:.7g} to get radians, or set ",
                Option("frequency", float(f"{found:.7g}") if unit else "auto"),
                ".",
            ),
            numbers={"period": 2 * np.pi / found, "stated": 2 * np.pi / frequency},
        )
    )


def judge_gains(
    plain: Curve, totals: Floats, picture: bool
) -> tuple[float | None, Finding | None]:
    """Return the ratio of the gains to hold, or None to fit it, and any doubt of it.

    Unequal gains bend the sinusoid, but so does a third level. Only the gains also
    make the ``totals`` of the counts rise and fall with the share.
    """
    bend, drift = plain.bend, np.linspace(0, 1, len(totals))[None]
    line = Pairing(totals / totals.mean(), plain.shares, totals != 0, drift).line
    wander = error_of_sum(line.miss) / (np.linalg.norm(line.miss) or 1)
    told = max(abs(line.slope - bend), abs(line.slope)) > _SIGMAS * line.error * wander
    confirmed = told and line.slope * bend > bend**2 / 2
    clear, usual = abs(bend) > _SIGMAS * plain.error(), abs(bend) < _FAR_BEND
    fitted = clear and (confirmed or (usual and not told))
    if picture:  # Its smoothness tells of the ratio too.
        fitted = usual or confirmed or (clear and not told)
    ratio = None if fitted else 1.0
    if usual or confirmed or not clear:
        return ratio, None
    verdict = (
        "The map rests on that alone, though a third level bends a fringe as much."
        if fitted
        else "The total counts do not bear that out, so the gains were held equal."
    )
    return ratio, Finding(
        "gain_ratio",
        FringeWarning,
        "The fringe is bent as if an atom gave {ratio:.2f} times the counts in ↑ that "
        f"it gives in ↓. {verdict} The midpoint and the contrast depend on it.",
        Message(
            "If you know the ratio of the gains, hold it: ",
            Option("gain_ratio", 1),
            " says that they are equal.",
        ),
        numbers={"ratio": float(np.exp(bend))},
    )


def check_lag(plain: Trace, frequency: float | None) -> Finding | None:
    """Find phases so far out of step with the frames that they gave no true fringe."""
    misfit = plain.curve().misfit()
    if plain.good.sum() < LEAST_SHOTS or misfit < _SLIPPED_MISFIT:
        return None
    lagged = (plain._replace(x=np.roll(plain.x, -lag)).curve() for lag in LAGS)
    fits = (one.varied(frequency=frequency or best_frequency(one)) for one in lagged)
    best = min(fits, key=Curve.misfit)
    better = best.misfit() < misfit
    return check_phase_slip(plain._replace(fringe=best.fringe)) if better else None


def check_fixed(scan: Scan) -> Finding | None:
    """Find a scan that is too short or too noisy to show a fringe."""
    curve, fringe = scan.trace.curve(), scan.trace.fringe
    phases = np.unique((fringe.frequency * curve.x % (2 * np.pi)).round(6))
    covered = 2 * np.pi - np.diff(phases, append=phases[0] + 2 * np.pi).max()
    n_settings, misfit = len(np.unique(curve.x)), curve.misfit()
    numbers = {"covered": float(covered), "n_settings": n_settings, "misfit": misfit}
    unknown = " The contrast is unknown, and the map unreliable."
    # Any frequency would pass through as many settings as there are unknowns.
    needed = fringe.n_free + (fringe.n_free > KNOWN)
    if len(phases) < KNOWN or n_settings < needed or covered < _LEAST_COVERED:
        return Finding(
            "short_scan",
            FringeWarning,
            "The scan is too short to fix the fringe: its {n_settings} settings cover "
            "{covered:.2f} rad of it." + unknown,
            "Scan a whole fringe, in at least 10 steps.",
            numbers=numbers,
        )
    if scan.contrast - 2 * scan.contrast_error > _MOST_CONTRAST:
        return Finding(
            "impossible_contrast",
            FringeWarning,
            "The share of ↑ swings by {contrast:.2f}, which is impossible." + unknown,
            Message(
                "Check ",
                Option("readout"),
                ", ",
                Option("regions"),
                " and the background.",
            ),
            numbers={"contrast": scan.contrast},
        )
    if curve.chance() < _CHANCE and scan.contrast > 2 * scan.contrast_error:
        return None
    return Finding(
        "noisy_scan",
        FringeWarning,
        "The scan shows no fringe above its noise: the best one leaves {misfit:.0%} of "
        "the shares' variance unexplained." + unknown,
        "Check that the phases are this run's, in radians and in the order of the "
        "shots; or lower the phase noise, or take more shots.",
        numbers=numbers,
    )


def check_scan(scan: Scan, gains: Finding | None) -> list[Finding]:
    """Return the faults of a fringe that is fixed. ``gains`` is from `judge_gains`."""
    fault, curve = gains, scan.trace.curve()
    if len(curve.x) >= LEAST_SHOTS:
        unsteady = unsteady_share(scan.trace)
        fault = (
            check_phase_slip(scan.trace)
            or (_check_bend(scan, unsteady) if scan.picture and not gains else None)
            or _check_frequency(curve)
            or gains
            or (_unsteady(unsteady) if unsteady else _check_overshoot(scan))
            or _check_phase_noise(scan)
        )
    return [finding for finding in (fault, _check_steps(curve)) if finding]


def _check_steps(curve: Curve) -> Finding | None:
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


def _check_frequency(curve: Curve) -> Finding | None:
    if curve.fringe.n_free > KNOWN:
        return None
    freed = curve.varied(n_free=FREE).fitted(bent=True)
    stated, found = curve.fringe.frequency, freed.fringe.frequency
    error = freed.error(np.eye(FREE)[-1])
    if not abs(found - stated) > max(
        _SIGMAS * error, 2 * _LEAST_PHASE_ERROR / np.ptp(curve.x)
    ):
        return None
    return Finding(
        "fringe_frequency",
        FringeWarning,
        "The fringe repeats every {period:.5g}, not {stated:.5g}. That biases the "
        "contrast and the map.",
        Message(
            "If the phase's scale may be off, set ",
            Option("frequency", "auto"),
            ". In a sorted scan a phase that drifts or slips looks the same: scan in "
            "a random order.",
        ),
        numbers={"period": 2 * np.pi / found, "stated": 2 * np.pi / stated},
    )


def _check_bend(scan: Scan, unsteady: float) -> Finding | None:
    """Find a misfit that goes with the share, and is not better called ``unsteady``."""
    # A map may mend a bend at the price of noise, so the plain counts are asked.
    plain = scan.trace._replace(shares=scan.plain).curve()
    plain = plain.varied(n_free=max(FREE, plain.fringe.n_free)).fitted(bent=True)
    share = slow_share(
        plain.misses() * np.sqrt(plain.weights), plain.fringe.share(plain.x)
    )
    if share <= unsteady / 2:
        return None
    return Finding(
        "bent_fringe",
        FringeWarning,
        "The fringe is bent: the measured share is not linear in the true one, as when "
        "the clouds reabsorb their light, the camera is not linear or a third level "
        "takes part. That is {share:.0%} of plain counting's residual variance, and a "
        "map that is fitted to it counts with more noise than it need.",
        _USE_BALANCED,
        numbers={"share": share},
    )


def _unsteady(share: float) -> Finding:
    return Finding(
        "fringe_shape",
        FringeWarning,
        "The shots depart from a steady sinusoid, by {share:.0%} of the residual "
        "variance, so the contrast and the map are less sure than their errors say.",
        Message(
            "Look at the residuals for a drifting phase or a readout that is not "
            "linear. A decay is fitted only with ",
            Option("frequency", "auto"),
            ".",
        ),
        numbers={"share": share},
    )


def _check_overshoot(scan: Scan) -> Finding | None:
    shares = scan.trace.fringe.share(scan.trace.x[scan.trace.good])
    overshoot = float(np.abs(shares - 0.5).max() - 0.5)
    if overshoot < max(_SIGMAS * scan.contrast_error, _LEAST_OVERSHOOT):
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
        numbers={"share": -overshoot, "contrast": scan.contrast},
    )


def _check_phase_noise(scan: Scan) -> Finding | None:
    """Find noise on the slopes that buries the little from which a map is learned."""
    curve = scan.trace.curve()
    steep, squares = curve.fringe.slope(curve.x) ** 2, curve.misses() ** 2
    line = Pairing(
        squares, steep, np.ones(len(steep), bool), np.empty((0, len(steep)))
    ).line
    if not (scan.picture and line.slope > max(_MOST_PHASE_NOISE**2, 3 * line.error)):
        return None
    noise = float(np.sqrt(line.slope))
    if noise * scan.contrast < _TIMES_COUNTING * counting_noise(scan.shots):
        return None
    return Finding(
        "phase_noise",
        FringeWarning,
        "The scan has about {noise_mrad:.0f} mrad of phase noise. That hides the "
        "camera's errors, so the map counts with more noise than it need.",
        _USE_BALANCED,
        numbers={"noise_mrad": 1e3 * noise},
    )
