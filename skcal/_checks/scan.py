"""Guards on a scan of known rotations: are they in radians, and fine enough?"""

import numpy as np
from scipy import optimize, stats

from skcal._findings import Finding, FindingError
from skcal._squeezing.response_curve import ResponseCurve
from skcal._statistics import Floats
from skcal.exceptions import FringeWarning

_SIGMAS, _NOTABLE = 3.0, 0.04  # A period that is off by this share makes 0.35 dB.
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
# A period is tested on so many settings, beside a bend of so many terms, at this χ².
_LEAST_SETTINGS, _BEND_TERMS, _PERIOD_CHI2 = 12, 6, 25.0
_LEAST_DEGREES = 0.5  # A shorter scan may lie at a turning point, in radians.
_STEEPEST = 1.3  # No contrast exceeds 1, and no readout adds more than this to it.

COARSE_SCAN = Finding(
    "coarse_scan",
    FringeWarning,
    "The scan has too few shots or settings to show whether the readout bends, so its "
    "slope is little better than a sinusoid's, and its error too small.",
    "Scan 40 shots or more, at 8 or more phases a fringe; or take small tilts.",
)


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
    """Find a whole fringe that does not repeat every 2π, as under a wrong scale.

    A bend would mimic that, so z may be any smooth function of the sinusoid.
    """
    sinusoid = ResponseCurve.fit(phase, z)
    if sinusoid.half_width < _WHOLE_FRINGE or len(np.unique(phase)) < _LEAST_SETTINGS:
        return None
    grid, turn = sinusoid.grid(), phase - phase.mean()
    top = grid[sinusoid(grid).argmax()]

    def misses(values: Floats) -> Floats:
        offset, stretch = np.append(values, 0)[:2]
        powers = np.vander(np.cos(phase - top - offset + stretch * turn), _BEND_TERMS)
        return z - powers @ np.linalg.lstsq(powers, z, rcond=None)[0]

    held, free = (optimize.least_squares(misses, np.zeros(n)) for n in (1, 2))
    frequency = 1 + free.x[1]
    significant = held.cost > free.cost * np.exp(_PERIOD_CHI2 / len(z))
    if not (significant and abs(frequency - 1) > _NOTABLE):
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
