"""A model's figures of merit on a set of shots."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import stats

from skcal._diagnostics import guards as _guards
from skcal._diagnostics.envelope import shape_spread
from skcal._numerics.grid import Floats
from skcal._numerics.robust import deviations
from skcal._numerics.screening import LEAST_SHOTS, find_empty
from skcal._validation import check_contrast, check_reference
from skcal.exceptions import TrainingShotsWarning
from skcal.metrics._held_out import Predictions, is_training_set, predict_held_out
from skcal.metrics._resolution import angle_errors, near_balance, squeezing_db


@dataclass(frozen=True)
class Evaluation:
    """The result of :func:`evaluate`. Angles are in radians.

    Attributes
    ----------
    delta_theta : float
        The angular resolution Δθ.
    interval : (float, float)
        Its 95% interval. It covers the finite number of shots, not an error in N or C.
    squeezing_db : float
        −20 log10(Δθ √N).
    qpn : float
        The quantum projection noise limit 1/√N.
    atom_number : float
        The mean of N.
    mean_angle : float
        The mean of θ.
    response : float
        The slope of Jz on its target, ideally 1. It measures N over the true atom
        number. NaN without a reference.
    n_shots : int
        The number of shots behind these figures.
    response_error : float
        The standard error of ``response``: how closely these shots confirm N.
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

    def __str__(self) -> str:
        low, high = (1e3 * limit for limit in self.interval)
        response = (
            f", response {response_text(self)}" if np.isfinite(self.response) else ""
        )
        return (
            f"Δθ = {1e3 * self.delta_theta:.3f} mrad (95%: {low:.3f} to {high:.3f}), "
            f"squeezing {self.squeezing_db:.1f} dB, N = {self.atom_number:,.0f}"
            f"{response}, {self.n_shots} shots"
        )


def response_text(result: Evaluation) -> str:
    """Return the response with its error, as far as either is known."""
    values = result.response, result.response_error
    return " ± ".join(f"{value:.2f}" for value in values if np.isfinite(value)) or "-"


def evaluate(
    model: Any,
    X: Any,
    y: ArrayLike | None = None,
    *,
    contrast: float,
    max_abs_jz: float | None = None,
    cv: Any = None,
    random_state: int | np.random.Generator | None = 0,
) -> Evaluation:
    """Measure a model's Δθ, with an interval, and check that it can be believed.

    Give shots that took no part in fitting or tuning, or give ``cv``: on training shots
    Δθ is optimistic.

    No shot is dropped. Shots that look failed draw a warning, as do background in the
    counts and a response far from 1.

    Parameters
    ----------
    model : estimator
        A fitted regressor, Pipeline or search.
    X : array-like or ShotStack
        What ``model.predict`` takes.
    y : array-like of shape (shots,) or (shots, 2), default=None
        The reference Jz, and optionally δ/Δ. Without it, the shots must all be prepared
        alike, and Δθ includes the atoms' own noise.
    contrast : float
        The Ramsey contrast C, above 0 and at most 1.
    max_abs_jz : float, default=None
        Use only the shots whose reference is closer to 0 than this.
    cv : int or cross-validation splitter, default=None
        If given, a copy of ``model`` is fitted for each fold, and the held-out
        predictions are pooled. Give a search whole, so that tuning is repeated too.
    random_state : int or numpy.random.Generator, default=0
        Seeds the bootstrap.

    Returns
    -------
    Evaluation

    Examples
    --------
    >>> from skcal import NeighborPenalizedAngleRegressor
    >>> from skcal.datasets import make_shots
    >>> run = make_shots(600, random_state=0)
    >>> model = NeighborPenalizedAngleRegressor().fit(run.X[:300], run.y[:300])
    >>> result = evaluate(model, run.X[300:], run.y[300:], contrast=0.92)
    >>> result.interval[1] < result.qpn
    True
    """
    check_contrast(contrast)
    predictions = predict_held_out(model, X, y, cv)
    if cv is None and is_training_set(model, predictions.counts):
        warnings.warn(
            "These are the shots that the model was fitted on, where Δθ is optimistic. "
            "Give other shots, or give cv=5 to hold these out in turn.",
            TrainingShotsWarning,
            stacklevel=2,
        )
    return summarize(predictions, y, contrast, max_abs_jz, random_state)


def summarize(
    predictions: Predictions,
    y: ArrayLike | None,
    contrast: float,
    max_abs_jz: float | None = None,
    random_state: int | np.random.Generator | None = 0,
) -> Evaluation:
    """Return the figures of merit for these predictions, and run the guards."""
    jz, atom_number, counts, signs = predictions
    angles = angle_errors(y, jz, atom_number, contrast)
    reference, shift = check_reference(y, len(jz))
    used = near_balance(reference, max_abs_jz)
    mean = counts.mean(axis=0)
    scatter = shape_spread(counts, signs.ravel(), mean)
    _guards.check_background(mean.reshape(signs.shape), signs, scatter, len(counts))
    _guards.check_dividing_line(mean.reshape(signs.shape), signs)
    failed = find_empty(atom_number)
    if len(jz) >= LEAST_SHOTS:
        failed |= deviations(angles) > 6 + 40 / len(jz)
    _guards.warn_failed(
        np.flatnonzero(failed & used),
        len(jz),
        "They are included, and inflate Δθ. To leave them out, drop them from X and y.",
    )

    def slope(shots: NDArray[np.bool_]) -> tuple[float, float]:
        if np.unique(reference[shots]).size < 2:
            return np.nan, np.nan
        number = atom_number[shots]
        # A constant angle is taken out first: times a varying N, it would be noise.
        offset = angles[shots].mean() * contrast * (number - number.mean()) / 2
        target = reference[shots] + shift[shots] * number / 2
        line = stats.linregress(target, jz[shots] - offset)
        # A line fits two shots exactly, which says nothing of its error.
        return float(line.slope), float(line.stderr) if len(target) > 2 else np.nan

    response, response_error = slope(used)
    if (used & ~failed).sum() > 5:  # Failed shots bend the slope, but do not bias N.
        _guards.check_response(*slope(used & ~failed))
    angles, atom_number = angles[used], atom_number[used]
    spread, mean_number = float(angles.std(ddof=1)), float(atom_number.mean())
    return Evaluation(
        delta_theta=spread,
        interval=_interval(angles, random_state),
        squeezing_db=squeezing_db(spread, mean_number) if spread else np.inf,
        qpn=mean_number**-0.5,
        atom_number=mean_number,
        mean_angle=float(angles.mean()),
        response=response,
        n_shots=len(angles),
        response_error=response_error,
    )


def _interval(
    angles: Floats, random_state: int | np.random.Generator | None
) -> tuple[float, float]:
    """Return the bootstrap interval of the spread, widened to the Gaussian one.

    The bootstrap follows heavy tails, but alone it is too narrow for few shots.
    """
    n, rng = len(angles), np.random.default_rng(random_state)
    resampled = np.concatenate(
        [rng.choice(angles, (50, n)).std(axis=1, ddof=1) for _ in range(40)]
    )
    low, high = np.quantile(resampled, [0.025, 0.975])
    gaussian = angles.std(ddof=1) * np.sqrt(
        (n - 1) / stats.chi2.isf([0.025, 0.975], n - 1)
    )
    return float(min(low, gaussian[0])), float(max(high, gaussian[1]))
