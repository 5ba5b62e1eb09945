"""A run through time, for the reports."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skcal._squeezing.allan import allan_deviation
from skcal._statistics import Floats
from skcal.plot._axes import BLUE, LIMIT_STYLE, MRAD, ORANGE, Display, mark_along_top

# Beyond this many curves a legend would take the place of the plot.
_MOST_NAMED = 12


@dataclass
class SeriesDisplay(Display):
    """Values of shape ``(shots,)`` or ``(shots, clouds)``, against the shot number."""

    shots: Any
    values: Floats
    label: str
    flagged: Any = ()  # The numbers of the shots to mark along the top.

    def _draw(self, ax: Any) -> None:
        values = self.values
        style = {"color": BLUE} if values.ndim == 1 else {"label": _names(values)}
        size = 5 if len(values) < 1000 else 2
        ax.plot(self.shots, values, ".", markersize=size, alpha=0.7, **style)
        mark_along_top(ax, self.flagged, "x", ORANGE, "Flagged")
        ax.set(xlabel="Shot number", ylabel=self.label, ymargin=0.1)
        ax.locator_params(axis="x", integer=True)
        ax.ticklabel_format(useOffset=False)


@dataclass
class ShareAllanDisplay(Display):
    """The Allan deviation of each share. Over √(p(1 − p)), all have the limit 1/√N."""

    errors: Floats  # (shots, clouds)
    shares: Floats
    atom_number: float  # NaN if it is not known.
    cycle_time: float | None = None

    def _draw(self, ax: Any) -> None:
        scales = np.sqrt((self.shares * (1 - self.shares)).clip(0).mean(axis=0))
        scaled = MRAD * self.errors / np.where(scales, scales, np.inf)
        for errors, name in zip(scaled.T, _names(scaled), strict=True):
            allan = allan_deviation(errors, cycle_time=self.cycle_time or 1)
            ax.plot(allan.tau, allan.deviation, "o-", markersize=3, label=name)
        if np.isfinite(self.atom_number):
            limit = MRAD / np.sqrt(self.atom_number * allan.tau / allan.tau[0])
            ax.plot(allan.tau, limit, label="Multinomial limit", **LIMIT_STYLE)
        ax.set(
            xscale="log",
            yscale="log",
            xlabel=f"Averaging time τ ({'s' if self.cycle_time else 'shots'})",
            ylabel="Allan deviation / √(p(1 − p)), × 1000",
        )


def _names(shares: Floats) -> list[str]:
    hidden = "_" * (shares.shape[1] > _MOST_NAMED)
    return [f"{hidden}Share {k}" for k in range(shares.shape[1])]
