"""Guards on whether measured shares lie on a given fringe."""

from typing import NamedTuple

import numpy as np
from scipy import special

from skcal._calibration.curve import Curve
from skcal._calibration.failed_shots import LEAST_SHOTS
from skcal._calibration.fringe_model import Fringe
from skcal._checks.drift import slow_share
from skcal._checks.shares import check_slip
from skcal._findings import Finding
from skcal._statistics import Floats, Mask, deviations, median
from skcal.exceptions import FringeWarning

# Shots lie on the fringe, or all at one point, to within these parts of its amplitude.
_ON_FRINGE, _AT_ONE_POINT = 0.3, 0.1
_FOLLOWS_CHI2 = 10.0
_FOLLOWED = 0.9  # The correlation of a reference Jz with shots that scatter further.
# A fringe has moved if a refit takes away this share of the variance, beyond chance.
_MOVED_SHARE, _CHANCE = 0.2, 5e-4
_WANDER_TERMS = 4  # A phase may wander through a run as a cubic.
_SLIP_CHI2 = 30.0  # What tells a slip from a phase offset, either way.
_FITS_SIGMAS = 6.0  # A failed shot this near the mended fringe had only slipped.
_LEAST_RANGE = 1.0  # Radians. Fewer cannot tell a phase from a midpoint.


class Trace(NamedTuple):
    """Shots beside a fringe. Arrays are ``(shots,)``, in the order of the run."""

    x: Floats  # The phase, or whatever was scanned.
    shares: Floats  # Of ↑, as the map measures it, or 0 for an empty shot.
    good: Mask  # Those that have not failed.
    fringe: Fringe
    terms: Floats  # (3,): the weights of the fringe's three noises
    weights: Floats | float = 1.0

    def misses(self) -> Floats:
        """Return the good shots' residuals, scaled to the noise at balance."""
        x, fringe = self.x[self.good], self.fringe
        return (self.shares[self.good] - fringe.share(x)) / fringe.noise(x, self.terms)

    def curve(self) -> Curve:
        """Return the good shots, each weighted by one over its variance."""
        weights = (self.weights / self.fringe.noise(self.x, self.terms) ** 2)[self.good]
        x, shares = self.x[self.good], self.shares[self.good]
        return Curve(x, shares, weights / weights.mean(), self.fringe)


def check_phase_slip(trace: Trace) -> Finding | None:
    """Find a log that is out of step, if no phase offset explains the frames too."""
    x, shares, good, fringe, terms, _ = trace
    shots, gain = np.arange(len(x)), 1 / fringe.noise(x, terms)
    wander = fringe.slope(x) * np.vander(shots / len(x), _WANDER_TERMS).T
    slip = check_slip(shares, fringe.share(x), good, wander[-2:], gain)
    if slip is None:
        return None
    slipped = (
        (shots < slip.shots[0]) == slip.numbers["before"] if slip.shots else shots >= 0
    )
    rows = shots + slipped * slip.numbers["lag"]
    mended = x.take(rows, mode="clip")
    used = (
        (good | (deviations(shares - fringe.share(mended)) < _FITS_SIGMAS))
        & (rows >= 0)
        & (rows < len(x))
    )

    def misfit(at: Floats, *more: Floats) -> float:
        columns = np.vstack([fringe.gradients(at).T, fringe.share(at) ** 2, *more]).T[
            used
        ]
        columns /= np.linalg.norm(columns, axis=0).clip(1e-300)
        fitted = columns @ np.linalg.lstsq(columns, shares[used], rcond=1e-9)[0]
        return float(np.sum((shares[used] - fitted) ** 2))

    left, offset = misfit(mended), misfit(x, wander, fringe.waves(x).T * slipped)
    # In even, sorted steps a slip is a jump of the phase. That counts only if it is of
    # just one step, is most of the misfit, and no wander of the phase comes near it.
    jump = (
        abs(slip.numbers["lag"]) == 1
        and misfit(x) > 2 * left
        and misfit(x, wander) > left * (1 + _SLIP_CHI2 / len(x))
        and offset > left * (1 - _SLIP_CHI2 / len(x))
    )
    return slip if jump or offset > left * (1 + _SLIP_CHI2 / len(x)) else None


def unsteady_share(trace: Trace) -> float:
    """Return the share of the misfit that changes with time or along the scan, or 0."""
    x, fringe, misses = trace.x[trace.good], trace.fringe, trace.misses()
    in_time = np.flatnonzero(trace.good).astype(float)
    # A change of the midpoint moves all shots alike. One of the phase or the contrast
    # moves one slope or one half of the fringe up, and the other down.
    signs = 1, np.sign(fringe.slope(x)), np.sign(fringe.share(x) - fringe.midpoint)
    return max(slow_share(misses * s, along) for s in signs for along in (x, in_time))


def check_later_scan(trace: Trace, n_trained: int) -> Finding | None:
    """Find a later scan whose log slips, or whose fringe is not the model's."""
    x, fringe = trace.x[trace.good], trace.fringe
    if len(x) < LEAST_SHOTS or fringe.frequency * np.ptp(x) < _LEAST_RANGE:
        return None
    if slip := check_phase_slip(trace):
        return slip
    waves = fringe.waves(x) / fringe.noise(x, trace.terms)[:, None]
    misses = trace.misses()
    step: Floats = np.linalg.pinv(waves) @ misses
    left = (misses - waves @ step).var() / (misses.var() or np.nan)
    # Fisher's test of two terms, whose errors in the model add to those in these shots.
    freedom = len(x) - 3
    ratio = (1 / max(left, 1e-300) - 1) * freedom / 2 / (1 + len(x) / n_trained)
    if not (1 - left > _MOVED_SHARE and special.fdtrc(2, freedom, ratio) < _CHANCE):
        return None
    moved = fringe.moved(step)
    turn = np.angle(np.exp(1j * (moved.phase_offset - fringe.phase_offset)))
    return Finding(
        "fringe_moved",
        FringeWarning,
        "These shots' fringe is not the model's: its phase differs by {phase_mrad:.1f} "
        "mrad and its contrast by {contrast:.4f}. That makes up {share:.0%} of Δθ².",
        "Give cv to refit the fringe on these shots, or evaluate at a fixed phase.",
        numbers={
            "phase_mrad": 1e3 * float(turn),
            "contrast": moved.contrast - fringe.contrast,
            "share": float(1 - left),
        },
    )


def are_phases(y: Floats, populations: Floats, fringe: Fringe, in_atoms: bool) -> bool:
    """Tell phases from readings of Jz, or raise if ``y`` can be neither.

    Readings that vary by a few atoms would, as phases, scatter over the whole fringe.
    """
    total = populations.sum(axis=1)
    if not (lit := total > 0).any():
        return True
    y, total, shares = y[lit], total[lit], populations[lit, 1] / total[lit]
    misses, amplitude = shares - fringe.share(y), fringe.contrast / 2
    own, left = _scatter(shares), _scatter(misses)
    near = median(np.abs(misses)) < _ON_FRINGE * amplitude
    # However noisy the phase, the fringe takes more from the variance than chance does.
    follows = misses.var() < shares.var() * np.exp(-_FOLLOWS_CHI2 / len(y))
    if (
        follows
        or left < own / 2
        or (near and left < max(2 * own, _AT_ONE_POINT**2 * amplitude))
    ):
        return True
    # Near one point the shots' own noise may hide a reference. The response tests it.
    if own < max(_AT_ONE_POINT * amplitude, median(total) ** -0.5 if in_atoms else 0):
        return False
    if in_atoms and _scatter(shares - y / total) < own / 2:
        return False
    if not in_atoms and np.ptp(y) and np.corrcoef(shares, y / total)[0, 1] > _FOLLOWED:
        return False
    raise ValueError(
        "The shots follow y neither as phases on the model's fringe nor as a reference "
        "Jz. Check that phases are in radians and in step with the shots, and that the "
        "fringe has not moved since the fit. To declare a reference, give y as "
        "(shots, 2): Jz and δ/Δ, which may be 0."
    )


def _scatter(values: Floats) -> float:
    """Return the distance from the median that holds three values in four."""
    return float(np.quantile(np.abs(values - median(values)), 0.75))
