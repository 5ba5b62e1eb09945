"""What the displays share: axes, colours and literal text."""

from types import ModuleType
from typing import Any

from skcal._optional import require

MRAD, PPM = 1e3, 1e6
DELTA_THETA_LABEL = "Δθ (mrad)"
# Told apart with every common form of colour blindness.
BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#555555"
LIMIT_STYLE: dict[str, Any] = {"color": GREY, "linestyle": "dashed", "linewidth": 1}


def matplotlib_module(name: str) -> ModuleType:
    """Import one of matplotlib's modules, or name the extra that brings it."""
    return require(f"matplotlib.{name}", extra="plot", purpose="Plotting")


def get_axes(ax: Any, panels: int = 1, size: tuple[float, float] | None = None) -> Any:
    """Return ``ax``, or new axes. Only new axes involve pyplot."""
    if ax is None:
        pyplot = matplotlib_module("pyplot")
        return pyplot.subplots(1, panels, figsize=size, layout="constrained")[1]
    kind = matplotlib_module("axes").Axes
    given = list(ax) if hasattr(ax, "__iter__") else [ax]
    if len(given) != panels or not all(isinstance(one, kind) for one in given):
        wanted = "one matplotlib Axes" if panels == 1 else f"{panels} matplotlib Axes"
        raise ValueError(f"ax must be {wanted}, or None for a new figure; got {ax!r}.")
    return given[0] if panels == 1 else given


def literal(text: object) -> str:
    """Keep matplotlib from reading a user's text as mathematics."""
    return str(text).replace("$", r"\$")


def legend_above(ax: Any, handles: list[Any] | None = None) -> None:
    """Put the legend, if there is anything to name, where it can hide no data."""
    handles = handles or ax.get_legend_handles_labels()[0]
    if not handles:
        return
    ax.legend(
        handles=handles,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=4,
        columnspacing=1,
        handletextpad=0.5,
        frameon=False,
        fontsize="small",
    )
