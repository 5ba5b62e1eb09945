"""Learning a map and a fringe together, one linear solve after another."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skcal._diagnostics import fringe as guards
from skcal._diagnostics.failed_shots import (
    LEAST_SHOTS,
    Screening,
    fit_good_shots,
    screen_frames,
    stand_out,
)
from skcal._diagnostics.sinusoid import Trace
from skcal._findings import Finding
from skcal._models.tuned import Tuned
from skcal._numerics.curve import fit_curve
from skcal._numerics.fringe import Fringe, crossed_share, fit_noise, linearise
from skcal._numerics.grid import Floats
from skcal._numerics.problem import Problem, Solution, shares_of
from skcal._numerics.robust import median
from skcal._numerics.selection import Choice, choose_alpha
from skcal._numerics.shapes import is_picture

_MOST_STEPS = 8
_SETTLED = 0.1  # A step that moves the shares by this part of their noise is the last.
_FAR_SIGMAS = 6.0  # A shot this far from plain counting's fringe must prove itself.
_WARM_UP = 0.05  # So must this share of the shots, at the start, and at least three.
# A map's ratio of the gains has gone astray if it is further from 1 than plain
# counting's, by its error and this much.
_ASTRAY = 0.05


class ScanFit(NamedTuple):
    """What a scan gives."""

    tuned: Tuned  # The last linear solve, which holds the map.
    linearise: Callable[[Problem], Problem]  # Poses that solve for any shots.
    fringe: Fringe
    terms: Floats  # (3,): the weights of the fringe's three noises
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
    x, clouds, mean = shots.reference, shots.clouds, shots.mean_counts()
    total, picture = shots.counts @ clouds.in_total, is_picture(mean, clouds)
    if clouds.readout == "up_total":  # The ratio scales the share, and bends nothing.
        gain_ratio = gain_ratio or 1.0

    def flat_map(ratio: float) -> Floats:
        gamma = clouds.paint(np.array([ratio, 1]))
        return gamma * shots.fixed_total / (mean * gamma @ clouds.in_total)

    def shares(gamma: Floats) -> Floats:
        return shares_of(clouds.populations(shots.counts * gamma))[:, 1]

    def solve(posed: Any) -> Choice:
        """Keep the map, but not the step: that favours too high a contrast."""
        choice = choose_alpha(posed, alphas)
        gamma, step, scale = choice.solution
        solution = Solution(posed.held(gamma), 0 * step, scale)
        return choice._replace(
            solution=solution, residuals=posed.residuals(solution) / choice.slack
        )

    screening = screen_frames(shots)
    # Plain counting gives the frequency and the kind of decay, and shows the gains.
    weights = shots.weights * (total / (median(total) or 1)).clip(0.1, 1)
    plain = _fit_plain(
        x, shares(flat_map(gain_ratio or 1)), weights, screening, frequency
    )
    bent = plain.curve().fitted(bent=True)
    ratio, doubt = (
        (gain_ratio, None)
        if gain_ratio
        else guards.judge_gains(bent, total[plain.good], picture)
    )
    likely = np.exp(bent.bend)
    leeway = abs(likely - 1) + bent.error() + _ASTRAY

    gamma = flat_map(ratio or likely)
    trace = plain._replace(
        shares=shares(gamma), fringe=plain.fringe if ratio else bent.fringe
    )
    for step in range(_MOST_STEPS):
        pose = partial(
            linearise, fringe=trace.fringe, terms=trace.terms, gamma=gamma, ratio=ratio
        )
        linear, before, failed = pose(shots), trace.shares, np.zeros(len(x), dtype=bool)
        if reject_outliers:
            choice, failed = fit_good_shots(
                linear, solve, screening._replace(suspect=~trace.good)
            )
        else:
            choice = solve(linear)
        found, good = choice.solution.gamma, ~failed
        down, up = clouds.totals(mean * found) * clouds.totals(mean)[::-1]
        # Under much noise the cost can be least where one cloud weighs nothing.
        if not ratio and step < _MOST_STEPS - 1 and abs(down - up) > leeway * up:
            ratio = likely
            continue
        gamma, slack = found, np.nan_to_num(choice.slack[:, 0], nan=1)
        trace = trace._replace(shares=shares(gamma), good=good)
        curve = trace.curve().fitted()
        trace = trace._replace(fringe=curve.fringe)
        if (
            step > 1
            and np.std((trace.shares - before)[good]) < _SETTLED * curve.sigma()
        ):
            break
        if step < _MOST_STEPS // 2:  # Or weights and fringe chase each other.
            sizes = curve.misses() / np.sqrt(slack)
            trace = trace._replace(
                terms=fit_noise(curve.fringe, curve.x, sizes, weights[good])
            )

    midpoint, contrast, gradient = curve.first_oscillation(x.min())
    error = curve.error(gradient, bent=not gain_ratio, slack=slack)
    scan = guards.Scan(
        choice.problem,
        trace,
        trace._replace(shares=plain.shares),
        picture,
        contrast,
        error,
    )
    if unfixed := guards.check_lag(plain, frequency) or guards.check_fixed(scan):
        contrast = np.nan
    findings = [unfixed] if unfixed else guards.check_scan(scan, doubt)
    error = np.hypot(
        error, contrast * crossed_share(choice.problem.mean_counts(), clouds)
    )

    misses = trace.shares - trace.fringe.share(x)
    far = stand_out(
        (misses / trace.fringe.noise(x, trace.terms, misses))[:, None], total
    )
    tuned = Tuned(choice, failed, far)
    return ScanFit(
        tuned,
        pose,
        trace.fringe,
        trace.terms,
        midpoint,
        contrast,
        float(error),
        findings,
    )


def _fit_plain(
    x: Floats,
    shares: Floats,
    weights: Floats,
    screening: Screening,
    frequency: float | None,
) -> Trace:
    """Return a first fringe, and as good the shots that lie near it."""
    lit = ~screening.empty
    enough = lit.sum() >= LEAST_SHOTS
    warm = lit & (np.cumsum(lit) > enough * max(3, _WARM_UP * len(x)))
    curve = fit_curve(x[warm], shares[warm], weights[warm], frequency)
    guards.refuse_other_unit(curve, frequency)
    misses = curve._replace(x=x, shares=shares).misses()
    near = lit & (enough * np.abs(misses) < _FAR_SIGMAS * curve.sigma())
    return Trace(
        x,
        shares,
        near,
        curve.fitted(robust=True).fringe,
        np.array([1.0, 0, 0]),
        weights,
    )
