"""The main job: frames in, a tuned and saved model out."""

import subprocess
import sys

import joblib
import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

from skcal import NeighborPenalizedDifferenceRegressor, SuperpixelBinner
from skcal.metrics import make_delta_theta_scorer

GRID = {"reg__alpha": [2, 20, 200], "reg__cutoff": [0, 100, 200]}


def make_search(grid=GRID, **options):
    pipe = Pipeline(
        [
            ("bin", SuperpixelBinner(block_size=4)),
            ("reg", NeighborPenalizedDifferenceRegressor()),
        ]
    )
    return GridSearchCV(
        pipe, grid, scoring=make_delta_theta_scorer(contrast=0.92), **options
    )


@pytest.fixture(scope="module")
def search(pairs):
    return make_search().fit(pairs.X, pairs.y)


@pytest.mark.parametrize("n_jobs", [None, 2])
@pytest.mark.parametrize("routing", [False, True])
def test_jobs_and_routing_change_nothing(search, pairs, n_jobs, routing):
    with sklearn.config_context(enable_metadata_routing=routing):
        other = make_search(n_jobs=n_jobs).fit(pairs.X, pairs.y)
        assert other.best_estimator_.score(pairs.X, pairs.y) > 0.3
    scores = other.cv_results_["mean_test_score"]
    assert_allclose(scores, search.cv_results_["mean_test_score"], rtol=1e-9)
    assert -1e-3 < scores.max() < -0.65e-3


def test_routed_weights_reach_the_fit_and_the_scorer(pairs):
    weights, y = np.ones(200), pairs.y.copy()
    weights[::10], y[::10, 0] = 0, 1e5
    with sklearn.config_context(enable_metadata_routing=True):
        search = make_search({"reg__cutoff": [100]})
        search.estimator[-1].set_fit_request(sample_weight=True)
        assert search.fit(pairs.X, y, sample_weight=weights).best_score_ > -1e-3


def test_block_size_can_be_searched(pairs):
    search = make_search({"bin__block_size": [32, 4]}).fit(pairs.X, pairs.y)
    assert search.best_estimator_[-1].coef_map_.shape == (12, 16)


def test_a_saved_search_predicts_the_same_in_a_new_process(search, pairs, tmp_path):
    joblib.dump(search, tmp_path / "model.joblib")
    np.save(tmp_path / "frames.npy", pairs.X[:5])
    script = (
        "import joblib, numpy\n"
        "numpy.save('jz', "
        "joblib.load('model.joblib').predict(numpy.load('frames.npy')))"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert_array_equal(np.load(tmp_path / "jz.npy"), search.predict(pairs.X[:5]))
    assert (tmp_path / "model.joblib").stat().st_size < 25_000
