"""The plots that apply to a model, as pictures that a page can embed."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skcal._models.interface import unwrap
from skcal.plot import (
    ComparisonDisplay,
    LearningCurveDisplay,
    ResidualDisplay,
    SearchCurveDisplay,
    SuperpixelDisplay,
    WeightMapDisplay,
)
from skcal.plot._axes import matplotlib_module
from skcal.plot._search_curve import all_results
from skcal.report._compare import LEARNED, Comparison, shot_names
from skcal.report._settings import find_searches

_PANEL_INCHES = (5.2, 3.9)
_DPI = 160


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


def draw_pictures(
    model: Any, X: Any, result: Comparison, contrast: float
) -> list[Picture]:
    """Draw every plot that applies, without pyplot."""
    # The evaluation has warned already. The style keeps a user's settings, such as
    # white text or TeX, out of the page.
    with (
        warnings.catch_warnings(action="ignore"),
        matplotlib_module("style").context("default"),
    ):
        plots = [
            *_result_plots(model, X, result),
            *_tuning_plots(model, result, contrast),
        ]
        return [_render(plot) for plot in plots]


def _render(plot: Plot) -> Picture:
    # A figure for each panel lets a narrow page stack them.
    figure = matplotlib_module("figure").Figure
    figures = [figure(_PANEL_INCHES, layout="constrained") for _ in range(plot.panels)]
    try:
        plot.draw(ax=[figure.subplots() for figure in figures])
    except ValueError as error:
        if not plot.optional:
            raise
        return Picture(plot.title, f"Not drawn: {error}", [])
    images = []
    for figure in figures:
        file = io.BytesIO()
        figure.savefig(
            file,
            format="png",
            dpi=_DPI,
            bbox_inches="tight",
            metadata={"Software": None},
        )
        images.append(base64.b64encode(file.getvalue()).decode("ascii"))
    return Picture(plot.title, plot.caption, images)


def _result_plots(model: Any, X: Any, result: Comparison) -> Iterator[Plot]:
    yield Plot(
        "Methods compared",
        "Held-out Δθ. A point to the left of the dashed line is below the quantum "
        "projection noise limit 1/√N, with N as that method measures it.",
        ComparisonDisplay(result.evaluations).plot,
    )
    residuals = ResidualDisplay(
        result.angles,
        evaluation=result.evaluations[LEARNED],
        y=result.y,
        shots=result.shots,
    )
    yield Plot(
        "Residuals",
        "The held-out angle of each shot. The scatter should show no trend: a slope "
        "against the reference is a bias in N, and against the shot number a drift.",
        residuals.plot,
    )
    # The shot with the median total is a typical one, where the first may be empty.
    totals = result.counts.sum(axis=(1, 2))
    typical = result.shots[np.argsort(totals)[[len(totals) // 2]]]
    superpixels = SuperpixelDisplay._of_shot(model, X, int(typical[0]))
    yield Plot(
        "A typical shot",
        f"What the model sees of {shot_names(X, typical)[0]}, of median brightness.",
        superpixels.plot,
        panels=1 if superpixels.frame is None else 2,
    )
    yield Plot(
        "Weight map",
        "The map fitted on the training shots. It fades where too few atoms fall to "
        "constrain it.",
        partial(WeightMapDisplay.from_estimator, model),
    )


def _tuning_plots(model: Any, result: Comparison, contrast: float) -> Iterator[Plot]:
    for search in find_searches(model):
        candidates = all_results(search)["params"]
        for param in sorted({name for candidate in candidates for name in candidate}):
            if len({repr(c[param]) for c in candidates if param in c}) > 1:
                yield Plot(
                    f"Search over {param}",
                    "The search's own scores, at its scorer's contrast, with the other "
                    "parameters at their best. The chosen point is optimistic.",
                    partial(SearchCurveDisplay.from_search, search, param),
                    optional=True,
                )
    regressor: Any = unwrap(model)[1]
    if len(getattr(regressor, "alphas_", ())) > 1:
        order = np.argsort(regressor.alphas_)
        alphas = regressor.alphas_[order].tolist()
        curve = SearchCurveDisplay(
            "alpha",
            values=alphas,
            delta_theta=regressor.loo_curve_[order] / contrast,
            chosen=alphas.index(regressor.alpha_),
        )
        yield Plot(
            "Leave-one-out curve",
            "The root-mean-square leave-one-out angle of the training shots. The "
            "choice also weighs how plausible the map is, so it need not be lowest.",
            curve.plot,
        )
    if result.folds is not None:
        yield Plot(
            "Learning curve",
            "The regressor alone, refitted on part of each fold with its parameters as "
            "chosen. Bands are ±1 standard deviation over the folds. While validation "
            "Δθ still falls, more shots would help.",
            partial(
                LearningCurveDisplay.from_estimator,
                regressor,
                result.counts,
                result.y,
                contrast=contrast,
                cv=result.folds,
            ),
            optional=True,
        )
