"""Learning a map and a fringe together, one linear solve after another."""

from collections.abc import Callable
from dataclasses import astuple, replace
from functools import partial
from math import hypot
from typing import Any

import numpy as np
from scipy import special

from skcal._calibration.cost import Problem, Solution, shares_of
from skcal._calibration.curve import (
    FAR_SIGMAS,
    Curve,
    ScannedShots,
    best_frequency,
    fit_curve,
    frequency_error,
)
from skcal._calibration.failed_shots import fit_good_shots, screen_frames, stand_out
from skcal._calibration.fringe_model import (
    KNOWN,
    MOST_CONTRAST,
    Fringe,
    crossed_share,
    fit_noise,
    linearise,
)
from skcal._calibration.gain_ratio import guess_gains, judge_gains
from skcal._calibration.period import compare_period
from skcal._calibration.smoothing import SmoothedFit, choose_alpha
from skcal._calibration.tuned import Learned, Tuned
from skcal._checks import fringe as checks
from skcal._checks.reference import LAGS
from skcal._checks.rule import LEAST_SHOTS, SIGMAS, as_sigmas, matters
from skcal._findings import Finding, Message, Option
from skcal._frames.shapes import is_picture
from skcal._statistics import Estimate, Floats, Mask, median
from skcal.exceptions import FringeWarning

_MOST_STEPS = 8
_SETTLED = 0.1  # A step that moves the shares by this part of their noise is the last.
_WARM_UP = 0.05  # This share of the shots, at the start, must prove that they are good.
# A map's ratio of the gains has gone astray if it is further from 1 than plain
# counting's, by its error and this much.
_ASTRAY = 0.05
_ROUGH_MISFIT = 0.01  # Of the variance: far more than uneven light leaves.
_FLAT_ALPHAS = np.array([1e14])
_LEAST_WEIGHT = 0.1  # A shot of few atoms counts less in the fringe, down to this.
_LEAST_COVERED = 2.0  # Radians. With less, the contrast would be an extrapolation.

_UNKNOWN = " The contrast is unknown, and the map unreliable."
_NOISY = Finding(
    "noisy_scan",
    FringeWarning,
    "The scan shows no fringe above its noise: the best one leaves {misfit:.0%} of the "
    "shares' variance unexplained." + _UNKNOWN,
    "Check that the phases are this run's, in radians and in the order of the shots; "
    "or lower the phase noise, or take more shots.",
)


def fit_scan(
    shots: Problem,
    alphas: Floats,
    reject_outliers: bool,
    frequency: float | None,
    gain_ratio: float | None,
) -> Learned:
    """Fit the distinct shots of a scan, whose ``reference`` holds the scanned x."""
    x, clouds = shots.reference, shots.clouds
    total = shots.counts @ clouds.in_total
    picture, lit = is_picture(shots.mean_counts(), clouds), ~screen_frames(shots).empty
    plain = _fit_plain(shots, lit, frequency, gain_ratio or 1.0)
    # For ↑ over the total, one detector has one gain, but a camera may have two.
    held = gain_ratio or (1.0 if clouds.readout == "up_total" else None)
    scale_error, doubt = 0.0, None
    if held and picture and not gain_ratio:
        (held, error), doubt = guess_gains(
            plain.curve().fitted(), bool(frequency), clouds.panels > 1
        )
        plain, scale_error = _fit_plain(shots, lit, frequency, held), error / held
    bent, ratio = plain.curve().fitted(bent=True), held
    if not held:
        ratio, doubt = judge_gains(bent, total[plain.good], picture)
    likely = ratio or np.exp(bent.bend)
    flat = _shares(shots, _flat_map(shots, likely))
    stated = Fringe(frequency=frequency or 1)
    period = compare_period(x[lit], flat[lit], stated) if frequency else None

    descend = partial(_descend, shots, plain, bent, reject_outliers)
    choice, linearised, scan = descend(alphas, ratio)
    if len(alphas) > 1 and _is_distorted(scan, flat):
        choice, linearised, scan = descend(_FLAT_ALPHAS, likely)

    curve, fringe = scan.curve(), scan.fringe
    midpoint, contrast, gradient = curve.first_oscillation(x.min())
    leverage = np.nan_to_num(1 - choice.unfitted_share[:, 0])
    error = curve.error(gradient, bent=not held, leverage=leverage)
    error = hypot(error, scale_error * contrast)
    unfixed = _out_of_step(plain, frequency) or _unfixed(curve, contrast, error)
    contrast = np.nan if unfixed else contrast
    faults = (
        [unfixed]
        if unfixed
        else checks.check_fringe(
            scan,
            plain.shares,
            choice.problem,
            Estimate(contrast, error),
            period or doubt,
        )
    )
    lost = contrast * picture * crossed_share(choice.problem.mean_counts(), clouds)

    misses = scan.shares - fringe.share(x)
    scaled = misses / fringe.noise(x, scan.noise_terms, misses)
    suspect = stand_out(scaled[:, None], total) & ~(lit & _within_decay(scan))
    fields = {
        "contrast": contrast,
        "contrast_error": hypot(error, lost),
        "midpoint": midpoint,
        "phase_offset": fringe.phase_offset,
        "frequency": fringe.frequency,
        "frequency_error": 0.0 if frequency else frequency_error(curve),
        "decay_time": 1 / fringe.rate if fringe.rate else np.inf,
        "fringe_decay": np.array(astuple(fringe)[:-1]) if fringe.rate else None,
        "fringe_noise": scan.noise_terms,
        "gain_ratio": gain_ratio,
    }
    tuned = Tuned(choice, ~scan.good, suspect=suspect)
    return Learned(tuned, faults, fields, linearised)


def _fit_plain(
    shots: Problem, lit: Mask, frequency: float | None, ratio: float
) -> ScannedShots:
    """Return plain counting's fringe, and as good the ``lit`` shots near it."""
    x, shares = shots.reference, _shares(shots, _flat_map(shots, ratio))
    total = shots.counts @ shots.clouds.in_total
    weights = shots.weights * (total / (median(total) or 1)).clip(_LEAST_WEIGHT, 1)
    enough = lit.sum() >= LEAST_SHOTS
    warm = lit & (np.cumsum(lit) > enough * max(3, _WARM_UP * len(x)))
    curve = fit_curve(x[warm], shares[warm], weights[warm], frequency)
    misses = curve._replace(x=x, shares=shares).misses()
    near = lit & (enough * np.abs(misses) < FAR_SIGMAS * curve.sigma())
    fringe = curve.fitted(robust=True).fringe
    return ScannedShots(x, shares, near, fringe, np.array([1.0, 0, 0]), weights)


def _descend(
    shots: Problem,
    plain: ScannedShots,
    bent: Curve,
    reject_outliers: bool,
    alphas: Floats,
    ratio: float | None,
) -> tuple[SmoothedFit, Callable[[Problem], Problem], ScannedShots]:
    """Fit the map, the fringe and its noise in turn. ``ratio`` holds the gains.

    Returns the last linear solve, the function that sets it up, and its shares.
    """
    clouds, mean, likely = shots.clouds, shots.mean_counts(), np.exp(bent.bend)
    leeway = abs(likely - 1) + bent.error() + _ASTRAY
    gamma, fringe = _flat_map(shots, ratio or likely), (plain if ratio else bent).fringe
    scan = plain._replace(shares=_shares(shots, gamma), fringe=fringe)
    for step in range(_MOST_STEPS):
        linearised = partial(
            linearise,
            fringe=scan.fringe,
            terms=scan.noise_terms,
            gamma=gamma,
            ratio=ratio,
        )
        choice, failed = _solve(linearised(shots), scan, alphas, reject_outliers)
        down, up = (
            clouds.totals(mean * choice.solution.gamma) * clouds.totals(mean)[::-1]
        )
        # Under much noise the cost can be least where one cloud weighs nothing.
        if not ratio and step < _MOST_STEPS - 1 and abs(down - up) > leeway * up:
            ratio = likely
            continue
        gamma, before = choice.solution.gamma, scan.shares[~failed]
        scan = scan._replace(shares=_shares(shots, gamma), good=~failed)
        curve = scan.curve().fitted()
        scan = scan._replace(fringe=curve.fringe)
        if step > 1 and np.std(curve.shares - before) < _SETTLED * curve.sigma():
            break
        if step < _MOST_STEPS // 2:  # Or weights and fringe chase each other.
            sizes = curve.misses() / np.sqrt(choice.unfitted_share[:, 0])
            terms = fit_noise(curve.fringe, curve.x, sizes, shots.weights[~failed])
            scan = scan._replace(noise_terms=terms)
    return choice, linearised, scan


def _solve(
    linear: Problem, scan: ScannedShots, alphas: Floats, reject_outliers: bool
) -> tuple[SmoothedFit, Mask]:
    """Return the map of a linearised scan, and the shots that it left out."""

    def fit(linear: Any) -> SmoothedFit:
        # The step in the fringe favours too high a contrast, and would make the large
        # shots look failed. So the residuals are those of the fringe as it stands.
        choice = choose_alpha(linear, alphas)
        gamma, step, scale = choice.solution
        solution = Solution(linear.held(gamma), 0 * step, scale)
        residuals = linear.residuals(solution) / choice.unfitted_share
        return choice._replace(solution=solution, residuals=residuals)

    if not reject_outliers:
        return fit(linear), np.zeros_like(scan.good)
    screening = screen_frames(linear)._replace(suspect=~scan.good)
    return fit_good_shots(linear, fit, screening, _within_decay(scan))


def _within_decay(scan: ScannedShots) -> Mask:
    """Mark the shots whose miss may be the fault of the curve, and not their own.

    Real flops die in other ways than the fitted ones, and the faster they die, the more
    that matters: by up to about 2Γ/ω of the contrast that is left.
    """
    x, fringe = scan.x, scan.fringe
    swing = min(fringe.contrast, 1) * fringe.envelope(x)
    return (
        np.abs(scan.shares - fringe.share(x))
        < 2 * swing * fringe.rate / fringe.frequency
    )


def _out_of_step(plain: ScannedShots, frequency: float | None) -> Finding | None:
    """Say why there is no fringe, if most frames follow the phases of other rows."""
    misfit, n_shots = plain.curve().misfit(), plain.good.sum()
    if n_shots < LEAST_SHOTS or misfit < 0.5:
        return None
    lagged = (plain._replace(x=np.roll(plain.x, -lag)).curve() for lag in LAGS)
    fits = (one.varied(frequency=frequency or best_frequency(one)) for one in lagged)
    best = min(fits, key=Curve.misfit)
    if best.misfit() > misfit * np.exp(-((2 * SIGMAS) ** 2) / n_shots):
        return None
    slip = checks.check_phase_slip(plain._replace(fringe=best.fringe))
    return slip or replace(_NOISY, numbers={"misfit": misfit})


def _unfixed(curve: Curve, contrast: float, error: float) -> Finding | None:
    """Say why there is no fringe, if the scan is too short, too noisy or impossible."""
    phases = np.unique((curve.fringe.frequency * curve.x % (2 * np.pi)).round(6))
    covered = 2 * np.pi - np.diff(phases, append=phases[0] + 2 * np.pi).max()
    n_settings = len(np.unique(curve.x))
    misfit = curve.misfit()
    n_free = curve.fringe.n_free
    numbers = {"covered": float(covered), "n_settings": n_settings, "misfit": misfit}
    # Any frequency would pass through as many settings as there are unknowns.
    needed = n_free + (n_free > KNOWN)
    if len(phases) < KNOWN or n_settings < needed or covered < _LEAST_COVERED:
        return Finding(
            "short_scan",
            FringeWarning,
            "The scan is too short to fix the fringe: its {n_settings} settings cover "
            "{covered:.2f} rad of it." + _UNKNOWN,
            "Scan a whole fringe, in at least 10 steps.",
            numbers=numbers,
        )
    if contrast - 2 * error > MOST_CONTRAST:
        return Finding(
            "impossible_contrast",
            FringeWarning,
            "The share of ↑ swings by {contrast:.2f}, which is impossible." + _UNKNOWN,
            Message(
                "Check the background, ",
                Option("readout"),
                " and ",
                Option("regions"),
                ".",
            ),
            numbers={"contrast": contrast},
        )
    # Fisher's test: how often would noise show as clear a fringe, at any frequency?
    chance = special.betainc((len(curve.x) - n_free) / 2, (n_free - 1) / 2, misfit)
    tries = len(curve.x) if n_free > KNOWN else 1
    shown = matters(as_sigmas(chance), 1, tries=tries) and contrast > 2 * error
    return None if shown else replace(_NOISY, numbers=numbers)


def _is_distorted(scan: ScannedShots, plain_shares: Floats) -> bool:
    """Say whether a map has changed the contrast of a rough scan, and mended little.

    Where the clouds' shapes tell their shares, it can flatten the fringe's tops. That
    hides some phase noise, but counts wrongly.
    """
    mapped, flat = scan.curve(), scan._replace(shares=plain_shares).curve().fitted()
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
