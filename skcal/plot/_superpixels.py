"""A frame and its superpixels."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skcal._calibration.interface import calibration_of, measure, unwrap
from skcal._frames.steps import as_frames
from skcal._validation import check_number
from skcal.plot._axes import (
    BLUE,
    Display,
    fill_doc,
    literal,
)
from skcal.plot._grid import (
    Edges,
    add_colorbar,
    edges_or_indices,
    find_layout,
    frame_axes,
    join_panels,
)

# More grid lines than this would hide the frame.
_MOST_LINES = 50
# About so many pixels are enough to set the colour scale.
_MOST_SAMPLED = 100_000
_MOST_PIXELS = 1000  # Along a side. No panel shows more, and they are slow to draw.


@fill_doc
class SuperpixelDisplay(Display):
    """One shot: the frame under the grid of blocks, beside its superpixels.

    Make one with :meth:`from_estimator`.

    Parameters
    ----------
    superpixels : array-like of shape (rows, cols)
        The sum in each superpixel.
    frame : array-like of shape (height, width), default=None
        The frame. Without it, only the superpixels are drawn.
    {grid}

    Attributes
    ----------
    {axes}
    """

    def __init__(
        self,
        superpixels: ArrayLike,
        *,
        frame: ArrayLike | None = None,
        edges: Edges | None = None,
        unit: str = "counts",
    ) -> None:
        self.superpixels = np.asarray(superpixels)
        self.frame = None if frame is None else np.asarray(frame)
        self.edges = edges
        self.unit = unit

    @property
    def _panels(self) -> int:  # type: ignore[override]
        return 1 if self.frame is None else 2

    @classmethod
    @fill_doc
    def from_estimator(
        cls, model: Any, X: Any, *, shot: int = 0, ax: Any = None
    ) -> Self:
        """Draw one shot as the model sees it. No other shot is read.

        The frame is what reaches the binner, less its background frame or the binner's
        ``background``. The superpixels are what reaches the regressor.

        Parameters
        ----------
        model : estimator
            A fitted regressor, Pipeline or search. Without a binner there is no frame.
        X : array-like or ShotStack
            What ``model.predict`` takes.
        shot : int, default=0
            The index of the shot in ``X``.
        {ax}

        Returns
        -------
        SuperpixelDisplay
        """
        return cls._of(model, X, shot).plot(ax=ax)

    @classmethod
    def _of(cls, model: Any, X: Any, shot: int) -> Self:
        transformers, grid = unwrap(model)[0], calibration_of(model).clouds.grid
        layout = find_layout(transformers, grid)
        first = transformers[0] if transformers else None
        one = _choose_shot(X, shot, getattr(first, "shot_shape_", grid))
        superpixels = measure(model, one).counts.reshape(grid)
        if layout.binner is None or layout.edges is None:
            return cls(superpixels, unit=layout.unit)

        for step in layout.before:
            one = step.transform(one)
        # In floats, because unsigned counts would wrap round below the background.
        frame = np.atleast_2d(np.asarray(one, dtype=np.float64)[0])
        if frame.ndim == 3:
            frame = frame[0] - frame[1]
        elif layout.binner.background is not None:
            level = np.atleast_2d(np.squeeze(layout.binner.background))
            # The background of one panel serves for all.
            frame = frame - np.tile(level, frame.shape[1] // level.shape[1])
        frame = join_panels(frame, layout.binner)
        return cls(superpixels, frame=frame, edges=layout.edges, unit=layout.unit)

    def _draw(self, *axes: Any) -> None:
        ax, sums = axes[-1], self.superpixels
        rows, columns = edges = edges_or_indices(self.edges, sums.shape)
        label = f"Sum in a superpixel ({literal(self.unit)})"
        add_colorbar(ax, ax.pcolormesh(columns, rows, sums, cmap="magma"), label)
        frame_axes(ax, edges, in_pixels=self.edges is not None)
        ax.set_title("{} × {} superpixels".format(*sums.shape))
        if self.frame is not None:
            self._draw_frame(axes[0], self.frame)

    def _draw_frame(self, ax: Any, frame: np.ndarray) -> None:
        (height, width), label = frame.shape, f"Pixel ({literal(self.unit)})"
        if height == 1:
            ax.stairs(frame[0], color=BLUE)
            ax.set(title="Trace", xlabel="Sample", ylabel=label, xlim=(0, width))
            return
        # A few hot pixels must not take the whole colour scale.
        some = frame.ravel()[:: frame.size // _MOST_SAMPLED | 1]
        low, high = np.quantile(some[np.isfinite(some)], [0.001, 0.999])
        image = ax.imshow(
            frame[:: height // _MOST_PIXELS + 1, :: width // _MOST_PIXELS + 1],
            cmap="magma",
            origin="upper",
            interpolation_stage="data",  # Colouring every pixel first is slow.
            extent=(0, width, height, 0),
            **({"vmin": low, "vmax": high} if low < high else {}),
        )
        if self.edges is not None:
            rows, columns = self.edges
            if max(len(rows), len(columns)) > _MOST_LINES:
                rows, columns = rows[[0, -1]], columns[[0, -1]]
            style = {"colors": "white", "linewidths": 0.5, "alpha": 0.4}
            ax.hlines(rows, columns[0], columns[-1], **style)
            ax.vlines(columns, rows[0], rows[-1], **style)
        frame_axes(ax, (np.array([0, height]), np.array([0, width])), in_pixels=True)
        ax.set_title("Frame")
        add_colorbar(ax, image, label, "both")


def _choose_shot(X: Any, shot: int, lone_shape: tuple[int, ...]) -> Any:
    """Return a run that holds only this shot."""
    frames = as_frames(X)
    if frames.shape == tuple(lone_shape):
        X = frames = np.asarray(frames)[None]
    n_shots = len(frames)
    check_number(shot, "shot", minimum=-n_shots, maximum=n_shots - 1, integer=True)
    place = slice(shot % n_shots, shot % n_shots + 1)
    return X.iloc[place] if hasattr(X, "iloc") else frames[place]
