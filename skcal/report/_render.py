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

from skcal.plot._axes import few_ticks, matplotlib_module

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
    plots = list(plots)
    # The evaluation has warned already. The style keeps a user's settings, such as
    # white text or TeX, out of the page.
    with (
        warnings.catch_warnings(action="ignore"),
        without_garbage_collection(),
        matplotlib_module("style").context(["default", _QUICK]),
    ):
        matplotlib_module("figure")
        with suppress(EOFError, OSError):
            if _can_fork():
                return _render_with_twin(plots)
        return list(map(_render, plots))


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


def _render_with_twin(plots: list[Plot]) -> list[Picture]:
    """Draw from the first plot on, while a copy of this process draws from the last.

    Threads would take turns, and a fresh process would spend longer on its imports.
    """
    first, last = list[Picture](), list[Picture]()
    ours, theirs = multiprocessing.Pipe()
    if not (twin := os.fork()):
        try:
            ours.close()
            for plot in reversed(plots):
                theirs.send(_render(plot))
        finally:
            os._exit(0)
    try:
        theirs.close()
        # Only the plot that the twin has in hand is awaited, and briefly: it may hang.
        while left := len(plots) - len(first) - len(last):
            if ours.poll(_PATIENCE if left == 1 else 0):
                last.insert(0, ours.recv())
            else:
                first.append(_render(plots[len(first)]))
    finally:
        os.kill(twin, signal.SIGKILL)
        os.waitpid(twin, 0)
    return first + last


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
        few_ticks(part)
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
