"""How the noise averages down through a run."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from skcal._statistics import Floats
from skcal._validation import as_real_array, check_finite, check_number


@dataclass(frozen=True, eq=False)
class AllanDeviation:
    """The result of :func:`allan_deviation`.

    Attributes
    ----------
    tau : ndarray
        The averaging times: 1, 2, 4… shots, times ``cycle_time``.
    deviation : ndarray
        The overlapping Allan deviation at each, in the units of the values.
    error : ndarray
        Its standard error. The last two or three points rest on a few independent
        averages, so there a low deviation has too small an error.
    """

    tau: Floats
    deviation: Floats
    error: Floats


def allan_deviation(values: ArrayLike, *, cycle_time: float = 1.0) -> AllanDeviation:
    """Return the overlapping Allan deviation over 1, 2, 4… shots.

    Its square is half the mean squared difference between the averages of two adjacent
    stretches of shots. White noise falls as 1/√τ. Where the curve levels off or rises,
    drift has taken over, and longer averaging gains nothing.

    The error follows from the equivalent degrees of freedom of the overlapping
    differences, for white noise plus a random walk in the proportion that is seen.

    Parameters
    ----------
    values : array-like of shape (shots,)
        One value for each shot, such as its angle, in the order taken and evenly spaced
        in time. At least 3.
    cycle_time : float, default=1
        The time from one shot to the next. By default ``tau`` counts shots.

    Returns
    -------
    AllanDeviation

    Examples
    --------
    The test data of NIST Special Publication 1065:

    >>> result = allan_deviation([892, 809, 823, 798, 671, 644, 883, 903, 677])
    >>> result.deviation[:2].round(5).tolist()
    [91.22945, 85.95287]
    """
    cycle_time = check_number(cycle_time, "cycle_time", above=0)
    series = as_real_array(values, "values").astype(np.float64)
    if series.ndim != 1 or len(series) < 3:
        raise ValueError(
            "values must hold one number for each of at least 3 shots; got shape "
            f"{series.shape}."
        )
    check_finite(series, "values")
    # Without its mean, a large offset costs the running sum no digits.
    sums = np.concatenate([[0], np.cumsum(series - series.mean())])
    lengths = 2 ** np.arange((len(series) - 1).bit_length() - 1)
    variance, freedom = np.empty((2, len(lengths)))
    for i, m in enumerate(lengths.tolist()):
        steps = (sums[2 * m :] - 2 * sums[m:-m] + sums[: -2 * m]) / m
        variance[i] = np.mean(steps**2) / 2
        white = variance[0] / m
        white_share = white / variance[i] if variance[i] > white else 1.0
        freedom[i] = _degrees_of_freedom(m, len(steps), white_share)
    deviation = np.sqrt(variance)
    return AllanDeviation(
        cycle_time * lengths.astype(np.float64),
        deviation,
        deviation / np.sqrt(2 * freedom),
    )


def _degrees_of_freedom(length: int, n_steps: int, white_share: float) -> float:
    """Return how many independent steps these overlapping ones are worth."""
    kernel = np.repeat([1.0, -1.0], length)
    spectra = np.abs(np.fft.rfft([kernel, np.cumsum(kernel)], 4 * length)) ** 2
    # The autocorrelations, from the lag 1 − 2 · length to 2 · length − 1.
    white, walk = (np.fft.fftshift(one)[1:] / one[0] for one in np.fft.irfft(spectra))
    correlation = white_share * white + (1 - white_share) * walk
    pairs = np.maximum(n_steps - np.abs(np.arange(1 - 2 * length, 2 * length)), 0)
    return float(n_steps**2 / (pairs @ correlation**2))
