"""The plots that apply to a calibration."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from skcal._models.interface import unwrap
from skcal.metrics._evaluation import Evaluation
from skcal.plot import (
    AllanDeviationDisplay,
    ComparisonDisplay,
    FringeDisplay,
    LearningCurveDisplay,
    PopulationNoiseDisplay,
    ResidualDisplay,
    SearchCurveDisplay,
    SuperpixelDisplay,
    WeightMapDisplay,
)
from skcal.plot._axes import PPM
from skcal.plot._fringe import fringe_of
from skcal.plot._grid import draw_labels, edges_or_indices, find_layout
from skcal.plot._learning_curve import Fold, learning_curve
from skcal.plot._search_curve import all_results
from skcal.plot._series import SeriesDisplay, ShareAllanDisplay
from skcal.plot._superpixels import shot_of
from skcal.report._compare import Comparison
from skcal.report._left_out import errors_of, shot_names, shot_numbers
from skcal.report._render import Plot
from skcal.report._settings import find_searches

ALLAN_CAPTION = (
    "White noise falls as 1/√τ. Where the points level off or rise, drift has taken "
    "over. The last few rest on very few averages, and gaps in the run are closed up."
)
_FOLDS_DIFFER = " With few shots, the steps between the folds' maps look like drift."
_TRAIN_SIZES = (0.1, 0.25, 0.5, 1.0)


def calibration_plots(model: Any, X: Any, result: Comparison) -> Iterator[Plot]:
    """Yield every plot that applies."""
    numbers = shot_numbers(X, len(result.everything.shots))[result.predictions.shots]
    if isinstance(headline := result.headline, Evaluation):
        yield from _angle_plots(result, headline, numbers)
    else:
        yield from _share_plots(model, result, numbers)
    counted, number = result.predictions.measured.atom_number, result.atom_number[0]
    label = "Camera counts"
    if np.isfinite(number):
        counted, label = counted * number / counted.mean(), "Atom number N"
    yield Plot(
        "N through the run",
        "A step or a trend here that the angle or the shares follow points to the "
        "camera or the background.",
        SeriesDisplay(numbers, counted, label).plot,
    )
    yield from _map_plots(model, X, result)
    yield from _tuning_plots(model, result)


def _angle_plots(result: Comparison, one: Evaluation, numbers: Any) -> Iterator[Plot]:
    predictions, evaluations = result.predictions, result.evaluations
    angles, jz = errors_of(result, predictions)[:, 0], predictions.target.jz
    if result.scans_fringe:
        fringe = fringe_of(predictions, result.y)
        yield Plot(
            "Fringe and residuals",
            "Held-out shots. A wave in the residuals means that the scan is no pure "
            "fringe; scatter that grows on the slopes is phase noise.",
            FringeDisplay(**fringe, atom_number=one.unbiased_atom_number).plot,
            panels=2,
        )
    limit = (
        " A point to the left of the dashed line is below the quantum projection noise "
        "limit 1/√N, with that method's N."
    )
    yield Plot(
        "Methods compared",
        "Held-out Δθ." + limit * bool(np.isfinite(one.qpn)),
        ComparisonDisplay(evaluations).plot,  # type: ignore[arg-type]
    )
    if np.ptp(jz):
        yield Plot(
            "Residuals",
            "The held-out angle of each shot. A slope against the reference is a bias "
            "in the map's N, which the response measures.",
            ResidualDisplay(angles, evaluation=one, y=jz).plot,
        )
    no_slope = None if result.y is None else np.zeros_like(jz)
    yield Plot(
        "Angle through the run",
        "The held-out angle of each shot. A trend is a drift, and scatter that grows "
        "from one shot on may be a slip between the frames and the reference.",
        ResidualDisplay(angles, evaluation=one, y=no_slope, shots=numbers).plot,
    )
    yield Plot(
        "Allan deviation",
        ALLAN_CAPTION + _FOLDS_DIFFER * bool(result.folds),
        lambda ax: AllanDeviationDisplay(angles, qpn=one.qpn).plot(ax=ax),
        optional=True,
    )


def _share_plots(model: Any, result: Comparison, numbers: Any) -> Iterator[Plot]:
    predictions, number = result.predictions, result.atom_number[0]
    yield Plot(
        "The clouds",
        "The mean shot, with the superpixels that each cloud is given.",
        partial(_draw_clouds, model, result),
    )
    limit = " The dashed line is the limit for uncorrelated atoms."
    yield Plot(
        "Noise of the shares",
        "On held-out shots." + limit * bool(np.isfinite(number)),
        PopulationNoiseDisplay(result.headline).plot,  # type: ignore[arg-type]
    )
    errors = errors_of(result, predictions)
    yield Plot(
        "Shares through the run",
        "Each held-out share, less what was expected. A trend is a drift.",
        SeriesDisplay(numbers, PPM * errors, "Error of the share (ppm)").plot,
    )
    yield Plot(
        "Allan deviation",
        ALLAN_CAPTION + _FOLDS_DIFFER * bool(result.folds),
        ShareAllanDisplay(errors, predictions.target.shares + errors, number).plot,
        optional=True,
    )


def _draw_clouds(model: Any, result: Comparison, ax: Any) -> None:
    steps, regressor = unwrap(model)
    mean = result.everything.measured.maps[result.predictions.shots].mean(axis=0)
    layout = find_layout(steps, mean.shape)
    shown = SuperpixelDisplay(mean, edges=layout.edges, unit=layout.unit).plot(ax=ax)
    edges = edges_or_indices(layout.edges, mean.shape)
    draw_labels(shown.ax_, regressor.labels_, mean, edges)


def _map_plots(model: Any, X: Any, result: Comparison) -> Iterator[Plot]:
    yield Plot(
        "Weight map",
        "The map fitted on the training shots. It fades where too few atoms fall to "
        "constrain it.",
        partial(WeightMapDisplay.from_estimator, model),
    )
    # The shot with the median total is a typical one, where the first may be empty.
    totals = result.predictions.measured.counts.sum(axis=1)
    typical = int(result.predictions.shots[np.argsort(totals)[len(totals) // 2]])
    name = shot_names(X, len(result.everything.shots))[typical]
    superpixels = SuperpixelDisplay(**shot_of(model, X, typical))
    yield Plot(
        "A typical shot",
        f"What the model sees of {name}, of median brightness.",
        superpixels.plot,
        panels=1 if superpixels.frame is None else 2,
    )


def _tuning_plots(model: Any, result: Comparison) -> Iterator[Plot]:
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
    contrast = getattr(result.headline, "contrast", None)
    as_angle = " Δθ is the noise of the shares as an angle." * (contrast is None)
    if len(getattr(regressor, "alphas_", ())) > 1:
        order = np.argsort(regressor.alphas_)
        alphas = regressor.alphas_[order].tolist()
        curve = SearchCurveDisplay(
            "alpha",
            values=alphas,
            delta_theta=regressor.loo_curve_[order] / (contrast or 1),
            chosen=alphas.index(regressor.alpha_),
        )
        yield Plot(
            "Leave-one-out curve",
            "The root-mean-square leave-one-out angle of the training shots. The "
            "choice also weighs how plausible the map is, so it need not be lowest."
            + as_angle,
            curve.plot,
        )
    if result.folds:
        yield Plot(
            "Learning curve",
            "Each fold's regressor, refitted on part of that fold's superpixels. Bands "
            "are ±1 standard deviation over the folds. While validation Δθ still "
            "falls, more shots would help." + as_angle,
            partial(_draw_learning_curve, result),
            optional=True,
        )


def _draw_learning_curve(result: Comparison, ax: Any) -> None:
    """The imaging steps and the tuning are each fold's own, so nothing leaks."""
    folds = [
        Fold(regressor, maps, *fold, fitted=True)
        for regressor, maps, fold in zip(
            result.predictions.regressors, result.fold_maps, result.folds, strict=False
        )
    ]
    curve = learning_curve(folds, result.y, result.stated.contrast, _TRAIN_SIZES)
    LearningCurveDisplay(**curve).plot(ax=ax)
