"""Learning a map and a fringe together, one linear solve after another."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from skcal._diagnostics import fringe as guards
from skcal._diagnostics.failed_shots import Screening, held_out_residuals, stand_out
from skcal._diagnostics.sinusoid import Trace
from skcal._findings import Finding
from skcal._models.tuned import Tuned
from skcal._numerics.fringe import (
    Fringe,
    crossed_share,
    fit_noise,
    fit_plain,
    linearise,
    refit,
)
from skcal._numerics.grid import Floats
from skcal._numerics.problem import Problem, shares_of

_MOST_STEPS = 15
_SETTLED = 0.05  # A step this small against its error ends the descent.

Tune = Callable[[Problem, Screening], Tuned]


class ScanFit(NamedTuple):
    """What a scan gives."""

    tuned: Tuned  # The last linear solve, which holds the map.
    linearise: Callable[[Problem], Problem]  # Poses that solve for any shots.
    fringe: Fringe
    terms: Floats  # (3,): the weights of the fringe's three noises
    contrast: float  # NaN if there is no fringe.
    contrast_error: float
    findings: list[Finding]  # They number the shots as `fit_scan` got them.


def fit_scan(
    shots: Problem, screening: Screening, tune: Tune, frequency: float | None
) -> ScanFit:
    """Fit the distinct shots of a scan, whose ``reference`` holds the scanned x."""
    free = frequency is None
    plain = fit_plain(shots, ~screening.empty, frequency)
    guards.refuse_other_unit(plain, frequency)
    scan, tuned = _descend(shots, screening, tune, plain.fringe, free)
    fringe, terms = scan.trace.fringe, scan.trace.terms
    fault: Finding | None
    if loose := guards.check_fixed(plain, scan):
        fault = guards.check_lag(shots, ~screening.empty, frequency) or loose
    else:
        fault = guards.check_sinusoid(scan, free_frequency=free)
    contrast = np.nan if loose else fringe.contrast
    lost = contrast * crossed_share(tuned.choice.problem.mean_counts(), shots.clouds)
    error = float(np.hypot(scan.contrast_error, lost))
    near = partial(
        linearise, fringe=fringe, terms=terms, gamma=scan.gamma, free_frequency=free
    )
    return ScanFit(
        tuned, near, fringe, terms, contrast, error, [fault] if fault else []
    )


def _descend(
    shots: Problem,
    screening: Screening,
    tune: Tune,
    fringe: Fringe,
    free_frequency: bool,
) -> tuple[guards.Scan, Tuned]:
    """Take Gauss–Newton steps from plain counting's fringe and a flat map."""
    x, mean = shots.reference, shots.mean_counts()
    gamma = np.full(len(mean), shots.fixed_total / mean.sum())
    terms = np.array([1.0, 0.0, 0.0])
    for steps_left in reversed(range(_MOST_STEPS)):
        linear = linearise(shots, fringe, terms, gamma, free_frequency)
        tuned = tune(linear, screening)
        choice, good = tuned.choice, ~tuned.failed
        (gamma, change, _), covariance = choice.solution, choice.free_errors()
        errors = np.sqrt(np.abs(covariance.diagonal())).clip(1e-9)
        if not fringe.moved(change).is_possible:
            fringe = replace(fringe, settled=False)
            break
        stride = float(np.max(np.abs(change) / errors))
        fringe = replace(fringe.moved(change), settled=stride < 1)
        weighted = steps_left < _MOST_STEPS - 2  # The noise has been fitted twice.
        if not steps_left or (weighted and stride < _SETTLED):
            break
        if steps_left < _MOST_STEPS // 2:  # Or weights and fringe chase each other.
            continue
        residuals, slack = held_out_residuals(linear, choice, tuned.failed)
        sizes = (residuals * np.sqrt(slack))[:, 0] * fringe.noise(x, terms)
        terms = fit_noise(fringe, x[good], sizes[good], shots.weights[good])

    fringe = refit(shots.select(good), fringe, terms, gamma)
    shares = shares_of(shots.clouds.totals(shots.counts * gamma))[:, 1]
    trace = Trace(x, shares, good, fringe, terms)
    if good.all():
        far = stand_out(trace.misses()[:, None], shots.counts.sum(axis=1))
        tuned = tuned._replace(suspect=far)
    error, alpha = (
        fringe.contrast_error(covariance),
        choice.penalty / choice.problem.penalty_unit(),
    )
    return guards.Scan(shots, trace, error, gamma, alpha), tuned
