"""Where the superpixels lie on the camera, and what their values measure."""

from typing import Any, NamedTuple

import numpy as np

from skcal._frames.optical_density import OpticalDensity
from skcal._frames.superpixels import SuperpixelBinner
from skcal._statistics import Floats
from skcal.plot._axes import matplotlib_module

Edges = tuple[Floats, Floats]


class Layout(NamedTuple):
    before: list[Any]  # The steps ahead of the binner.
    binner: SuperpixelBinner | None
    edges: Edges | None  # In pixels, if the regressor's grid is the binner's.
    unit: str


def find_layout(transformers: list[Any], grid: tuple[int, ...]) -> Layout:
    """Describe the binning that leads to a regressor on this grid."""
    absorption = any(isinstance(step, OpticalDensity) for step in transformers)
    unit = "OD" if absorption else "counts"
    for place, step in enumerate(transformers):
        if isinstance(step, SuperpixelBinner):
            edges = _pixel_edges(step) if tuple(step.grid_shape_) == grid else None
            return Layout(transformers[:place], step, edges, unit)
    return Layout([], None, None, unit)


def _pixel_edges(binner: SuperpixelBinner) -> Edges:
    top, bottom, left, right = binner.roi_
    height, width = binner.block_shape_
    # The rois of panels are drawn edge to edge, as `join_panels` puts them.
    starts = np.add.outer(
        (right - left) * np.arange(binner.panels_), range(left, right, width)
    )
    return (
        np.append(np.arange(top, bottom, height), bottom).astype(float),
        np.append(starts, left + (right - left) * binner.panels_).astype(float),
    )


def join_panels(frame: Floats, binner: SuperpixelBinner) -> Floats:
    """Drop the columns between the rois of a frame's panels."""
    (left, right), last = binner.roi_[2:], binner.panels_ - 1
    panels = enumerate(np.hsplit(frame, binner.panels_))
    return np.hstack(
        [p[:, left * (k > 0) : right if k < last else None] for k, p in panels]
    )


def edges_or_indices(edges: Edges | None, grid: tuple[int, ...]) -> Edges:
    """Return the edges in pixels, or else those that centre cells on their index."""
    rows, columns = (np.arange(n + 1, dtype=np.float64) - 0.5 for n in grid)
    return edges or (rows, columns)


def centres(edges: Floats) -> Floats:
    return (edges[:-1] + edges[1:]) / 2


def frame_axes(ax: Any, edges: Edges, *, in_pixels: bool) -> None:
    """Lay out axes as a camera frame is shown, with row 0 on top."""
    rows, columns = edges
    unit = "pixels" if in_pixels else "superpixels"
    oblong = not 1 / 6 < np.ptp(rows) / np.ptp(columns) < 6
    ax.set(
        xlim=(columns[0], columns[-1]),
        ylim=(rows[-1], rows[0]),
        xlabel=f"Column ({unit})",
        ylabel=f"Row ({unit})",
        aspect="auto" if oblong else "equal",
    )
    ax.yaxis.set_visible(rows[-1] - rows[0] > 1)  # A trace has no rows to tell apart.
    ax.locator_params(integer=True, min_n_ticks=1, nbins=6)


def add_colorbar(ax: Any, image: Any, label: str, extend: str = "neither") -> Any:
    """Add a colour bar that is as tall as the image, whatever its aspect."""
    beside = ax.inset_axes((1.03, 0, 0.04, 1))
    return ax.figure.colorbar(image, cax=beside, label=label, extend=extend)


def draw_labels(
    ax: Any, labels: Any, atoms: Floats, edges: Edges, names: Any = None
) -> None:
    """Draw the borders between labels, and each cloud's number or name on it."""
    rows, columns = edges
    r, c = np.nonzero(labels[:, 1:] != labels[:, :-1])
    upright = [columns[c + 1], columns[c + 1]], [rows[r], rows[r + 1]]
    r, c = np.nonzero(labels[1:] != labels[:-1])
    level = [columns[c], columns[c + 1]], [rows[r + 1], rows[r + 1]]
    # One line that NaN breaks into its pieces is quick to draw.
    x, y = (
        np.pad(np.hstack(ends), [(0, 1), (0, 0)], constant_values=np.nan).T.ravel()
        for ends in zip(np.array(upright, float), np.array(level, float), strict=True)
    )
    ax.plot(x, y, color="#999999", linewidth=1, label="_borders")

    for k in range(labels.max() + 1):
        cloud = atoms.clip(0) * (labels == k)
        cloud = cloud if cloud.any() else labels == k
        if cloud.any():
            ax.text(
                np.average(centres(columns), weights=cloud.sum(axis=0)),
                np.average(centres(rows), weights=cloud.sum(axis=1)),
                names[k] if names else str(k),
                color="black",
                ha="center",
                va="center",
                fontsize="x-large" if names else "large",
                path_effects=[outline()],
            )


def outline() -> Any:
    """Return a white rim, which keeps black visible on the dark end of a scale."""
    effects = matplotlib_module("patheffects")
    return effects.withStroke(linewidth=2.2, foreground="white")
