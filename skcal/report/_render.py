"""Plots as pictures that a page can embed."""

import base64
import gc
import io
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np

from skcal.plot._axes import matplotlib_module

# Axes of 4.4 by 3 inches, with room for long names to the left and a legend above.
_CANVAS_INCHES, _PANEL = (8.8, 4.8), (0.35, 0.15, 0.5, 0.625)
_DPI, _MARGIN = 140, 8
_PATIENCE = 0.3  # Seconds: about what the slowest plot takes.
# Or every tick is measured to place a title, and every letter fitted to the pixels.
_QUICK = {"axes.titley": 1.0, "text.hinting": "none"}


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
    plots, first, last = list(plots), list[Picture](), list[Picture]()
    # The evaluation has warned already. The style keeps a user's settings, such as
    # white text or TeX, out of the page.
    with (
        warnings.catch_warnings(action="ignore"),
        without_garbage_collection(),
        matplotlib_module("style").context(["default", _QUICK]),
    ):
        matplotlib_module("figure")
        # The twin is awaited only for the plot that it has in hand, and briefly. So one
        # that fails or hangs loses nothing.
        with suppress(EOFError, OSError), _twin_drawing(plots[::-1]) as twin:
            while twin and (left := len(plots) - len(first) - len(last)):
                if twin.poll(_PATIENCE if left == 1 else 0):
                    last.insert(0, twin.recv())
                else:
                    first.append(_render(plots[len(first)]))
        return [
            *first,
            *map(_render, plots[len(first) : len(plots) - len(last)]),
            *last,
        ]


@contextmanager
def without_garbage_collection() -> Iterator[None]:
    """Matplotlib's many objects set off sweeps that take a quarter of the time."""
    restore = gc.enable if gc.isenabled() else gc.disable
    gc.disable()
    try:
        yield
    finally:
        restore()


def _can_fork() -> bool:
    """A fork is safe only on Linux, and only while no other thread is at work."""
    others = set(threading.enumerate()) - {threading.current_thread()}
    return sys.platform == "linux" and all(thread.daemon for thread in others)


@contextmanager
def _twin_drawing(plots: list[Plot]) -> Iterator[Any]:
    """Yield a pipe down which a copy of this process sends pictures, or else None.

    Threads would take turns, and a fresh process would spend longer on its imports.
    """
    if not _can_fork():
        yield None
        return
    ours, theirs = multiprocessing.Pipe()
    with ours, theirs:
        if not (twin := os.fork()):
            try:
                ours.close()
                for plot in plots:
                    theirs.send(_render(plot))
            finally:
                os._exit(0)
        try:
            theirs.close()
            yield ours
        finally:
            os.kill(twin, signal.SIGKILL)
            os.waitpid(twin, 0)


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

    for part in ax, *ax.child_axes:
        _few_ticks(part.xaxis)
        _few_ticks(part.yaxis)
    if ax.get_aspect() == "auto":  # Its height is known, so no tick need be measured.
        ax.xaxis.set_label_coords(0.5, -0.11)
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


def _few_ticks(axis: Any) -> None:
    """Ticks, and typesetting their powers of ten, take longer than all the rest."""
    ticker = matplotlib_module("ticker")
    if isinstance(locator := axis.get_major_locator(), ticker.AutoLocator):
        locator.set_params(nbins=5)
    if axis.get_scale() == "log":
        low, high = axis.get_view_interval()
        steps = [1] if high > 300 * low else [1, 2, 5] if high > 5 * low else "all"
        axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=6))
    if axis.get_scale() != "linear":
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axis.set_minor_locator(ticker.NullLocator())
