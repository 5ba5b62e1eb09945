"""The plots that apply to a calibration."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from skcal._calibration.interface import calibration_of, unwrap
from skcal._squeezing.cross_validation import DEFAULT_FOLDS
from skcal._squeezing.evaluation import Analysis
from skcal._squeezing.learning_curve import learning_curve_of
from skcal._squeezing.methods_compared import MethodsCompared
from skcal.plot import (
    AllanDeviationDisplay,
    ComparisonDisplay,
    EllipseDisplay,
    FringeDisplay,
    LearningCurveDisplay,
    PopulationNoiseDisplay,
    ProjectionNoiseDisplay,
    ResidualDisplay,
    SearchCurveDisplay,
    SuperpixelDisplay,
    WeightMapDisplay,
)
from skcal.plot._axes import PPM
from skcal.plot._fringe import ScanDisplay
from skcal.plot._grid import draw_labels, edges_or_indices, find_layout
from skcal.plot._search_curve import all_results
from skcal.plot._series import SeriesDisplay, ShareAllanDisplay
from skcal.plot._weight_map import MapChangeDisplay
from skcal.report._render import Plot
from skcal.report._settings import find_searches
from skcal.report._shots import names_and_numbers

_ALLAN_CAPTION = (
    "White noise falls as 1/√τ. Where the points level off or rise, drift has taken "
    "over. The last few rest on very few averages, and gaps in the run are closed up."
)
_FOLDS_DIFFER = " With few shots, the steps between the folds' maps look like drift."


def calibration_plots(
    model: Any,
    X: Any,
    result: MethodsCompared,
    projection: Any,
) -> Iterator[Plot]:
    """Yield every plot that applies."""
    own, shots = result.own, result.own.shots
    names, numbers = names_and_numbers(X, len(result.everything.numbers))
    numbers = numbers[shots.numbers]
    of_figures = (
        _angle_plots
        if own.angle
        else _ellipse_plots
        if own.ellipse
        else partial(_share_plots, model)
    )
    yield from of_figures(result, numbers)
    yield allan_plot(own, result.stated.cycle_time)
    counted, label = shots.steady_atom_number, "Camera counts"
    if np.isfinite(number := own.atom_number.value):
        counted, label = counted * number / counted.mean(), "Atom number N"
    yield Plot(
        "N through the run",
        "All shots are counted by one map. A step or a trend here that the angle or "
        "the shares follow points to the camera or the background.",
        SeriesDisplay(numbers, counted, label).plot,
    )
    if projection is not None:
        yield Plot(
            "Projection noise",
            "The unsqueezed run that sets N. It needs a stretch of slope 1.",
            ProjectionNoiseDisplay(projection).plot,
        )
    yield Plot(
        "Weight map",
        "The map fitted on the training shots. It fades where too few atoms fall to "
        "constrain it.",
        partial(WeightMapDisplay.from_estimator, model),
    )
    if (previous := result.everything.calibration.previous) is not None:
        yield Plot(
            "How the map changed",
            "Each weight against that of the map from which this one was recalibrated. "
            "It is blank if the new shots showed no change.",
            MapChangeDisplay.between(previous.weights, model).plot,
        )
    # The shot with the median total is a typical one, where the first may be empty.
    typical = int(shots.numbers[np.argsort(counted)[len(counted) // 2]])
    superpixels = SuperpixelDisplay._of(model, X, typical)
    yield Plot(
        "A typical shot",
        f"What the model sees of {names[typical]}, of median brightness.",
        superpixels.plot,
        panels=1 if superpixels.frame is None else 2,
    )
    yield from _tuning_plots(model, result)


def _angle_plots(
    result: MethodsCompared,
    numbers: Any,
) -> Iterator[Plot]:
    own, reference = result.own, result.own.shots.reference
    one, angles = own.figures, own.errors[:, 0]
    if own.slope and own.slope.scan:
        yield Plot(
            "The scan and the working point",
            "The shots that gave the slope. The ring marks where the fit has the run's "
            "mean share, and the slope of the imbalance is twice that of the share "
            "there. The scan must have the measured state's own contrast.",
            ScanDisplay(own.slope.scan).plot,
            panels=2,
        )
    if reference.phase is not None:
        yield Plot(
            "Fringe and residuals",
            "Held-out shots. A wave in the residuals means that the scan is no pure "
            "fringe; scatter that grows on the slopes is phase noise.",
            FringeDisplay._of(own.shots, own.atom_number.value).plot,
            panels=2,
        )
    limit = (
        " A point to the left of the dashed line is below the quantum projection noise "
        "limit, with that method's N."
    )
    figures: Any = {name: each.figures for name, each in result.methods.items()}
    yield Plot(
        "Methods compared",
        "Held-out Δθ." + limit * bool(np.isfinite(one.qpn)),
        ComparisonDisplay(figures).plot,
    )
    if np.ptp(reference.jz):
        yield Plot(
            "Residuals",
            "The held-out angle of each shot. A slope against the reference is a bias "
            "in the map's N, which the response measures.",
            ResidualDisplay(angles, evaluation=one, y=reference.jz).plot,
        )
    no_slope = None if reference.y is None else np.zeros_like(angles)
    yield Plot(
        "Angle through the run",
        "The held-out angle of each shot. A trend is a drift, and scatter that grows "
        "from one shot on may be a slip between the frames and the reference.",
        ResidualDisplay(angles, evaluation=one, y=no_slope, shots=numbers).plot,
    )


def _ellipse_plots(result: MethodsCompared, numbers: Any) -> Iterator[Plot]:
    for name, method in result.methods.items():
        measured = method.shots.measured
        shares = measured.clouds.up_shares(measured.populations)
        yield Plot(
            f"The ellipse: {name}",
            "Each held-out shot's two shares. Only their scatter across the ellipse "
            "blurs the phase.",
            EllipseDisplay(shares, method.figures).plot,
        )
    fit = result.own.figures
    phases = np.where(fit.failed, np.nan, fit.phases)
    yield Plot(
        "Phase through the run",
        "What each shot says of the differential phase. A trend or a step is a change "
        "of it.",
        SeriesDisplay(
            numbers, phases, "Differential phase (rad)", numbers[fit.failed]
        ).plot,
    )


def allan_plot(own: Analysis, cycle_time: float | None) -> Plot:
    """Return the Allan deviation of the angles, the phases or the shares."""

    def draw(ax: Any) -> None:  # Two shots have none.
        if own.errors.shape[1] > 1:
            ShareAllanDisplay(
                own.errors,
                own.shots.residuals.shares,
                own.atom_number.value,
                cycle_time,
            ).plot(ax=ax)
        else:
            angles = np.delete(
                own.errors[:, 0], own.ellipse.failed if own.ellipse else []
            )
            AllanDeviationDisplay(angles, qpn=own.limit, cycle_time=cycle_time).plot(
                ax=ax
            )

    caption = _ALLAN_CAPTION + _FOLDS_DIFFER * own.shots.cross_validated
    return Plot("Allan deviation", caption, draw, optional=True)


def _share_plots(
    model: Any,
    result: MethodsCompared,
    numbers: Any,
) -> Iterator[Plot]:
    own, number = result.own, result.own.atom_number.value
    yield Plot(
        "The clouds",
        "The mean shot, with the superpixels that each cloud is given.",
        partial(_draw_clouds, model, result.measured.maps.mean(axis=0)),
    )
    limit = " The dashed line is the limit for uncorrelated atoms."
    yield Plot(
        "Noise of the shares",
        "On held-out shots." + limit * bool(np.isfinite(number)),
        PopulationNoiseDisplay(own.figures).plot,
    )
    yield Plot(
        "Shares through the run",
        "Each held-out share, less what was expected. A trend is a drift.",
        SeriesDisplay(numbers, PPM * own.errors, "Error of the share (ppm)").plot,
    )


def _draw_clouds(model: Any, mean: Any, ax: Any) -> None:
    *_, edges, unit = find_layout(unwrap(model)[0], mean.shape)
    shown = SuperpixelDisplay(mean, edges=edges, unit=unit).plot(ax=ax)
    draw_labels(
        shown.ax_,
        calibration_of(model).labels,
        mean,
        edges_or_indices(edges, mean.shape),
    )


def _tuning_plots(model: Any, result: MethodsCompared) -> Iterator[Plot]:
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
    fit, slope = result.everything.calibration, result.own.slope
    as_angle = (" Δθ is the noise of the shares as an angle.") * (slope is None)
    if fit.alphas is not None and len(fit.alphas) > 1 and fit.alpha in fit.alphas:
        order = fit.alphas.argsort()
        alphas, curve = fit.alphas[order], np.take(np.asarray(fit.loo_curve), order)
        yield Plot(
            "Leave-one-out curve",
            "The root-mean-square leave-one-out angle of the training shots. The "
            "choice also weighs how plausible the map is, so it need not be lowest."
            + as_angle,
            SearchCurveDisplay(
                "alpha",
                values=alphas.tolist(),
                delta_theta=curve / (slope.value if slope else 1),
                chosen=alphas.tolist().index(fit.alpha),
            ).plot,
        )
    if result.refits and not fit.ellipse:
        yield Plot(
            "Learning curve",
            "Each fold's regressor, refitted on part of that fold's superpixels. Bands "
            "are ±1 standard deviation over the folds. While validation Δθ still "
            "falls, more shots would help." + as_angle,
            partial(_draw_learning_curve, result),
            optional=True,
        )


def _draw_learning_curve(result: MethodsCompared, ax: Any) -> None:
    y = result.own.shots.reference.y
    curve = learning_curve_of(result.refits[:DEFAULT_FOLDS], y, result.stated)
    LearningCurveDisplay(curve[0], training=curve[1], validation=curve[2]).plot(ax=ax)
