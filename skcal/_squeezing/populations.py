"""The noise of K clouds' shares, against the multinomial limit."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skcal._calibration.cost import share_errors
from skcal._checks.slope import check_scale
from skcal._docs import fill_doc
from skcal._findings import announce
from skcal._squeezing.atom_number import best_scale, shared_error
from skcal._squeezing.evaluate import hold_out
from skcal._squeezing.evaluation import Analysis, PopulationNoise
from skcal._squeezing.held_out import HeldOutShots, Stated, check_run
from skcal._squeezing.noise import Residuals, Squeezing, spread_interval
from skcal._statistics import Estimate, Floats
from skcal._validation import as_real_array

Contrast = ArrayLike | Callable[[Floats], Floats]

_STEP = 1e-6  # Of a share, for the slopes of a contrast.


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

    The figure in dB is number squeezing: it leaves out the Ramsey contrast, and so it
    flatters a sensor. For the gain in phase resolution, use :func:`evaluate`.

    The checks and the atom number are those of :func:`evaluate`, and no shot is
    dropped. Without known shares, a map cannot tell a dim cloud from a small one. A
    cloud that it counts 10% too low looks up to 0.4 dB quieter than it is, and no
    interval includes that.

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
    return analyse_shares(hold_out(model, X, y, cv), stated, contrasts).figures


def analyse_shares(
    shots: HeldOutShots, stated: Stated, contrasts: Mapping[str, Contrast] | None
) -> Analysis:
    """Return the noise and the number squeezing of each share and contrast.

    Number squeezing is the squeezing that a perfect fringe would give. On one, a share
    p has the slope √(p(1 − p)), which is √N times its multinomial limit.
    """
    shots = shots.in_atoms(stated)
    shots.require_angles()
    residuals, counted = shots.residuals, shots.mean_atom_number
    functions = _read_contrasts(contrasts, residuals.populations.shape[1])
    good = shots.good_shots(_as_angles)
    scale = best_scale(shots, stated, shots[good])
    announce(
        [*check_run(shots, _as_angles, good, scale.independent), check_scale(scale)]
    )

    figures, number = {}, scale.true_number(counted)
    for name, function in functions.items():
        values = function(residuals.shares)
        errors = values - function(residuals.expected)
        if values.shape != good.shape or not np.isfinite(errors).all():
            raise ValueError(f"Contrast {name!r} must give one finite value a shot.")
        # The limit belongs to the shares that the atoms have, whatever was expected.
        variance = _multinomial_variance(function, residuals.actual)
        # A cloud that is empty, or sums to less than nothing, has no limit.
        slope = np.sqrt(np.mean(variance * counted / residuals.atom_number)) or np.nan
        result = Squeezing(
            errors,
            Estimate(*np.multiply(slope, scale.flatness).tolist()),
            number,
            covariance=shared_error(shots, scale),
        )
        figures[name] = PopulationNoise(
            float(values.mean()),
            result.noise,
            spread_interval(errors),
            result.slope.value * result.limit,
            result.decibels,
            result.decibel_interval(),
            len(values),
        )
    return Analysis(shots, figures, number, lambda residuals: residuals.misses)


def _as_angles(residuals: Residuals) -> Floats:
    return share_errors(residuals.populations, residuals.actual)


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
