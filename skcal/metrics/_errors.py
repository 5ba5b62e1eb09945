"""The true atom number behind a squeezing figure, and all the errors of that figure."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from skcal._findings import Finding, Message, Option
from skcal._models.interface import contrast_of, envelope_of, in_atoms
from skcal._models.scale import Scale, combine
from skcal._numerics.clouds import JZ
from skcal._numerics.grid import Floats
from skcal._validation import check_contrast, check_number
from skcal.exceptions import ResponseWarning
from skcal.metrics._held_out import Predictions, check_unseen

Seed = int | np.random.Generator | None
Interval = tuple[float, float]

_SIGMAS = 1.96  # On each side of a 95% interval.
_DECIBELS = 10 / np.log(10)  # For each e-fold of a power.
# The folds are compared on shots that most of them fitted, where they agree best.
_UNSEEN_DISAGREEMENT, _MOST_FOLD_LOSS = 2.0, 0.9
_RESAMPLES, _RESAMPLES_AT_ONCE = 2000, 50


@dataclass(frozen=True)
class Stated:
    """What the user knows from elsewhere. Errors are standard errors."""

    contrast: float | None = None
    contrast_error: float | None = None
    atom_number: float | None = None
    atom_number_error: float | None = None

    def __post_init__(self) -> None:
        if self.contrast is not None:
            check_contrast(self.contrast)
        if self.contrast_error is not None:
            check_number(self.contrast_error, "contrast_error", minimum=0, maximum=0.5)
        if self.atom_number is not None:
            check_number(self.atom_number, "atom_number", above=0)
        if self.atom_number_error is not None:
            error = check_number(self.atom_number_error, "atom_number_error", minimum=0)
            if 0 < error < 1:
                raise ValueError(
                    Message(
                        Option("atom_number_error"),
                        f" is in atoms, and {error:g} looks like a share of N. "
                        "Multiply it by N.",
                    )
                )


class Estimate(NamedTuple):
    value: float
    error: float


def best_contrast(predictions: Predictions, stated: Stated) -> Estimate:
    """Return the stated contrast, or else the one that the fringe measured."""
    fits = predictions.regressors
    value = float(np.mean([contrast_of(fit, stated.contrast) for fit in fits]))
    if stated.contrast is not None or stated.contrast_error is not None:
        return Estimate(stated.contrast or value, stated.contrast_error or 0.0)
    return Estimate(
        value, float(np.mean([vars(fit)["contrast_error_"] for fit in fits]))
    )


def best_scale(predictions: Predictions, stated: Stated, response: Scale) -> Scale:
    """Return the map's N over the true N. ``response`` is that of the shots at hand."""
    counted = float(predictions.measured.atom_number.mean())
    regressor = predictions.measured.regressor
    if stated.atom_number is not None:
        scale, basis = Scale(counted / stated.atom_number, 0.0), stated.atom_number
    elif not in_atoms(regressor):
        return Scale(np.nan, np.nan)
    else:
        scale = predictions.scale
        same_shots = predictions.cross_validated or check_unseen(predictions)
        if not same_shots or not np.isfinite(scale.error):
            scale = combine(scale, response)
        basis = counted / scale.value if scale.value > 0 else np.nan
        if scale.error == 0:  # The stated error is that of the N given to the fit.
            trained = envelope_of(regressor)
            basis = regressor.atom_number or float(trained.mean @ trained.coef)
    if not scale.value > 0:
        return Scale(np.nan, np.nan)
    added = scale.value * (stated.atom_number_error or 0) / basis
    return Scale(scale.value, float(np.hypot(scale.error, added)))


def check_scale_known(predictions: Predictions, scale: Scale) -> Finding | None:
    """Find a model in atoms whose N nothing has checked."""
    if np.isfinite(scale.error) or not in_atoms(predictions.measured.regressor):
        return None
    lacking = "interval for the squeezing" if scale.value > 0 else "squeezing figure"
    return Finding(
        "unknown_atom_number",
        ResponseWarning,
        "Neither the model nor these shots tell how far the map's N is from the true "
        f"one, so there is no {lacking}.",
        Message(
            "Give a reference that varies, or ",
            Option("atom_number"),
            "; or fit the model again, on at least 20 shots.",
        ),
    )


def spread_interval(values: Floats, random_state: Seed) -> Interval:
    """Return the bootstrap interval of the spread, widened to the Gaussian one.

    The bootstrap follows heavy tails, but alone it is too narrow for few shots.
    """
    n, rng = len(values), np.random.default_rng(random_state)
    resampled = [
        rng.choice(values, (_RESAMPLES_AT_ONCE, n)).std(axis=1, ddof=1)
        for _ in range(_RESAMPLES // _RESAMPLES_AT_ONCE)
    ]
    low, high = np.quantile(resampled, [0.025, 0.975])
    gaussian = values.std(ddof=1) * np.sqrt(
        (n - 1) / stats.chi2.isf([0.025, 0.975], n - 1)
    )
    return float(min(low, gaussian[0])), float(max(high, gaussian[1]))


def shared_error(
    predictions: Predictions, stated: Stated, response: Scale, variance: float
) -> float:
    """Return the covariance of ln N and ln Δθ². ``variance`` is (C Δθ)².

    A map too small by s leaves (s − 1) y in its errors. So the chance that raises the
    response, and with it lowers N, lowers Δθ too.
    """
    scale = best_scale(predictions, replace(stated, atom_number_error=None), response)
    if not (0 < scale.value < 1 and variance and np.isfinite(scale.error)):
        return 0.0
    signal = (2 * predictions.target.jz / predictions.measured.atom_number).var()
    return float(2 * (1 / scale.value - 1) * scale.error**2 * signal / variance)


def fold_loss(predictions: Predictions, variance: float) -> float:
    """Return at most how much of the pooled ``variance``, (C Δθ)², is due to the folds.

    Each has fewer shots than the final fit, and a scale of its own. That shows in how
    their maps disagree on the same shots.
    """
    if not predictions.cross_validated or not variance:
        return 0.0
    counted = predictions.by_fold.sum(axis=2)
    counted = np.where(counted > 0, counted, predictions.measured.atom_number)
    angles = 2 * (predictions.by_fold @ JZ - predictions.target.jz) / counted
    disagreement = np.var(angles, axis=0, ddof=1).mean() / variance
    return float(min(_UNSEEN_DISAGREEMENT * disagreement, _MOST_FOLD_LOSS))


def decibels(
    noise: float,
    interval: Interval,
    limit: float,
    scale: Scale,
    contrast: Estimate | None = None,
    *,
    covariance: float = 0.0,
    fold_loss: float = 0.0,
) -> tuple[float, Interval]:
    """Return 20 log10(limit/noise), and its interval with every error in it.

    The errors of the noise, of N and of the contrast are added in quadrature on each
    side, with the ``covariance`` of the first two as shares of a power. ``fold_loss``
    is the share of noise² that a fit to all shots may shed; it raises the upper end.
    """
    if not noise:
        return np.inf * limit, (np.inf * limit, np.inf * limit)
    value = float(20 * np.log10(limit / noise))
    if not np.isfinite(scale.error):
        return value, (np.nan, np.nan)
    sides = _SIGMAS * np.array([-1, 1])
    contrast = contrast or Estimate(1.0, 0.0)
    with np.errstate(divide="ignore"):
        powers = [
            (noise / np.array(interval[::-1])) ** 2,
            (1 + sides * scale.error / scale.value).clip(0),
            (1 + sides * contrast.error / contrast.value).clip(0) ** 2,
        ]
        squares = (np.log(powers) ** 2).sum(axis=0) + 2 * _SIGMAS**2 * covariance
        down, up = _DECIBELS * (np.sqrt(squares) - [0, np.log1p(-fold_loss)])
    return value, (value - float(down), value + float(up))
