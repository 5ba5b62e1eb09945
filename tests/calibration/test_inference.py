import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline, make_pipeline

from skcal import (
    NeighborPenalizedAngleRegressor,
    NeighborPenalizedDifferenceRegressor,
    SuperpixelBinner,
    flag_out_of_range,
    predict_angle,
    predict_atom_number,
)
from skcal.datasets import make_shots
from skcal.exceptions import FailedShotWarning


@pytest.fixture(
    params=[NeighborPenalizedAngleRegressor, NeighborPenalizedDifferenceRegressor]
)
def model(request, train):
    return request.param().fit(train.X, train.y)


def test_nested_pipelines_and_searches_are_unwrapped(pairs):
    regressor = NeighborPenalizedAngleRegressor(20)
    counts = SuperpixelBinner(4).fit_transform(pairs.X)
    expected = regressor.fit(counts, pairs.y).predict_atom_number(counts)
    inner = GridSearchCV(regressor, {"alpha": [20]})
    nested = Pipeline(
        [("a", "passthrough"), ("b", make_pipeline(SuperpixelBinner(4), inner))]
    )
    assert_allclose(
        predict_atom_number(nested.fit(pairs.X, pairs.y), pairs.X), expected
    )


def test_foreign_and_unfitted_models_are_refused(train):
    with pytest.raises(TypeError, match="got Ridge"):
        predict_atom_number(Ridge().fit([[0], [1]], [0, 1]), train.X)
    with pytest.raises(NotFittedError):
        predict_atom_number(NeighborPenalizedAngleRegressor(), train.X)


def test_the_angle_is_jz_over_half_the_coherent_atoms(model, unseen):
    expected = model.predict(unseen.X) / (0.5 * model.predict_atom_number(unseen.X) / 2)
    assert_allclose(predict_angle(model, unseen.X, contrast=0.5), expected)


def test_an_empty_shot_has_no_angle(model, unseen):
    with pytest.warns(FailedShotWarning, match="shot 1"):
        angles = predict_angle(model, unseen.X[:2] * [[[1]], [[0]]], contrast=1)
    assert np.isnan(angles).tolist() == [False, True]


@pytest.mark.parametrize(
    "day",
    [
        {},
        {"atom_number": 40_000},
        {"atom_number": 2e6},
        {"angle": 0.025},
        {"angle": 1.5},
    ],
    ids=str,
)
def test_another_atom_number_or_angle_is_in_range(model, day):
    assert (
        flag_out_of_range(model, make_shots(300, random_state=0, **day).X).mean() < 0.01
    )


@pytest.mark.parametrize(
    "day",
    [
        {"cloud_shift": (0.08, 0)},
        {"cloud_shift": (0, -0.05)},
        {"cloud_shift": (0.15, 0), "atom_number": 60_000},
        {"atom_number": 1},
    ],
    ids=str,
)
def test_moved_clouds_and_empty_frames_are_out_of_range(model, day):
    assert flag_out_of_range(model, make_shots(100, random_state=0, **day).X).all()
