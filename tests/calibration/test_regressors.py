"""What holds for every regressor."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.metrics import r2_score
from sklearn.utils.estimator_checks import parametrize_with_checks

from skcal import (
    MeanPositionRegressor,
    NeighborPenalizedAngleRegressor,
    NeighborPenalizedDifferenceRegressor,
    PlainCountRegressor,
    SuperpixelBinner,
)
from skcal.datasets import make_shots
from skcal.exceptions import GridShapeWarning
from skcal.metrics import evaluate

MAPS = [NeighborPenalizedDifferenceRegressor, NeighborPenalizedAngleRegressor]
ALL = [*MAPS, PlainCountRegressor, MeanPositionRegressor]


@pytest.fixture(params=ALL)
def model(request):
    return request.param()


# The checks feed random numbers, which rightly draw every warning about the data.
@pytest.mark.filterwarnings("ignore::skcal.exceptions.CalibrationWarning")
@parametrize_with_checks([SuperpixelBinner(), *(kind() for kind in ALL)])
def test_estimator_checks_pass_without_exception(estimator, check):
    check(estimator)


@pytest.mark.parametrize("gain", [1e-6, 0.37, 1e5])
def test_results_do_not_depend_on_the_gain(model, train, unseen, gain):
    expected = model.fit(train.X, train.y).predict(unseen.X)
    scaled = model.fit(gain * train.X, train.y).predict(gain * unseen.X)
    assert_allclose(scaled, expected, atol=1e-4)


@pytest.mark.parametrize("columns", [16, 15])
@pytest.mark.parametrize(
    ("side", "turn"),
    [
        ("left", lambda X: X[..., ::-1]),
        ("bottom", lambda X: X.swapaxes(-1, -2)),
        ("top", lambda X: X.swapaxes(-1, -2)[..., ::-1, :]),
    ],
)
def test_a_mirrored_camera_gives_the_mirrored_map(model, side, turn, columns):
    run = make_shots(200, grid_shape=(12, columns), random_state=1)
    mirrored = clone(model).set_params(regions=side).fit(turn(run.X), run.y)
    model.fit(run.X, run.y)
    assert_allclose(mirrored.coef_map_, turn(model.coef_map_), rtol=1e-7)
    assert_allclose(mirrored.predict(turn(run.X)), model.predict(run.X), atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.filterwarnings("ignore::skcal.exceptions.DamagedFrameWarning")
def test_weights_equal_repeated_shots(model, train, seed):
    weights = np.random.default_rng(seed).integers(0, 4, 500)
    repeated = clone(model).fit(train.X.repeat(weights, 0), train.y.repeat(weights, 0))
    assert_allclose(
        model.fit(train.X, train.y, weights).coef_, repeated.coef_, rtol=1e-7
    )


@pytest.mark.parametrize("kind", MAPS)
def test_the_map_flattens_as_alpha_grows(kind, train):
    maps = [
        kind(a, atom_number=390_000).fit(train.X, train.y).coef_
        for a in (1, 1e4, 1e7, 1e15)
    ]
    ripples = [np.ptp(beta) / beta.mean() for beta in maps]
    assert ripples == sorted(ripples, reverse=True)
    assert ripples[-1] < 1e-7


def test_atom_number_fixes_the_mean(model, train):
    model.set_params(atom_number=1234.5).fit(train.X, train.y / [316, 1])
    assert model.predict_atom_number(train.X).mean() == pytest.approx(1234.5)


def test_ignored_superpixels_have_no_effect(model, train):
    regions = np.tile(np.repeat([-1, 1], 8), (12, 1))
    regions[:2, :3] = 0
    spoiled = train.X + 1e7 * (regions == 0) * np.random.default_rng(0).random(
        (500, 1, 1)
    )
    model.set_params(regions=regions)
    expected = model.fit(train.X, train.y).predict(train.X)
    assert_allclose(model.fit(spoiled, train.y).predict(spoiled), expected, atol=1e-6)
    assert not model.coef_map_[regions == 0].any()


@pytest.mark.parametrize("turned", [False, True])
def test_auto_regions_split_at_an_off_centre_valley(model, train, turned):
    X = np.pad(train.X, [(0, 0), (0, 0), (0, 9)])
    expected = np.tile(np.repeat([-1, 1], [8, 17]), (12, 1))
    model.set_params(regions="auto").fit(X.swapaxes(1, 2) if turned else X, train.y)
    assert_array_equal(model.signs_, expected.T if turned else expected)


def test_auto_regions_refuse_a_single_cloud(model, train):
    with pytest.raises(ValueError, match="no valley"):
        model.set_params(regions="auto").fit(train.X[:, :, :8], train.y)


def test_flat_input_needs_its_grid(model, train):
    flat = train.X.reshape(500, -1)
    expected = model.fit(train.X, train.y).predict(train.X)
    model.set_params(grid_shape=(12, 16)).fit(flat, train.y)
    assert_allclose(model.predict(flat), expected)
    assert_allclose(model.predict(train.X), expected)
    with pytest.warns(GridShapeWarning, match="16 columns"):
        model.set_params(grid_shape=None).fit(train.X.sum(axis=1), train.y)


def test_one_grid_is_one_shot_and_other_shapes_are_refused(model, train):
    model.fit(train.X, train.y)
    assert_allclose(model.predict(train.X[7]), model.predict(train.X)[7:8])
    for wrong in (
        train.X.swapaxes(1, 2),
        train.X[0].T,
        train.X[:, 1:],
        train.X.reshape(500, -1),
    ):
        with pytest.raises(ValueError, match=r"grid of \(12, 16\)"):
            model.predict(wrong)


def test_score_uses_the_frequency_corrected_target(model, train):
    pandas = pytest.importorskip("pandas")
    y = pandas.DataFrame(train.y, columns=["jz", "shift"])
    model.fit(train.X, y)
    target = train.y[:, 0] + train.y[:, 1] * model.predict_atom_number(train.X) / 2
    assert model.score(train.X, y) == pytest.approx(
        r2_score(target, model.predict(train.X))
    )


def with_value(array, index, value):
    array = np.array(array)
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda X, y: (with_value(X, (4, 1, 1), np.nan), y), "X contains NaN.*shot 4"),
        (lambda X, y: (X, with_value(y, (9, 1), np.inf)), "y contains NaN.*shot 9"),
        (lambda X, y: (X, y[1:]), "499 rows.*500 shots"),
        (lambda X, y: (X, y[:, ::-1]), "second column of y.*shot"),
        (lambda X, y: (X, y * [1, 3.417e9]), "offset in Hz"),
        (lambda X, y: (X, np.ones((500, 3))), "y must have shape"),
        (lambda X, y: (X, np.zeros(500)), "single value"),
        (lambda X, y: (X, None), "atom_number"),
        (lambda X, y: (X[:, None], y), "SuperpixelBinner"),
        (lambda X, y: (X, y, with_value(np.ones(500), 2, -1)), "sample_weight.*shot 2"),
        (lambda X, y: (X, y, np.ones(3)), "sample_weight has shape"),
    ],
)
def test_bad_data_is_named_and_leaves_no_model(model, train, spoil, message):
    model.fit(train.X, train.y)
    with pytest.raises(ValueError, match=message):
        model.fit(*spoil(train.X, train.y))
    with pytest.raises(NotFittedError):
        model.predict(train.X)


@pytest.mark.parametrize("kind", MAPS)
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("alpha", -1),
        ("alpha", np.nan),
        ("atom_number", 0),
        ("fit_intercept", "no"),
        ("grid_shape", (16, 12)),
        ("regions", "up"),
        ("regions", np.ones((12, 16))),
        ("regions", np.ones((16, 12))),
    ],
)
def test_a_bad_parameter_is_named(kind, train, name, value):
    with pytest.raises(ValueError, match=name):
        kind(**{name: value}).fit(train.X, train.y)


@pytest.mark.parametrize(
    ("kind", "expected"),
    [(PlainCountRegressor, 1.86e-3), (MeanPositionRegressor, 0.81e-3)],
)
def test_baselines_give_the_papers_columns_without_shrinking(
    kind, expected, train, unseen
):
    result = evaluate(kind().fit(train.X, train.y), unseen.X, unseen.y, contrast=0.92)
    assert result.delta_theta == pytest.approx(expected, rel=0.1)
    assert result.atom_number == pytest.approx(390_000, rel=0.2)


def test_plain_counting_gives_the_reference_figure(golden):
    model = PlainCountRegressor(atom_number=390_000).fit(golden["X_train"])
    result = evaluate(model, golden["X_test"], golden["y_test"], contrast=0.92)
    assert result.delta_theta == pytest.approx(1845e-6, rel=2e-3)
