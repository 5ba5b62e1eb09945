"""Guards on a scanned fringe: its unit, whether it is fixed, and its shape."""

import numpy as np

from skcal._diagnostics.drift import slow_share
from skcal._diagnostics.failed_shots import LEAST_SHOTS, Mask
from skcal._diagnostics.reference import check_order
from skcal._findings import Finding, FindingError, Message, Option
from skcal._numerics.fringe import Fringe, PlainFringe
from skcal._numerics.grid import Floats
from skcal._numerics.pairing import Pairing
from skcal._numerics.problem import Problem
from skcal._numerics.selection import Choice
from skcal.exceptions import FringeWarning

_UNITS = {"degrees": np.pi / 180, "turns": 2 * np.pi, "units of π": np.pi, "mrad": 1e-3}
# Another frequency is believed if it leaves this little of the variance unexplained,
# is this many times better than the stated one, and differs by this share.
_GOOD_MISFIT, _TIMES_BETTER, _OTHER_FREQUENCY = 0.2, 4.0, 0.15
_LEAST_SHOTS_FOR_UNIT = 12
# A fringe that explains less than half the variance is not the reference.
_WORST_MISFIT = 0.5
# Radians of the fringe that a scan must cover, and should: with less, the curvature
# cannot tell the contrast from the ratio of the clouds' gains.
_LEAST_COVERED, _WELL_COVERED = 2.0, 0.9 * np.pi
_LEAST_SETTINGS = 5  # The fringe and that ratio are four unknowns.
_MOST_CONTRAST_ERROR = 0.02  # Relative. It moves the squeezing by 0.17 dB.


def refuse_other_unit(plain: PlainFringe, frequency: float | None) -> None:
    """Raise if the shots show a clear fringe, at another frequency than the stated."""
    if frequency is None or len(plain.x) < _LEAST_SHOTS_FOR_UNIT:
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
    if abs(found / frequency - 1) > _OTHER_FREQUENCY:
        raise FindingError(
            Finding(
                "phase_unit",
                FringeWarning,
                cause
                + ": the fringe repeats every {period:.4g} of it, not {stated:.4g}.",
                Message(
                    f"Multiply it by {found:.5g} to get radians or, for a Rabi scan, "
                    "set ",
                    Option("frequency", "auto"),
                    ".",
                ),
                numbers={"period": 2 * np.pi / found, "stated": 2 * np.pi / frequency},
            )
        )


def check_fixed(plain: PlainFringe, fringe: Fringe, error: float) -> Finding | None:
    """Find a scan that is too short or too noisy to fix the fringe."""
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


def check_shape(
    shots: Problem, fringe: Fringe, terms: Floats, choice: Choice, failed: Mask
) -> Finding | None:
    """Find a log of phases that slips, or shots that do not follow a sinusoid."""
    if (~failed).sum() < LEAST_SHOTS:
        return None
    x = shots.reference
    populations = shots.clouds.totals(shots.counts * choice.solution.gamma)
    total = populations.sum(axis=1)
    gain = 1 / fringe.noise(x, terms)
    measured = gain * populations[:, 1] / np.where(total > 0, total, np.inf)
    nuisance = np.array([gain, gain * fringe.slope(x)])
    if slip := check_order(Pairing(measured, fringe.share(x), ~failed, nuisance, gain)):
        return slip
    residuals = np.nan_to_num(choice.residuals[:, 0])
    # A phase that drifts moves the share up on one slope, and down on the other.
    in_time = residuals * np.sign(fringe.slope(x[~failed]))
    share = max(
        slow_share(residuals, x[~failed]),
        slow_share(in_time, np.flatnonzero(~failed).astype(float)),
    )
    if not share:
        return None
    return Finding(
        "fringe_shape",
        FringeWarning,
        "The shots depart from a steady sinusoid, by {share:.0%} of the residual "
        "variance, so the contrast and the map are less sure than their errors say.",
        Message(
            "Look at the residuals for a drifting phase, a decaying fringe or a camera "
            "that is not linear. If the phase's scale may be off, set ",
            Option("frequency", "auto"),
            ".",
        ),
        numbers={"share": share},
    )
