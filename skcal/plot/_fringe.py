"""A scanned fringe, and what the shots leave of it."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skcal._squeezing.analysis import hold_out_unseen
from skcal._squeezing.held_out import HeldOutShots
from skcal._squeezing.scan import ScanSlope
from skcal.plot._axes import (
    DOTS,
    LIMIT_STYLE,
    ORANGE,
    PPM,
    Display,
    fill_doc,
)

_CURVE_POINTS = 3000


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
        shots = hold_out_unseen(model, X, y, cv)
        if shots.reference.phase is None:
            raise ValueError(
                "A fringe takes a NeighborPenalizedFringeRegressor, and the phase of "
                "each shot as y. For any other reference, use ResidualDisplay."
            )
        shots.residuals.require_spread()
        number = shots.mean_atom_number if shots.calibration.in_atoms else None
        return cls._of(shots, number).plot(ax=ax)

    @classmethod
    def _of(cls, shots: HeldOutShots, atom_number: float | None) -> Self:
        """With folds, the curve is the mean of theirs."""
        phase: Any = shots.reference.phase
        x = np.linspace(phase.min(), phase.max(), _CURVE_POINTS)
        in_radians = shots.calibration.frequency == 1
        return cls(
            phase,
            share=shots.residuals.shares[:, 1],
            residuals=shots.residuals.misses[:, 1],
            curve=(x, shots.reference.curve(x)),
            atom_number=atom_number,
            label="Phase (rad)" if in_radians else "Scanned value",
        )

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


class ScanDisplay(FringeDisplay):
    """The scan that measured a slope, with its fit and the run's working point."""

    def __init__(self, scan: ScanSlope) -> None:
        phase, z = scan.phase[scan.good], scan.imbalance[scan.good]
        # The fit has a period of 2π. Mark the working point amid the scanned phases.
        start = (phase.min() + phase.max()) / 2 - np.pi
        at = start + (scan.crossings - start) % (2 * np.pi)
        self.crossings = at, (1 + scan.curve(at)) / 2
        x = np.linspace(min(*phase, *at), max(*phase, *at), _CURVE_POINTS)
        super().__init__(
            phase,
            share=(1 + z) / 2,
            residuals=(z - scan.curve(phase)) / 2,
            curve=(x, (1 + scan.curve(x)) / 2),
        )

    def _draw(self, fringe: Any, rest: Any) -> None:
        super()._draw(fringe, rest)
        ring = {"color": "black", "fillstyle": "none", "markersize": 12}
        fringe.plot(*self.crossings, "o", label="Working point", **ring)
