"""The shots of two ensembles, and the ellipse that they trace."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skcal._calibration.ellipse_fit import EllipseFit
from skcal._squeezing.two_ensembles import fit_ellipse
from skcal.plot._axes import DOTS, ORANGE, Display, fill_doc


@fill_doc
class EllipseDisplay(Display):
    """One ensemble's share of ↑ against the other's, with the fitted ellipse.

    Sound shots scatter evenly to both sides of the curve. Make one with
    :meth:`from_estimator`, or from any two columns of shares.

    Parameters
    ----------
    shares : array-like of shape (shots, 2)
        Each ensemble's share of atoms in ↑.
    ellipse : skcal.metrics.EllipseFit, default=None
        The fit to these shares. By default :func:`skcal.metrics.fit_ellipse` makes it.

    Attributes
    ----------
    {axes}
    """

    _inches = (5, 5)

    def __init__(self, shares: ArrayLike, ellipse: EllipseFit | None = None) -> None:
        self.ellipse = ellipse or fit_ellipse(shares)
        self.shares = np.asarray(shares, dtype=np.float64)
        if self.shares.shape != (len(self.ellipse.failed), 2):
            raise ValueError(
                f"The ellipse was fitted to {len(self.ellipse.failed)} shots, but "
                f"shares has shape {self.shares.shape}. Give the shares of that fit."
            )

    @classmethod
    @fill_doc
    def from_estimator(cls, model: Any, X: Any, *, ax: Any = None) -> Self:
        """Draw the ellipse of the shares that a model of two ensembles predicts.

        Parameters
        ----------
        {model}
        {X}
        {ax}

        Returns
        -------
        EllipseDisplay
        """
        return cls(model.predict(X)).plot(ax=ax)

    def _draw(self, ax: Any) -> None:
        fit, common_phase = self.ellipse, np.linspace(0, 2 * np.pi, 1000)[:, None]
        curve = fit.midpoint + fit.contrast / 2 * np.cos(
            common_phase + np.r_[0, fit.phase]
        )
        ax.plot(*self.shares[~fit.failed].T, ".", label="Shots", **DOTS)
        if fit.failed.any():  # One far outside 0 to 1 is drawn at the edge.
            failed = self.shares[fit.failed].clip(-1 / 10, 1 + 1 / 10)
            ax.plot(*failed.T, "x", color=ORANGE, markersize=4, label="Failed")
        label = f"Δ = {fit.phase:.4f} ± {fit.phase_error:.2g} rad"
        ax.plot(*curve.T, color="black", linewidth=3 / 4, label=label)
        ax.set(xlabel="Share of ↑, ensemble 1", ylabel="Share of ↑, ensemble 2")
        ax.set_aspect("equal", adjustable="datalim")
