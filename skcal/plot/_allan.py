"""How the angle's noise averages down."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skcal._validation import check_number
from skcal.metrics._allan import allan_deviation
from skcal.metrics._errors import Stated
from skcal.metrics._evaluate import angles_of, summarize
from skcal.metrics._held_out import predict_unseen
from skcal.plot._axes import BLUE, GREY, MRAD, get_axes, legend_above


class AllanDeviationDisplay:
    """The Allan deviation of the angle, against the projection noise limit.

    White noise falls as 1/√shots, as the limit does. Where the points level off or
    rise, the angle drifts. Make one with :meth:`from_estimator`, or from angles.

    Parameters
    ----------
    angles : array-like of shape (shots,)
        θ in radians, in the order taken.
    qpn : float, default=None
        The limit 1/√N for one shot, in radians. With None or NaN it is not drawn.
    cycle_time : float, default=None
        Seconds from one shot to the next. By default time is counted in shots.

    Attributes
    ----------
    allan : AllanDeviation
        The points that are drawn, in radians.
    ax_ : matplotlib Axes
        Where it was drawn.
    figure_ : matplotlib Figure
        The figure of ``ax_``.
    """

    def __init__(
        self,
        angles: ArrayLike,
        *,
        qpn: float | None = None,
        cycle_time: float | None = None,
    ) -> None:
        step = 1.0 if cycle_time is None else cycle_time
        self.allan = allan_deviation(angles, cycle_time=step)
        unknown = qpn is None or np.isnan(qpn)
        self.qpn = None if unknown else check_number(qpn, "qpn", above=0)
        self.cycle_time = cycle_time

    @classmethod
    def from_estimator(
        cls,
        model: Any,
        X: Any,
        y: ArrayLike | None = None,
        *,
        contrast: float | None = None,
        cv: Any = None,
        cycle_time: float | None = None,
        ax: Any = None,
    ) -> Self:
        """Draw the Allan deviation of a model's errors on held-out shots.

        Parameters
        ----------
        model : estimator
            A fitted regressor, Pipeline or search.
        X : array-like or ShotStack
            Shots in the order taken. They took no part in fitting, unless ``cv`` is
            given. No shot is dropped.
        y : array-like of shape (shots,) or (shots, 2), default=None
            The reference Jz, and optionally δ/Δ.
        contrast : float, default=None
            The Ramsey contrast C, unless the model has measured it from a fringe.
        cv : int or cross-validation splitter, default=None
            If given, each fold is predicted by a copy fitted on the others.
        cycle_time : float, default=None
            Seconds from one shot to the next. By default time is counted in shots.
        ax : matplotlib Axes, default=None
            Where to draw. By default a new figure.

        Returns
        -------
        AllanDeviationDisplay
        """
        stated, unseen = Stated(contrast), predict_unseen(model, X, y, cv)
        angles, qpn = angles_of(unseen, stated), summarize(unseen, stated).qpn
        return cls(angles, qpn=qpn, cycle_time=cycle_time).plot(ax=ax)

    def plot(self, *, ax: Any = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw. By default a new figure.

        Returns
        -------
        self
        """
        self.ax_ = ax = get_axes(ax)
        self.figure_ = ax.figure
        tau, deviation = self.allan.tau, MRAD * self.allan.deviation
        ax.plot(tau, deviation, "o-", color=BLUE, markersize=4, label="Measured")
        ax.errorbar(tau, deviation, MRAD * self.allan.error, fmt="none", color=BLUE)
        if self.qpn is not None:
            limit = MRAD * self.qpn / np.sqrt(tau / tau[0])
            ax.plot(tau, limit, "--", color=GREY, linewidth=1, label="QPN limit")
        ax.set_xscale("log")
        if deviation.any():
            ax.set_yscale("log")
        unit = "shots" if self.cycle_time is None else "s"
        ax.set_xlabel(f"Averaging time τ ({unit})")
        ax.set_ylabel("Allan deviation of θ (mrad)")
        legend_above(ax)
        return self
