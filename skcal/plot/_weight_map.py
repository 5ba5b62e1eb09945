"""The learned map, under the contours of the clouds."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from skcal._calibration.interface import calibration_of, unwrap
from skcal._frames.clouds import IGNORED, Clouds
from skcal._statistics import Floats
from skcal.plot._axes import (
    Display,
    fill_doc,
    literal,
    matplotlib_module,
)
from skcal.plot._grid import (
    Edges,
    add_colorbar,
    centres,
    draw_labels,
    edges_or_indices,
    find_layout,
    frame_axes,
    outline,
)

_CONTOURS = {0.68: "solid", 0.95: "dashed"}
_CONTOUR_POINTS = 160
# Beyond the outer contour the map fades out over this many decades of density.
_FADE_DECADES = 1.5
_LEAST_OPACITY = 0.08
_LEAST_CHANGE = 0.1  # In percent: the scale must not make a pattern of rounding errors.


@fill_doc
class WeightMapDisplay(Display):
    """The weights β, under contours that enclose 68% and 95% of the atoms.

    Beyond the outer contour the map fades, because there the penalty sets it and not
    the atoms. Those weights do not stretch the colour scale. Ignored superpixels are
    blank, and grey lines divide the clouds. Numbered clouds all count equally in the
    contours, so that a faint one shows too. Make one with :meth:`from_estimator`.

    Parameters
    ----------
    weights : array-like of shape (rows, cols)
        β, in atoms per count.
    atoms : array-like of shape (rows, cols)
        The mean number of atoms in each superpixel.
    signs : array-like of shape (rows, cols), default=None
        +1 for ↑, −1 for ↓ and 0 for ignored.
    labels : array-like of shape (rows, cols), default=None
        In place of ``signs``: each superpixel's cloud from 0, or −1 for ignored.
    {grid}
    in_atoms : bool, default=True
        False if β is only a relative weight, as without an atom number.
    {readout}

    Attributes
    ----------
    {axes}
    """

    def __init__(
        self,
        weights: ArrayLike,
        *,
        atoms: ArrayLike,
        signs: ArrayLike | None = None,
        labels: ArrayLike | None = None,
        edges: Edges | None = None,
        unit: str = "counts",
        in_atoms: bool = True,
        readout: str = "down_up",
    ) -> None:
        if (signs is None) == (labels is None):
            raise ValueError("Give either signs or labels.")
        self.weights = np.asarray(weights, dtype=np.float64)
        self.atoms = np.asarray(atoms, dtype=np.float64)
        self.signs = None if signs is None else np.asarray(signs)
        self.labels = np.asarray(
            labels if self.signs is None else Clouds.from_signs(self.signs).labels,
            dtype=np.intp,
        )
        self.edges = edges
        self.unit = unit
        self.in_atoms = in_atoms
        self.readout = readout

    @classmethod
    @fill_doc
    def from_estimator(cls, model: Any, *, ax: Any = None) -> Self:
        """Draw a model's map, with the atoms of its training shots.

        Parameters
        ----------
        model : estimator
            A fitted regressor, Pipeline or search. With a binner the axes are in
            pixels, and otherwise in superpixels.
        {ax}

        Returns
        -------
        WeightMapDisplay
        """
        return cls._of(model).plot(ax=ax)

    @classmethod
    def _of(cls, model: Any) -> Self:
        fit = calibration_of(model)
        clouds, numbered = fit.clouds, fit.takes not in ("jz", "phase")
        layout = find_layout(unwrap(model)[0], clouds.grid)
        return cls(
            fit.weights.reshape(clouds.grid),
            atoms=(fit.weights * fit.mean_counts).reshape(clouds.grid),
            signs=None if numbered else clouds.signs,
            labels=clouds.labels if numbered else None,
            edges=layout.edges,
            unit=layout.unit,
            in_atoms=fit.in_atoms,
            readout=clouds.readout,
        )

    def _check(self) -> None:
        if not np.isfinite(self.atoms).all() or self.atoms.sum() == 0:
            raise ValueError("atoms must be finite, and must not sum to 0.")

    def _draw(self, ax: Any) -> None:
        rows, columns = edges = edges_or_indices(self.edges, self.weights.shape)
        share = self.atoms / self.atoms.sum()  # Positive even if ↑ and ↓ are swapped.
        if self.signs is None:
            share = _equal_clouds(share, Clouds(self.labels))
        used = self.labels != IGNORED
        density = share / np.outer(np.diff(rows), np.diff(columns))

        relative = density / _level(density, share, max(_CONTOURS))
        opacity = 1 + np.log10(relative.clip(1e-9)) / _FADE_DECADES
        label, colours = self._colours(self.weights[relative >= 1])
        mesh = ax.pcolormesh(
            columns,
            rows,
            np.ma.masked_where(~used, self.weights),
            alpha=opacity.clip(_LEAST_OPACITY, 1) * used,
            **colours,
        )
        scale = matplotlib_module("cm").ScalarMappable(mesh.norm, mesh.cmap)
        add_colorbar(ax, scale, label, "both")
        if len(density) > 1:  # A trace has no cloud to enclose.
            _draw_contours(ax, density, edges)
        names = ["all" if self.readout == "up_total" else "↓", "↑"]
        draw_labels(
            ax, self.labels, share, edges, None if self.signs is None else names
        )
        frame_axes(ax, edges, in_pixels=self.edges is not None)

    def _colours(self, shown: Floats) -> tuple[str, dict[str, Any]]:
        """Return the label and the colour scale, for the weights that matter."""
        per = "count" if self.unit == "counts" else literal(self.unit)
        label = f"β (atoms per {per})" if self.in_atoms else "β (relative weight)"
        return label, {"cmap": "viridis", "vmin": shown.min(), "vmax": shown.max()}


class MapChangeDisplay(WeightMapDisplay):
    """By how much each weight differs from that of an earlier map."""

    @classmethod
    def between(cls, earlier: Floats, model: Any) -> Self:
        """Return the display of the model's weights against the ``earlier`` ones."""
        display = cls._of(model)
        old = earlier.reshape(display.weights.shape)
        display.weights = 100 * (display.weights - old) / np.where(old, old, np.inf)
        return display

    def _colours(self, shown: Floats) -> tuple[str, dict[str, Any]]:
        most = max(np.abs(shown).max(), _LEAST_CHANGE)
        return "Change of β (%)", {"cmap": "RdBu_r", "vmin": -most, "vmax": most}


def _equal_clouds(share: Floats, clouds: Clouds) -> Floats:
    """Scale each cloud that holds atoms to the same share."""
    totals = clouds.totals(share.ravel())
    scaled = share.ravel() * clouds.paint(1 / np.where(totals > 0, totals, np.inf))
    return (scaled / scaled.sum()).reshape(share.shape)


def _level(density: Floats, atoms: Floats, share: float) -> float:
    """Return the density at and above which this share of the atoms lies."""
    order = np.argsort(density, axis=None)[::-1]
    # Negative noise stays in the total, where it cancels the positive noise.
    enough = np.cumsum(atoms.ravel()[order]) >= share * atoms.sum()
    return float(density.ravel()[order[enough.argmax()]])


def _draw_contours(ax: Any, density: Floats, edges: Edges) -> None:
    # A cloud is only a few superpixels wide. The levels are found on the same smooth
    # density that is drawn, or the lines would enclose other shares than they claim.
    zoom = [max(2, _CONTOUR_POINTS // n) for n in density.shape]
    smooth = ndimage.zoom(density, zoom, order=3, mode="reflect", grid_mode=True)
    rows, columns = (
        np.interp(np.arange(n + 1) / factor, np.arange(len(edge)), edge)
        for n, factor, edge in zip(smooth.shape, zoom, edges, strict=True)
    )
    atoms = smooth * np.outer(np.diff(rows), np.diff(columns))
    for share, style in _CONTOURS.items():
        ax.contour(
            centres(columns),
            centres(rows),
            smooth,
            levels=[_level(smooth, atoms, share)],
            colors="black",
            linewidths=1.2,
            linestyles=style,
        ).set(path_effects=[outline()])
        ax.plot([], [], color="black", ls=style, lw=1.2, label=f"{share:.0%} of atoms")
