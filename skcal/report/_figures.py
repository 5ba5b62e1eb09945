"""The plots that apply to a calibration."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from skcal._models.interface import unwrap
from skcal.metrics._evaluate import angles_of
from skcal.metrics._evaluation import Evaluation
from skcal.plot import (
    ComparisonDisplay,
    ResidualDisplay,
    SearchCurveDisplay,
    SuperpixelDisplay,
    WeightMapDisplay,
)
from skcal.plot._search_curve import all_results
from skcal.report._compare import Comparison
from skcal.report._left_out import shot_names
from skcal.report._render import Plot
from skcal.report._settings import find_searches


def calibration_plots(model: Any, X: Any, result: Comparison) -> Iterator[Plot]:
    """Yield every plot that applies."""
    if isinstance(result.headline, Evaluation):
        yield from _result_plots(model, X, result, result.headline)
        yield from _tuning_plots(model, result, result.headline.contrast)


def _result_plots(
    model: Any, X: Any, result: Comparison, one: Evaluation
) -> Iterator[Plot]:
    evaluations: Any = result.evaluations
    yield Plot(
        "Methods compared",
        "Held-out Δθ. A point to the left of the dashed line is below the quantum "
        "projection noise limit 1/√N, with N as that method measures it.",
        ComparisonDisplay(evaluations).plot,
    )
    shots = result.predictions.shots
    residuals = ResidualDisplay(
        angles_of(result.predictions, result.stated),
        evaluation=one,
        y=result.predictions.target.jz,
        shots=shots,
    )
    yield Plot("Residuals", "The held-out angle of each shot.", residuals.plot)
    # The shot with the median total is a typical one, where the first may be empty.
    totals = result.predictions.measured.counts.sum(axis=1)
    typical = shots[np.argsort(totals)[[len(totals) // 2]]]
    superpixels = SuperpixelDisplay._of_shot(model, X, int(typical[0]))
    yield Plot(
        "A typical shot",
        f"What the model sees of {shot_names(X, len(X))[typical[0]]}.",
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
