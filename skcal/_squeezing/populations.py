"""The noise of K clouds' shares, against the multinomial limit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skcal._calibration.cost import share_errors
from skcal._docs import fill_doc
from skcal._squeezing.atom_number import best_scale
from skcal._squeezing.evaluation import decibel_text
from skcal._squeezing.held_out import Predictions, predict_held_out
from skcal._squeezing.intervals import decibels, spread_interval
from skcal._squeezing.run_checks import (
    check_shots,
    check_time,
    failed_shots,
    require_atoms,
    tell,
)
from skcal._squeezing.stated import Stated
from skcal._statistics import Estimate, Floats
from skcal._validation import as_real_array

Contrast = ArrayLike | Callable[[Floats], Floats]

_STEP = 1e-6  # Of a share, for the slopes of a contrast.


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
        share p. NaN if the model counts in camera counts.
    squeezing_db : float
        20 log10(limit/noise): positive below the limit. No contrast enters it.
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
            return f"{text}, no limit without an atom number"
        squeezing = decibel_text(self.squeezing_db, self.squeezing_interval)
        return f"{text}, limit {self.limit:.3g}, squeezing {squeezing}"


@fill_doc
def population_noise(
    model: Any,
    X: Any,
    y: ArrayLike | None = None,
    *,
    contrasts: Mapping[str, Contrast] | None = None,
    atom_number: float | None = None,
    atom_number_error: float | None = None,
    cv: Any = None,
    random_state: Any = 0,
) -> dict[str, PopulationNoise]:
    """Measure the noise of each cloud's share, and of any contrast between them.

    The guards of :func:`evaluate` run too, and no shot is dropped. A map that was
    fitted without known shares keeps plain counting's bias: a cloud that it counts 10%
    too low looks up to 0.4 dB quieter than it is, and no interval includes that.

    Parameters
    ----------
    {model}
    {X}
    {y}
    contrasts : mapping, default=None
        By name, one coefficient for each cloud's share, such as ``[-1, 0, 1]`` for a
        magnetisation; or a function from ``(shots, clouds)`` shares to ``(shots,)``.
    {true_atom_number}
    {cv}
    {random_state}

    Returns
    -------
    dict of str to PopulationNoise
        ``"share 0"``, ``"share 1"`` and so on, and then the named contrasts.

    Examples
    --------
    >>> from skcal import NeighborPenalizedPopulationRegressor
    >>> from skcal.datasets import make_shots
    >>> run = make_shots(200, shares=[0.25, 0.5, 0.25], random_state=0)
    >>> model = NeighborPenalizedPopulationRegressor(atom_number=390_000)
    >>> noise = population_noise(model, run.X, contrasts={"m": [-1, 0, 1]}, cv=5)
    >>> round(noise["m"].limit, 5)
    0.00113
    """
    stated = Stated(atom_number=atom_number, atom_number_error=atom_number_error)
    predictions = predict_held_out(model, X, y, cv).in_atoms(atom_number)
    return assess_shares(predictions, stated, contrasts)[0]


def assess_shares(
    predictions: Predictions, stated: Stated, contrasts: Mapping[str, Contrast] | None
) -> tuple[dict[str, PopulationNoise], Estimate]:
    """Return the noise of the shares and the true mean N, and run the guards."""
    require_atoms(predictions)
    shots, scale = predictions.residuals, best_scale(predictions, stated)
    functions = _read_contrasts(contrasts, shots.populations.shape[1])
    angles = share_errors(predictions.without_fold_steps().populations, shots.actual)
    failed = failed_shots(predictions, angles)
    in_time = check_time(predictions, angles, ~failed)
    tell(predictions, [*check_shots(predictions, failed), in_time, scale.finding])

    results, s = {}, scale.estimate
    for name, function in functions.items():
        values = function(shots.shares)
        errors = values - function(shots.expected)
        if values.shape != failed.shape or not np.isfinite(errors).all():
            raise ValueError(f"Contrast {name!r} must give one finite value a shot.")
        # The limit belongs to the shares that the atoms have, whatever was expected.
        variance = _multinomial_variance(function, shots.actual) / shots.atom_number
        noise, interval = float(errors.std(ddof=1)), spread_interval(errors)
        limit = float(np.sqrt(variance.mean() * s.value))
        squeezing = decibels(noise, interval, limit, s)
        results[name] = PopulationNoise(
            float(values.mean()), noise, interval, limit, *squeezing, len(values)
        )
    number = predictions.mean_atom_number / s.value
    return results, Estimate(number, number * s.error / s.value)


def _multinomial_variance(
    function: Callable[[Floats], Floats], shares: Floats
) -> Floats:
    """Return N times the variance, Σ p (v − Σ p v)², with v the function's slopes."""
    steps = _STEP * np.eye(shares.shape[1])
    rises = [function(shares + step) - function(shares - step) for step in steps]
    slopes = np.column_stack(rises) / (2 * _STEP)
    slopes -= (shares * slopes).sum(axis=1, keepdims=True)
    return (shares * slopes**2).sum(axis=1)


def _read_contrasts(
    contrasts: Mapping[str, Contrast] | None, n_clouds: int
) -> dict[str, Callable[[Floats], Floats]]:
    if not isinstance(contrasts, Mapping | None):
        raise ValueError(f"contrasts must map names to contrasts; got {contrasts!r}.")
    given = {f"share {k}": row for k, row in enumerate(np.eye(n_clouds))}
    functions: dict[str, Callable[[Floats], Floats]] = {}
    for name, contrast in {**given, **(contrasts or {})}.items():
        if callable(contrast):
            functions[name] = contrast
            continue
        coefficients = as_real_array(contrast, f"The contrast {name!r}").astype(float)
        if coefficients.shape != (n_clouds,):
            raise ValueError(
                f"The contrast {name!r} has shape {coefficients.shape}. Give one "
                f"coefficient for each of the {n_clouds} clouds."
            )
        functions[name] = coefficients.__rmatmul__
    return functions
