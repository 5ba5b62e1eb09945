"""The slope at a working point, from shots with known rotations."""

from typing import Any, NamedTuple

import numpy as np

from skcal._calibration.columns import require_meaning
from skcal._calibration.cost import shares_of
from skcal._calibration.failed_shots import find_empty
from skcal._calibration.fringe_model import MOST_CONTRAST, Fringe
from skcal._calibration.interface import MeasuredShots
from skcal._calibration.period import UNITS, compare_period, wrong_period
from skcal._checks.fringe import COARSE_SCAN, check_steepness
from skcal._checks.rule import SIGMAS
from skcal._findings import Finding, FindingError, Message, Option
from skcal._frames.clouds import JZ
from skcal._frames.stack import ShotStack
from skcal._squeezing.response_curve import LEAST_TERMS, ResponseCurve, fit_series
from skcal._statistics import Floats, LineFit, Mask, deviations, student_factor
from skcal._validation import as_real_array, check_per_shot
from skcal.exceptions import FringeWarning

_LEAST_SHOTS = 8
# Phase noise is all on the slopes, so good shots reach far in robust σ of the whole.
_FAILED_SIGMAS = 8.0
_LEAST_DEGREES = 0.25  # To each side. A shorter scan may be flat at a turning point.
_MOST_ERROR = 0.15  # Of the slope. The interval of the squeezing is then ±2.6 dB.


class Scan(NamedTuple):
    """Shots with known rotations, as the model measures them."""

    measured: MeasuredShots  # With folds, it holds the mean of their populations.
    phase: Floats  # (shots,), in radians
    names: tuple[str, ...]  # What messages call them.


class ScanSlope(NamedTuple):
    """A scan with its fit. Arrays are ``(shots,)`` unless they say otherwise."""

    phase: Floats
    imbalance: Floats  # z
    good: Mask  # Those that were fitted.
    curve: ResponseCurve  # Call it on phases, such as ``curve.grid()``.
    crossings: Floats  # (1 or 2,): the phases at which it has the run's z
    slope: float
    error: float
    doubts: list[Finding | None]  # Of the phase's scale, and of too wide steps.


def split_scan(scan: Any) -> tuple[Any, Floats, tuple[str, ...]]:
    """Return the frames, the checked phases and the shots' names of a ``scan``."""
    if not isinstance(scan, tuple | list) or len(scan) != 2:
        remedy = " must be a pair: the scan's shots, and the phase of each in radians."
        raise ValueError(Message(Option("scan"), remedy))
    require_meaning(scan[1], "phase", "a scan")
    X, phase = scan[0], as_real_array(scan[1], "The scan's phase")
    phase = phase[:, 0] if phase.shape[1:] == (1,) else phase
    names = X.names if isinstance(X, ShotStack) else map(str, range(len(X)))
    return X, check_per_shot(phase, "The scan's phase", len(X)), tuple(names)


def measure_slope(scan: Scan, working_point: float) -> ScanSlope:
    """Fit z(φ) without the failed shots, and take its slope where z is the run's."""
    counted, phase = scan.measured.atom_number, scan.phase
    z = 2 * shares_of(scan.measured.populations) @ JZ
    lit = ~find_empty(counted) & (counted > 0)
    n_settings = len(np.unique(phase[lit]))
    if lit.sum() < _LEAST_SHOTS or n_settings < 2:
        raise _refusal(
            "scan_too_short",
            "The scan has {n_shots} shots with atoms, at {n_settings} phase(s).",
            "Take a whole fringe, or a few dozen tilts about the working point.",
            n_shots=int(lit.sum()),
            n_settings=n_settings,
        )
    period = compare_period(phase[lit], (1 + z[lit]) / 2, Fringe(), for_slope=True)
    curve, good = ResponseCurve.fit(phase[lit], z[lit]), lit.copy()
    # A few tilts fit any period. But as radians, degrees rise too slowly along a line.
    line, degree = LineFit(z, phase, lit), UNITS["degrees"]
    straight = line.miss[lit].var() < z[lit].var() / 2
    slow = abs(line.slope) < MOST_CONTRAST * degree
    if straight and slow and curve.half_width > _LEAST_DEGREES:
        raise FindingError(wrong_period(degree, 1, "degrees", True, True))
    for _ in range(
        2
    ):  # Failed shots stand out from a sinusoid, and then from the curve.
        good[lit] = deviations((z - curve(phase))[lit]) < _FAILED_SIGMAS
        curve, freer, coarse = fit_series(phase[good], z[good])
    # In mere noise, a free curve could find a steep slope by chance.
    left = np.mean(ResponseCurve.fit(phase[good], z[good]).misses ** 2)
    signal = (good.sum() - LEAST_TERMS) * (z[good].var(ddof=1) - left)
    if not signal * _MOST_ERROR**2 > left:
        raise _too_noisy("the imbalance hardly follows its phase")

    crossings = curve.crossings(working_point)
    if not crossings.size:
        raise _refusal(
            "scan_misses_working_point",
            "The scan does not reach the working point: it covers imbalances from "
            "{low:.3f} to {high:.3f}, and the run's is {working_point:.3f}.",
            "Scan to both sides of the working point. That cannot be a turning point "
            "of the fringe, where the sensor is blind.",
            low=curve(phase[good]).min(),
            high=curve(phase[good]).max(),
            working_point=working_point,
        )
    slope, error = curve.slope_at(crossings)
    # The choice of curve is in doubt too, by what further terms do to the slope.
    error = np.hypot(error, freer.slope_at(crossings)[0] - slope)
    error = float(error * student_factor(good.sum() - len(curve.coefficients)))
    if not error < _MOST_ERROR * slope:
        raise _too_noisy(f"its slope at the working point is {slope:.2g} ± {error:.2g}")
    if (steepest := max(slope, curve.steepest())) - SIGMAS * error > MOST_CONTRAST:
        raise _refusal(
            "scan_unit",
            "The scan's slope is {slope:.3g}, but no contrast exceeds 1.",
            "Give its phase in radians, not in turns or in units of π.",
            slope=steepest,
        )
    doubts = [period or check_steepness(slope, error), COARSE_SCAN if coarse else None]
    return ScanSlope(phase, z, good, curve, crossings, slope, error, doubts)


def _refusal(kind: str, evidence: str, remedy: str, **numbers: object) -> FindingError:
    return FindingError(Finding(kind, FringeWarning, evidence, remedy, numbers=numbers))


def _too_noisy(how: str) -> Exception:
    return _refusal(
        "scan_too_noisy",
        "The scan is too noisy to give a slope: {how}.",
        "Take larger tilts or more shots, away from the fringe's turning points. Check "
        "that the phases are these shots', in their order and in radians.",
        how=how,
    )
