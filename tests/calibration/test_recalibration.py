"""An old map, corrected by a few new shots."""

import pickle
from dataclasses import replace
from pathlib import Path

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import skcal
from skcal import NeighborPenalizedAngleRegressor as Angle
from skcal import NeighborPenalizedDifferenceRegressor as Paper
from skcal import recalibrate
from skcal.datasets import make_shots
from skcal.exceptions import TrainingShotsWarning
from skcal.metrics import evaluate, make_delta_theta_scorer
from tests.other_lab import findings

ATOMS = 390_000


def shots(n_shots, aging=0.3, seed=1, apparatus=1, **options):
    options |= {"aging": aging, "apparatus": apparatus}
    return make_shots(n_shots, random_state=seed, **options)


def figures(model, run):
    """Return Δθ over the floor, and the offset in mrad."""
    with findings():
        result = evaluate(model, run.X, run.y, contrast=0.92)
    return result.delta_theta / run.floor, 1e3 * abs(result.mean_angle)


@pytest.fixture(scope="module")
def train():
    return shots(400, 0, 100)


@pytest.fixture(scope="module")
def old(train):
    return Angle(atom_number=ATOMS).fit(train.X, train.y)


@pytest.fixture(scope="module")
def today():
    return shots(10)


@pytest.fixture(scope="module")
def later():
    return shots(400, seed=2)


def test_ten_shots_mend_an_aged_map_and_spare_a_sound_one():
    found = []
    for apparatus in range(5):
        run = shots(300, 0, 0, apparatus=apparatus)
        model = Angle().fit(run.X, run.y)
        for aging in 0, 0.5:
            new = shots(10, aging, 10 + apparatus, apparatus=apparatus)
            test = shots(300, aging, 2, apparatus=apparatus)
            mended = recalibrate(model, new.X, new.y)
            found.append([*figures(model, test), *figures(mended, test)])
    sound, aged = np.median(found[::2], axis=0), np.median(found[1::2], axis=0)
    assert sound[2] < 1.005 * sound[0]
    assert aged[2] < 1.2 < 1.3 < aged[0]
    assert aged[3] < 0.35 < 5 < aged[1]


def test_daily_recalibration_neither_wanders_nor_falls_behind(old):
    unseen = shots(400, 0, 101)
    steady = drifting = forgetful = old
    for day in range(1, 16):
        steady = recalibrate(
            steady, *(v[10 * day :][:10] for v in (unseen.X, unseen.y))
        )
        run = shots(10, 0.06 * day, day)
        drifting = recalibrate(drifting, run.X, run.y)
        forgetful = recalibrate(forgetful, run.X, run.y)
        forgetful = forgetful._with(replace(forgetful._calibration_, unresolved=0.0))
    assert figures(steady, unseen)[0] < 1.02 * figures(old, unseen)[0]
    last = shots(400, 0.9, 99)
    assert figures(drifting, last)[0] < min(1.25, figures(forgetful, last)[0])
    assert len(pickle.dumps(drifting)) < 3 * len(pickle.dumps(old))


@pytest.mark.parametrize(
    "model",
    [
        Paper(cutoff=200),
        skcal.PlainCountRegressor(),
        skcal.MeanPositionRegressor(),
        GridSearchCV(Paper(), {"alpha": [20, 200]}, scoring=make_delta_theta_scorer()),
    ],
    ids=lambda model: type(model).__name__,
)
def test_any_regressor_loses_its_offset_and_is_left_untouched(
    model, train, today, later
):
    before = pickle.dumps(model.fit(train.X, train.y))
    new = recalibrate(model, today.X, today.y)
    assert pickle.dumps(model) == before
    assert figures(new, later)[1] < 1 < 3 < figures(model, later)[1]
    assert figures(new, later)[0] < 1.05 * figures(model, later)[0]


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_an_export_is_recalibrated_as_its_pipeline_is(pairs, tmp_path, suffix):
    model = make_pipeline(skcal.SuperpixelBinner(4), Angle()).fit(pairs.X, pairs.y)
    for seed in 1, 2:
        run = shots(10, 0.2 * seed, seed, apparatus=0, frame_shape=(48, 64))
        skcal.export_model(model, tmp_path / f"map{suffix}")
        model = recalibrate(model, run.X, run.y)
        loaded = recalibrate(skcal.load_export(tmp_path / f"map{suffix}"), run.X, run.y)
        assert_allclose(loaded.predict(pairs.X), model.predict(pairs.X), atol=1e-4)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["angle.joblib", "search.joblib", "paper.npz"])
@pytest.mark.parametrize("version", [1, 2])
def test_models_of_earlier_formats_are_recalibrated(version, name):
    path = Path(__file__).parents[1] / "fixtures" / f"format{version}" / f"model_{name}"
    model = (skcal.load_export if path.suffix == ".npz" else joblib.load)(path)
    run = shots(110, 0, apparatus=0, frame_shape=(18, 24), stray_drift=0.05)
    run.X = run.X * np.linspace(0.98, 1.02, 24)
    new = pickle.loads(pickle.dumps(recalibrate(model, run.X[:10], run.y[:10])))
    assert figures(new, run)[1] < 1 < 3 < figures(model, run)[1]


def test_a_fringe_model_follows_a_new_contrast_and_phase():
    def scan(n_shots, aging, seed, **fringe):
        phase = np.linspace(0, 2 * np.pi, n_shots, endpoint=False)
        run = shots(n_shots, aging, seed, phase=phase, **fringe)
        return run.X, phase

    model = skcal.NeighborPenalizedFringeRegressor(atom_number=ATOMS)
    model.fit(*scan(200, 0, 0))
    moved = {"contrast": 0.85, "phase_offset": model.phase_offset_ + 1.2}
    new = recalibrate(model, *scan(12, 0.3, 1, **moved))
    assert new.contrast_ == pytest.approx(0.85, abs=3 * new.contrast_error_)
    assert new.phase_offset_ == pytest.approx(moved["phase_offset"], abs=0.005)
    balanced = shots(200, seed=3)
    assert figures(new, balanced)[1] < 1.5 < 3 < figures(model, balanced)[1]
    assert figures(new, balanced)[0] < 1.1 * figures(model, balanced)[0]
    with findings() as found:
        recalibrate(model, *scan(12, 0, 1, phase_offset=model.phase_offset_ + 3))
    assert found.keys() == {"fringe_inverted"}
    slopes = model.phase_offset_ + np.resize([-np.pi / 2, np.pi / 2], 10)
    kept = recalibrate(model, shots(10, 0, phase=slopes).X, slopes)
    assert kept.contrast_ == model.contrast_  # These shots cannot show it.


@pytest.mark.parametrize("known", [True, False])
def test_a_population_model_gets_its_shares_back(known):
    runs = (shots(200, aging, 1, shares=[0.2, 0.5, 0.3]) for aging in (0, 0.3))
    before, after = runs
    y = [0.2, 0.5, 0.3] if known else None
    model = skcal.NeighborPenalizedPopulationRegressor().fit(before.X, y)
    with findings():
        new = recalibrate(model, after.X[:10], y)
    usual = model.predict(before.X).mean(axis=0)
    assert_allclose(new.predict(after.X).mean(axis=0), usual, atol=7e-4)
    assert np.abs(model.predict(after.X).mean(axis=0) - usual).max() > 2e-3


@pytest.mark.parametrize("kind", [Angle, Paper])
def test_failed_shots_are_named_and_left_out(kind, train):
    model, run = kind().fit(train.X, train.y), shots(12)
    X, y = run.X.copy(), run.y.copy()
    X[2] *= 1e-3
    y[5, 0] += 4000
    X[9, 6, 4] += 2e6
    with findings() as found:
        new = recalibrate(model, X, y)
    assert found.keys() == {"failed_shots"}
    assert found["failed_shots"].shots == (2, 5, 9)
    good = ~new.outlier_mask_
    assert_allclose(new.coef_, recalibrate(model, X[good], y[good]).coef_)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda X, y: (X[:, ::-1], y), "mirrored top to bottom"),
        (lambda X, y: (X[:, :, ::-1], y), "mirrored left to right"),
        (lambda X, y: (X * np.repeat([1, 2], 8), y), "does not age so much"),
        (lambda X, y: (X[:, 1:], y), r"grid of \(12, 16\)"),
        (lambda X, y: (X[:2], y[:2]), "at least 3 good shots.*got 2"),
        (lambda X, y: (0 * X, y), "got 0. Another 10 look failed"),
        (lambda X, y: (X, y[1:]), "9 rows"),
        (lambda X, y: (X, y * [-1, 1]), "Jz moves -"),
    ],
)
def test_unfit_shots_are_refused(old, spoil, message):
    run = shots(10, imbalance=0.01)
    with pytest.raises(ValueError, match=message):
        recalibrate(old, *spoil(run.X, run.y))


def test_a_signal_that_no_reference_vouches_for_is_said_to_be_absorbed(train):
    model = Angle(atom_number=ATOMS).fit(train.X)
    with findings() as found:
        recalibrate(model, shots(10, 0).X)
        assert recalibrate(model, shots(10, 0, angle=0.01).X).n_shots_ == 10
    assert found["absorbed_signal"].numbers["absorbed_mrad"] == pytest.approx(9, abs=1)


def test_shots_that_the_old_model_knows_are_named_also_in_folds(old, train):
    X, y = train.X[:30], train.y[:30]
    with findings() as found:
        new = recalibrate(old, X, y)
    with findings() as in_folds:
        evaluate(new, X, y, contrast=0.92, cv=3)
    assert found["training_shots"].numbers["n_seen"] == 30
    assert in_folds["training_shots"].in_folds


def test_a_forgotten_reference_is_named(old):
    with findings() as found:
        recalibrate(old, shots(10, 0, imbalance=0.02).X)
    assert "unlike_calibration" in found


def test_the_mean_frame_keeps_its_old_shape_unless_the_clouds_have_moved(old):
    for shift, most in (0, 0.35), (0.02, 1):
        run = shots(10, 0, cloud_shift=(shift, 0))
        new, own = (
            recalibrate(old, run.X, run.y).mean_counts_,
            run.X.mean(axis=0).ravel(),
        )
        usual = old.mean_counts_ * own.sum() / old.mean_counts_.sum()
        moved = np.linalg.norm(new - usual) / np.linalg.norm(own - usual)
        assert most - 0.25 < moved < most


def test_shots_that_do_not_follow_their_reference_are_named(old):
    run = shots(10, imbalance=0.01)
    with findings() as found:
        recalibrate(old, run.X, 0 * run.y)
    assert "unlike_calibration" in found


def test_a_changed_gain_is_corrected_where_the_reference_shows_it(old, later):
    run = shots(12, imbalance=0.02)
    with findings() as found:
        new = recalibrate(old, 0.8 * run.X, run.y)
    assert found["response"].numbers["factor"] == pytest.approx(0.8, abs=0.02)
    counted = new.predict_atom_number(0.8 * later.X).mean()
    assert counted / later.atom_number.mean() == pytest.approx(1, abs=0.02)


def test_an_offset_is_not_taken_for_a_change_of_gain(old):
    run = shots(10, angle=0.025)
    y = run.y + np.outer(0.92 * 0.025 / 2 * run.atom_number, [1, 0])
    counted = recalibrate(old, run.X, y).predict_atom_number(run.X)  # No warning.
    assert counted.mean() == pytest.approx(old.predict_atom_number(run.X).mean())


def test_the_range_and_the_errors_are_the_new_models(old, train, today, later):
    new = recalibrate(old, today.X, today.y)
    assert skcal.flag_out_of_range(new, later.X).mean() < 0.02
    assert skcal.flag_out_of_range(new, np.roll(later.X, 2, axis=1)).all()
    assert (new.coef_std_ > old.coef_std_).all()
    result = evaluate(new, later.X, later.y, contrast=0.92)  # No warning.
    error = result.unbiased_atom_number - later.atom_number.mean()
    assert abs(error) < 3 * result.atom_number_error < 0.1 * ATOMS
    for run in today, train:
        with findings() as found:
            evaluate(new, run.X, run.y, contrast=0.92)
        assert TrainingShotsWarning is found["training_shots"].category


def test_folds_recalibrate_again_and_fit_starts_afresh(old, train, today):
    new = recalibrate(old, today.X, today.y)
    held_out = [
        recalibrate(old, np.delete(today.X, i, 0), np.delete(today.y, i, 0))
        for i in range(10)
    ]
    jz = [one.predict(x)[0] for one, x in zip(held_out, today.X, strict=True)]
    expected = skcal.metrics.delta_theta(today.y, jz, today.atom_number, contrast=0.92)
    result = evaluate(new, today.X, today.y, contrast=0.92, cv=10)
    assert result.delta_theta == pytest.approx(expected, rel=0.03)
    assert_array_equal(new.fit(train.X, train.y).coef_, old.coef_)
    assert new._calibration_.previous is None
