"""Guards on a scanned fringe: its unit, and whether the shots fix it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skcal._diagnostics.failed_shots import LEAST_SHOTS, Mask
from skcal._diagnostics.shares import clear_slip
from skcal._diagnostics.sinusoid import Trace, check_phase_slip, check_steady
from skcal._findings import Finding, FindingError, Message, Option
from skcal._numerics.fringe import PlainFringe, fit_plain, linearise
from skcal._numerics.grid import Floats
from skcal._numerics.pairing import LAGS, Pairing
from skcal._numerics.problem import Problem, shares_of
from skcal._numerics.selection import choose_alpha
from skcal.exceptions import BackgroundWarning, FringeWarning

_UNITS = {"degrees": np.pi / 180, "turns": 2 * np.pi, "units of π": np.pi, "mrad": 1e-3}
# Another frequency is believed if it leaves this little of the variance unexplained,
# is this many times better than the stated one, and differs by this share.
_GOOD_MISFIT, _TIMES_BETTER, _OTHER_FREQUENCY = 0.2, 4.0, 0.15
_LEAST_SHOTS_FOR_UNIT = 12
# Clouds whose gains differ twofold leave less than this unexplained in plain counting.
_MISFIT_OF_GAINS = 0.04
# A fringe that explains less than half the variance is not the reference.
_WORST_MISFIT = 0.5
# Radians of the fringe that a scan must cover, and should: with less, the curvature
# cannot tell the contrast from the ratio of the clouds' gains.
_LEAST_COVERED, _WELL_COVERED = 2.0, 0.9 * np.pi
_LEAST_SETTINGS = 5  # The fringe and that ratio are four unknowns.
_MOST_CONTRAST_ERROR = 0.02  # Relative. It moves the squeezing by 0.17 dB.
# A free frequency, or a fringe beyond 0 and 1, must be this many errors out. To matter
# it must also move the scan's ends by this many radians, or reach this share beyond.
_SIGMAS, _LEAST_PHASE_ERROR, _LEAST_OVERSHOOT = 4.5, 2e-3, 2e-3


class Scan(NamedTuple):
    """A map and a fringe, and the distinct shots that they were fitted to."""

    shots: Problem  # Its reference is the scanned x.
    trace: Trace
    contrast_error: float
    gamma: Floats  # (cells,)
    alpha: float


def refuse_other_unit(plain: PlainFringe, frequency: float | None) -> None:
    """Raise if the shots show a clear fringe, at another frequency than the stated."""
    if frequency is None or len(plain.x) < _LEAST_SHOTS_FOR_UNIT:
        return
    stated = plain.fringe
    if (
        plain.misfit() < _MISFIT_OF_GAINS
        and stated.is_possible
        and frequency * np.ptp(plain.x) > _LEAST_COVERED
    ):
        return
    limit = min(_GOOD_MISFIT, plain.misfit() / _TIMES_BETTER)
    best = plain.at_best_frequency()
    misfits = {unit: plain.at(factor).misfit() for unit, factor in _UNITS.items()}
    unit = min(misfits, key=misfits.__getitem__)
    if misfits[unit] < min(limit, _TIMES_BETTER * best.misfit()):
        best, cause = plain.at(_UNITS[unit]), f"The phase seems to be in {unit}"
    elif best.misfit() < limit:
        cause = "The phase is not in radians"
    else:
        return
    found = best.fringe.frequency
    if abs(found / frequency - 1) <= _OTHER_FREQUENCY:
        return
    remedy = f"Multiply it by {found:.5g} to get radians or, for a Rabi scan, set "
    raise FindingError(
        Finding(
            "phase_unit",
            FringeWarning,
            cause + ": the fringe repeats every {period:.4g} of it, not {stated:.4g}.",
            Message(remedy, Option("frequency", "auto"), "."),
            numbers={"period": 2 * np.pi / found, "stated": 2 * np.pi / frequency},
        )
    )


def check_fixed(plain: PlainFringe, scan: Scan) -> Finding | None:
    """Find a scan that is too short or too noisy to fix the fringe."""
    fringe, error = scan.trace.fringe, scan.contrast_error
    phases = np.unique((fringe.frequency * plain.x % (2 * np.pi)).round(6))
    covered = 2 * np.pi - np.diff(phases, append=phases[0] + 2 * np.pi).max()
    loose = not (fringe.settled and error < _MOST_CONTRAST_ERROR * fringe.contrast)
    numbers = {
        "covered": float(covered),
        "n_settings": len(phases),
        "misfit": plain.misfit(),
    }
    if (
        len(phases) < _LEAST_SETTINGS
        or covered < _LEAST_COVERED
        or (loose and covered < _WELL_COVERED)
    ):
        return Finding(
            "short_scan",
            FringeWarning,
            "The scan is too short to fix the fringe: its {n_settings} settings cover "
            "{covered:.2f} rad of it. The contrast is unknown, and the map unreliable.",
            f"Scan a whole fringe, in at least {2 * _LEAST_SETTINGS} steps.",
            numbers=numbers,
        )
    if loose or plain.misfit() > _WORST_MISFIT:
        return Finding(
            "noisy_scan",
            FringeWarning,
            "The scan is too noisy to fix the fringe, which leaves {misfit:.0%} of the "
            "shares' variance unexplained. The contrast is unknown, and the map "
            "unreliable.",
            "Check that the phases are this run's, in radians and in the order of the "
            "shots; or lower the phase noise, or take more shots.",
            numbers=numbers,
        )
    return None


def check_lag(shots: Problem, usable: Mask, frequency: float | None) -> Finding | None:
    """Find phases so far out of step with the frames that they gave no fringe."""
    if usable.sum() < LEAST_SHOTS:
        return None
    x, measured = shots.reference, shares_of(shots.clouds.totals(shots.counts))[:, 1]
    lagged = (replace(shots, reference=np.roll(x, -lag)) for lag in [0, *LAGS])
    fits = (fit_plain(one, usable, frequency) for one in lagged)
    aligned, *others = fits
    if aligned.misfit() < _MISFIT_OF_GAINS:
        return None
    fringe = min(aligned, *others, key=PlainFringe.misfit).fringe
    none = np.empty((0, len(x)))
    return clear_slip(Pairing(measured, fringe.share(x), usable, none), _WORST_MISFIT)


def check_sinusoid(scan: Scan, *, free_frequency: bool) -> Finding | None:
    """Return the likeliest way in which the shots depart from a fixed fringe."""
    if scan.trace.good.sum() < LEAST_SHOTS:
        return None
    return (
        check_phase_slip(scan.trace)
        or (None if free_frequency else _check_frequency(scan))
        or check_steady(scan.trace)
        or _check_overshoot(scan)
    )


def _check_frequency(scan: Scan) -> Finding | None:
    _, _, good, fringe, terms = scan.trace
    shots, stated = scan.shots.select(good), fringe.frequency
    freed = linearise(shots, fringe, terms, scan.gamma, free_frequency=True)
    choice = choose_alpha(freed, np.array([scan.alpha]))
    change = choice.solution.offsets[-1]
    if not (
        change**2 > _SIGMAS**2 * choice.free_errors()[-1, -1]
        and abs(change) * np.ptp(shots.reference) / 2 > _LEAST_PHASE_ERROR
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
        numbers={"period": 2 * np.pi / (stated + change), "stated": 2 * np.pi / stated},
    )


def _check_overshoot(scan: Scan) -> Finding | None:
    fringe = scan.trace.fringe
    if fringe.overshoot < max(_SIGMAS * scan.contrast_error, _LEAST_OVERSHOOT):
        return None
    return Finding(
        "fringe_overshoot",
        BackgroundWarning,
        "At one end of the fringe a cloud holds {share:.1%} of the atoms, which is "
        "impossible, so the contrast of {contrast:.3f} is too high.",
        "Check that the background is subtracted in full and no more.",
        numbers={"share": -fringe.overshoot, "contrast": fringe.contrast},
    )
