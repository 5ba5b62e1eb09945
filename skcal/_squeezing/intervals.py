"""The 95% intervals of a noise, and of its ratio to a limit in dB."""

import numpy as np
from scipy import fft, special

from skcal._statistics import Estimate, Floats

Interval = tuple[float, float]

_SIDES = 1.96 * np.array([-1, 1])
_DECIBELS = 10 / np.log(10)  # For each e-fold of a power.


def spread_interval(values: Floats) -> Interval:
    """Return the χ² interval of the spread of values in the order of their shots.

    The variance is the sum of the spectrum's lines, each with one degree of freedom.
    Noise that lasts for several shots puts it into few of them, so it has only
    (Σ S)²/Σ S², with S averaged over octaves. Heavy tails leave fewer still.
    """
    centred, spread = values - values.mean(), values.std(ddof=1)
    if not spread:
        return 0.0, 0.0
    lines = fft.dct(centred / spread, norm="ortho")[1:] ** 2
    octave = np.log2(np.arange(1, len(values))).astype(int)
    squares = np.bincount(octave, lines) ** 2 / np.bincount(octave)
    kurtosis = np.mean((centred / centred.std()) ** 4)
    freedom = lines.sum() ** 2 / squares.sum() / max((kurtosis - 1) / 2, 1)
    low, high = spread * np.sqrt(freedom / special.chdtri(freedom, [0.025, 0.975]))
    return float(low), float(high)


def over_slope(noise: float, interval: Interval, slope: Estimate) -> Interval:
    """Add the error of a slope to the interval of a noise that was divided by it."""
    if not (noise and slope.error):
        return interval
    with np.errstate(divide="ignore"):
        of_slope = np.log((1 - _SIDES * slope.error / slope.value).clip(0))
    sides = np.hypot(np.log(np.divide(interval, noise)), of_slope)
    return float(noise * np.exp(-sides[0])), float(noise * np.exp(sides[1]))


def decibels(
    noise: float,
    interval: Interval,
    limit: float,
    scale: Estimate,
    *,
    covariance: float = 0.0,
    fold_loss: float = 0.0,
) -> tuple[float, Interval]:
    """Return 20 log10(limit/noise), and its interval with the error of N in it.

    The errors of the noise and of N are added in quadrature on each side, with their
    ``covariance`` as shares of a power. ``fold_loss`` is the share of noise² that a fit
    to all shots may shed; it raises the upper end.
    """
    if not noise:
        return np.inf * limit, (np.inf * limit, np.inf * limit)
    with np.errstate(divide="ignore"):
        value = float(20 * np.log10(limit / noise))
        if not np.isfinite(scale.error):
            return value, (np.nan, np.nan)
        powers = [
            (noise / np.array(interval[::-1])) ** 2,
            (1 + _SIDES * scale.error / scale.value).clip(0),
        ]
        squares = (np.log(powers) ** 2).sum(axis=0) + 2 * _SIDES**2 * covariance
    down, up = _DECIBELS * (np.sqrt(squares) - [0, np.log1p(-fold_loss)])
    return value, (value - float(down), value + float(up))
