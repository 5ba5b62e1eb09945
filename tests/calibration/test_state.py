"""A model is its calibration, however it was made and however it has travelled."""

import dataclasses
import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline

import skcal
from skcal.datasets import make_shots
from skcal.metrics import evaluate, make_delta_theta_scorer, population_noise

ATOMS = 390_000
PHASE = np.random.default_rng(0).uniform(0, 2 * np.pi, 200)
Paper = skcal.NeighborPenalizedDifferenceRegressor
Angle = skcal.NeighborPenalizedAngleRegressor
Fringe = skcal.NeighborPenalizedFringeRegressor
Population = skcal.NeighborPenalizedPopulationRegressor
Ellipse = skcal.NeighborPenalizedEllipseRegressor
# Each kind of regressor, and the options of a run that it can be fitted to.
KINDS = {
    "paper": (Paper(cutoff=100), {}),
    "paper with N": (Paper(atom_number=ATOMS), {}),
    "plain": (skcal.PlainCountRegressor(), {}),
    "position": (skcal.MeanPositionRegressor(), {}),
    "angle": (Angle(fit_intercept=True), {}),
    "angle with N": (Angle(atom_number=ATOMS), {}),
    "up and total": (Angle(readout="up_total"), {"readout": "up_total"}),
    "fringe": (Fringe(atom_number=ATOMS), {"phase": PHASE}),
    "flop": (Fringe(frequency="auto"), {"phase": 3 * PHASE, "decay_time": 12}),
    "ellipse": (Ellipse(atom_number=ATOMS), {"differential_phase": 0.8}),
    "three clouds": (Population(atom_number=ATOMS), {"shares": [0.2, 0.5, 0.3]}),
}
pytestmark = pytest.mark.filterwarnings("ignore::skcal.exceptions.CalibrationWarning")


@pytest.fixture(scope="module", params=KINDS)
def kind(request):
    """A fitted regressor, its run, and a run after the camera has aged."""
    regressor, options = KINDS[request.param]
    run = make_shots(200, random_state=0, **options)
    later = make_shots(200, aging=0.5, random_state=1, **options)
    return clone(regressor).fit(run.X, run.y), run, later


def flat(value):
    """List the numbers and the words within any result."""
    if dataclasses.is_dataclass(value):
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    if isinstance(value, dict):
        value = [*value, *value.values()]
    if isinstance(value, list | tuple):
        return [leaf for part in value for leaf in flat(part)]
    if value is None or isinstance(value, str | type):
        return [str(value)]
    return np.ravel(value).astype(float).tolist()


def fitted_attributes(model):
    names = [n for n in dir(model) if n.endswith("_") and not n.startswith("_")]
    return {name: getattr(model, name) for name in names if hasattr(model, name)}


def behaviour(model, run):
    """What each public function returns or refuses, and what it warns of."""
    X, y = run.X[30:], run.y[30:]
    calls = {
        "attributes": lambda: fitted_attributes(model),
        "predict": lambda: model.predict(X),
        "score": lambda: model.score(X, y),
        "scorer": lambda: make_delta_theta_scorer(contrast=0.9)(model, X, y),
        "angle": lambda: skcal.predict_angle(model, X, contrast=0.9, arcsine=True),
        "populations": lambda: skcal.predict_populations(model, X),
        "flags": lambda: skcal.flag_out_of_range(model, X),
        "compare": lambda: skcal.compare_run(model, X),
        "evaluate": lambda: evaluate(model, X, y, contrast=0.9, atom_number_error=4e3),
        "evaluate alone": lambda: evaluate(model, X, contrast=0.9),
        "noise": lambda: dict(population_noise(model, X, y)),
        "recalibrate": lambda: fitted_attributes(skcal.recalibrate(model, X, y)),
    }
    seen = {}
    for name, call in calls.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                result = call()
            except ValueError as error:
                result = str(error)
        seen[name] = flat([result, [str(one.message) for one in caught]])
    return seen


def assert_same(one, other, **tolerance):
    for name, leaves in one.items():
        expected = [
            leaf
            if isinstance(leaf, str)
            else pytest.approx(leaf, nan_ok=True, **tolerance)
            for leaf in leaves
        ]
        assert other[name] == expected, name


@pytest.mark.parametrize("recalibrated", [False, True])
def test_a_model_its_pickle_and_its_export_agree(kind, recalibrated, tmp_path):
    model, _, later = kind
    if recalibrated:
        model = skcal.recalibrate(model, later.X[:30], later.y[:30])
    twins = [pickle.loads(pickle.dumps(model))]
    if not isinstance(model, skcal.MeanPositionRegressor):
        for path in tmp_path / "map.npz", tmp_path / "map.mat":
            skcal.export_model(model, path)
            twins.append(skcal.load_export(path))
    expected = behaviour(model, later)
    assert len(expected["populations"]) >= 2 * 170
    for twin in twins:
        assert_same(expected, behaviour(twin, later), rel=1e-9)


def test_the_folds_of_a_recalibrated_export_start_from_the_old_map(train, tmp_path):
    today = make_shots(30, aging=0.5, random_state=1)
    model = skcal.recalibrate(Angle().fit(train.X, train.y), today.X, today.y)
    skcal.export_model(model, tmp_path / "map.mat")
    own, exported, afresh = (
        evaluate(one, today.X, today.y, contrast=0.92, cv=5).delta_theta
        for one in (model, skcal.load_export(tmp_path / "map.mat"), clone(model))
    )
    assert exported == pytest.approx(own, rel=1e-9)
    assert afresh != pytest.approx(own, rel=1e-3)


@pytest.mark.parametrize("spoil", ["frames", "reference", "warning"])
def test_a_failed_fit_leaves_nothing_behind(kind, spoil):
    model, run, later = kind
    model = skcal.recalibrate(model, later.X[:30], later.y[:30])
    X, y = {
        "frames": (run.X * np.nan, run.y),
        "reference": (run.X, skcal.as_phase(run.y[:7])),
        "warning": (run.X + 0.1 * run.X.max(), run.y),
    }[spoil]
    refused = ValueError, skcal.exceptions.CalibrationWarning
    with warnings.catch_warnings(action="error"), pytest.raises(refused):
        model.fit(X, y)
    assert vars(model).keys() == vars(clone(model)).keys()
    with pytest.raises(NotFittedError):
        model.predict(run.X)


def test_a_second_fit_forgets_a_recalibration(kind):
    model, run, later = kind
    again = skcal.recalibrate(model, later.X[:30], later.y[:30]).fit(run.X, run.y)
    assert_same(*({"fields": flat(one._calibration_)} for one in (model, again)))


def test_a_weight_of_zero_equals_leaving_the_shot_out(kind):
    model, run, later = kind
    kept = np.arange(200) % 4 > 0
    X, y = run.X.copy(), run.y.copy()
    X[~kept], y[~kept] = 3 * X[~kept][:, ::-1], y[~kept][::-1]
    weighted = clone(model).fit(X, y, sample_weight=kept)
    dropped = clone(model).fit(X[kept], y[kept])
    expected, found = behaviour(dropped, later), behaviour(weighted, later)
    del expected["attributes"]  # Some have an entry for each shot that was given.
    assert_same(expected, found, rel=1e-5, abs=1e-7)
    assert weighted.score(X, y, kept) == pytest.approx(dropped.score(X[kept], y[kept]))


def test_parameters_that_are_set_after_the_fit_change_nothing(kind):
    model, _, later = kind
    changed = pickle.loads(pickle.dumps(model))
    changed.set_params(**dict.fromkeys(model.get_params(), 7))
    assert_same(behaviour(model, later), behaviour(changed, later))


def test_a_recalibration_leaves_the_old_model_and_counts_its_own_shots(train):
    old = Paper(cutoff=200).fit(train.X, train.y)
    before, today = pickle.dumps(old), make_shots(12, random_state=1)
    new = skcal.recalibrate(old, today.X, today.y)
    assert (new.n_shots_, new.n_shots_fitted_) == (12, 12)
    assert pickle.dumps(old) == before


def test_a_fitted_attribute_can_still_be_set(train):
    model = Paper().fit(train.X, train.y)
    jz = model.predict(train.X)
    model.intercept_ += 5
    assert_allclose(model.predict(train.X), jz + 5)
    assert not hasattr(model, "contrast_")
    assert not hasattr(Paper(), "coef_")


@pytest.mark.parametrize("frozen", ["binner", "regressor", "both"])
def test_a_frozen_step_flags_and_recalibrates_as_the_bare_one(pairs, frozen):
    bare = make_pipeline(skcal.SuperpixelBinner(4), Angle())
    bare.fit(pairs.X[:100], pairs.y[:100])
    model = {
        "binner": make_pipeline(FrozenEstimator(bare[0]), bare[1]),
        "regressor": make_pipeline(bare[0], FrozenEstimator(bare[1])),
        "both": FrozenEstimator(bare),
    }[frozen]
    X, y = pairs.X[100:120].copy(), pairs.y[100:120]
    X[5, 0] = np.minimum(X[5, 0], int(0.8 * X[5, 0].max()))
    assert np.flatnonzero(skcal.flag_out_of_range(model, X)).tolist() == [5]
    new, expected = (skcal.recalibrate(one, X, y) for one in (model, bare))
    assert_array_equal(new.predict(X), expected.predict(X))
