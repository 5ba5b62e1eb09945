"""Is a scanned ``y`` a phase, and is it in the stated unit?

The one test of the unit is to fit the fringe's period, and compare it with the stated
one. A readout that bends also changes the apparent period, most of all over part of a
fringe. So both fits may add harmonics, of the size that real readouts make. Where those
can mimic another period, the period cannot be told, and nothing is said.
"""

import numpy as np
from scipy import optimize

from skcal._calibration.curve import (
    FAR_SIGMAS,
    ROUNDING,
    Curve,
    best_frequency,
    error_of_sum,
)
from skcal._calibration.fringe_model import FREE, KNOWN, MOST_CONTRAST, Fringe
from skcal._checks.rule import SIGMAS, cost_of_factor, cost_of_share, matters
from skcal._findings import Finding, FindingError, Message, Option
from skcal._statistics import Floats, median
from skcal.exceptions import FringeWarning

UNITS = {"degrees": np.pi / 180, "mrad": 1e-3, "turns": 2 * np.pi, "units of π": np.pi}
_REFUSED_DB = 2.0  # A scale that is wrong by a fifth is a mistake, not an imperfection.
# The usual size of the 2nd to 7th harmonics, over the fundamental. Gains that differ by
# a quarter make the first of them, and light that grows as n^0.9 the second.
_ORDERS = np.arange(2, 8)
_HARMONICS = 0.05 * 0.4 ** (_ORDERS - 2)
_NEAR_UNIT = 0.1  # A frequency within this share of a known unit is taken for it.
_ASYMMETRY = 0.1  # A bend is alike on both slopes, to within this share of it.

# Shots lie on the fringe, or all at one point, to within these parts of its amplitude.
_ON_FRINGE, _AT_ONE_POINT = 0.3, 0.1
_FOLLOWED = 0.9  # The correlation of a reference Jz with shots that scatter further.


def compare_period(
    x: Floats, shares: Floats, stated: Fringe, *, for_slope: bool = False
) -> Finding | None:
    """Refuse a scan whose period is far from the stated one; describe one slightly off.

    ``x`` and the ``shares`` of ↑ are ``(shots,)``, and may include a few failed shots.
    Of the ``stated`` fringe only the frequency and the decay count. A scan that serves
    only ``for_slope`` does not suffer from a misfit, as a map learned from it does.
    """
    if len(np.unique(x)) < FREE or len(x) <= FREE or not np.ptp(shares):
        return None
    curve = Curve(x, shares, np.ones(len(x)), stated)
    curve = curve.varied(frequency=best_frequency(curve), n_free=FREE)
    curve = curve.fitted(robust=True)
    curve = curve.select(np.abs(curve.misses()) < FAR_SIGMAS * curve.sigma())
    found, n_shots, step = curve.fringe.frequency, len(curve.x), 1 / np.ptp(x)

    # The noise that matters lies on the slopes, and may last from shot to shot.
    misses = _bent_misses(curve, found, curve.sigma())[:n_shots]
    lever = curve.fringe.slope(curve.x) * (curve.x - curve.x.mean())
    lasting = error_of_sum(lever * misses) / (np.linalg.norm(lever) or 1)
    freedom = max(n_shots - FREE, 1)
    noise = max(misses.std(), lasting, ROUNDING) * np.sqrt(n_shots / freedom)

    def chi2(frequency: float) -> float:
        return float(np.sum(_bent_misses(curve, frequency, noise) ** 2) / noise**2)

    bounds = max(found - step, found / 2), found + step
    best = optimize.minimize_scalar(chi2, bounds=bounds, options={"xatol": 0})
    found, gain = float(best.x), max(chi2(stated.frequency) - best.fun, 0)
    # A slope is off by the ratio, and phases that are this many radians off blur it.
    ratio, blur = found / stated.frequency, abs(found - stated.frequency) * x.std()
    cost = cost_of_factor(ratio) + cost_of_factor(np.exp(-(blur**2) / 2))
    misfit = 0 if for_slope else cost_of_share(gain / (gain + n_shots))
    tries = n_shots**2 if blur > 1 else 1  # Noise has a best frequency too.
    if not matters(gain**0.5, 1, cost + misfit, freedom=freedom, tries=tries):
        return None

    # Small tilts lie on a line, which tells only that the period is long. So of the
    # units that suit the shots, take the one with the highest possible contrast.
    units = [
        (contrast, unit)
        for unit, size in UNITS.items()
        if stated.frequency == 1
        if abs(found / size - 1) < _NEAR_UNIT or chi2(size) - best.fun < SIGMAS**2
        if (contrast := curve.varied(frequency=size).fringe.contrast) < MOST_CONTRAST
    ]
    unit = max(units, default=(0, ""))[1]
    # In one sorted sweep a drift of the phase looks the same, so more is allowed there.
    one_sweep = np.diff(x).min() * np.diff(x).max() >= 0
    refused = cost > _REFUSED_DB * (1 + one_sweep) and gain**0.5 > 2 * SIGMAS
    finding = wrong_period(found, stated.frequency, unit, refused, for_slope)
    if refused:
        raise FindingError(finding)
    return finding


def _bent_misses(curve: Curve, frequency: float, noise: float) -> Floats:
    """Fit a bent fringe. Return its misses, and then the price of each harmonic.

    A harmonic of the usual size costs as much as a miss by the ``noise``.
    """
    fringe, x = curve.varied(frequency=frequency, n_free=KNOWN).fringe, curve.x
    angles = np.outer(frequency * x - fringe.phase_offset, _ORDERS)
    sizes = np.outer(fringe.envelope(x), _HARMONICS * min(fringe.contrast, 1) / 2)
    harmonics = sizes * np.cos(angles), _ASYMMETRY * sizes * np.sin(angles)
    prices = noise * np.eye(KNOWN + 2 * len(_ORDERS))[KNOWN:]
    design = np.vstack([np.hstack([fringe.waves(x), *harmonics]), prices])
    wanted = np.r_[curve.shares - fringe.share(x), np.zeros(len(prices))]
    return wanted - design @ np.linalg.lstsq(design, wanted, rcond=None)[0]


def wrong_period(
    found: float, stated: float, unit: str, refused: bool, for_slope: bool
) -> Finding:
    """Describe a fringe of the frequency ``found``, which a ``unit`` may explain."""
    found = UNITS.get(unit, found)
    kinds = [["fringe_frequency", "phase_unit"], ["scan_period", "scan_unit"]]
    factor = f"{found / stated:.{7 if unit else 4}g}" + " (π/180)" * (unit == "degrees")
    instead = Option("frequency", float(f"{found:.7g}") if unit else "auto")
    return Finding(
        kinds[for_slope][int(refused)],
        FringeWarning,
        "The scan's phase seems to be in {unit}."
        if unit
        else "The scan's fringe repeats every {period:.4g} of the logged phase, and "
        "not every {stated:.4g}. The contrast and the slope come out wrong if the "
        "phase is not in radians.",
        Message(
            f"Multiply it by {factor} to match the fringe",
            "." if for_slope else Message(", or fit with ", instead, "."),
            " In a sorted scan, a phase that drifts or a log that slips looks the "
            "same, so scan in a random order." * (not refused),
        ),
        numbers={
            "period": 2 * np.pi / found,
            "stated": 2 * np.pi / stated,
            "decibels": float(20 * np.log10(found / stated)),
            "unit": unit,
        },
    )


def are_phases(y: Floats, populations: Floats, fringe: Fringe, in_atoms: bool) -> bool:
    """Tell phases from readings of Jz, or raise if ``y`` can be neither.

    Readings that vary by a few atoms would, as phases, scatter over the whole fringe.
    """
    if not (lit := (total := populations.sum(axis=1)) > 0).any():
        return True
    y, total, shares = y[lit], total[lit], populations[lit, 1] / total[lit]
    misses, amplitude = shares - fringe.share(y), fringe.contrast / 2
    own, left = _scatter(shares), _scatter(misses)
    # However noisy the phase, the fringe takes more from the variance than chance does.
    follows = misses.var() < shares.var() * np.exp(-(SIGMAS**2) / len(y))
    near = median(np.abs(misses)) < _ON_FRINGE * amplitude
    near &= left < max(2 * own, _AT_ONE_POINT**2 * amplitude)
    if follows or near or left < own / 2:
        return True
    # Near one point the shots' own noise may hide a reference. The response tests it.
    hidden = own < max(_AT_ONE_POINT * amplitude, in_atoms * median(total) ** -0.5)
    if hidden or (
        _scatter(shares - y / total) < own / 2
        if in_atoms
        else np.ptp(y) and np.corrcoef(shares, y / total)[0, 1] > _FOLLOWED
    ):
        return False
    raise ValueError(
        "The shots follow y neither as phases on the model's fringe nor as a reference "
        "Jz. Check that the phases are in radians and in the order of the shots, and "
        "that the fringe has not moved since the fit. To say what y is, give it as "
        "skcal.as_phase(y) or skcal.as_jz(y)."
    )


def _scatter(values: Floats) -> float:
    """Return the distance from the median that holds three values in four."""
    return float(np.quantile(np.abs(values - median(values)), 0.75))
