"""The noise of each cloud's share."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from skcal.metrics._populations import PopulationNoise
from skcal.plot._axes import PPM, get_axes
from skcal.plot._intervals import draw_intervals


class PopulationNoiseDisplay:
    """The noise of each share and contrast, against its multinomial limit.

    A model that counts in camera counts has no limit to show.

    Parameters
    ----------
    noises : mapping of str to PopulationNoise
        The result of :func:`skcal.metrics.population_noise`, from top to bottom.

    Attributes
    ----------
    ax_ : matplotlib Axes
        Where it was drawn.
    figure_ : matplotlib Figure
        The figure of ``ax_``.
    """

    def __init__(self, noises: Mapping[str, PopulationNoise]) -> None:
        if not (
            isinstance(noises, Mapping)
            and noises
            and all(isinstance(one, PopulationNoise) for one in noises.values())
        ):
            raise ValueError("noises must be a result of population_noise.")
        self.noises = dict(noises)

    def plot(self, *, ax: Any = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw. By default a new figure.

        Returns
        -------
        self
        """
        self.ax_ = ax = get_axes(ax, size=(6.4, 1.4 + 0.5 * len(self.noises)))
        self.figure_ = ax.figure
        figures = [
            (one.noise, *one.interval, one.limit) for one in self.noises.values()
        ]
        labels = "Noise", "Multinomial limit"
        draw_intervals(ax, self.noises, PPM * np.array(figures), labels, ",.0f")
        ax.set_xlabel("Noise (ppm of all atoms)")
        return self
