"""Each of these fails when the rule that it names is switched off."""

import numpy as np
import pytest
from sklearn.base import clone

from skcal import NeighborPenalizedAngleRegressor as Regressor
from skcal import NeighborPenalizedDifferenceRegressor
from skcal.datasets import make_shots
from skcal.metrics import delta_theta, evaluate, make_delta_theta_scorer
from tests.helpers import findings


@pytest.fixture(scope="module")
def model(train):
    return Regressor().fit(train.X, train.y)


def test_a_map_that_leans_on_background_is_passed_over_though_it_is_quieter():
    run = make_shots(1000, jz_spread=3, stray_light=0, random_state=0)
    X, model = run.X + 0.04 * run.X.mean(), Regressor(atom_number=390_000)
    findings(model.fit, X)
    assert (
        model.loo_curve_[model.alphas_ == model.alpha_] > 1.1 * model.loo_curve_.min()
    )
    assert np.polyfit(run.jz, model.predict(X), 1)[0] > 0.9  # 0.54 for the quietest.


def test_a_cosmic_ray_is_found_where_jz_does_not_show_it(train):
    X = train.X[:200].copy()
    X[7, 0, 0] += 100_000  # One in each half, so the two cancel.
    X[7, 11, 15] += 100_000
    model = Regressor()
    assert findings(model.fit, X, train.y[:200])["failed_shots"].shots == (7,)


@pytest.mark.parametrize(("sigmas", "failed"), [(3.5, []), (6.0, [7])])
def test_a_reading_is_false_beyond_four_and_a_half_sigma(model, train, sigmas, failed):
    miss = model.loo_residuals_ * model.predict_atom_number(train.X).mean() / 2
    y = train.y.copy()
    y[7, 0] += miss[7] + sigmas * miss.std()
    refit = Regressor()
    findings(refit.fit, train.X, y)
    assert np.flatnonzero(refit.outlier_mask_).tolist() == failed


@pytest.mark.filterwarnings("ignore::skcal.exceptions.CalibrationWarning")
def test_heavy_tails_widen_the_interval(model, unseen):
    y = unseen.y[:400].copy()
    y[::20, 0] += np.resize([450, -450], 20)
    widths = []
    for reference in unseen.y[:400], y:
        result = evaluate(model, unseen.X[:400], reference, contrast=0.92)
        widths.append(np.ptp(result.interval) / result.delta_theta)
    assert widths[0] == pytest.approx(2 * 1.96 / 800**0.5, rel=0.15)
    assert widths[1] > 1.25 * widths[0]


def test_the_scorer_counts_a_shot_by_its_weight(model, unseen):
    scorer = make_delta_theta_scorer(contrast=0.92)
    X, y = unseen.X[:90], unseen.y[:90]
    weights = np.resize([0, 1, 3], 90)
    repeated = np.arange(90).repeat(weights)
    weighted = scorer(model, X, y, sample_weight=weights)
    assert weighted == pytest.approx(scorer(model, X[repeated], y[repeated]), rel=0.01)
    assert weighted != pytest.approx(scorer(model, X, y), rel=0.02)


def test_evaluate_sees_clouds_that_moved_onto_the_dividing_line(model, unseen):
    moved = np.roll(unseen.X[:200], 3, axis=2)
    found = findings(evaluate, model, moved, unseen.y[:200], contrast=0.92)
    assert "dividing_line" in found


def test_a_shot_without_atoms_is_refused_by_its_number(model, unseen):
    X = unseen.X[:50].copy()
    X[13] *= -1e-3
    with pytest.raises(ValueError, match="not positive in shot 13"):
        evaluate(model, X, unseen.y[:50], contrast=0.92)


def test_a_candidate_without_atoms_scores_minus_infinity(model, unseen):
    scores = []
    scorer = make_delta_theta_scorer(contrast=0.92)
    assert findings(lambda: scores.append(scorer(model, -unseen.X, unseen.y)))
    assert scores == [-np.inf]


def test_a_negative_atom_number_warns_where_shots_are_too_few_to_compare(train):
    model = NeighborPenalizedDifferenceRegressor(regions="left")
    run = make_shots(15, imbalance=0.02, random_state=0)
    assert (
        findings(model.fit, run.X, run.y)["swapped_regions"].numbers["atom_number"] < 0
    )


@pytest.mark.parametrize(
    "model", [Regressor(), NeighborPenalizedDifferenceRegressor(cutoff=200)], ids=str
)
def test_training_shots_are_recognised_weighted_in_part_and_among_others(
    model, train, unseen
):
    weights = np.random.default_rng(0).uniform(0.2, 3, 300)
    model = clone(model).fit(train.X[:300], train.y[:300], sample_weight=weights)
    X, y = np.r_[train.X[:300], unseen.X], np.r_[train.y[:300], unseen.y]

    def seen(shots):
        found = findings(evaluate, model, X[shots], y[shots], contrast=0.92)
        return found["training_shots"].shots if "training_shots" in found else ()

    assert len(seen(slice(300))) == 300
    assert len(seen(slice(200, 100, -1))) == 100
    assert seen(slice(250, 500)) == tuple(range(50))
    assert seen(slice(298, None)) == ()


@pytest.mark.filterwarnings("ignore::skcal.exceptions.CalibrationWarning")
@pytest.mark.parametrize(
    ("term", "n_shots"),
    [("path.RidgePath.log_evidence", 40), ("smoothing.log_prior", 15)],
)
def test_each_term_of_auto_improves_the_map(term, n_shots, many_apparatus, monkeypatch):
    def mean_loss():
        losses = []
        for run in many_apparatus:
            X, y = run.X[400:], run.y[400:]
            for start in range(0, 400, 80):
                shots = slice(start, start + n_shots)
                fit = Regressor(atom_number=390_000).fit(run.X[shots], run.y[shots])
                jz, atom_number = fit.predict(X), fit.predict_atom_number(X)
                losses.append(np.log(delta_theta(y, jz, atom_number, contrast=1)))
        return np.mean(losses)

    whole = mean_loss()
    monkeypatch.setattr(f"skcal._calibration.{term}", lambda *_: np.zeros(37))
    assert mean_loss() > whole + 0.003


def test_clouds_displaced_far_on_purpose_are_no_failures_but_a_false_reading_is():
    run = make_shots(
        260, apparatus=4015, displacement=4, imbalance=0.02, random_state=4015
    )
    model, y = Regressor().fit(run.X[:60], run.y[:60]), run.y[60:].copy()
    y[11, 0] += 5000
    found = findings(evaluate, model, run.X[60:], y, contrast=0.92)
    assert found["failed_shots_evaluated"].shots == (11,)


def test_a_passive_map_has_larger_errors_on_displaced_shots_but_none_has_failed(model):
    for seed in range(3):
        run = make_shots(200, displacement=7, random_state=seed)
        found = findings(evaluate, model, run.X, run.y, contrast=0.92)
        assert "failed_shots_evaluated" not in found
