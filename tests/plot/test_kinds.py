"""The displays of fringes and of any number of clouds."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from skcal import (
    NeighborPenalizedFringeRegressor,
    NeighborPenalizedPopulationRegressor,
    export_model,
    load_export,
    plot,
    predict_populations,
)
from skcal.datasets import make_shots
from skcal.metrics import evaluate, population_noise
from tests.plot.helpers import line

PHASE = np.random.default_rng(0).uniform(0, 6.3, 80)
SHARES = [0.04, 0.8, 0.16]


@pytest.fixture(scope="module")
def scans():
    return [make_shots(80, phase=PHASE, phase_offset=1, random_state=k) for k in (0, 1)]


@pytest.fixture(scope="module")
def fringe(scans):
    return NeighborPenalizedFringeRegressor().fit(scans[0].X, PHASE)


@pytest.fixture(scope="module")
def spinor():
    return make_shots(80, shares=SHARES, random_state=0)


@pytest.fixture(scope="module")
def counter(spinor):
    return NeighborPenalizedPopulationRegressor().fit(spinor.X, spinor.y)


def legend(ax):
    return ax.get_legend_handles_labels()[1]


@pytest.mark.parametrize("atom_number", [None, 390_000])
def test_fringe_is_drawn_with_its_residuals(fringe, scans, atom_number):
    model = clone(fringe).set_params(atom_number=atom_number).fit(scans[0].X, PHASE)
    left, right = axes = Figure().subplots(1, 2)
    plot.FringeDisplay.from_estimator(model, scans[1].X, PHASE, ax=axes)
    populations = predict_populations(model, scans[1].X)
    share = populations[:, 1] / populations.sum(axis=1)
    assert_allclose(line(left, "Shots").get_data(), [PHASE, share])
    x, p = line(left, "Fitted").get_data()
    assert_allclose(p, 0.5 + 0.46 * np.cos(x - 1), atol=1e-3)
    rest = 1e6 * (share - np.interp(PHASE, x, p))
    assert_allclose(right.lines[0].get_ydata(), rest, atol=60)
    if atom_number:
        assert line(right, "± proj").get_ydata().max() == pytest.approx(800, rel=0.01)
    else:
        assert not legend(right)


def test_fringe_display_refuses_other_models_and_references(fringe, model, held_out):
    for one, y in [(model, held_out.y), (fringe, held_out.y), (fringe, None)]:
        with pytest.raises(ValueError, match="A fringe takes"):
            plot.FringeDisplay.from_estimator(one, held_out.X, y)


def test_camera_counts_need_no_contrast_and_show_no_limit(fringe, scans):
    X, (left, right) = scans[1].X, Figure().subplots(1, 2)
    spread = 1e3 * evaluate(fringe, X, PHASE).delta_theta
    plot.ResidualDisplay.from_estimator(fringe, X, PHASE, ax=left)
    assert legend(left) == ["Mean", f"± Δθ = {spread:.3f} mrad"]
    plot.ComparisonDisplay.from_estimators({"a": fringe}, X, PHASE, ax=right)
    assert legend(right) == ["Δθ", "95% interval"]
    assert spread < right.get_xlim()[1] < 2 * spread


def test_angles_of_three_clouds_are_refused(counter, spinor):
    X = make_shots(20, shares=SHARES, random_state=1).X
    with pytest.raises(ValueError, match="need two clouds"):
        plot.ResidualDisplay.from_estimator(counter, X)
    with pytest.raises(ValueError, match="need two clouds"):
        plot.ComparisonDisplay.from_estimators({"a": counter}, X)


def test_learning_curve_of_a_fringe_is_the_delta_theta_of_evaluate(fringe, scans, ax):
    X, half = scans[0].X, np.arange(40)
    curve = plot.LearningCurveDisplay.from_estimator(
        fringe, X, PHASE, train_sizes=[1.0], cv=[(half, half + 40)], ax=ax
    )
    expected = evaluate(clone(fringe).fit(X[:40], PHASE[:40]), X[40:], PHASE[40:])
    assert_allclose(curve.validation, [[expected.delta_theta]])


def test_learning_curve_of_shares_ends_near_projection_noise(counter, spinor, ax):
    curve = plot.LearningCurveDisplay.from_estimator(
        counter, spinor.X, spinor.y, train_sizes=[1.0], cv=2, ax=ax
    )
    assert 1 < curve.validation.mean() * 390_000**0.5 < 1.3


def test_learning_curve_needs_a_contrast_and_a_model_to_fit(model, training, tmp_path):
    X, y = training.X, training.y
    with pytest.raises(ValueError, match="give contrast"):
        plot.LearningCurveDisplay.from_estimator(model, X, y)
    with pytest.raises(ValueError, match="there are 200 shots"):
        plot.LearningCurveDisplay.from_estimator(model, X, y[1:], contrast=1)
    export_model(model, tmp_path / "map.npz")
    with pytest.raises(ValueError, match="export cannot be fitted"):
        plot.LearningCurveDisplay.from_estimator(
            load_export(tmp_path / "map.npz"), X, y
        )


def test_map_numbers_and_divides_the_clouds_and_shows_a_faint_one(counter, ax):
    plot.WeightMapDisplay.from_estimator(counter, ax=ax)
    assert len(ax.texts) == 3
    opacity = ax.collections[0].get_alpha().reshape(12, 16)
    for k, text in enumerate(ax.texts):
        column, row = np.rint(text.get_position()).astype(int)
        assert text.get_text() == str(counter.labels_[row, column]) == str(k)
        cloud = counter.mean_counts_.reshape(12, 16) * (counter.labels_ == k)
        assert cloud[opacity == 1].sum() > 0.9 * cloud.sum()
    assert ax.child_axes[0].get_ylabel() == "β (relative weight)"


def test_borders_lie_between_labels(ax):
    ones = np.ones((2, 2))
    plot.WeightMapDisplay(ones, atoms=ones, labels=[[0, 1], [0, 0]]).plot(ax=ax)
    pieces = line(ax, "_borders").get_xydata().reshape(-1, 3, 2)[:, :2]
    assert pieces.tolist() == [[[0.5, -0.5], [0.5, 0.5]], [[0.5, 0.5], [1.5, 0.5]]]
    with pytest.raises(ValueError, match="either signs or labels"):
        plot.WeightMapDisplay(ones, atoms=ones)


def test_superpixels_of_three_clouds_are_drawn(counter, spinor, ax):
    plot.SuperpixelDisplay.from_estimator(counter, spinor.X, shot=2, ax=ax)
    assert_array_equal(ax.collections[0].get_array(), spinor.X[2])


@pytest.mark.parametrize("atom_number", [None, 390_000])
def test_each_share_is_drawn_against_its_limit(counter, ax, atom_number):
    X = make_shots(30, shares=SHARES, random_state=1).X
    noises = population_noise(counter, X, atom_number=atom_number)
    plot.PopulationNoiseDisplay(noises).plot(ax=ax)
    ppm = [1e6 * one.noise for one in noises.values()]
    assert_allclose(line(ax, "Noise").get_xdata(), ppm)
    if atom_number:
        p = np.array(SHARES)
        limits = line(ax, "Multinomial").get_xdata()[::2]
        assert_allclose(limits, 1e6 * np.sqrt(p * (1 - p) / atom_number), rtol=0.01)
    else:
        assert legend(ax) == ["Noise", "95% interval"]


@pytest.mark.parametrize("noises", [{}, [], {"a": 1e-3}])
def test_population_noise_display_takes_only_its_results(noises):
    with pytest.raises(ValueError, match="noises must"):
        plot.PopulationNoiseDisplay(noises)
