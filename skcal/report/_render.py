"""Plots as pictures that a page can embed."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from skcal.plot._axes import matplotlib_module

_PANEL_INCHES = (5.2, 3.9)
_DPI = 160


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
        matplotlib_module("style").context("default"),
    ):
        return [_render(plot) for plot in plots]


def _render(plot: Plot) -> Picture:
    # A figure for each panel lets a narrow page stack them.
    figure = matplotlib_module("figure").Figure
    figures = [figure(_PANEL_INCHES, layout="constrained") for _ in range(plot.panels)]
    try:
        plot.draw(ax=[figure.subplots() for figure in figures])
    except ValueError as error:
        if not plot.optional:
            raise
        return Picture(plot.title, f"Not drawn: {error}", [])
    images = []
    for figure in figures:
        file = io.BytesIO()
        figure.savefig(
            file,
            format="png",
            dpi=_DPI,
            bbox_inches="tight",
            metadata={"Software": None},
        )
        images.append(base64.b64encode(file.getvalue()).decode("ascii"))
    return Picture(plot.title, plot.caption, images)
