import dataclasses
import pickle
import warnings
from functools import partial

import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV, KFold, ShuffleSplit

from skcal import NeighborPenalizedAngleRegressor, NeighborPenalizedDifferenceRegressor
from skcal.datasets import make_shots
from skcal.exceptions import FailedShotWarning, TrainingShotsWarning
from skcal.metrics import (
    delta_theta,
    evaluate,
    make_delta_theta_scorer,
    population_noise,
    squeezing_db,
)


@pytest.fixture(scope="module")
def model(train):
    return NeighborPenalizedAngleRegressor().fit(train.X, train.y)


def test_delta_theta_by_hand():
    # Targets 10 + 5 and 20 − 10; angles 5/250 and −10/500.
    y, jz, atom_number = [[10, 0.01], [20, -0.01]], [20, 0], [1000, 2000]
    assert delta_theta(y, jz, atom_number, contrast=0.5) == pytest.approx(0.02 * 2**0.5)


def test_half_the_projection_noise_is_six_decibels():
    assert squeezing_db(0.005, 10_000) == pytest.approx(6.0206, abs=1e-4)


@pytest.mark.parametrize("contrast", [0, 92, -0.5, np.nan, None])
def test_an_impossible_contrast_is_refused(contrast):
    with pytest.raises(ValueError, match="contrast"):
        delta_theta([0, 0], [1, 2], 10, contrast=contrast)
    with pytest.raises(ValueError, match="contrast"):
        make_delta_theta_scorer(contrast=contrast)


@pytest.mark.parametrize(
    ("jz", "atom_number", "message"),
    [
        ([1, 2], [5, 0], "not positive in shot 1"),
        ([1, np.nan], 5, "jz contains NaN.*shot 1"),
        ([1, 2], [5, 5, 5], "atom_number has shape"),
        ([1], 5, "at least 2"),
    ],
)
def test_an_undefined_delta_theta_is_refused(jz, atom_number, message):
    with pytest.raises(ValueError, match=message):
        delta_theta(None, jz, atom_number, contrast=1)


@pytest.mark.parametrize(
    ("day", "expected"), [("test", 759.69e-6), ("day2", 983.44e-6)]
)
def test_evaluate_gives_the_reference_figures(golden, day, expected):
    model = NeighborPenalizedDifferenceRegressor(cutoff=200).fit(
        golden["X_train"], golden["y_train"]
    )
    result = evaluate(model, golden[f"X_{day}"], golden[f"y_{day}"], contrast=0.92)
    assert result.delta_theta == pytest.approx(expected, abs=1e-8)


@pytest.mark.filterwarnings("ignore::skcal.exceptions.CalibrationWarning")
def test_the_response_measures_the_bias_of_n_within_its_error():
    pulls = []
    for seed in range(100):
        run = make_shots(260, apparatus=seed, random_state=seed)
        model = NeighborPenalizedAngleRegressor().fit(run.X[:60], run.y[:60])
        result = evaluate(model, run.X[60:], run.y[60:], contrast=0.92)
        bias = result.atom_number / run.atom_number[60:].mean()
        pulls.append((result.response - bias) / result.response_error)
    assert np.sqrt(np.mean(np.square(pulls))) == pytest.approx(1, abs=0.25)
    assert f"response {result.response:.2f} ± {result.response_error:.2f}," in str(
        result
    )


@pytest.mark.filterwarnings("ignore::skcal.exceptions.CalibrationWarning")
def test_an_unknown_response_error_is_not_shown_as_zero(model, unseen):
    for y in unseen.y[:2], None:
        result = evaluate(model, unseen.X[:2], y, contrast=0.92)
        assert np.isnan(result.response_error)
        assert "±" not in str(result).partition("response")[2]


def test_the_record_is_consistent_frozen_and_repeatable(model, unseen):
    result = evaluate(model, unseen.X, unseen.y, contrast=0.92)
    assert result == evaluate(model, unseen.X, unseen.y, contrast=0.92)
    assert result.interval[0] < result.delta_theta < result.interval[1]
    assert result.squeezing_db == pytest.approx(
        20 * np.log10(result.qpn / result.delta_theta)
    )
    assert result.response == pytest.approx(result.atom_number / 390_000, abs=0.06)
    assert result.n_shots == 1000
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.delta_theta = 0


@pytest.mark.filterwarnings("ignore::skcal.exceptions.CalibrationWarning")
def test_the_interval_covers_the_truth(model, unseen):
    truth = evaluate(model, unseen.X, unseen.y, contrast=0.92).delta_theta
    rng, hits = np.random.default_rng(0), []
    for _ in range(300):
        some = rng.choice(1000, 30)
        low, high = evaluate(
            model, unseen.X[some], unseen.y[some], contrast=0.92
        ).interval
        hits.append(low < truth < high)
    assert 0.93 < np.mean(hits) < 0.99


def test_a_failed_shot_is_named_and_kept(model, unseen):
    y = unseen.y.copy()
    y[17, 0] += 4000
    with pytest.warns(FailedShotWarning, match="shot 17"):
        assert evaluate(model, unseen.X, y, contrast=0.92).n_shots == 1000


def test_training_shots_warn_and_cv_holds_them_out(train):
    X, y = train.X[:60], train.y[:60]
    model = NeighborPenalizedAngleRegressor(1).fit(X, y)
    with pytest.warns(TrainingShotsWarning):
        optimistic = evaluate(model, X, y, contrast=0.92)
    jz, atom_number = np.empty((2, 60))
    for fit, test in KFold(4).split(X):
        fold = NeighborPenalizedAngleRegressor(1).fit(X[fit], y[fit])
        jz[test], atom_number[test] = (
            fold.predict(X[test]),
            fold.predict_atom_number(X[test]),
        )
    pooled = evaluate(model, X, y, contrast=0.92, cv=4).delta_theta
    assert pooled == pytest.approx(delta_theta(y, jz, atom_number, contrast=0.92))
    assert pooled > 1.2 * optimistic.delta_theta
    with pytest.raises(ValueError, match="exactly once"):
        evaluate(model, X, y, contrast=0.92, cv=ShuffleSplit(2))


@pytest.mark.parametrize("limit", [None, 200])
@pytest.mark.parametrize("cutoff", [0, 250])
def test_the_scored_shots_do_not_depend_on_the_cutoff(train, unseen, cutoff, limit):
    model = NeighborPenalizedDifferenceRegressor(cutoff=cutoff).fit(train.X, train.y)
    scorer = pickle.loads(
        pickle.dumps(make_delta_theta_scorer(contrast=0.92, max_abs_jz=limit))
    )
    used = np.abs(unseen.y[:, 0]) < (limit or np.inf)
    X, y = unseen.X[used], unseen.y[used]
    expected = delta_theta(
        y, model.predict(X), model.predict_atom_number(X), contrast=0.92
    )
    assert scorer(model, unseen.X, unseen.y) == pytest.approx(-expected)
    assert scorer(model, unseen.X, unseen.y, sample_weight=3.0 * used) == pytest.approx(
        -expected
    )


@pytest.mark.parametrize("bad", [{"cutoff": [1e6]}, {"regions": ["left"]}])
def test_an_impossible_candidate_never_wins(train, bad):
    search = GridSearchCV(
        NeighborPenalizedDifferenceRegressor(),
        [bad, {"alpha": [1e9]}],
        scoring=make_delta_theta_scorer(contrast=0.92),
    )
    with warnings.catch_warnings(action="ignore"):
        assert search.fit(train.X, train.y).best_params_ == {"alpha": 1e9}


def test_the_scorer_warns_of_an_empty_shot(model, unseen):
    X = unseen.X.copy()
    X[3] *= 1e-3
    with pytest.warns(FailedShotWarning, match="shot 3"):
        make_delta_theta_scorer(contrast=0.92)(model, X, unseen.y)


def test_the_scorer_scores_alike_alone_and_in_a_dict(train):
    scorer, weights = make_delta_theta_scorer(), np.resize([1.0, 2.0, 0.0], 90)

    def scores(scoring):
        regressor, grid = NeighborPenalizedDifferenceRegressor(), {"alpha": [2, 20]}
        search = GridSearchCV(regressor, grid, scoring=scoring, refit=False, cv=2)
        with warnings.catch_warnings(action="ignore"):
            search.fit(train.X[:90], train.y[:90, 0], sample_weight=weights)
        return search.cv_results_["mean_test_score"].tolist()

    assert scores({"score": scorer, "r2": "r2"}) == scores(scorer)


@pytest.mark.parametrize("reading", [-9999, 1e6, 2**31 - 1, 9.91e37, -1e150])
@pytest.mark.parametrize("figure", [partial(evaluate, contrast=0.92), population_noise])
def test_an_instruments_error_code_is_named_with_its_shot(
    model, unseen, figure, reading
):
    y = unseen.y[:200].copy()
    y[137, 0] = reading
    with pytest.raises((ValueError, FailedShotWarning), match=r"shot 137\b"):
        figure(model, unseen.X[:200], y)
