"""Which superpixels belong to which cloud, drawn over an image."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from skcal._numerics.grid import Floats
from skcal.plot._axes import matplotlib_module
from skcal.plot._grid import Edges, centres


def draw_labels(
    ax: Any, labels: NDArray[np.intp], atoms: Floats, edges: Edges, *, arrows: bool
) -> None:
    """Draw the borders between labels, and each cloud's number or arrow on it."""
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
                "↓↑"[k] if arrows else str(k),
                color="black",
                ha="center",
                va="center",
                fontsize="x-large" if arrows else "large",
                path_effects=[outline()],
            )


def outline() -> Any:
    """Return a white rim, which keeps black visible on the dark end of a scale."""
    effects = matplotlib_module("patheffects")
    return effects.withStroke(linewidth=2.2, foreground="white")
