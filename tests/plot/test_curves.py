import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.model_selection import GridSearchCV, HalvingGridSearchCV, KFold
from sklearn.pipeline import Pipeline

from skcal import (
    NeighborPenalizedAngleRegressor,
    NeighborPenalizedDifferenceRegressor,
)
from skcal.datasets import make_shots
from skcal.exceptions import BackgroundWarning, FailedShotWarning
from skcal.metrics import make_delta_theta_scorer
from skcal.plot import LearningCurveDisplay, SearchCurveDisplay
from tests.plot.helpers import line

SCORER = make_delta_theta_scorer(contrast=0.92)
PIPE = Pipeline([("reg", NeighborPenalizedDifferenceRegressor())])


@pytest.fixture(scope="module")
def search(training):
    grid = {"reg__alpha": [200, 0, 2, 20], "reg__cutoff": [0, 50, 100]}
    return GridSearchCV(PIPE, grid, scoring=SCORER, cv=2).fit(training.X, training.y)


def score_of(search, metric="score", **changes):
    results = search.cv_results_
    row = results["params"].index(search.best_params_ | changes)
    return results[f"mean_test_{metric}"][row]


@pytest.mark.parametrize(
    ("param", "values", "scale"),
    [("alpha", [0, 2, 20, 200], "symlog"), ("cutoff", [0, 50, 100], "linear")],
)
def test_curve_is_the_slice_through_the_best(search, ax, param, values, scale):
    SearchCurveDisplay.from_search(search, param, ax=ax)
    name = f"reg__{param}"
    expected = [(v, -1e3 * score_of(search, **{name: v})) for v in values]
    assert_allclose(ax.lines[0].get_xydata(), expected)
    best = (search.best_params_[name], -1e3 * search.best_score_)
    assert_allclose(line(ax, "Chosen").get_xydata(), [best])
    assert ax.get_xscale() == scale
    assert ax.get_xlim()[0] < 0


@pytest.mark.parametrize("score", [np.nan, -np.inf])
def test_failed_candidate_is_marked_within_the_axes(search, ax, score):
    search = copy.deepcopy(search)
    assert search.best_params_["reg__alpha"] != 0
    failed = search.cv_results_["param_reg__alpha"] == 0
    search.cv_results_["mean_test_score"][failed] = score
    SearchCurveDisplay.from_search(search, "reg__alpha", ax=ax)
    ax.figure.draw_without_rendering()
    assert np.isnan(ax.lines[0].get_ydata()).tolist() == [True, False, False, False]
    assert_array_equal(line(ax, "Failed").get_xdata(), [0])
    assert ax.get_xlim()[0] <= 0

    search.cv_results_["mean_test_score"][:] = score
    with pytest.raises(ValueError, match="Every candidate"):
        SearchCurveDisplay.from_search(search, "alpha", ax=ax)


def test_hopeless_candidate_does_not_flatten_the_curve(ax):
    curve = SearchCurveDisplay("a", values=[1, 9, 99], delta_theta=[0.1, 1e-3, 15e-4])
    curve.plot(ax=ax)
    assert ax.get_ylim()[0] < 1 < 1.5 < ax.get_ylim()[1] < 3
    assert_array_equal(line(ax, "Higher").get_xdata(), [1])
    assert ax.get_xscale() == "log"


def test_values_that_are_not_numbers_are_labelled_literally(ax):
    values = ["auto", r"$\nope$", (2, 4)]
    SearchCurveDisplay(r"$\x$", values=values, delta_theta=[1e-3] * 3).plot(ax=ax)
    ax.figure.draw_without_rendering()
    assert ax.get_xticklabels()[2].get_text() == "(2, 4)"


def test_search_scored_by_r2_is_refused(training, ax):
    search = GridSearchCV(PIPE, {"reg__alpha": [2, 20]}, cv=2)
    with pytest.raises(ValueError, match="fitted search"):
        SearchCurveDisplay.from_search(search, "alpha", ax=ax)
    with pytest.raises(ValueError, match="not scored by Δθ"):
        SearchCurveDisplay.from_search(search.fit(training.X, training.y), "alpha")


def test_unknown_param_lists_those_searched(search, ax):
    with pytest.raises(ValueError, match="reg__alpha.*reg__cutoff"):
        SearchCurveDisplay.from_search(search, "lambda", ax=ax)


def test_delta_theta_is_found_among_several_metrics(training, ax):
    grid = {"reg__alpha": [2, 20], "reg__cutoff": [0]}
    scoring = {"r2": lambda model, X, y: model.score(X, y), "angle": SCORER}
    search = GridSearchCV(PIPE, grid, scoring=scoring, refit=False, cv=2)
    search.fit(training.X, training.y)
    display = SearchCurveDisplay.from_search(search, "alpha", ax=ax)
    assert_allclose(display.delta_theta, -search.cv_results_["mean_test_angle"])
    assert display.chosen is None
    with pytest.raises(ValueError, match="only one value"):
        SearchCurveDisplay.from_search(search, "cutoff", ax=ax)


def test_halving_search_compares_candidates_on_the_same_shots(training, ax):
    search = HalvingGridSearchCV(
        PIPE,
        {"reg__alpha": [2, 20, 200]},
        scoring=SCORER,
        cv=2,
        factor=2,
        random_state=0,
    ).fit(training.X, training.y)
    display = SearchCurveDisplay.from_search(search, "alpha", ax=ax)
    rounds = getattr(search, "all_cv_results_", search.cv_results_)
    assert_allclose(display.delta_theta, -rounds["mean_test_score"][:3])
    assert display.values[display.chosen] == search.best_params_["reg__alpha"]


def test_learning_curve_counts_the_shots_beyond_the_cutoff(training, ax):
    X, y = training.X, training.y
    model = NeighborPenalizedDifferenceRegressor(cutoff=100)
    LearningCurveDisplay.from_estimator(
        model, X, y, contrast=0.92, train_sizes=[50, 100], cv=2, ax=ax
    )
    for point, step in enumerate([2, 1]):
        rows = []
        for train, test in KFold(2).split(X):
            given = train[::step]
            fit = clone(model).fit(X[given], y[given])
            used = given[np.abs(y[given, 0]) >= 100]
            errors = [-1e3 * SCORER(fit, X[s], y[s]) for s in (used, test)]
            rows.append([fit.n_shots_fitted_, *errors])
        m_c, on_training, on_validation = np.mean(rows, axis=0)
        assert_allclose(line(ax, "Training").get_xydata()[point], [m_c, on_training])
        assert_allclose(line(ax, "Valid").get_xydata()[point], [m_c, on_validation])


def test_size_too_small_to_fit_is_left_out(training, ax):
    LearningCurveDisplay.from_estimator(
        NeighborPenalizedDifferenceRegressor(cutoff=250),
        training.X,
        training.y,
        contrast=0.92,
        train_sizes=[2, 100],
        cv=2,
        ax=ax,
    )
    assert len(line(ax, "Validation").get_xdata()) == 1


def test_rejected_shots_are_not_counted_and_draw_one_warning(ax):
    run = make_shots(200, random_state=0)
    run.y[[10, 150], 0] += 5000
    model = NeighborPenalizedAngleRegressor()
    with pytest.warns(FailedShotWarning, match="inflate the validation") as caught:
        display = LearningCurveDisplay.from_estimator(
            model, run.X, run.y, contrast=0.92, train_sizes=[1.0], cv=2, ax=ax
        )
    assert len(caught) == 1
    assert_array_equal(display.n_fitted, [[99, 99]])


def test_learning_curve_without_a_reference_warns_of_background(training, ax):
    model = NeighborPenalizedAngleRegressor(atom_number=390_000)
    with pytest.warns(BackgroundWarning):
        LearningCurveDisplay.from_estimator(
            model, training.X + 5e4, contrast=0.92, train_sizes=[1.0], cv=2, ax=ax
        )


@pytest.mark.parametrize("sizes", [[], [0], [1.5], [161], [np.nan], 0.5, ["all"]])
def test_impossible_train_sizes_are_refused(model, training, sizes):
    with pytest.raises(ValueError, match="train_sizes must"):
        LearningCurveDisplay.from_estimator(
            model, training.X, training.y, contrast=0.92, train_sizes=sizes
        )
