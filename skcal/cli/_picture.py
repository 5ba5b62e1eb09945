"""The picture of ``skcal inspect``."""

from pathlib import Path
from typing import Any

import numpy as np

from skcal._imaging.binner import SuperpixelBinner
from skcal._numerics.grid import Floats
from skcal._storage.atomic import atomic_write
from skcal.cli._destinations import PICTURE_MARK
from skcal.plot import SuperpixelDisplay
from skcal.plot._axes import matplotlib_module
from skcal.plot._grid import find_layout

PICTURE_SUFFIXES = (".png", ".pdf", ".svg")


def draw_mean_frame(
    path: Path, frame: Floats, binner: SuperpixelBinner, labels: Any, unit: str
) -> None:
    """Draw the frame under its grid and roi, and the superpixels with their clouds."""
    figure = matplotlib_module("figure").Figure((11, 4.2), layout="constrained")
    whole, binned = figure.subplots(1, 2)
    edges = find_layout([binner], binner.grid_shape_).edges
    assert edges is not None
    superpixels = binner.transform(frame[None])[0]
    SuperpixelDisplay(superpixels, frame=frame, edges=edges, unit=unit).plot(
        ax=(whole, binned)
    )
    whole.set_title("Mean frame, with the roi and its grid")
    top, bottom, left, right = binner.roi_
    corners = [left, right, right, left, left], [top, top, bottom, bottom, top]
    whole.plot(*corners, color="cyan", clip_on=False)
    if labels is not None:
        _outline_clouds(binned, edges, labels, superpixels)
    with atomic_write(path) as file:
        figure.savefig(
            file,
            format=path.suffix.lower()[1:],
            dpi=130,
            metadata={"Creator": PICTURE_MARK},
        )


def _outline_clouds(ax: Any, edges: Any, labels: Any, superpixels: Floats) -> None:
    rows, columns = edges
    padded = np.pad(labels, 1, constant_values=-1)
    i, j = np.nonzero(padded[1:, 1:-1] != padded[:-1, 1:-1])
    ax.hlines(rows[i], columns[j], columns[j + 1], colors="white")
    i, j = np.nonzero(padded[1:-1, 1:] != padded[1:-1, :-1])
    ax.vlines(columns[j], rows[i], rows[i + 1], colors="white")
    for cloud in range(labels.max() + 1):
        own = np.where(labels == cloud, superpixels, -np.inf)
        row, column = np.unravel_index(own.argmax(), own.shape)
        ax.text(
            columns[column : column + 2].mean(),
            rows[row : row + 2].mean(),
            str(cloud),
            ha="center",
            va="center",
            bbox={"boxstyle": "circle", "facecolor": "white", "alpha": 0.8},
        )
