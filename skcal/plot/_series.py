"""A run through time, for the reports."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from skcal._numerics.grid import Floats
from skcal.metrics._allan import allan_deviation
from skcal.plot._axes import BLUE, LIMIT_STYLE, MRAD, ORANGE, get_axes, legend_above

# Beyond this many curves a legend would take the place of the plot.
_MOST_NAMED = 12


def draw_series(
    shots: NDArray[np.intp],
    values: Floats,
    label: str,
    *,
    flagged: NDArray[np.bool_] | None = None,
    ax: Any = None,
) -> Any:
    """Draw ``(shots,)`` values, or ``(shots, clouds)``, against the shot number.

    Flagged shots are marked along the top, so that a wild one cannot flatten the rest.
    """
    ax = get_axes(ax)
    flagged = np.zeros(len(shots), dtype=bool) if flagged is None else flagged
    style = {"markersize": 5 if len(shots) < 1000 else 2, "alpha": 0.7}
    if values.ndim == 1:
        ax.plot(shots, values, ".", color=BLUE, **style)
    else:
        ax.plot(shots, values, ".", label=_names(values.shape[1]), **style)
    if flagged.any():
        ax.plot(
            shots[flagged],
            np.full(flagged.sum(), 0.975),
            "x",
            color=ORANGE,
            markersize=5,
            transform=ax.get_xaxis_transform(),
            label="Flagged",
        )
    ax.margins(y=0.1)
    ax.set(xlabel="Shot number", ylabel=label)
    ax.locator_params(axis="x", integer=True)
    ax.ticklabel_format(useOffset=False)
    legend_above(ax)
    return ax


def draw_share_allan(
    errors: Floats,
    shares: Floats,
    atom_number: float,
    *,
    cycle_time: float | None = None,
    ax: Any = None,
) -> Any:
    """Draw the Allan deviation of each share's ``(shots, clouds)`` errors.

    Over √(p(1 − p)), every share has the same limit 1/√N. N is NaN if it is not known.
    """
    ax = get_axes(ax)
    scales = np.sqrt((shares * (1 - shares)).clip(0).mean(axis=0))
    for error, scale, name in zip(errors.T, scales, _names(len(scales)), strict=True):
        allan = allan_deviation(error / (scale or np.inf), cycle_time=cycle_time or 1)
        ax.plot(allan.tau, MRAD * allan.deviation, "o-", markersize=3, label=name)
    if np.isfinite(atom_number):
        limit = MRAD / np.sqrt(atom_number * allan.tau / allan.tau[0])
        ax.plot(allan.tau, limit, label="Multinomial limit", **LIMIT_STYLE)
    ax.set(
        xscale="log",
        yscale="log",
        xlabel=f"Averaging time τ ({'s' if cycle_time else 'shots'})",
        ylabel="Allan deviation / √(p(1 − p)), × 1000",
    )
    legend_above(ax)
    return ax


def _names(n_clouds: int) -> list[str]:
    hidden = "_" * (n_clouds > _MOST_NAMED)
    return [f"{hidden}Share {k}" for k in range(n_clouds)]
