"""Rows of a noise, its interval and its limit."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from skcal._numerics.grid import Floats
from skcal.plot._axes import BLUE, LIMIT_STYLE, legend_above, literal


def draw_intervals(
    ax: Any, names: Iterable[str], figures: Floats, labels: tuple[str, str], form: str
) -> None:
    """Draw ``(rows, 4)`` figures: the value, its low and high end, and a limit or NaN.

    ``labels`` name the value and the limit, and ``form`` is the value's format.
    """
    rows, (values, low, high, limits) = np.arange(len(figures)), figures.T
    ax.plot(values, rows, "o", color=BLUE, markersize=5, label=labels[0])
    ax.hlines(rows, low, high, color=BLUE, label="95% interval")
    if np.isfinite(limits).any():
        spans = np.column_stack([rows - 0.5, rows + 0.5]).ravel()
        ax.plot(np.repeat(limits, 2), spans, label=labels[1], **LIMIT_STYLE)
    for row, value in enumerate(values):
        ax.annotate(
            format(value, form),
            (high[row] if len(rows) > 6 else value, row),
            xytext=(20, -3) if len(rows) > 6 else (0, 6),
            textcoords="offset points",
            ha="center",
            fontsize="small",
        )
    ax.set_yticks(rows, [literal(name) for name in names])
    ax.set(xlim=(0, 1.15 * np.nanmax(figures) or 1), ylim=(len(rows) - 0.5, -0.5))
    legend_above(ax)
