"""The variance of the population difference against the atom number."""

from typing import Any, Self

import numpy as np

from skcal._squeezing.evaluation import with_error
from skcal._squeezing.projection_noise import ProjectionNoise, projection_noise
from skcal._squeezing.variance import groups, powers
from skcal.plot._axes import (
    BLUE,
    GREY,
    LIMIT_STYLE,
    ORANGE,
    Display,
    fill_doc,
)


@fill_doc
class ProjectionNoiseDisplay(Display):
    """Var(n↑ − n↓) against N, with the fitted curve and its three terms.

    Projection noise rises with slope 1. The camera's noise lifts the left end, and
    technical noise the right. Make one with :meth:`from_estimator`, or from a result.

    Parameters
    ----------
    result : ProjectionNoise
        From :func:`skcal.metrics.projection_noise`.

    Attributes
    ----------
    atom_numbers, variances, errors : ndarray of shape (groups,)
        The points that are drawn, in the model's units. Shots of like N are grouped for
        the picture only.
    {axes}
    """

    def __init__(self, result: ProjectionNoise) -> None:
        self.result = result
        numbers = result.atom_numbers[~result.failed]
        squares = result.residuals[~result.failed] ** 2
        parts = groups(numbers)
        self.atom_numbers = np.array([numbers[part].mean() for part in parts])
        self.variances = np.array([squares[part].mean() for part in parts])
        self.errors = self.variances * np.sqrt([2 / len(part) for part in parts])

    @classmethod
    @fill_doc
    def from_estimator(
        cls,
        model: Any,
        X: Any,
        *,
        detection_noise: float = 0.0,
        detection_noise_error: float = 0.0,
        ax: Any = None,
    ) -> Self:
        """Measure the projection noise, and draw it.

        Parameters
        ----------
        model : estimator
            A fitted regressor, Pipeline or search, of two clouds.
        X : array-like or ShotStack
            Unsqueezed, balanced shots at several atom numbers.
        detection_noise, detection_noise_error : float, default=0
            As for :func:`skcal.metrics.projection_noise`. Leaving detection noise out
            overstates the squeezing.
        {ax}

        Returns
        -------
        ProjectionNoiseDisplay
        """
        noise = {
            "detection_noise": detection_noise,
            "detection_noise_error": detection_noise_error,
        }
        return cls(projection_noise(model, X, **noise)).plot(ax=ax)

    def _draw(self, ax: Any) -> None:
        result = self.result
        used = result.atom_numbers[~result.failed]
        numbers = np.geomspace(used.min(), used.max(), 100)
        terms = powers(numbers, result.balance) * [result.v0, result.v1, result.v2]
        ax.loglog(numbers, terms.sum(axis=1), color=BLUE, linewidth=1, label="Fit")
        ax.plot(numbers, terms[:, 1], color=ORANGE, linewidth=1, label="∝ N")
        ax.errorbar(
            self.atom_numbers, self.variances, self.errors, fmt="o", color=BLUE, ms=4
        )
        low, high = ax.get_ylim()
        ax.set_ylim(low / 4, high)  # A negligible term must not stretch the axis.
        if result.v0 > 0:
            ax.plot(numbers, terms[:, 0], label="Camera", **LIMIT_STYLE)
        if result.v2 > 0:
            ax.plot(numbers, terms[:, 2], ":", color=GREY, label="Technical")

        note = f"True N = ({with_error(result.scale, result.scale_error)}) × N\n"
        if result.detection_noise:
            note += f"with detection noise of {result.detection_noise:.3g}"
        else:
            note += "Detection noise is left out,\nwhich overstates the squeezing"
        ax.text(0.03, 0.97, note, transform=ax.transAxes, va="top", fontsize="small")
        ax.set(xlabel="N, as the model counts it", ylabel="Var(n↑ − n↓)")
