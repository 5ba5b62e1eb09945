"""Each shot's angle error."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skcal._squeezing.analysis import hold_out_unseen
from skcal._squeezing.evaluate import analyse_angle
from skcal._squeezing.evaluation import Analysis, Evaluation
from skcal._squeezing.held_out import Stated
from skcal._validation import check_reference
from skcal.plot._axes import (
    BLUE,
    DOTS,
    LIMIT_STYLE,
    MRAD,
    Display,
    fill_doc,
)


def analyse_unseen(
    model: Any, X: Any, y: Any, contrast: float | None, cv: Any, scan: Any
) -> Analysis:
    """Analyse the angle. The training set is cross-validated unasked."""
    stated = Stated(contrast)
    return analyse_angle(hold_out_unseen(model, X, y, cv, scan), stated)


@fill_doc
class ResidualDisplay(Display):
    """Each shot's angle error θ, against the reference or else the shot number.

    A slope against the reference means that the map's atom number is biased. Make one
    with :meth:`from_estimator`.

    Parameters
    ----------
    angles : array-like of shape (shots,)
        The error of the imbalance over its slope, in radians.
    evaluation : Evaluation
        The figures of merit of these shots.
    y : array-like of shape (shots,) or (shots, 2), default=None
        The reference. One that is absent or constant gives way to the shot number.
    shots : array-like of shape (shots,), default=None
        The shot numbers. By default they count from 0.

    Attributes
    ----------
    {axes}
    """

    def __init__(
        self,
        angles: ArrayLike,
        *,
        evaluation: Evaluation,
        y: ArrayLike | None = None,
        shots: ArrayLike | None = None,
    ) -> None:
        self.angles = np.asarray(angles, dtype=np.float64)
        self.evaluation = evaluation
        self.y = y
        self.shots = np.arange(len(self.angles)) if shots is None else shots

    @classmethod
    @fill_doc
    def from_estimator(
        cls,
        model: Any,
        X: Any,
        y: ArrayLike | None = None,
        *,
        contrast: float | None = None,
        scan: tuple[Any, ArrayLike] | None = None,
        cv: Any = None,
        ax: Any = None,
    ) -> Self:
        """Draw a model's errors on held-out shots. No shot is dropped.

        Parameters
        ----------
        {model}
        {held_out}
        {y}
        {contrast}
        {scan}
        {cv}
        {ax}

        Returns
        -------
        ResidualDisplay
        """
        result = analyse_unseen(model, X, y, contrast, cv, scan)
        jz = None if y is None else result.shots.reference.jz
        return cls(result.errors[:, 0], evaluation=result.figures, y=jz).plot(ax=ax)

    def _draw(self, ax: Any) -> None:
        reference = check_reference(self.y, len(self.angles))[0]
        varies = np.ptp(reference) > 0
        ax.plot(reference if varies else self.shots, MRAD * self.angles, ".", **DOTS)
        result = self.evaluation
        mean, spread = MRAD * result.mean_angle, MRAD * result.delta_theta
        ax.axhline(mean, color=BLUE, linewidth=0.8, label="Mean")
        ax.axhspan(
            mean - spread,
            mean + spread,
            color=BLUE,
            alpha=0.15,
            linewidth=0,
            label=f"± Δθ = {spread:.3f} mrad",
        )
        if np.isfinite(qpn := MRAD * result.qpn):
            ax.axhline(mean + qpn, label=f"± QPN = {qpn:.3f} mrad", **LIMIT_STYLE)
            ax.axhline(mean - qpn, **LIMIT_STYLE)
        ax.margins(y=0.06)
        ax.set_xlabel("Reference Jz (atoms)" if varies else "Shot number")
        ax.set_ylabel("Angle θ (mrad)" if self.y is None else "Angle error θ (mrad)")
