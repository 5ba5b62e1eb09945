"""Rows of a noise, its interval and its limit: of methods, or of shares."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skcal._squeezing.cross_validation import split_shots
from skcal._squeezing.evaluation import Evaluation, PopulationNoise
from skcal.plot._axes import (
    BLUE,
    DELTA_THETA_LABEL,
    LIMIT_STYLE,
    MRAD,
    PPM,
    Display,
    fill_doc,
    literal,
)
from skcal.plot._residuals import analyse_unseen


@fill_doc
class ComparisonDisplay(Display):
    """Δθ of several methods, with 95% intervals and the projection noise limit.

    Each method measures its own N, so the QPN line steps where they disagree. It is
    absent for a model that counts in camera counts.

    Parameters
    ----------
    evaluations : mapping of str to Evaluation
        Each method's result from :func:`skcal.metrics.evaluate`, from top to bottom.

    Attributes
    ----------
    {axes}
    """

    def __init__(self, evaluations: Mapping[str, Evaluation]) -> None:
        self.evaluations = _by_name(
            evaluations,
            Evaluation,
            "evaluations must map at least one name to a result of evaluate. For "
            "models, use ComparisonDisplay.from_estimators.",
        )
        self._inches = 6.4, 1.4 + 0.6 * len(evaluations)

    @classmethod
    @fill_doc
    def from_estimators(
        cls,
        models: Mapping[str, Any],
        X: Any,
        y: ArrayLike | None = None,
        *,
        contrast: float | None = None,
        scan: tuple[Any, ArrayLike] | None = None,
        cv: Any = None,
        ax: Any = None,
    ) -> Self:
        """Evaluate models on the same held-out shots, and draw the results.

        Parameters
        ----------
        models : mapping of str to estimator
            Fitted regressors, Pipelines or searches, by name.
        {held_out}
        {y}
        {contrast}
        {scan}
        {cv}
        {ax}

        Returns
        -------
        ComparisonDisplay
        """
        models = _by_name(
            models, object, "models must map at least one name to a model."
        )
        folds = None if cv is None else split_shots(cv, len(X), models.values(), y)
        evaluations = {
            name: analyse_unseen(model, X, y, contrast, folds, scan).figures
            for name, model in models.items()
        }
        return cls(evaluations).plot(ax=ax)

    def _draw(self, ax: Any) -> None:
        rows = {
            n: (r.delta_theta, *r.interval, r.qpn) for n, r in self.evaluations.items()
        }
        _draw_intervals(ax, rows, MRAD, ("Δθ", "QPN limit"), ".3f")
        ax.set_xlabel(DELTA_THETA_LABEL)


@fill_doc
class PopulationNoiseDisplay(Display):
    """The noise of each share and contrast, against its multinomial limit.

    A model that counts in camera counts has no limit to show.

    Parameters
    ----------
    noises : mapping of str to PopulationNoise
        The result of :func:`skcal.metrics.population_noise`, from top to bottom.

    Attributes
    ----------
    {axes}
    """

    def __init__(self, noises: Mapping[str, PopulationNoise]) -> None:
        self.noises = _by_name(
            noises, PopulationNoise, "noises must be a result of population_noise."
        )
        self._inches = 6.4, 1.4 + 0.5 * len(noises)

    def _draw(self, ax: Any) -> None:
        rows = {n: (r.noise, *r.interval, r.limit) for n, r in self.noises.items()}
        _draw_intervals(ax, rows, PPM, ("Noise", "Multinomial limit"), ",.0f")
        ax.set_xlabel("Noise (ppm of all atoms)")


def _by_name(given: Any, kind: type, refusal: str) -> dict[str, Any]:
    values = list(given.values()) if isinstance(given, Mapping) else []
    if not values or not all(isinstance(one, kind) for one in values):
        raise ValueError(refusal)
    return dict(given)


def _draw_intervals(
    ax: Any, named: dict[str, Any], unit: float, labels: tuple[str, str], form: str
) -> None:
    """Draw a row for each name: the value, its low and high end, and a limit or NaN.

    ``labels`` name the value and the limit, and ``form`` is the value's format.
    """
    figures = unit * np.array(list(named.values()))
    # An interval without an upper end runs off the plot.
    edge = 1.15 * figures[np.isfinite(figures)].max(initial=0) or 1
    rows = np.arange(len(figures))
    values, low, high, limits = figures.clip(max=edge).T
    ax.plot(values, rows, "o", color=BLUE, markersize=5, label=labels[0])
    ax.hlines(rows, low, high, color=BLUE, label="95% interval")
    if np.isfinite(limits).any():
        spans = np.column_stack([rows - 0.5, rows + 0.5]).ravel()
        ax.plot(np.repeat(limits, 2), spans, label=labels[1], **LIMIT_STYLE)
    for row, value in enumerate(values):
        ax.annotate(
            format(value, form),
            (high[row] if len(rows) > 6 else value, row),
            xytext=(20, -3) if len(rows) > 6 else (0, 6),
            textcoords="offset points",
            ha="center",
            fontsize="small",
        )
    ax.set_yticks(rows, [literal(name) for name in named])
    ax.set(xlim=(0, edge), ylim=(len(rows) - 0.5, -0.5))
