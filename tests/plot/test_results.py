from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import KFold

from skcal import PlainCountRegressor, predict_angle
from skcal.metrics import evaluate
from skcal.plot import ComparisonDisplay, ResidualDisplay
from tests.plot.helpers import line


def test_residuals_are_angle_errors_against_the_reference(model, held_out, ax):
    X, y = held_out.X, held_out.y
    ResidualDisplay.from_estimator(model, X, y, contrast=0.92, ax=ax)
    half = model.predict_atom_number(X) / 2
    mrad = 1e3 * (model.predict(X) - y[:, 0] - y[:, 1] * half) / (0.92 * half)
    assert_allclose(ax.lines[0].get_xydata(), np.column_stack([y[:, 0], mrad]))
    assert line(ax, "± QPN").get_ydata()[0] == pytest.approx(
        mrad.mean()
        + 1e3 / np.sqrt(evaluate(model, X, y, contrast=0.92).unbiased_atom_number)
    )
    labels = ax.get_legend_handles_labels()[1]
    assert f"± Δθ = {mrad.std(ddof=1):.3f} mrad" in labels


@pytest.mark.parametrize("y", [None, np.zeros(80)], ids=["absent", "constant"])
def test_residuals_without_a_reference_follow_the_shots(model, held_out, ax, y):
    ResidualDisplay.from_estimator(model, held_out.X, y, contrast=0.92, ax=ax)
    angles = predict_angle(model, held_out.X, contrast=0.92)
    assert_array_equal(ax.lines[0].get_xdata(), range(80))
    assert_allclose(ax.lines[0].get_ydata(), 1e3 * angles)
    assert ax.get_xlabel() == "Shot number"


def test_training_shots_are_cross_validated_unasked(model, training, ax):
    X, y = training.X, training.y
    honest = evaluate(model, X, y, contrast=0.92, cv=5)
    assert (
        ResidualDisplay.from_estimator(model, X, y, contrast=0.92, ax=ax).evaluation
        == honest
    )
    both = ComparisonDisplay.from_estimators({"a": model}, X, y, contrast=0.92, ax=ax)
    assert both.evaluations == {"a": honest}
    display = ResidualDisplay.from_estimator(model, X, y, contrast=0.92, cv=2, ax=ax)
    assert display.evaluation == evaluate(model, X, y, contrast=0.92, cv=2)


def test_comparison_shows_each_interval_and_qpn(model, training, held_out, ax):
    plain = PlainCountRegressor(atom_number=350_000).fit(training.X, training.y)
    models = {"map": model, r"costs $\5$": plain}
    X, y = held_out.X, held_out.y
    ComparisonDisplay.from_estimators(models, X, y, contrast=0.92, ax=ax)
    ax.figure.draw_without_rendering()
    for row, one in enumerate(models.values()):
        result = evaluate(one, X, y, contrast=0.92)
        assert_allclose(
            line(ax, "Δθ").get_xydata()[row], [1e3 * result.delta_theta, row]
        )
        bar = ax.collections[0].get_segments()[row][:, 0]
        assert_allclose(bar, 1e3 * np.array(result.interval))
        assert line(ax, "QPN").get_xdata()[2 * row] == pytest.approx(1e3 * result.qpn)
    assert ax.get_yticklabels()[0].get_text() == "map"


def test_methods_meet_the_same_random_folds(training, ax):
    models = dict.fromkeys("ab", PlainCountRegressor())
    cv = KFold(2, shuffle=True, random_state=np.random.RandomState(0))
    display = ComparisonDisplay.from_estimators(
        models, training.X, training.y, contrast=0.92, cv=cv, ax=ax
    )
    assert display.evaluations["a"] == display.evaluations["b"]


@pytest.mark.parametrize("evaluations", [{}, [], {"a": 0.7e-3}])
def test_comparison_takes_only_evaluations(evaluations):
    with pytest.raises(ValueError, match="evaluations must"):
        ComparisonDisplay(evaluations)


def test_display_makes_its_own_figure(model, held_out):
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    display = ResidualDisplay.from_estimator(model, held_out.X, contrast=0.92)
    assert display.figure_.axes == [display.ax_]
    pyplot.close(display.figure_)


def test_an_interval_without_an_end_runs_off_the_plot(model, held_out, ax):
    result = evaluate(model, held_out.X, held_out.y, contrast=0.92)
    endless = replace(result, interval=(result.interval[0], np.inf))
    ComparisonDisplay({"a": result, "b": endless}).plot(ax=ax)
    assert ax.collections[0].get_segments()[1][1, 0] == ax.get_xlim()[1] < 3
