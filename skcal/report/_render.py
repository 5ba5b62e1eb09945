"""Plots as pictures that a page can embed."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from skcal.plot._axes import matplotlib_module

# Axes of 4.4 by 3 inches, with room for long names to the left and a legend above.
_CANVAS_INCHES, _PANEL = (8.8, 4.8), (0.35, 0.15, 0.5, 0.625)
_DPI, _MARGIN = 140, 8
_QUICK = {"axes.titley": 1.0}  # Or every tick is measured to place a title.


class Plot(NamedTuple):
    title: str
    caption: str
    draw: Callable[..., Any]
    panels: int = 1
    optional: bool = False  # Whether sound input can leave nothing to draw.


class Picture(NamedTuple):
    title: str
    caption: str
    images: list[str]  # PNG in base 64, one for each panel. Empty if none was drawn.


def draw_pictures(plots: Iterable[Plot]) -> list[Picture]:
    """Draw the plots, without pyplot."""
    # The evaluation has warned already. The style keeps a user's settings, such as
    # white text or TeX, out of the page.
    with (
        warnings.catch_warnings(action="ignore"),
        matplotlib_module("style").context(["default", _QUICK]),
    ):
        return [_render(plot) for plot in plots]


def _render(plot: Plot) -> Picture:
    # A figure for each panel lets a narrow page stack them.
    figure = matplotlib_module("figure").Figure
    panels = [figure(_CANVAS_INCHES, _DPI).add_axes(_PANEL) for _ in range(plot.panels)]
    try:
        plot.draw(ax=panels)
    except ValueError as error:
        if not plot.optional:
            raise
        return Picture(plot.title, f"Not drawn: {error}", [])
    return Picture(plot.title, plot.caption, [_as_png(ax) for ax in panels])


def _as_png(ax: Any) -> str:
    """Draw once on a roomy canvas and trim it. A layout engine would draw thrice."""
    from PIL import Image  # It comes with matplotlib.

    for axis in ax.xaxis, ax.yaxis:
        if axis.get_scale() != "linear":
            _plain_log_ticks(axis)
    canvas = matplotlib_module("backends.backend_agg").FigureCanvasAgg(ax.figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())
    inked = pixels.view(np.int32)[..., 0] != -1  # All bits set is opaque white.
    top, bottom, left, right = (
        end
        for along in (inked.any(axis=1), inked.any(axis=0))
        for end in np.flatnonzero(along)[[0, -1]] + [-_MARGIN, _MARGIN]
    )
    trimmed = pixels[max(top, 0) : bottom, max(left, 0) : right]
    file = io.BytesIO()
    Image.fromarray(trimmed).convert("RGB").save(file, "png", compress_level=3)
    return base64.b64encode(file.getvalue()).decode("ascii")


def _plain_log_ticks(axis: Any) -> None:
    """Typesetting powers of ten, and minor ticks, take longer than all the rest."""
    ticker = matplotlib_module("ticker")
    if axis.get_scale() == "log":
        low, high = axis.get_view_interval()
        steps = [1] if high > 300 * low else [1, 2, 5] if high > 5 * low else "all"
        axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=7))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())
