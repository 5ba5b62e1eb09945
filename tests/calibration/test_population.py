"""The regressor for K clouds, on a camera that is not the simulator's."""

import pickle
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import check_estimator

from skcal import NeighborPenalizedPopulationRegressor as Population
from skcal import predict_angle, predict_populations
from skcal.datasets import make_shots
from skcal.metrics import make_delta_theta_scorer
from tests.other_lab import findings, fringe_shares, scan, shares_of, shoot

SHARES, GRID = np.array([0.2, 0.5, 0.3]), (8, 24)


def alike(n_shots, shares=SHARES, **camera):
    return shoot(np.tile(shares, (n_shots, 1)), **{"grid": GRID} | camera)


def varied(spread, n_shots=120, shares=SHARES):
    changes = np.random.default_rng(0).normal(size=(n_shots, len(shares))) * spread
    return shares_of(shares * np.exp(changes))


def fit(X, y=None, **options):
    with findings() as found:
        model = Population(**options).fit(X, y)
    return model, found


def over_floor(model, run):
    return np.mean(model.predict(run.X).std(axis=0) / shares_of(run.ideal).std(axis=0))


@pytest.fixture(scope="module")
def run():
    return alike(300, jitter=0.15)


@pytest.fixture(scope="module")
def later():
    return alike(300, jitter=0.15, seed=1)


# scikit-learn's checks fit random numbers: an X that shows no clouds, and a y that is
# not shares. A fit that accepted those would give a plausible wrong number.
REFUSED = """
    dict_unchanged dont_overwrite_parameters dtype_object estimators_dtypes
    estimators_fit_returns_self estimators_nan_inf estimators_overwrite_params
    estimators_pickle f_contiguous_array_estimator fit2d_predict1d fit_check_is_fitted
    fit_idempotent fit_score_takes_y methods_sample_order_invariance
    methods_subset_invariance n_features_in n_features_in_after_fitting
    pipeline_consistency positive_only_tag_during_fit readonly_memmap_input
    regressor_data_not_an_array regressor_multioutput regressors_int
    regressors_no_decision_function regressors_train
    sample_weight_equivalence_on_dense_data sample_weights_list
    sample_weights_not_an_array sample_weights_not_overwritten
    sample_weights_pandas_series sample_weights_shape
"""


@pytest.mark.filterwarnings("ignore")
def test_estimator_checks_pass_unless_their_data_is_rightly_refused():
    for result in check_estimator(Population(), on_fail=None):
        if result["status"] == "failed":
            assert result["check_name"].removeprefix("check_") in REFUSED.split()
            error = result["exception"]
            causes = f"{error} {error.__cause__} {error.__context__}"
            assert re.search("No cloud stands|only one cloud|The shares have", causes)


def test_what_the_refused_checks_ask_holds_on_real_clouds(run):
    X, model = run.X[:60], Population()
    settings = model.get_params()
    shares = model.fit(X, SHARES).predict(X)
    assert (model.get_params(), model.n_features_in_) == (settings, X[0].size)
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), shares)
    assert_allclose(model.predict(X[::-2]), shares[::-2])
    for same in X.tolist(), np.asfortranarray(X), X.astype(object):
        assert_allclose(model.fit(same, SHARES, [1] * 60).predict(same), shares)


def test_known_shares_put_the_means_and_the_noise_right(run, later):
    model = Population(atom_number=1e5).fit(run.X, SHARES)
    assert model.n_clouds_ == 3
    assert_array_equal(model.labels_[4, [4, 12, 20]], [0, 1, 2])
    counted = predict_populations(model, later.X).mean(axis=0)
    assert_allclose(counted, later.populations.mean(axis=0), rtol=0.01)
    assert (
        over_floor(model, later) < 1.03 < over_floor(fit(run.X, alpha=1e12)[0], later)
    )


def test_shots_prepared_alike_lose_their_noise_and_keep_plain_means(run, later):
    model = Population().fit(run.X)
    plain = np.array([run.X[:, model.labels_ == k].sum() for k in range(3)])
    assert_allclose(model.predict(run.X).mean(axis=0), plain / plain.sum(), rtol=1e-3)
    assert over_floor(model, later) < 1.03


def test_a_dozen_unequal_clouds_on_a_tilted_grid_are_counted():
    turn = np.array([[np.cos(0.2), np.sin(0.2)], [-np.sin(0.2), np.cos(0.2)]])
    centres = (np.argwhere(np.ones((3, 4))) - [1, 1.5]) * 5 @ turn + [9, 11]
    shares = np.geomspace(1, 20, 12)[np.arange(12) * 5 % 12]
    shares /= shares.sum()
    X = alike(80, shares, grid=(18, 22), centres=centres, width=0.5).X
    model = Population().fit(X[:50], shares)
    assert_allclose(model.predict(X[50:]).mean(axis=0), shares, rtol=0.02)


def test_very_faint_clouds_are_never_dropped_in_silence():
    shares = [0.006, 0.988, 0.006]
    X = alike(60, shares, atoms=1e6).X
    with pytest.raises(ValueError, match="between 1 and 3 clouds"):
        Population().fit(X)
    assert Population().fit(X, shares).n_clouds_ == 3
    assert Population(clouds=3).fit(X).n_clouds_ == 3


def test_a_number_or_labels_choose_the_clouds(run):
    two = Population(clouds=2).fit(run.X)
    assert_array_equal(two.labels_[4, [4, 12, 20]], [-1, 0, 1])
    backwards = Population(clouds=2 - run.labels).fit(run.X, SHARES[::-1])
    assert_allclose(backwards.predict(run.X).mean(axis=0), SHARES[::-1], rtol=1e-3)


@pytest.mark.parametrize(
    ("clouds", "y", "message"),
    [
        (1, None, "at least 2"),
        (5, None, "only 3 of the 5"),
        ("three", None, "clouds must be"),
        (np.zeros(GRID), None, "at least two clouds"),
        ("auto", [0.5, 0.5], "shots of 3 clouds"),
        ("auto", [20, 50, 30], "sum to 1"),
    ],
)
def test_bad_clouds_or_shares_are_named_and_leave_no_model(run, clouds, y, message):
    model = Population().fit(run.X[:30])
    with pytest.raises(ValueError, match=message):
        model.set_params(clouds=clouds).fit(run.X, y)
    assert not hasattr(model, "n_clouds_")
    with pytest.raises(NotFittedError):
        model.predict(run.X)


def test_three_clouds_have_no_angle(run):
    with pytest.raises(ValueError, match="need two clouds"):
        predict_angle(Population().fit(run.X[:30]), run.X, contrast=1)


def test_bad_pulses_move_neither_the_map_nor_the_mean_shares():
    shares = np.tile(SHARES, (120, 1))
    shares[::10] = [0.35, 0.4, 0.25]
    X, good = shoot(shares, grid=GRID).X, np.arange(120) % 10 > 0
    model, found = fit(X)
    assert found["failed_shots"].shots == tuple(range(0, 120, 10))
    assert_allclose(model.predict(X), Population().fit(X[good]).predict(X), atol=1e-4)
    assert "failed_shots_kept" in fit(X, reject_outliers=False)[1]


@pytest.mark.parametrize("atom_number", [None, 1e5])
def test_shots_that_are_not_alike_are_named(atom_number):
    shares = varied(0.1)
    X = shoot(shares, grid=GRID).X
    assert list(fit(X, atom_number=atom_number)[1]) == ["unlike_shots"]
    assert fit(X, shares, atom_number=atom_number)[1] == {}


def test_the_noise_of_few_atoms_is_not_taken_for_unlike_shots():
    model, found = fit(alike(100, atoms=500).X)
    assert model.loo_curve_.min() > 0.04
    assert found == {}


@pytest.mark.parametrize(
    "shares",
    [varied(0, shares=[0.28, 0.3, 0.42]), varied([0.05, 0.3, 0.05], shares=[1, 1, 1])],
    ids=["by their means", "by their changes"],
)
def test_shares_in_the_wrong_order_are_named(shares):
    found = fit(shoot(shares, grid=GRID).X, shares[:, ::-1])[1]
    assert found["shares_order"].numbers["order"][2] == 0


def test_shares_of_another_run_or_out_of_step_are_named(run):
    assert "unrelated_shares" in fit(run.X, [0.05, 0.8, 0.15])[1]
    shares = varied(0.2)
    X = shoot(shares, grid=GRID).X
    assert "shifted_reference" in fit(X, np.roll(shares, 1, axis=0))[1]
    late = np.r_[shares[:90], np.roll(shares, 1, axis=0)[90:]]
    assert fit(X, late)[1]["slipped_reference"].shots[0] in (89, 90, 91)


@pytest.mark.parametrize(
    "shares", [fringe_shares(scan(200)), varied(0.3, 2, [1, 1]).repeat(60, axis=0)]
)
def test_shares_that_change_smoothly_or_in_blocks_are_no_slip(shares):
    X = shoot(shares).X * np.linspace(0.85, 1.15, 18)
    assert fit(X, shares)[1] == {}


def test_a_little_background_is_named_where_it_swamps_a_faint_cloud(run):
    assert fit(run.X + 100)[1] == {}
    X = alike(60, [0.03, 0.96, 0.01]).X
    assert fit(X + 100, clouds=3)[1]["cloud_background"].numbers["cloud"] == 2


def test_shares_that_drift_are_no_slip():
    shares, time = varied(0.02), np.linspace(0, 1, 120)[:, None]
    true = shares_of(SHARES + (shares - SHARES) * (1 + time) + [0.01, 0, 0] * time)
    assert "slipped_reference" not in fit(shoot(true, grid=GRID).X, shares)[1]


def test_background_and_overlap_are_named(run):
    assert "background" in fit(run.X + 1000)[1]
    close = alike(60, centres=[[4, 7.8], [4, 12], [4, 16.2]])
    assert "dividing_line" in fit(close.X)[1]


@pytest.mark.parametrize("y", [None, SHARES])
@pytest.mark.filterwarnings("ignore::skcal.exceptions.DamagedFrameWarning")
def test_weights_equal_repeated_shots(run, y):
    weights = np.random.default_rng(0).integers(0, 4, 300)
    repeated = Population().fit(run.X.repeat(weights, 0), y)
    assert_allclose(
        Population().fit(run.X, y, weights).coef_, repeated.coef_, rtol=1e-6
    )


@pytest.mark.parametrize("scoring", [None, make_delta_theta_scorer()])
@pytest.mark.parametrize("y", [None, np.tile(SHARES, (300, 1))])
def test_a_search_rejects_a_flat_map_and_a_wild_one(run, y, scoring):
    grid = {"alpha": [1e-4, 1e3, 1e12]}
    with findings():
        search = GridSearchCV(Population(), grid, scoring=scoring, cv=2).fit(run.X, y)
    assert search.best_params_ == {"alpha": 1e3}
    assert -search.best_score_ == pytest.approx(1e5**-0.5, rel=0.25)


@pytest.mark.filterwarnings("ignore::skcal.exceptions.BackgroundWarning")
@pytest.mark.parametrize("faint", [0, 2])
def test_a_faint_cloud_that_sums_below_zero_does_not_refuse_the_run(faint):
    shares = np.roll([0.002, 0.598, 0.4], faint)
    run = make_shots(120, shares=shares, grid_shape=(8, 24), random_state=0)
    labels = np.tile(np.repeat([0, 1, 2], 8), (8, 1))
    dip = 0.004 * run.X[0].sum() / np.sum(labels == faint) * (labels == faint)
    model = Population(clouds=labels).fit(run.X - dip)
    counted = model.predict(run.X - dip).mean(axis=0)
    plain = np.bincount(labels.ravel(), (run.X - dip).mean(axis=0).ravel())
    assert plain[faint] < 0
    assert counted == pytest.approx(plain / plain.sum(), abs=1e-4)
