"""The records of a model's figures of merit, and how their numbers are written."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from skcal._calibration.ellipse_fit import EllipseFit
from skcal._squeezing.held_out import HeldOutShots
from skcal._squeezing.noise import Residuals
from skcal._squeezing.slope import Slope
from skcal._statistics import Estimate, Floats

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

    For two ensembles, the angles are those of their difference, and the limit is
    √(1/N₁ + 1/N₂). The atom numbers count both, and the contrast and the slope are the
    means of the two.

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
    opposite_flanks : bool
        For two ensembles: their imbalances clearly move against each other, so their
        slopes were taken to have opposite signs, and Δθ is that of z₁/s₁ + z₂/s₂.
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
    squeezing_interval: tuple[float, float] = (np.nan, np.nan)
    unbiased_atom_number: float = np.nan
    atom_number_error: float = np.nan
    contrast: float = np.nan
    contrast_error: float = np.nan
    slope: float = np.nan
    slope_error: float = np.nan
    slope_source: str = "assumed"
    opposite_flanks: bool = False

    def __str__(self) -> str:
        mrad = (1e3 * angle for angle in (self.delta_theta, *self.interval))
        squeezing = decibel_text(self.squeezing_db, self.squeezing_interval)
        number = with_error(self.unbiased_atom_number, self.atom_number_error)
        parts = {
            "Δθ = {:.3f} mrad (95%: {:.3f} to {:.3f})".format(*mrad): True,
            "no squeezing figure without an atom number": np.isnan(self.squeezing_db),
            f"squeezing {squeezing}": not np.isnan(self.squeezing_db),
            f"N = {number}": np.isfinite(self.unbiased_atom_number),
            f"response {response_text(self)}": np.isfinite(self.response),
            f"slope {slope_text(self)}": np.isfinite(self.slope),
            "ensembles on opposite flanks": self.opposite_flanks,
            f"{self.n_shots} shots": True,
        }
        return ", ".join(part for part, known in parts.items() if known)


@dataclass(frozen=True)
class PopulationNoise:
    """One share or contrast, from :func:`population_noise`. Intervals hold 95%.

    Attributes
    ----------
    mean : float
        Its mean over the shots.
    noise : float
        Its standard deviation about what was expected.
    interval : (float, float)
        The interval of ``noise``.
    limit : float
        The noise of uncorrelated atoms under a perfect camera: √(p(1 − p)/N) for a
        share p. NaN if the model counts in camera counts, or if the cloud is empty.
    squeezing_db : float
        The number squeezing 20 log10(limit/noise): positive below the limit. No Ramsey
        contrast C enters it. Wineland's figure, which :func:`evaluate` gives, is lower
        by 20 log10(1/C) at mid-fringe.
    squeezing_interval : (float, float)
        Its interval, with the error of N.
    n_shots : int
        The number of shots.
    """

    mean: float
    noise: float
    interval: tuple[float, float]
    limit: float
    squeezing_db: float
    squeezing_interval: tuple[float, float]
    n_shots: int

    def __str__(self) -> str:
        text = "mean {:.5f}, noise {:.3g} (95%: {:.3g} to {:.3g})"
        text = text.format(self.mean, self.noise, *self.interval)
        if np.isnan(self.limit):
            return f"{text}, no limit without an atom number, or for an empty cloud"
        squeezing = decibel_text(self.squeezing_db, self.squeezing_interval)
        return f"{text}, limit {self.limit:.3g}, number squeezing {squeezing}"


@dataclass(frozen=True)
class Analysis:
    """A public result, with what a plot or a report needs to show how it came about."""

    shots: HeldOutShots  # In atoms, if a stated N allows it.
    figures: Any  # From `evaluate`, `population_noise` or `fit_ellipse`.
    atom_number: Estimate  # The true mean N. NaN in camera counts.
    # For any shots: their angles as (shots, 1), or the errors of their K shares.
    errors_of: Callable[[Residuals], Floats]
    limit: float = np.nan  # For an angle or a phase, that of uncorrelated atoms.
    slope: Slope | None = None  # None for shares, and for two ensembles.

    @property
    def errors(self) -> Floats:
        """The errors of the analysed shots."""
        return self.errors_of(self.shots.residuals)

    @property
    def angle(self) -> Evaluation | None:
        """The figures, if they are those of an angle."""
        return self.figures if isinstance(self.figures, Evaluation) else None

    @property
    def ellipse(self) -> EllipseFit | None:
        """The figures, if they are those of an ellipse."""
        return self.figures if isinstance(self.figures, EllipseFit) else None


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
