"""Learning a map and a fringe together, one linear solve after another."""

from collections.abc import Callable
from functools import partial
from math import hypot
from typing import Any, NamedTuple

import numpy as np

from skcal._calibration.cost import Problem, Solution, shares_of
from skcal._calibration.curve import GAIN_SPREAD, Curve, fit_curve
from skcal._calibration.failed_shots import (
    LEAST_SHOTS,
    fit_good_shots,
    screen_frames,
    stand_out,
)
from skcal._calibration.fringe_model import crossed_share, fit_noise, linearise
from skcal._calibration.smoothing import Choice, choose_alpha
from skcal._calibration.tuned import Tuned
from skcal._checks import fringe as guards
from skcal._checks.sinusoid import Trace
from skcal._findings import Finding
from skcal._frames.shapes import is_picture
from skcal._statistics import Floats, Mask, median

_MOST_STEPS = 8
_SETTLED = 0.1  # A step that moves the shares by this part of their noise is the last.
_FAR_SIGMAS = 6.0  # A shot this far from plain counting's fringe must prove itself.
_WARM_UP = 0.05  # So must this share of the shots, at the start, and at least three.
# A map's ratio of the gains has gone astray if it is further from 1 than plain
# counting's, by its error and this much.
_ASTRAY = 0.05
_ROUGH_MISFIT = 0.01  # Of the variance: far more than uneven light leaves.
_CENTRING = 0.05  # The midpoint of a scan of the phase is ½ to within this share.
_USUAL_RATIOS = 0.75, 1.33  # Beyond these the midpoint is truly off.
_FLAT_ALPHAS = np.array([1e14])
_LEAST_WEIGHT = 0.1  # A shot of few atoms counts less in the fringe, down to this.


class ScanFit(NamedTuple):
    """What a scan gives."""

    tuned: Tuned  # The last linear solve, which holds the map.
    alphas: Floats  # Its candidates.
    linearise: Callable[[Problem], Problem]  # Poses that solve for any shots.
    trace: Trace
    midpoint: float  # Of the first oscillation, as is the contrast.
    contrast: float  # NaN if there is no fringe.
    contrast_error: float
    findings: list[Finding]  # They number the shots as `fit_scan` got them.


def fit_scan(
    shots: Problem,
    alphas: Floats,
    reject_outliers: bool,
    frequency: float | None,
    gain_ratio: float | None,
) -> ScanFit:
    """Fit the distinct shots of a scan, whose ``reference`` holds the scanned x."""
    x, clouds = shots.reference, shots.clouds
    total = shots.counts @ clouds.in_total
    picture = is_picture(shots.mean_counts(), clouds)
    # For ↑ over the total the ratio bends nothing, but scales the share. One detector
    # has one gain, but two parts of a camera have two.
    guessed = clouds.readout == "up_total" and not gain_ratio
    if guessed:
        gain_ratio = _guess_ratio(shots, frequency) if picture else 1.0

    plain = _fit_plain(shots, frequency, gain_ratio or 1.0)
    bent, ratio, doubt = plain.curve().fitted(bent=True), gain_ratio, None
    if not gain_ratio:
        ratio, doubt = guards.judge_gains(bent, total[plain.good], picture)
    solve = partial(_solve, alphas=alphas, reject_outliers=reject_outliers)
    choice, pose, trace = _descend(shots, solve, plain, bent, ratio)
    ratio = ratio or np.exp(bent.bend)
    flat = trace._replace(shares=_shares(shots, _flat_map(shots, ratio)))
    if len(alphas) > 1 and _is_distorted(trace.curve(), flat.curve().fitted()):
        alphas = _FLAT_ALPHAS
        choice, pose, trace = _descend(
            shots, partial(solve, alphas=alphas), plain, bent, ratio
        )

    curve, fringe = trace.curve(), trace.fringe
    midpoint, contrast, gradient = curve.first_oscillation(x.min())
    slack = np.nan_to_num(choice.slack[:, 0], nan=1)
    error = curve.error(gradient, bent=not gain_ratio, slack=slack)
    spread = _CENTRING if frequency else GAIN_SPREAD
    error = hypot(error, guessed * picture * spread * contrast)
    scan = guards.Scan(choice.problem, trace, plain.shares, picture, contrast, error)
    if unfixed := guards.check_lag(plain, frequency) or guards.check_fixed(scan):
        contrast = np.nan
    faults = [unfixed] if unfixed else guards.check_scan(scan, doubt)
    lost = contrast * picture * crossed_share(choice.problem.mean_counts(), clouds)

    misses = trace.shares - fringe.share(x)
    scaled = misses / fringe.noise(x, trace.terms, misses)
    tuned = Tuned(choice, ~trace.good, suspect=stand_out(scaled[:, None], total))
    return ScanFit(
        tuned, alphas, pose, trace, midpoint, contrast, hypot(error, lost), faults
    )


def _fit_plain(shots: Problem, frequency: float | None, ratio: float) -> Trace:
    """Return plain counting's fringe, and as good the shots that lie near it."""
    x, shares = shots.reference, _shares(shots, _flat_map(shots, ratio))
    total, lit = shots.counts @ shots.clouds.in_total, ~screen_frames(shots).empty
    weights = shots.weights * (total / (median(total) or 1)).clip(_LEAST_WEIGHT, 1)
    enough = lit.sum() >= LEAST_SHOTS
    warm = lit & (np.cumsum(lit) > enough * max(3, _WARM_UP * len(x)))
    curve = fit_curve(x[warm], shares[warm], weights[warm], frequency)
    guards.refuse_other_unit(curve, frequency)
    misses = curve._replace(x=x, shares=shares).misses()
    near = lit & (enough * np.abs(misses) < _FAR_SIGMAS * curve.sigma())
    fringe = curve.fitted(robust=True).fringe
    return Trace(x, shares, near, fringe, np.array([1.0, 0, 0]), weights)


def _guess_ratio(shots: Problem, frequency: float | None) -> float:
    """Centre a scan of the phase on ½. A flop need only stay below 1."""
    curve = _fit_plain(shots, frequency, 1.0).curve().fitted()
    top = max(1.0, curve.fringe.share(curve.x).max())
    return float(
        np.clip(2 * curve.fringe.midpoint, *_USUAL_RATIOS) if frequency else top
    )


def _descend(
    shots: Problem,
    solve: Callable[[Problem, Mask], tuple[Choice, Mask]],
    plain: Trace,
    bent: Curve,
    ratio: float | None,
) -> tuple[Choice, Callable[[Problem], Problem], Trace]:
    """Fit the map, the fringe and its noise in turn. ``ratio`` holds the gains."""
    clouds, mean, likely = shots.clouds, shots.mean_counts(), np.exp(bent.bend)
    leeway = abs(likely - 1) + bent.error() + _ASTRAY
    gamma, fringe = _flat_map(shots, ratio or likely), (plain if ratio else bent).fringe
    trace = plain._replace(shares=_shares(shots, gamma), fringe=fringe)
    for step in range(_MOST_STEPS):
        pose = partial(
            linearise, fringe=trace.fringe, terms=trace.terms, gamma=gamma, ratio=ratio
        )
        choice, failed = solve(pose(shots), ~trace.good)
        down, up = (
            clouds.totals(mean * choice.solution.gamma) * clouds.totals(mean)[::-1]
        )
        # Under much noise the cost can be least where one cloud weighs nothing.
        if not ratio and step < _MOST_STEPS - 1 and abs(down - up) > leeway * up:
            ratio = likely
            continue
        gamma, before = choice.solution.gamma, trace.shares[~failed]
        trace = trace._replace(shares=_shares(shots, gamma), good=~failed)
        curve = trace.curve().fitted()
        trace = trace._replace(fringe=curve.fringe)
        if step > 1 and np.std(curve.shares - before) < _SETTLED * curve.sigma():
            break
        if step < _MOST_STEPS // 2:  # Or weights and fringe chase each other.
            sizes = curve.misses() / np.sqrt(choice.slack[:, 0])
            terms = fit_noise(curve.fringe, curve.x, sizes, shots.weights[~failed])
            trace = trace._replace(terms=terms)
    return choice, pose, trace


def _solve(
    linear: Problem, doubtful: Mask, alphas: Floats, reject_outliers: bool
) -> tuple[Choice, Mask]:
    """Return the map of a linearised scan, and the shots that it left out."""

    def fit(posed: Any) -> Choice:
        # The step in the fringe favours too high a contrast, and would make the large
        # shots look failed. So the residuals are those of the fringe as it stands.
        choice = choose_alpha(posed, alphas)
        gamma, step, scale = choice.solution
        solution = Solution(posed.held(gamma), 0 * step, scale)
        residuals = posed.residuals(solution) / choice.slack
        return choice._replace(solution=solution, residuals=residuals)

    if not reject_outliers:
        return fit(linear), np.zeros_like(doubtful)
    return fit_good_shots(linear, fit, screen_frames(linear)._replace(suspect=doubtful))


def _is_distorted(mapped: Curve, flat: Curve) -> bool:
    """Say whether a map has changed the contrast of a rough scan, and mended little.

    Where the clouds' shapes tell their shares, it can flatten the fringe's tops. That
    hides some phase noise, but counts wrongly.
    """
    (_, seen, _), (_, plain, gradient) = (
        c.first_oscillation(c.x.min()) for c in (mapped, flat)
    )
    moved = abs(seen - plain) > flat.error(gradient, bent=False)
    left, before = (
        c._replace(weights=np.ones_like(c.x)).misfit() for c in (mapped, flat)
    )
    return moved and _ROUGH_MISFIT < before < 2 * left


def _flat_map(shots: Problem, ratio: float) -> Floats:
    gamma = shots.clouds.paint(np.array([ratio, 1]))
    return (
        gamma
        * shots.fixed_total
        / (shots.mean_counts() * gamma @ shots.clouds.in_total)
    )


def _shares(shots: Problem, gamma: Floats) -> Floats:
    return shares_of(shots.clouds.populations(shots.counts * gamma))[:, 1]
