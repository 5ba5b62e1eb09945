"""The figures of two ensembles: their ellipse, or their difference at mid-fringe.

Shots that are held on the flanks of the two fringes trace no ellipse. There each
ensemble's imbalance z gives its angle, with the C and z_mid that an ellipse measured:

    θ = arcsin((z − z_mid) / C),      Δθ = std(θ₁ − θ₂),      limit = √(1/N₁ + 1/N₂)

To first order that is std(z₁/s₁ − z₂/s₂), with s each sinusoid's slope. But all noise
of z shrinks toward a fringe's ends, and with fixed slopes that would pass for squeezing
as soon as the common phase wanders.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skcal._calibration.ellipse_fit import (
    EllipseFit,
    describe,
    find_ellipse,
    read_atom_numbers,
    read_shots,
)
from skcal._calibration.failed_shots import find_empty
from skcal._checks.rule import LEAST_COST, cost_of_share, matters
from skcal._checks.scene import check_repeats
from skcal._checks.slope import check_given_contrast
from skcal._findings import Finding, Message, Option, announce
from skcal._frames.clouds import Clouds
from skcal._squeezing.evaluation import Analysis, Evaluation
from skcal._squeezing.held_out import HeldOutShots, Stated, check_run
from skcal._squeezing.noise import Residuals, Squeezing
from skcal._statistics import ROUNDING, Estimate, Floats
from skcal._validation import as_real_array
from skcal.exceptions import FailedShotWarning

# A shot is on a flank within this share of the fringe's amplitude from its middle,
# where the slope is over 40% of the steepest. A few shots may lie beyond, as failed
# ones do.
_FLANK, _MOST_BEYOND = 0.9, 0.05
_MOST_SPREAD = 0.4  # Of the amplitude. Shots that go all around the ellipse have 0.7.


def fit_ellipse(shares: ArrayLike, *, atom_number: Any = None) -> EllipseFit:
    """Measure the phase between two ensembles whose common phase is unknown.

    Plotted against each other, their shares of ↑ trace an ellipse::

        p₁ = m₁ + (C₁/2) cos φ,        p₂ = m₂ + (C₂/2) cos(φ + Δ)

    This maximises the likelihood of the shots, integrated over the common phase φ. The
    noise is fitted too, and failed shots are left out. An algebraic fit of a conic is
    pulled toward π/2 by noise, and this is not. The sign of Δ cannot be seen.

    Near 0 and π the ellipse closes to a line, and a small Δ looks like noise between
    the two phases. The error then widens until it covers both explanations.

    Parameters
    ----------
    shares : array-like of shape (shots, 2)
        Each ensemble's share of atoms in ↑, in the order taken. Noise may take them a
        little outside 0 to 1. NaN marks a failed shot. At least 20 shots are needed,
        and they must go at least halfway around the ellipse.
    atom_number : float or (float, float), default=None
        The atoms in each ensemble, or one number for both. Only ``qpn_limit`` uses it.

    Returns
    -------
    EllipseFit

    Examples
    --------
    >>> from skcal.datasets import make_shots
    >>> run = make_shots(200, differential_phase=0.8, random_state=0)
    >>> shares = run.populations[:, 1::2] / run.atom_number
    >>> round(fit_ellipse(shares).phase, 2)
    0.8
    """
    shares = as_real_array(shares, "shares").astype(np.float64)
    if shares.shape[1:] != (2,):
        raise ValueError(
            "shares must have shape (shots, 2), with one column for each ensemble's "
            f"share of atoms in ↑; got {shares.shape}."
        )
    atoms = read_atom_numbers(atom_number)
    shots = read_shots(shares, np.ones(len(shares)))
    result = describe(find_ellipse(shots), shots, atoms)
    left_out = Finding(
        "failed_shots",
        FailedShotWarning,
        "{n_failed} of {n_shots} shots are NaN or lie far off the ellipse, and were "
        "left out: {shots}.",
        "If they come in a row, the phase may have jumped: fit them separately.",
        tuple(np.flatnonzero(result.failed)),
        {"n_failed": int(result.failed.sum()), "n_shots": len(shares)},
    )
    # Counts of few atoms repeat now and then by chance, and those without noise always.
    repeats = check_repeats(
        shots.shares * ~result.failed[:, None], Clouds(np.arange(2)[None])
    )
    often = repeats and cost_of_share(len(repeats.shots) / len(shares)) > LEAST_COST
    announce(
        [
            left_out if left_out.shots else None,
            repeats if often and result.resolution > ROUNDING else None,
        ]
    )
    return result


def on_the_flanks(shots: HeldOutShots, stated: Stated) -> bool:
    """Say whether both ensembles are held away from the ends of their fringes."""
    contrast = np.minimum(_contrasts(shots, stated)[0], _contrasts(shots, Stated())[0])
    heights = np.nan_to_num(_heights(shots, contrast))
    beyond = np.mean(np.abs(heights) > _FLANK, axis=0).max()
    return bool(beyond <= _MOST_BEYOND and heights.std(axis=0).max() < _MOST_SPREAD)


def analyse_difference(
    shots: HeldOutShots, stated: Stated, max_abs_jz: float | None = None
) -> Analysis:
    """Return Δθ and the squeezing of the difference of the two angles."""
    if shots.scan or max_abs_jz is not None:
        raise ValueError(
            Message(
                "Two ensembles take their slopes from the ellipse, and have no "
                "reference. Leave out ",
                Option("scan" if shots.scan else "max_abs_jz"),
                ".",
            )
        )
    fewest = shots.measured.clouds.in_each(shots.measured.populations).min(axis=1)
    Residuals(fewest[:, None], shots.reference).require_spread(shots.numbers)
    if not on_the_flanks(shots, stated):
        raise ValueError(
            "These shots are not held near mid-fringe: they sweep the ellipse, or an "
            "ensemble sits near the top or bottom of its fringe. For shots that sweep "
            "it, use skcal.metrics.fit_ellipse(model.predict(X))."
        )
    contrast, contrast_error = _contrasts(shots, stated)
    heights = _heights(shots, contrast)
    opposite = _on_opposite_flanks(heights)
    angles = np.arcsin(heights) @ [[1], [1 if opposite else -1]]
    slopes = contrast * np.sqrt(1 - np.median(heights, axis=0) ** 2)
    # The errors of both contrasts, and of both atom numbers, are taken to go together.
    slope_error = np.mean(contrast_error * contrast / slopes**2)
    numbers, number_error = _atom_numbers(shots, stated), stated.atom_number_error or 0
    number = 1 / np.sum(1 / numbers)
    result = Squeezing(
        angles[:, 0],
        Estimate(1.0, slope_error),
        Estimate(number, number_error * np.sum((number / numbers) ** 2)),
    )

    good = shots.good_shots(lambda _: angles)
    announce(check_run(shots, lambda _: angles, good, stated.atom_number is not None))
    for given, *measured in zip(contrast, *_contrasts(shots, Stated()), strict=True):
        announce(
            [check_given_contrast(given, stated.contrast_error, Estimate(*measured))]
        )

    total = _total(numbers, stated)
    figures = Evaluation(
        delta_theta=result.delta_theta,
        interval=result.interval(with_slope=False),
        squeezing_db=result.decibels,
        squeezing_interval=result.decibel_interval(),
        qpn=result.limit,
        atom_number=shots.mean_atom_number,
        unbiased_atom_number=total.value,
        atom_number_error=total.error,
        mean_angle=float(angles.mean()),
        response=np.nan,
        n_shots=len(angles),
        contrast=float(contrast.mean()),
        contrast_error=float(contrast_error.mean()),
        slope=float(slopes.mean()),
        slope_error=float(slopes.mean() * slope_error),
        opposite_flanks=opposite,
    )
    return Analysis(shots, figures, total, lambda _: angles, result.limit)


def analyse_ellipse(shots: HeldOutShots, stated: Stated) -> Analysis:
    """Return the differential phase of shots that sweep the ellipse."""
    shares = shots.measured.clouds.up_shares(shots.measured.populations)
    numbers = _atom_numbers(shots, stated)
    fit = fit_ellipse(shares, atom_number=numbers if numbers.min() > 0 else None)
    phases, known = fit.phases[:, None], stated.atom_number is not None
    # The fit has named its failed shots, and has left them out.
    announce(check_run(shots, lambda _: phases, ~fit.failed, known, used=False))
    return Analysis(
        shots, fit, _total(numbers, stated), lambda _: phases, fit.qpn_limit
    )


def _contrasts(shots: HeldOutShots, stated: Stated) -> Floats:
    """Return the two contrasts, and their errors: the stated ones, or the ellipse's."""
    ellipse: Any = shots.calibration.ellipse
    value, error = ellipse.contrast, ellipse.contrast_error
    if stated.contrast is not None:
        value, error = stated.contrast, 0.0
    return np.array([np.ones(2) * value, np.ones(2) * (stated.contrast_error or error)])


def _heights(shots: HeldOutShots, contrast: Floats) -> Floats:
    """Return (z − z_mid)/C as ``(shots, 2)``: from −1 at the bottom to 1 at the top."""
    ellipse: Any = shots.calibration.ellipse
    shares = shots.measured.clouds.up_shares(shots.measured.populations)
    return np.clip(2 * (shares - ellipse.midpoint) / contrast, -1, 1)


def _on_opposite_flanks(heights: Floats) -> bool:
    """Say whether the common phase clearly moves the two imbalances against each other.

    Without such evidence the flanks are taken to be alike. To pick whichever sign gives
    the lower Δθ would turn chance into squeezing.
    """
    correlation = np.corrcoef(*heights.argsort(axis=0).argsort(axis=0).T)[0, 1]
    freedom = max(len(heights) - 2, 1)
    error = np.sqrt(max(1 - correlation**2, 0) / freedom)
    return bool(correlation < 0) and matters(correlation, error, freedom=freedom)


def _atom_numbers(shots: HeldOutShots, stated: Stated) -> Floats:
    """Return each ensemble's mean N, or NaN in camera counts."""
    if stated.atom_number is not None:
        return np.ones(2) * stated.atom_number
    lit = shots.measured[~find_empty(shots.measured.atom_number)]
    counted = lit.clouds.in_each(lit.populations).mean(axis=0)
    return counted if shots.calibration.in_atoms else np.full(2, np.nan)


def _total(numbers: Floats, stated: Stated) -> Estimate:
    return Estimate(float(numbers.sum()), 2.0 * (stated.atom_number_error or 0))
