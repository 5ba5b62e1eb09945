import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from skcal import NeighborPenalizedAngleRegressor as Regressor
from skcal import SuperpixelBinner, predict_atom_number
from skcal.datasets import make_shots
from skcal.exceptions import BackgroundWarning, FailedShotWarning
from skcal.metrics import delta_theta, evaluate, make_delta_theta_scorer
from tests import oracle


def over_floor(model, run):
    jz, atom_number = model.predict(run.X), model.predict_atom_number(run.X)
    return delta_theta(run.y, jz, atom_number, contrast=0.92) / run.floor


def test_weights_match_the_reference_solution(golden):
    model = Regressor(20).fit(golden["X_train"], golden["y_train"])
    assert_allclose(model.coef_map_, golden["coef_angle"], rtol=1e-6)


@pytest.mark.parametrize("atom_number", [None, 390_000])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("n_shots", [80, 400])
def test_it_finds_the_minimum_of_the_cost(train, n_shots, intercept, atom_number):
    X, y = train.X[:n_shots], train.y[:n_shots]
    weights = np.random.default_rng(0).uniform(0.2, 3, n_shots)
    model = Regressor(5, fit_intercept=intercept, atom_number=atom_number).fit(
        X, y, weights
    )
    beta, beta0 = oracle.solve(
        X,
        y,
        5,
        weights=weights,
        intercept=intercept,
        atom_number=atom_number,
        angle=True,
    )
    assert_allclose(model.coef_, beta, rtol=1e-6)
    assert_allclose(model.intercept_, beta0, atol=1e-2)


def test_held_out_residuals_and_curve_match_refits(train):
    X, y, alphas = train.X[:60], train.y[:60], [2, 20, 200]
    model = Regressor(alphas).fit(X, y)
    for alpha, error in zip(alphas, model.loo_curve_, strict=True):
        angles = []
        for shot in range(60):
            refit = Regressor(alpha).fit(np.delete(X, shot, 0), np.delete(y, shot, 0))
            atom_number = refit.predict_atom_number(X)
            miss = (
                refit.predict(X[shot])[0]
                - y[shot, 0]
                - y[shot, 1] * atom_number[shot] / 2
            )
            angles.append(2 * miss / atom_number.mean())
        # A refit also recomputes mean(c) and T, which the closed form holds fixed.
        assert error == pytest.approx(np.sqrt(np.mean(np.square(angles))), rel=2e-3)
        if alpha == model.alpha_:
            assert_allclose(model.loo_residuals_, angles, atol=3e-6)
    assert_allclose(model.coef_, Regressor(model.alpha_).fit(X, y).coef_)


def test_auto_beats_the_minimum_of_the_leave_one_out_curve_on_few_shots(many_apparatus):
    gains = []
    for run in many_apparatus:
        for start in range(0, 200, 40):
            X, y = run.X[start : start + 40], run.y[start : start + 40]
            with warnings.catch_warnings(action="ignore"):
                auto = Regressor().fit(X, y)
                plain = Regressor(auto.alphas_[auto.loo_curve_.argmin()]).fit(X, y)
            gains.append(over_floor(plain, run) - over_floor(auto, run))
    assert np.mean(gains) > 0.003


@pytest.mark.parametrize(("n_shots", "limit"), [(500, 1.02), (120, 1.06), (60, 1.10)])
def test_it_nears_the_floor(many_apparatus, n_shots, limit):
    ratios = [
        over_floor(
            Regressor().fit(run.X[:n_shots], run.y[:n_shots]),
            make_shots(400, apparatus=apparatus, random_state=7),
        )
        for apparatus, run in enumerate(many_apparatus[:10])
    ]
    assert 0.98 < np.median(ratios) < limit


def test_the_map_holds_on_another_day(train):
    day = make_shots(
        1000,
        atom_number=240_000,
        angle=0.025,
        cloud_shift=(0.008, -0.004),
        random_state=0,
    )
    result = evaluate(Regressor().fit(train.X, train.y), day.X, day.y, contrast=0.92)
    assert result.delta_theta < 1.03 * day.floor
    assert result.mean_angle == pytest.approx(0.025, abs=0.15e-3)


def test_noise_in_the_reference_raises_n_by_the_documented_factor():
    run = make_shots(4000, reference_noise=80, random_state=0)
    atom_number = Regressor().fit(run.X, run.y).predict_atom_number(run.X).mean()
    factor = 1 + 80**2 / (run.y[:, 0].var() - 80**2)
    assert atom_number / 390_000 == pytest.approx(factor, abs=0.05)


def test_error_bars_cover_the_true_map(many_apparatus):
    covered = []
    for run in many_apparatus:
        model = Regressor().fit(run.X[:200], run.y[:200])
        errors = np.abs(model.coef_map_ - 1 / run.efficiency) / model.coef_std_map_
        covered.append([np.mean(errors < 1.96), np.mean(errors < 0.5)])
    wide, narrow = np.mean(covered, axis=0)
    assert wide > 0.92
    assert narrow < 0.6  # 0.38 if exact: the bars are not merely huge.


def test_no_reference_works_in_a_pipeline_and_a_search(pairs):
    pipe = make_pipeline(SuperpixelBinner(), Regressor(atom_number=390_000))
    search = GridSearchCV(
        pipe,
        {"superpixelbinner__block_size": [4, 32]},
        scoring=make_delta_theta_scorer(contrast=0.92),
    ).fit(pairs.X[:100])
    assert search.best_params_ == {"superpixelbinner__block_size": 4}
    assert predict_atom_number(search, pairs.X[:100]).mean() == pytest.approx(390_000)
    assert np.isnan(evaluate(search, pairs.X[100:], contrast=0.92).response)


@pytest.mark.parametrize("n_shots", [30, 500])
@pytest.mark.parametrize("leftover", [0, 0.015])
def test_unsqueezed_atoms_never_look_squeezed(n_shots, leftover):
    for apparatus in range(6):
        run = make_shots(
            n_shots + 800, jz_spread=1, apparatus=apparatus, random_state=0
        )
        X = run.X + leftover * run.X.mean()
        model = Regressor(atom_number=390_000).fit(X[:n_shots])
        # Contrast 1 takes away the margin that the simulator's 0.92 would give.
        assert evaluate(model, X[n_shots:], contrast=1).squeezing_db < 0


def test_a_map_that_counts_background_is_never_chosen_and_warns_if_forced():
    run = make_shots(4000, jz_spread=1.5, stray_light=0, random_state=0)
    X, new = np.split(run.X + 0.024 * run.X.mean(), 2)
    with pytest.warns(BackgroundWarning, match="faintest superpixels"):
        forced = Regressor(0.001, atom_number=390_000).fit(X)
    chosen = Regressor(atom_number=390_000).fit(X)
    slopes = [np.polyfit(run.jz[2000:], m.predict(new), 1)[0] for m in (forced, chosen)]
    assert slopes[0] < 0.95 < slopes[1]


@pytest.mark.parametrize("apparatus", range(4))
def test_failed_shots_are_listed_left_out_and_announced_once(apparatus):
    run = make_shots(500, failed_fraction=0.03, apparatus=apparatus, random_state=0)
    with pytest.warns(FailedShotWarning, match="15 of 500") as caught:
        model = Regressor().fit(run.X, run.y)
    assert len(caught) == 1
    assert_array_equal(model.outlier_mask_, run.failed)
    assert_allclose(
        model.coef_, Regressor().fit(run.X[~run.failed], run.y[~run.failed]).coef_
    )


@pytest.mark.parametrize("size", [2e3, 1e5, 1e9])
def test_a_stretch_of_lost_lock_is_found_whatever_its_size(train, size):
    y = train.y.copy()
    y[100:140, 0] = size
    with pytest.warns(FailedShotWarning):
        model = Regressor().fit(train.X, y)
    assert np.flatnonzero(model.outlier_mask_).tolist() == list(range(100, 140))


@pytest.mark.parametrize("stuck", [True, False])
@pytest.mark.parametrize("size", [800, 1000])
def test_many_moderately_false_readings_do_not_inflate_n(many_apparatus, size, stuck):
    for run in many_apparatus[:6]:
        y = run.y.copy()
        y[:56, 0] = size if stuck else y[:56, 0] + np.resize([size, -size], 56)
        with pytest.warns(FailedShotWarning):
            model = Regressor().fit(run.X, y)
        assert model.outlier_mask_[:56].sum() >= 50
        assert model.outlier_mask_[56:].sum() <= 3
        clean = Regressor().fit(run.X[56:], run.y[56:])
        numbers = [m.predict_atom_number(run.X).mean() for m in (model, clean)]
        assert numbers[0] == pytest.approx(numbers[1], rel=0.1)


def test_shots_with_a_deliberate_imbalance_are_kept(train):
    wide = make_shots(40, jz_spread=5, random_state=0)
    model = Regressor().fit(np.r_[train.X, wide.X], np.r_[train.y, wide.y])
    assert not model.outlier_mask_.any()


def test_large_angles_and_small_clouds_are_not_failures(train):
    tilted = make_shots(10, angle=0.2, random_state=0)
    tilted.y[:, 0] += np.sin(0.2) * 0.92 * tilted.atom_number / 2
    small = make_shots(10, atom_number=200_000, random_state=1)
    X, y = (
        np.concatenate([run[key] for run in (train, tilted, small)]) for key in "Xy"
    )
    assert not Regressor().fit(X, y).outlier_mask_.any()


def test_kept_failures_still_warn():
    run = make_shots(300, failed_fraction=0.02, random_state=0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = Regressor(reject_outliers=False).fit(run.X, run.y)
    assert any("reject_outliers=True" in str(warning.message) for warning in caught)
    assert not model.outlier_mask_.any()


@pytest.mark.parametrize("alpha", ["best", [], [1, -1], [0, 1]])
def test_bad_alphas_are_refused(train, alpha):
    with pytest.raises(ValueError, match="alpha"):
        Regressor(alpha).fit(train.X, train.y)
