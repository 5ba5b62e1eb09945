"""The fringe and population regressors, from raw frames to a stored model."""

import joblib
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline

from skcal import (
    BackgroundPredictor,
    NeighborPenalizedFringeRegressor,
    NeighborPenalizedPopulationRegressor,
    OpticalDensity,
    SuperpixelBinner,
    export_model,
    load_export,
    predict_angle,
    predict_populations,
    save_model,
)
from skcal.datasets import make_absorption_shots, make_shots
from skcal.metrics import evaluate, population_noise
from tests.other_lab import scan, shares_of

STATES = {
    "fringe": {"phase": scan(120, shuffled=True), "contrast": 0.8, "midpoint": 0.45},
    "two clouds": {"shares": [0.4, 0.6]},
    "three clouds": {"shares": [0.2, 0.5, 0.3]},
}


def fitted(state, run, *first, atom_number=None):
    kind = NeighborPenalizedPopulationRegressor
    if state == "fringe":
        kind = NeighborPenalizedFringeRegressor
    steps = *first, SuperpixelBinner(2), kind(atom_number=atom_number)
    return make_pipeline(*steps).fit(run.X[:80], run.y[:80])


@pytest.fixture(scope="module", params=STATES)
def light(request):
    state = STATES[request.param]
    return request.param, make_shots(120, frame_shape=(24, 36), random_state=1, **state)


@pytest.mark.parametrize("suffix", [".joblib", ".npz", ".mat"])
@pytest.mark.parametrize("atom_number", [None, 390_000])
def test_a_stored_model_gives_the_same_figures(light, suffix, atom_number, tmp_path):
    (state, run), path = light, tmp_path / f"model{suffix}"
    model, X, y = fitted(state, run, atom_number=atom_number), run.X[80:], run.y[80:]
    save, load = save_model, joblib.load
    if suffix != ".joblib":
        save, load = export_model, load_export
    save(model, path)

    def figures(model):
        noise = population_noise(model, X, y)["share 0"]
        found = [model.predict(X), model.score(X, y), noise.noise, noise.limit]
        if state == "fringe":
            result = evaluate(model, X, y)
            found += [result.contrast_error, result.squeezing_interval]
            return [*found, predict_angle(model, X, arcsine=True)]
        return [*found, model[-1].n_clouds_]

    for loaded, original in zip(figures(load(path)), figures(model), strict=True):
        assert_allclose(loaded, original, rtol=1e-9)


def assert_counts_right(model, run):
    counted = shares_of(predict_populations(model, run.X[80:]))
    assert_allclose(counted, shares_of(run.populations[80:]), atol=0.01)


@pytest.mark.parametrize("state", ["fringe", "three clouds"])
def test_they_follow_a_predicted_background(state):
    options = {"frame_shape": (32, 48), "field_of_view": 1.3, "stray_drift": 0.02}
    run = make_shots(120, random_state=0, **options, **STATES[state])
    assert_counts_right(fitted(state, run, BackgroundPredictor(run.atom_mask)), run)


@pytest.mark.parametrize("state", ["fringe", "three clouds"])
def test_they_follow_the_optical_density(state):
    options = {"frame_shape": (24, 36), "random_state": 0}
    run = make_absorption_shots(120, **options, **STATES[state])
    density = OpticalDensity(run.i_sat, atom_mask=run.atom_mask)
    assert_counts_right(fitted(state, run, density), run)
