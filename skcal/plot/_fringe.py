"""A scanned fringe, and what the shots leave of it."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skcal._models.interface import in_atoms
from skcal._numerics.fringe import Fringe
from skcal._numerics.grid import Floats
from skcal.metrics._checks import require_atoms
from skcal.metrics._held_out import Predictions, predict_unseen
from skcal.plot._axes import (
    DOTS,
    LIMIT_STYLE,
    ORANGE,
    PPM,
    Display,
    fill_doc,
)
from skcal.plot._kinds import scans_fringe

_POINTS_A_RADIAN, _LEAST_POINTS, _MOST_POINTS = 8, 200, 5000


@fill_doc
class FringeDisplay(Display):
    """The share of ↑ against the phase, beside its residuals from the fitted fringe.

    Make one with :meth:`from_estimator`.

    Parameters
    ----------
    phase, share, residuals : array-like of shape (shots,)
        Each shot's phase, its share of ↑, and that less the fringe.
    curve : array-like of shape (2, points)
        Phases, and the fringe's share at each.
    atom_number : float, default=None
        The true N, for the projection noise √(p(1 − p)/N). None or NaN leaves it out.
    label : str, default="Phase (rad)"
        What was scanned.

    Attributes
    ----------
    {axes}
    """

    _panels = 2

    def __init__(
        self,
        phase: ArrayLike,
        *,
        share: ArrayLike,
        residuals: ArrayLike,
        curve: ArrayLike,
        atom_number: float | None = None,
        label: str = "Phase (rad)",
    ) -> None:
        self.phase = np.asarray(phase, dtype=np.float64)
        self.share = np.asarray(share, dtype=np.float64)
        self.residuals = np.asarray(residuals, dtype=np.float64)
        self.curve = np.asarray(curve, dtype=np.float64)
        self.atom_number = atom_number
        self.label = label

    @classmethod
    @fill_doc
    def from_estimator(
        cls, model: Any, X: Any, y: ArrayLike, *, cv: Any = None, ax: Any = None
    ) -> Self:
        """Draw held-out shots on a model's fringe. No shot is dropped.

        Parameters
        ----------
        model : estimator
            A fitted fringe regressor, or a Pipeline or search that ends in one.
        {held_out}
        y : array-like of shape (shots,)
            Their phases, as ``fit`` takes them.
        {cv}
        {ax}

        Returns
        -------
        FringeDisplay
        """
        predictions = predict_unseen(model, X, y, cv)
        if not scans_fringe(predictions, y):
            raise ValueError(
                "A fringe takes a NeighborPenalizedFringeRegressor, and the phase of "
                "each shot as y. For any other reference, use ResidualDisplay."
            )
        require_atoms(predictions)
        measured = predictions.measured
        number = measured.atom_number.mean() if in_atoms(measured.regressor) else None
        return cls(**fringe_of(predictions, y), atom_number=number).plot(ax=ax)

    def _draw(self, fringe: Any, rest: Any) -> None:
        x, p = self.curve
        fringe.plot(self.phase, self.share, ".", label="Shots", **DOTS)
        fringe.plot(x, p, color=ORANGE, linewidth=1, label="Fitted fringe")
        fringe.set(xlabel=self.label, ylabel="Share of ↑")

        rest.plot(self.phase, PPM * self.residuals, ".", **DOTS)
        rest.axhline(0, color=ORANGE, linewidth=1)
        if self.atom_number is not None and np.isfinite(self.atom_number):
            limit = PPM * np.sqrt((p * (1 - p)).clip(0) / self.atom_number)
            rest.plot(x, limit, label="± projection noise", **LIMIT_STYLE)
            rest.plot(x, -limit, **LIMIT_STYLE)
        rest.set(xlabel=self.label, ylabel="Share less the fringe (ppm)")


def fringe_of(predictions: Predictions, y: Any) -> dict[str, Any]:
    """Return the display's arguments. With folds, the curve is the mean of theirs."""
    phase, measured = np.ravel(y).astype(np.float64), predictions.measured
    fits: Any = predictions.regressors
    frequency = fits[0].frequency_
    wanted = _POINTS_A_RADIAN * frequency * np.ptp(phase)
    n_points = int(np.clip(wanted, _LEAST_POINTS, _MOST_POINTS))
    x: Floats = np.linspace(phase.min(), phase.max(), n_points)
    curves = [
        Fringe.of(f.midpoint_, f.contrast_, f.phase_offset_, f.frequency_).share(x)
        for f in fits
    ]
    share = measured.populations[:, 1] / measured.atom_number
    return {
        "phase": phase,
        "share": share,
        "residuals": share - predictions.target.shares[:, 1],
        "curve": (x, np.mean(curves, axis=0)),
        "label": "Phase (rad)" if frequency == 1 else "Scanned value",
    }
