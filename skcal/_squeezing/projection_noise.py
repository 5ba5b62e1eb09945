"""The true atom number, from the way that projection noise grows with it."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skcal._calibration.failed_shots import failed_finding
from skcal._calibration.interface import calibration_of, measure
from skcal._checks.later_run import check_frames, check_later_run
from skcal._checks.projection import (
    DETECTION_NOISE_LEFT_OUT,
    check_curve,
    check_significance,
)
from skcal._findings import Finding, announce
from skcal._squeezing.evaluate import hold_out
from skcal._squeezing.evaluation import with_error
from skcal._squeezing.held_out import HeldOutShots, check_unseen
from skcal._squeezing.variance import fit_good_variance
from skcal._statistics import Floats
from skcal._validation import check_number


@dataclass(frozen=True, eq=False)
class ProjectionNoise:
    """The result of :func:`projection_noise`. Errors are standard errors.

    All but the scale is in the model's own units, be they atoms or camera counts.

    Attributes
    ----------
    scale, scale_error : float
        The true N over the model's. With ``detection_noise`` left at 0 it is too low,
        which overstates the squeezing.
    v0, v1, v2 : float
        Var(n↑ − n↓) = v0 + v1 N + v2 N²: the camera, the atoms and technical noise. A
        term that is too small to measure may come out negative.
    covariance : ndarray of shape (3, 3)
        Of those three.
    detection_noise : float
        The share that was allowed for.
    atom_numbers, residuals : ndarray of shape (shots,)
        Each shot's N as the model counts it, and its n↑ − n↓ less the mean at that N.
    failed : ndarray of shape (shots,)
        True for the shots that were left out.
    balance : float
        The mean of 4p(1 − p), with p the share of ↑. It multiplies v1 N.
    weights : ndarray of shape (rows * cols,)
        The map that the scale belongs to.
    """

    scale: float
    scale_error: float
    v0: float
    v1: float
    v2: float
    covariance: Floats = field(repr=False)
    detection_noise: float
    atom_numbers: Floats = field(repr=False)
    residuals: Floats = field(repr=False)
    failed: NDArray[np.bool_] = field(repr=False)
    balance: float = field(repr=False)
    weights: Floats = field(repr=False)

    def for_run(self, model: Any, X: Any) -> dict[str, float]:
        """Return a later run's true mean N, as arguments for :func:`evaluate`.

        Use it as ``evaluate(model, X, **noise.for_run(model, X))``. It warns if
        detection noise was left out, because the squeezing is then overstated.

        Parameters
        ----------
        model : estimator
            The fitted model that was given to :func:`projection_noise`, or a saved or
            exported copy. Another map has another scale, and is refused.
        X : array-like or ShotStack
            The shots to be evaluated.

        Returns
        -------
        dict
            ``atom_number`` and ``atom_number_error``, in atoms.
        """
        if not np.array_equal(calibration_of(model).weights, self.weights):
            raise ValueError(
                "The scale was measured for another map. Give the same fitted model, "
                "or call projection_noise again with this one."
            )
        measured = measure(model, X)
        counted = float(measured.atom_number.mean())
        stepped = self.atom_numbers[~self.failed]
        # `evaluate` will trust this N, so a change of the gain must be found here. Any
        # N among those of the unsqueezed run is ordinary.
        ordinary = stepped.min() < counted < stepped.max()
        *_, gain = check_later_run(measured, atom_number_known=ordinary)
        announce([gain, None if self.detection_noise else DETECTION_NOISE_LEFT_OUT])
        return {
            "atom_number": self.scale * counted,
            "atom_number_error": self.scale_error * counted,
        }

    def __str__(self) -> str:
        caveat = f"It allows for detection noise of {self.detection_noise:.3g}."
        return (
            f"The true N is {with_error(self.scale, self.scale_error)} times the "
            f"model's, by the projection noise of {np.sum(~self.failed)} shots. "
            f"{caveat if self.detection_noise else DETECTION_NOISE_LEFT_OUT.evidence}"
        )


def projection_noise(
    model: Any,
    X: Any,
    *,
    detection_noise: float = 0.0,
    detection_noise_error: float = 0.0,
) -> ProjectionNoise:
    """Measure the true atom number, from unsqueezed shots at several atom numbers.

    Fits Var(n↑ − n↓) = v0 + v1 N + v2 N² to single shots by maximum likelihood, after
    taking out the mean's dependence on N. A true atom is v1 / (1 + d) of the model's
    units, where d is ``detection_noise``. **Leaving d out makes N too low, and so
    overstates the squeezing**, by 10 log10(1 + d) dB.

    Empty shots, and those far from the rest's balance, are left out with a warning. A
    run that is off balance as a whole is allowed for.

    Parameters
    ----------
    model : estimator
        A fitted regressor, Pipeline or search, of two clouds.
    X : array-like or ShotStack
        Shots of uncorrelated atoms after a π/2 pulse, which took no part in fitting.
        N may be stepped or scanned, best over a range of 20 or more.
    detection_noise : float, default=0
        The variance of the detection that grows as N, as a share of the projection
        noise. Photon shot noise adds 1/(photoelectrons per atom), or twice that with an
        EMCCD. With ``readout="up_total"`` it adds three times as much, because the
        difference is then 2 n↑ − N, from two noisy pictures. Atoms that scatter unequal
        amounts add the square of their relative spread.
    detection_noise_error : float, default=0
        Its standard error, which is added to ``scale_error``.

    Returns
    -------
    ProjectionNoise

    Raises
    ------
    ValueError
        If the range of N is too narrow, or the shots too few or too noisy, to separate
        the three terms.

    Examples
    --------
    >>> from skcal import PlainCountRegressor
    >>> from skcal.datasets import make_shots
    >>> model = PlainCountRegressor(atom_number=195_000)  # Half of the truth.
    >>> model = model.fit(make_shots(20, random_state=0).X)
    >>> steps = [5e3, 15e3, 50e3, 150e3] * 250
    >>> X = make_shots(1000, atom_number=steps, jz_spread=1, random_state=1).X
    >>> round(projection_noise(model, X, detection_noise=0.12).scale)
    2
    """
    share = check_number(detection_noise, "detection_noise", minimum=0)
    error = check_number(detection_noise_error, "detection_noise_error", minimum=0)
    shots = hold_out(model, X)
    measured = shots.measured
    atom_number = measured.atom_number
    # These come first, as they may be why the fit is refused.
    announce([_check_unseen(shots), *check_frames(measured)])
    fit, lit, used = fit_good_variance(2 * measured.jz, atom_number)

    failed, residuals = np.ones(len(lit), dtype=bool), np.full(len(lit), np.nan)
    failed[lit], residuals[lit] = ~used, fit.residuals
    left_out = failed_finding(
        "failed_shots_in_variance",
        failed,
        "They are empty or far off balance, and were left out.",
        "If they are many, steady the preparation.",
    )
    announce(
        [left_out, check_significance(fit), check_curve(fit, atom_number[lit], used)]
    )

    v0, v1, v2 = map(float, fit.terms)
    relative = np.hypot(np.sqrt(fit.covariance[1, 1]) / v1, error / (1 + share))
    scale = (1 + share) / v1
    return ProjectionNoise(
        scale=scale,
        scale_error=float(scale * relative),
        v0=v0,
        v1=v1,
        v2=v2,
        covariance=fit.covariance,
        detection_noise=share,
        atom_numbers=atom_number,
        residuals=residuals,
        failed=failed,
        balance=float(fit.balance[used].mean()),
        weights=measured.calibration.weights.copy(),
    )


def _check_unseen(shots: HeldOutShots) -> Finding | None:
    seen = check_unseen(shots)
    return seen and replace(
        seen,
        evidence="{n_seen} of these {n_shots} are shots that the model was fitted on. "
        "There the map cancels part of the projection noise, which makes N too high.",
        remedy="Give other shots.",
    )
