"""The record of a model's figures of merit, and how its numbers are written."""

from dataclasses import dataclass

import numpy as np

UNKNOWN_INTERVAL = (np.nan, np.nan)
_SOURCES = {
    "assumed": "assumed from the contrast",
    "reference": "measured against the reference",
    "scan": "measured with a scan",
}


@dataclass(frozen=True)
class Evaluation:
    """The result of :func:`evaluate`. Angles are in radians, and intervals hold 95%.

    What cannot be known is NaN: a model that counts in camera counts has no QPN limit
    and no squeezing.

    Attributes
    ----------
    delta_theta : float
        The angular resolution Δθ.
    interval : (float, float)
        Its interval, from the finite number of shots and the error of a measured slope.
    squeezing_db : float
        −20 log10(Δθ √N), with N the ``unbiased_atom_number``.
    qpn : float
        The quantum projection noise limit 1/√N, with the same N.
    atom_number : float
        The mean N as the map counts it, which the paper's estimator makes too low.
    mean_angle : float
        The mean of θ.
    response : float
        The slope of Jz on the reference, ideally 1. It measures the map's N over the
        true one. NaN without a reference.
    n_shots : int
        The number of shots behind these figures.
    response_error : float
        The standard error of ``response``.
    squeezing_interval : (float, float)
        The interval of ``squeezing_db``, with the errors of N and of the slope.
    unbiased_atom_number, atom_number_error : float
        The best estimate of the true mean N, and its standard error.
    contrast, contrast_error : float
        The contrast that was used, and its standard error. A scan needs none.
    slope, slope_error : float
        The slope of the imbalance (n↑ − n↓)/N against the angle, by which its noise was
        divided, and the standard error of that.
    slope_source : {"assumed", "reference", "scan"}
        Whether the slope was assumed from the contrast, lowered from there by the
        response to the reference, or measured with a scan.
    """

    delta_theta: float
    interval: tuple[float, float]
    squeezing_db: float
    qpn: float
    atom_number: float
    mean_angle: float
    response: float
    n_shots: int
    response_error: float = np.nan
    squeezing_interval: tuple[float, float] = UNKNOWN_INTERVAL
    unbiased_atom_number: float = np.nan
    atom_number_error: float = np.nan
    contrast: float = np.nan
    contrast_error: float = np.nan
    slope: float = np.nan
    slope_error: float = np.nan
    slope_source: str = "assumed"

    def __str__(self) -> str:
        low, high = (1e3 * limit for limit in self.interval)
        parts = [
            f"Δθ = {1e3 * self.delta_theta:.3f} mrad (95%: {low:.3f} to {high:.3f})"
        ]
        if np.isnan(self.squeezing_db):
            parts.append("no squeezing figure without an atom number")
        else:
            parts.append(
                f"squeezing {decibel_text(self.squeezing_db, self.squeezing_interval)}"
            )
        if np.isfinite(self.unbiased_atom_number):
            parts.append(f"N = {atom_number_text(self)}")
        if np.isfinite(self.response):
            parts.append(f"response {response_text(self)}")
        if np.isfinite(self.slope):
            parts.append(f"slope {slope_text(self)}")
        return ", ".join([*parts, f"{self.n_shots} shots"])


def slope_text(result: Evaluation) -> str:
    """Return the slope with its error, and whether it was measured or assumed."""
    source = _SOURCES[result.slope_source]
    return f"{with_error(result.slope, result.slope_error)} ({source})"


def response_text(result: Evaluation) -> str:
    """Return the response with its error, as far as either is known."""
    values = result.response, result.response_error
    return " ± ".join(f"{value:.2f}" for value in values if np.isfinite(value)) or "-"


def decibel_text(value: float, interval: tuple[float, float]) -> str:
    """Return a figure in dB with its interval, if that is known."""
    known = not np.isnan(interval).any()
    return f"{value:z.1f} dB" + " (95%: {:z.1f} to {:z.1f})".format(*interval) * known


def atom_number_text(result: Evaluation) -> str:
    """Return the unbiased N with its error."""
    return with_error(result.unbiased_atom_number, result.atom_number_error)


def with_error(value: float, error: float) -> str:
    """Round a value to the digits that its error earns, or to three without one.

    >>> with_error(391_234.5, 12_345), with_error(0.92031, 0.00042)
    ('391,000 ± 12,000', '0.9203 ± 0.0004')
    """
    if not np.isfinite(value):
        return "-"
    known = 0 < error < np.inf
    # An error keeps a second digit only if its first is 1 or 2.
    last = int(np.floor(np.log10(error / 3 if known else abs(value) / 100 or 1)))
    numbers = [value, error] if known else [value]
    return " ± ".join(f"{round(x, -last):z,.{max(-last, 0)}f}" for x in numbers)
