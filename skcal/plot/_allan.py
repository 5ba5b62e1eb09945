"""How the angle's noise averages down."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skcal._squeezing.allan import allan_deviation
from skcal._validation import check_number
from skcal.plot._axes import (
    BLUE,
    LIMIT_STYLE,
    MRAD,
    Display,
    few_ticks,
    fill_doc,
)
from skcal.plot._residuals import analyse_unseen


@fill_doc
class AllanDeviationDisplay(Display):
    """The Allan deviation of the angle, against the projection noise limit.

    White noise falls as 1/√shots, as the limit does. Where the points level off or
    rise, the angle drifts. Make one with :meth:`from_estimator`, or from angles.

    Parameters
    ----------
    angles : array-like of shape (shots,)
        θ in radians, in the order taken.
    qpn : float, default=None
        The limit 1/√N for one shot, in radians. With None or NaN it is not drawn.
    {cycle_time}

    Attributes
    ----------
    allan : AllanDeviation
        The points that are drawn, in radians.
    {axes}
    """

    def __init__(
        self,
        angles: ArrayLike,
        *,
        qpn: float | None = None,
        cycle_time: float | None = None,
    ) -> None:
        self.allan = allan_deviation(
            angles, cycle_time=1.0 if cycle_time is None else cycle_time
        )
        unknown = qpn is None or np.isnan(qpn)
        self.qpn = None if unknown else check_number(qpn, "qpn", above=0)
        self.cycle_time = cycle_time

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
        cycle_time: float | None = None,
        ax: Any = None,
    ) -> Self:
        """Draw the Allan deviation of a model's errors on held-out shots.

        Parameters
        ----------
        {model}
        {held_out}
        {y}
        {contrast}
        {scan}
        {cv}
        {cycle_time}
        {ax}

        Returns
        -------
        AllanDeviationDisplay
        """
        result = analyse_unseen(model, X, y, contrast, cv, scan)
        return cls(result.errors[:, 0], qpn=result.limit, cycle_time=cycle_time).plot(
            ax=ax
        )

    def _draw(self, ax: Any) -> None:
        tau, deviation = self.allan.tau, MRAD * self.allan.deviation
        ax.plot(tau, deviation, "o-", color=BLUE, markersize=4, label="Measured")
        ax.errorbar(tau, deviation, MRAD * self.allan.error, fmt="none", color=BLUE)
        if self.qpn is not None:
            limit = MRAD * self.qpn / np.sqrt(tau / tau[0])
            ax.plot(tau, limit, label="QPN limit", **LIMIT_STYLE)
        ax.set(
            xscale="log",
            yscale="log" if deviation.any() else "linear",
            xlabel=f"Averaging time τ ({'shots' if self.cycle_time is None else 's'})",
            ylabel="Allan deviation of θ (mrad)",
        )
        few_ticks(ax)
