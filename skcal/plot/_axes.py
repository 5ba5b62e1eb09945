"""What the displays share: axes, colours and literal text."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, Self

from skcal._docs import PARAMETERS, filler
from skcal._optional import require

MRAD, PPM = 1e3, 1e6
DELTA_THETA_LABEL = "Δθ (mrad)"
# Told apart with every common form of colour blindness.
BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#555555"
LIMIT_STYLE: dict[str, Any] = {"color": GREY, "linestyle": "dashed", "linewidth": 1}
DOTS: dict[str, Any] = {"color": BLUE, "alpha": 0.7, "markersize": 5}
_LEGEND_ABOVE = {  # Where it can hide no data.
    "loc": "lower center",
    "bbox_to_anchor": (0.5, 1),
    "ncols": 4,
    "columnspacing": 1,
    "handletextpad": 0.5,
    "frameon": False,
    "fontsize": "small",
}


def matplotlib_module(name: str) -> ModuleType:
    """Import one of matplotlib's modules, or name the extra that brings it."""
    return require(f"matplotlib.{name}", extra="plot", purpose="Plotting")


fill_doc = filler(
    PARAMETERS
    | {
        "ax": """
ax : matplotlib Axes, default=None
    Where to draw: a pair, if the display has two panels. By default a new figure.""",
        "axes": """
ax_ : matplotlib Axes, or a pair of them
    Where it was drawn.
figure_ : matplotlib Figure
    The figure of ``ax_``.""",
        "held_out": """
X : array-like or ShotStack
    Shots in the order taken. They took no part in fitting, unless ``cv`` is given.""",
        "cycle_time": """
cycle_time : float, default=None
    Seconds from one shot to the next. By default time is counted in shots.""",
        "grid": """
edges : (ndarray, ndarray), default=None
    The ``rows + 1`` and ``cols + 1`` edges of the superpixels, in pixels.
unit : str, default="counts"
    What a pixel measures.""",
    }
)


class Display:
    """The axes and the legend of a display. A subclass only draws on them."""

    _panels = 1
    _inches: tuple[float, float] | None = None  # Of a new figure with one panel.
    _draw: Callable[..., Any]  # It takes the axes of each panel.

    def _check(self) -> None:
        """Refuse what cannot be drawn, before there is a figure to leave empty."""

    @fill_doc
    def plot(self, *, ax: Any = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        {ax}

        Returns
        -------
        self
        """
        self._check()
        panels = self._panels
        if ax is None:  # Only new axes involve pyplot.
            size = self._inches if panels == 1 else (5 * panels, 3.6)
            pyplot = matplotlib_module("pyplot")
            ax = pyplot.subplots(1, panels, figsize=size, layout="constrained")[1]
        axes = tuple(ax) if hasattr(ax, "__iter__") else (ax,)
        kind = matplotlib_module("axes").Axes
        if len(axes) != panels or not all(isinstance(one, kind) for one in axes):
            raise ValueError(
                f"ax must be {'one' if panels == 1 else panels} matplotlib Axes, or "
                f"None for a new figure; got {ax!r}."
            )
        self.ax_: Any = axes if panels > 1 else axes[0]
        self.figure_ = axes[0].figure
        self._draw(*axes)
        for one in axes:
            if one.get_legend_handles_labels()[0]:
                one.legend(**_LEGEND_ABOVE)
        return self


def mark_along_top(ax: Any, x: Any, marker: str, color: str, label: str) -> None:
    """Mark places whose values are missing, or would flatten the others."""
    if len(x):
        top = {"transform": ax.get_xaxis_transform(), "markersize": 5}
        ax.plot(x, [0.975] * len(x), marker, color=color, label=label, **top)


def few_ticks(ax: Any) -> None:
    """Label the axes with few, plain numbers. Powers of ten are slow to typeset."""
    ticker = matplotlib_module("ticker")
    for axis in ax.xaxis, ax.yaxis:
        if isinstance(locator := axis.get_major_locator(), ticker.AutoLocator):
            locator.set_params(nbins=5)
        if axis.get_scale() == "log":
            low, high = axis.get_view_interval()
            steps = [1] if high > 300 * low else [1, 2, 5] if high > 5 * low else "all"
            axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=6))
        if axis.get_scale() != "linear":
            axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
            axis.set_minor_locator(ticker.NullLocator())


def literal(text: object) -> str:
    """Keep matplotlib from reading a user's text as mathematics."""
    return str(text).replace("$", r"\$")
