"""Guards on a scanned fringe: its unit, whether it is fixed, and its shape."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skcal._diagnostics.drift import slow_share
from skcal._diagnostics.failed_shots import LEAST_SHOTS, Mask
from skcal._diagnostics.reference import check_order
from skcal._findings import Finding, FindingError, Message, Option
from skcal._numerics.fringe import Fringe, PlainFringe, fit_plain, linearise
from skcal._numerics.grid import Floats
from skcal._numerics.pairing import LAGS, Pairing
from skcal._numerics.problem import Problem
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
# The share of the residual variance that may outlast the mending of a slip: of the
# good shots, and of all shots, whose failed ones the slip must then explain.
_UNMENDED, _UNMENDED_OF_ALL = 0.88, 0.3


class Scan(NamedTuple):
    """A map and a fringe, and the distinct shots that they were fitted to."""

    shots: Problem  # Its reference is the scanned x.
    good: Mask  # (shots,): those that took part
    fringe: Fringe
    contrast_error: float
    terms: Floats  # The weights of the fringe's three noises.
    gamma: Floats  # (cells,)
    alpha: float

    def shares(self) -> Floats:
        """Return the share of ↑ that the map measures, or 0 for an empty shot."""
        populations = self.shots.clouds.totals(self.shots.counts * self.gamma)
        total = populations.sum(axis=1)
        return populations[:, 1] / np.where(total > 0, total, np.inf)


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
    fringe, error = scan.fringe, scan.contrast_error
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
    x, totals = shots.reference, shots.clouds.totals(shots.counts)
    lagged = (replace(shots, reference=np.roll(x, -lag)) for lag in [0, *LAGS])
    fits = (fit_plain(one, usable, frequency) for one in lagged)
    fringe = min(fits, key=PlainFringe.misfit).fringe
    sums = totals.sum(axis=1)
    measured = totals[:, 1] / np.where(sums > 0, sums, np.inf)
    none = np.empty((0, len(x)))
    return check_order(Pairing(measured, fringe.share(x), usable, none))


def check_sinusoid(scan: Scan, *, free_frequency: bool) -> Finding | None:
    """Return the likeliest way in which the shots depart from a fixed fringe."""
    if scan.good.sum() < LEAST_SHOTS:
        return None
    return (
        _check_slip(scan)
        or (None if free_frequency else _check_frequency(scan))
        or _check_steady(scan)
        or _check_overshoot(scan)
    )


def _check_slip(scan: Scan) -> Finding | None:
    x, fringe = scan.shots.reference, scan.fringe
    share, slope = fringe.share(x), fringe.slope(x)
    gain = 1 / fringe.noise(x, scan.terms)
    # In a sorted scan a slip is a step of the phase. It must explain more than a phase
    # that creeps, a camera that is not linear, or the map's attempt to take it up.
    ramps = (x - fringe.centre) / np.ptp(x), np.linspace(-1, 1, len(x))
    smooth = [share**0, share**2, share**3, *(slope * f for f in (1, share, *ramps))]
    measured = scan.shares()
    weighted = Pairing(gain * measured, share, scan.good, gain * smooth, gain)
    if (slip := _clear_slip(weighted, _UNMENDED)) or scan.good.all():
        return slip
    # In a shuffled scan the shots that slipped have been left out as failed.
    everything = Pairing(measured, share, measured != 0, np.array(smooth[3:]))
    return _clear_slip(everything, _UNMENDED_OF_ALL)


def _clear_slip(pairing: Pairing, most_left: float) -> Finding | None:
    """Find a slip, unless mending it leaves more than this share of the misfit."""
    slip = check_order(pairing)
    if slip is None or not slip.shots:
        return slip
    slipped = (np.arange(len(pairing.used)) < slip.shots[0]) == slip.numbers["before"]
    shifted = np.roll(pairing.readings, -slip.numbers["lag"])
    mended = replace(pairing, readings=np.where(slipped, shifted, pairing.readings))
    after, before = (one.line.miss[one.used].var() for one in (mended, pairing))
    return slip if after < most_left * before else None


def _check_frequency(scan: Scan) -> Finding | None:
    shots, stated = scan.shots.select(scan.good), scan.fringe.frequency
    freed = linearise(shots, scan.fringe, scan.terms, scan.gamma, free_frequency=True)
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


def _check_steady(scan: Scan) -> Finding | None:
    x, fringe = scan.shots.reference[scan.good], scan.fringe
    misses = (scan.shares()[scan.good] - fringe.share(x)) / fringe.noise(x, scan.terms)
    in_time = np.flatnonzero(scan.good).astype(float)
    # A change of the midpoint moves all shots alike. One of the phase or the contrast
    # moves one slope or one half of the fringe up, and the other down.
    signs = 1, np.sign(fringe.slope(x)), np.sign(fringe.share(x) - fringe.midpoint)
    share = max(
        slow_share(misses * sign, places) for sign in signs for places in (x, in_time)
    )
    if not share:
        return None
    return Finding(
        "fringe_shape",
        FringeWarning,
        "The shots depart from a steady sinusoid, by {share:.0%} of the residual "
        "variance, so the contrast and the map are less sure than their errors say.",
        "Look at the residuals for a drifting phase, a decaying fringe or a camera "
        "that is not linear.",
        numbers={"share": share},
    )


def _check_overshoot(scan: Scan) -> Finding | None:
    overshoot = scan.fringe.overshoot
    if overshoot < max(_SIGMAS * scan.contrast_error, _LEAST_OVERSHOOT):
        return None
    return Finding(
        "fringe_overshoot",
        BackgroundWarning,
        "At one end of the fringe a cloud holds {share:.1%} of the atoms, which is "
        "impossible, so the contrast of {contrast:.3f} is too high.",
        "Check that the background is subtracted in full and no more.",
        numbers={"share": -overshoot, "contrast": scan.fringe.contrast},
    )
