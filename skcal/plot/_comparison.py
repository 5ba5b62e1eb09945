"""Methods side by side."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skcal.metrics._errors import Stated
from skcal.metrics._evaluate import summarize
from skcal.metrics._evaluation import Evaluation
from skcal.metrics._folds import split_shots
from skcal.metrics._held_out import predict_unseen
from skcal.plot._axes import DELTA_THETA_LABEL, MRAD, get_axes
from skcal.plot._intervals import draw_intervals


class ComparisonDisplay:
    """Δθ of several methods, with 95% intervals and the projection noise limit.

    Each method measures its own N, so the QPN line steps where they disagree. It is
    absent for a model that counts in camera counts.

    Parameters
    ----------
    evaluations : mapping of str to Evaluation
        Each method's result from :func:`skcal.metrics.evaluate`, from top to bottom.

    Attributes
    ----------
    ax_ : matplotlib Axes
        Where it was drawn.
    figure_ : matplotlib Figure
        The figure of ``ax_``.
    """

    def __init__(self, evaluations: Mapping[str, Evaluation]) -> None:
        if not (
            isinstance(evaluations, Mapping)
            and evaluations
            and all(isinstance(one, Evaluation) for one in evaluations.values())
        ):
            raise ValueError(
                "evaluations must map at least one name to a result of evaluate. For "
                "models, use ComparisonDisplay.from_estimators."
            )
        self.evaluations = dict(evaluations)

    @classmethod
    def from_estimators(
        cls,
        models: Mapping[str, Any],
        X: Any,
        y: ArrayLike | None = None,
        *,
        contrast: float | None = None,
        cv: Any = None,
        ax: Any = None,
    ) -> Self:
        """Evaluate models on the same held-out shots, and draw the results.

        Parameters
        ----------
        models : mapping of str to estimator
            Fitted regressors, Pipelines or searches, by name.
        X : array-like or ShotStack
            Shots that took no part in fitting, unless ``cv`` is given.
        y : array-like, default=None
            As for :func:`skcal.metrics.evaluate`.
        contrast : float, default=None
            The Ramsey contrast C, unless the model has measured it from a fringe.
        cv : int or cross-validation splitter, default=None
            If given, copies of every model are fitted on the same folds.
        ax : matplotlib Axes, default=None
            Where to draw. By default a new figure.

        Returns
        -------
        ComparisonDisplay
        """
        stated = Stated(contrast)
        if not isinstance(models, Mapping) or not models:
            raise ValueError("models must map at least one name to a model.")
        folds = None if cv is None else split_shots(cv, len(X), models.values(), y)
        evaluations = {
            name: summarize(predict_unseen(model, X, y, folds), stated)
            for name, model in models.items()
        }
        return cls(evaluations).plot(ax=ax)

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
        results = list(self.evaluations.values())
        self.ax_ = ax = get_axes(ax, size=(6.4, 1.4 + 0.6 * len(results)))
        self.figure_ = ax.figure
        figures = MRAD * np.array(
            [(r.delta_theta, *r.interval, r.qpn) for r in results]
        )
        draw_intervals(ax, self.evaluations, figures, ("Δθ", "QPN limit"), ".3f")
        ax.set_xlabel(DELTA_THETA_LABEL)
        return self
