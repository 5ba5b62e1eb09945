"""Checks of a measurement of projection noise."""

import numpy as np
from scipy import special

from skcal._checks.rule import as_sigmas, matters
from skcal._findings import Finding, Message, Option
from skcal._squeezing.variance import (
    LARGEST_ERROR,
    MORE_SIGNAL,
    VarianceFit,
    groups,
    powers,
)
from skcal._statistics import Floats, Mask
from skcal.exceptions import ProjectionNoiseWarning

DETECTION_NOISE_LEFT_OUT = Finding(
    "detection_noise_left_out",
    ProjectionNoiseWarning,
    "Detection noise was left out, so N is too low and the squeezing is overstated.",
    Message("Give ", Option("detection_noise"), " to projection_noise."),
)


def check_significance(fit: VarianceFit) -> Finding | None:
    """Find a v1 so uncertain that other noise may have made it by chance."""
    error = float(np.sqrt(fit.covariance[1, 1]) / fit.terms[1])
    if error <= LARGEST_ERROR:
        return None
    return Finding(
        "faint_projection_noise",
        ProjectionNoiseWarning,
        "The projection noise is only {sigmas:.1f} standard errors from none, so the "
        "true N may be far higher than its error suggests.",
        MORE_SIGNAL,
        numbers={"sigmas": 1 / error},
    )


def check_curve(fit: VarianceFit, atom_number: Floats, used: Mask) -> Finding | None:
    """Find variances that the three terms do not describe."""
    curve = (powers(atom_number, fit.balance) @ fit.terms).clip(fit.variance / 10)
    ratios, parts = fit.residuals[used] ** 2 / curve[used], groups(atom_number[used])
    # A χ² test of the groups of like N. Heavy tails make their variances less sure.
    means = np.array([ratios[part].mean() for part in parts])
    deviance = np.array(list(map(len, parts))) @ (means - 1 - np.log(means))
    within = np.mean([ratios[part].var() for part in parts] / means**2)
    chance = float(special.chdtrc(len(parts) - 3, deviance / max(within / 2, 1)))
    if len(parts) <= 3 or not matters(as_sigmas(chance), 1):
        return None
    return Finding(
        "variance_misfit",
        ProjectionNoiseWarning,
        "The variance does not follow v0 + v1 N + v2 N² (a chance of {chance:.0e}), so "
        "N may be off by more than its error.",
        "Interleave the atom numbers, so that a drift meets all alike, and check that "
        "the camera is linear and the atoms unsqueezed at every N.",
        numbers={"chance": chance},
    )
