import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.model_selection import GridSearchCV, KFold, PredefinedSplit
from sklearn.pipeline import make_pipeline

from skcal import (
    MeanPositionRegressor,
    NeighborPenalizedAngleRegressor,
    NeighborPenalizedDifferenceRegressor,
    PlainCountRegressor,
    SuperpixelBinner,
)
from skcal._frames.steps import BinShot
from skcal._squeezing.held_out import Stated
from skcal._squeezing.methods_compared import LEARNED, compare_methods
from skcal.datasets import make_shots
from skcal.exceptions import FailedShotWarning
from skcal.metrics import evaluate, make_delta_theta_scorer
from skcal.report import build_report
from tests.plot.helpers import line, logged_stack

BASELINES = {
    "plain counting": PlainCountRegressor,
    "mean-position correction": MeanPositionRegressor,
}


def run_compare(model, X, y=None, cv=None, baselines=True):
    return compare_methods(model, X, y, Stated(0.92), cv=cv, baselines=baselines)


def figures(result):
    return {name: one.figures for name, one in result.methods.items()}


def assert_same(result, expected):
    for name in ["delta_theta", "interval", "atom_number", "n_shots", "squeezing_db"]:
        assert getattr(result, name) == pytest.approx(getattr(expected, name))


@pytest.fixture(scope="module")
def run():
    return make_shots(150, failed_fraction=0.04, random_state=0)


@pytest.fixture(scope="module")
def model(run):
    with pytest.warns(FailedShotWarning):
        return NeighborPenalizedAngleRegressor(atom_number=390_000).fit(run.X, run.y)


@pytest.fixture(scope="module")
def other_day():
    return make_shots(100, atom_number=240_000, random_state=1)


def test_cross_validation_leaves_out_the_rejected_shots_of_every_method(model, run):
    result = run_compare(model, run.X, run.y, cv=3)
    assert_array_equal(result.rejected, np.flatnonzero(run.failed))
    methods = {LEARNED: model} | {
        name: method(atom_number=390_000) for name, method in BASELINES.items()
    }
    assert list(figures(result)) == list(methods)
    X, y = run.X[~run.failed], run.y[~run.failed]
    for name, method in methods.items():
        assert_same(figures(result)[name], evaluate(method, X, y, contrast=0.92, cv=3))


@pytest.mark.parametrize("form", [lambda cv: cv, lambda cv: cv.split()])
def test_explicit_folds_number_the_shots_as_x_does(model, run, form):
    fold = np.arange(150) % 3
    result = run_compare(model, run.X, run.y, form(PredefinedSplit(fold)), False)
    good = ~run.failed
    cv = PredefinedSplit(fold[good])
    expected = evaluate(model, run.X[good], run.y[good], contrast=0.92, cv=cv)
    assert figures(result) == {LEARNED: expected}


@pytest.mark.parametrize("cv", [1, 500, "five", [], [(range(150), range(150))]])
def test_cv_that_holds_nothing_out_is_refused(model, run, cv):
    with pytest.raises(ValueError, match="^cv "):
        run_compare(model, run.X, run.y, cv)


def test_a_search_is_tuned_again_in_every_fold(other_day):
    X, y = other_day.X, other_day.y
    search = GridSearchCV(
        NeighborPenalizedDifferenceRegressor(atom_number=240_000),
        {"alpha": [10, 30, 100, 300]},
        scoring=make_delta_theta_scorer(contrast=0.92),
        cv=2,
    ).fit(X, y)
    result = run_compare(search, X, y, KFold(3), False)
    assert figures(result)[LEARNED] == evaluate(search, X, y, contrast=0.92, cv=3)


def test_baselines_on_held_out_shots_take_the_atom_number_of_that_day(model, other_day):
    X, y = other_day.X, other_day.y
    result = run_compare(model, X, y)
    learned = evaluate(model, X, y, contrast=0.92)
    assert figures(result)[LEARNED] == learned
    assert learned.atom_number == pytest.approx(240_000, rel=0.03)
    for name, method in BASELINES.items():
        known = {"atom_number": learned.atom_number}
        expected = evaluate(method(**known), X, y, contrast=0.92, cv=5, **known)
        assert_same(figures(result)[name], expected)


def test_baselines_share_the_regions_and_read_no_frame_again():
    run = make_shots(60, frame_shape=(24, 32), random_state=0)
    frames = run.X[..., ::-1]
    regressor = NeighborPenalizedAngleRegressor(atom_number=390_000, regions="left")
    model = make_pipeline(SuperpixelBinner(2), regressor).fit(frames, run.y)
    stack, log = logged_stack(frames)
    result = run_compare(model, stack, run.y, cv=2)
    assert set(log) == set(range(60))
    assert len(log) == 60 + 2 * 8 * 2  # Each fold learns the camera from 8 pairs.
    plain = make_pipeline(
        SuperpixelBinner(2), PlainCountRegressor(atom_number=390_000, regions="left")
    )
    expected = evaluate(plain, frames, run.y, contrast=0.92, cv=2)
    assert_same(figures(result)["plain counting"], expected)


def test_training_shots_are_cross_validated_unasked(model, run):
    asked = run_compare(model, run.X, run.y, cv=5)
    assert figures(run_compare(model, run.X, run.y)) == figures(asked)


def test_other_shots_with_cv_are_refused(model, other_day):
    with pytest.raises(ValueError, match="X has 100 and .* has 150"):
        run_compare(model, other_day.X, other_day.y, cv=3)


def test_reference_of_another_length_is_refused(model, run):
    with pytest.raises(ValueError, match="y has 149 rows"):
        run_compare(model, run.X, run.y[1:], cv=3)


def test_warnings_number_the_shots_as_x_does(model, run):
    y = run.y.copy()
    y[[140, 145], 0] += 5000
    assert run.failed[:140].any()
    caught = run_compare(model, run.X, y, cv=3).found.distinct()
    (warning,) = [one for one in caught if isinstance(one, FailedShotWarning)]
    assert "shots 140, 145." in str(warning)


def test_failing_baseline_is_named_and_left_out(model, other_day, monkeypatch):
    monkeypatch.setattr(PlainCountRegressor, "_fit_shots", lambda *_: 1 / 0)
    result = run_compare(model, other_day.X, other_day.y)
    assert list(figures(result)) == [LEARNED, "mean-position correction"]
    ((lead, error),) = result.remarks
    assert f"{lead} {error}" == "No figure for plain counting: division by zero"


def test_failed_shots_are_found_in_any_order(model, run):
    result = run_compare(model, run.X[::-1], run.y[::-1], cv=2, baselines=False)
    assert_array_equal(result.rejected, np.flatnonzero(run.failed[::-1]))


def test_frames_in_memory_are_binned_once(monkeypatch):
    run = make_shots(40, frame_shape=(24, 32), random_state=0)
    model = make_pipeline(SuperpixelBinner(2), PlainCountRegressor(atom_number=4e5))
    model.fit(run.X, run.y)
    calls, binning = [], BinShot.__call__
    monkeypatch.setattr(BinShot, "__call__", lambda *a: calls.append(0) or binning(*a))
    run_compare(model, run.X, run.y, cv=4)
    assert len(calls) == 40


class Flatfield(TransformerMixin, BaseEstimator):
    """A step that learns much from its shots, so that a leak through it shows."""

    def fit(self, X, y=None):
        self.gain_ = 1 + 0.05 * np.sin(X[:, 5, 3].sum() + np.arange(16))
        return self

    def transform(self, X):
        return X * self.gain_


@pytest.mark.filterwarnings("ignore::skcal.exceptions.CalibrationWarning")
def test_no_held_out_shot_reaches_a_baseline_or_the_learning_curve(other_day, plots):
    X, y = other_day.X, other_day.y
    options = {"contrast": 0.92, "cv": 2}
    model = make_pipeline(Flatfield(), NeighborPenalizedAngleRegressor()).fit(X, y)
    report = build_report(model, X, y, **options)
    plain = evaluate(make_pipeline(Flatfield(), PlainCountRegressor()), X, y, **options)
    assert_same(report.evaluations["plain counting"], plain)
    leaked = evaluate(PlainCountRegressor(), model[0].transform(X), y, **options)
    assert leaked.delta_theta != pytest.approx(plain.delta_theta, rel=1e-3)

    plots.page(report)
    honest = np.zeros(2)
    for train, test in KFold(2).split(X):
        maps = Flatfield().fit(X[train]).transform(X)
        for point, shots in enumerate([train[::2], train]):
            fit = clone(model[-1]).fit(maps[shots], y[shots])
            result = evaluate(fit, maps[test], y[test], contrast=0.92)
            honest[point] += 1e3 * result.delta_theta / 2
    drawn = line(plots.axes("Learning curve"), "Validation").get_ydata()
    assert_allclose(drawn[-2:], honest)


def test_rivals_stand_between_the_model_and_the_baselines(model, run, other_day):
    rival = NeighborPenalizedAngleRegressor(1e4, atom_number=390_000)
    options = {"contrast": 0.92, "name": "mine", "more_methods": {"stiff": rival}}
    report = build_report(model, run.X, run.y, cv=2, **options)
    assert list(report.evaluations) == ["mine", "stiff", *BASELINES]
    good = ~run.failed
    expected = evaluate(rival, run.X[good], run.y[good], contrast=0.92, cv=2)
    assert_same(report.evaluations["stiff"], expected)
    later = build_report(model, other_day.X, other_day.y, baselines=False, **options)
    assert list(later.evaluations) == ["mine", "stiff"]
