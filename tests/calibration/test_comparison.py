from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcal import (
    NeighborPenalizedAngleRegressor,
    NeighborPenalizedDifferenceRegressor,
    NeighborPenalizedEllipseRegressor,
    NeighborPenalizedPopulationRegressor,
    PlainCountRegressor,
    compare_run,
    export_model,
    flag_out_of_range,
    load_export,
    load_model,
    predict_atom_number,
    recalibrate,
)
from skcal.datasets import make_shots
from skcal.exceptions import ChangedRunWarning, MirroredFramesWarning
from skcal.metrics import evaluate
from tests.helpers import findings

SECOND_DAY = {"atom_number": 240_000, "angle": 0.025, "cloud_shift": (0.008, -0.004)}


@pytest.fixture(scope="module")
def model(train):
    return NeighborPenalizedAngleRegressor().fit(train.X, train.y)


@pytest.fixture(scope="module")
def later():
    return make_shots(100, random_state=1, **SECOND_DAY)


def kinds(model, X, category):
    with pytest.warns(category) as caught:
        comparison = compare_run(model, X)
    assert [w.message.finding for w in caught] == list(comparison.findings)
    return {finding.kind: finding.numbers for finding in comparison.findings}


def test_the_second_day_is_described_and_draws_no_warning(model, later):
    comparison = compare_run(model, later.X, contrast=0.92)
    before, after = comparison.calibration, comparison.run
    assert comparison.findings == ()
    assert after.atom_number / before.atom_number == pytest.approx(24 / 39, rel=0.02)
    assert after.angle - before.angle == pytest.approx(0.025, abs=1e-3)
    assert_allclose(
        after.positions - before.positions, [[0.096, -0.064]] * 2, atol=0.03
    )
    assert_allclose(after.widths, [[1.57, 1.09]] * 2, rtol=0.07)
    assert ("Shots", "500", "100") in comparison.rows()
    assert f"{1e3 * after.angle:.1f}" in str(comparison)


@pytest.mark.parametrize(
    ("axes", "how"),
    [
        (2, "mirrored left to right"),
        (1, "mirrored top to bottom"),
        ((1, 2), "rotated by 180°"),
    ],
)
def test_flipped_frames_are_named(model, later, axes, how):
    found = kinds(model, np.flip(later.X, axes), MirroredFramesWarning)
    assert list(found) == ["mirrored_frames"]
    assert found["mirrored_frames"]["how"] == how
    assert "recalibrate" not in str(
        findings(compare_run, model, np.flip(later.X, axes))
    )


def test_an_aged_map_is_pointed_to_recalibration_which_mends_it(model):
    run = make_shots(150, aging=0.5, random_state=1)
    X = run.X
    assert "skcal.recalibrate" in str(findings(compare_run, model, X)["aged_map"])
    assert not compare_run(recalibrate(model, X[:50], run.y[:50]), X[50:]).findings


def test_a_map_that_never_cancelled_the_jitter_has_not_aged(train, unseen, later):
    flat = NeighborPenalizedAngleRegressor(1e9, atom_number=390_000).fit(train.X)
    assert not compare_run(flat, unseen.X[:100]).findings
    assert not compare_run(
        PlainCountRegressor().fit(train.X, train.y), later.X
    ).findings


def test_far_clouds_are_not_taken_for_mirrored_ones(model):
    X = make_shots(40, cloud_shift=(0.08, 0), random_state=1).X
    found = kinds(model, X, ChangedRunWarning)
    assert list(found) == ["run_out_of_range"]
    assert found["run_out_of_range"]["moved"] == pytest.approx(0.96 / 1.57, rel=0.1)
    assert "skcal.recalibrate" in str(
        findings(compare_run, model, X)["run_out_of_range"]
    )


def test_three_clouds_are_compared_by_their_shares():
    run = make_shots(100, shares=[0.2, 0.5, 0.3], random_state=0)
    model = NeighborPenalizedPopulationRegressor(clouds=3).fit(run.X, run.y)
    X = make_shots(30, shares=[0.6, 0.4, 0], random_state=1).X
    comparison = compare_run(model, X)
    assert_allclose(comparison.run.shares, [0.6, 0.4, 0], atol=0.01)
    assert np.isnan(comparison.run.positions).any(axis=1).tolist() == [0, 0, 1]
    assert "Share of cloud 2" in str(comparison)
    assert "N (counts)" in str(comparison)
    assert "mirrored_frames" in kinds(model, run.X[..., ::-1], MirroredFramesWarning)


@pytest.mark.parametrize(
    ("turn", "how"),
    [
        (lambda X: X.swapaxes(1, 2), "transposed"),
        (lambda X: np.rot90(X, axes=(1, 2)), "rotated by 90° anticlockwise"),
    ],
)
def test_square_frames_may_be_turned_on_their_side(turn, how):
    run = make_shots(80, grid_shape=(16, 16), random_state=0)
    model = NeighborPenalizedAngleRegressor().fit(run.X[:60], run.y[:60])
    found = kinds(model, turn(run.X[60:]), MirroredFramesWarning)
    assert found["mirrored_frames"]["how"] == how


@pytest.mark.parametrize("gain", [0.7, 1.6])
def test_the_noise_tells_another_gain_from_another_atom_number(model, later, gain):
    # At 1.6, N is that of the calibration, though there are 40% fewer atoms.
    found = kinds(model, gain * later.X, ChangedRunWarning)
    assert list(found) == ["other_gain"]
    assert found["other_gain"]["gain"] == pytest.approx(gain, rel=0.1)


def test_more_stray_light_is_not_another_gain(model):
    assert not compare_run(
        model, make_shots(40, stray_light=0.6, random_state=1).X
    ).findings


def test_an_export_knows_the_noise_and_one_of_format_1_goes_by_n(
    model, unseen, tmp_path
):
    path, doubled = tmp_path / "map.npz", 2 * unseen.X[:40]
    export_model(model, path)
    assert list(kinds(load_export(path), doubled, ChangedRunWarning)) == ["other_gain"]
    np.savez(path, **{k: v for k, v in np.load(path).items() if "noise" not in k})
    found = kinds(load_export(path), doubled, ChangedRunWarning)
    assert found == {"other_atom_number": {"ratio": pytest.approx(2, rel=0.02)}}


def test_empty_shots_are_left_out_and_a_run_of_them_is_named(model, later):
    X = later.X * (np.arange(100) % 2)[:, None, None]
    run = compare_run(model, X).run
    assert run.n_shots == 50
    assert run.atom_number == pytest.approx(predict_atom_number(model, X[1::2]).mean())
    assert list(kinds(model, 0 * X, ChangedRunWarning)) == ["run_without_atoms"]


def test_evaluate_does_not_give_squeezing_for_a_changed_camera_in_silence(model, later):
    assert "mirrored_frames" in findings(evaluate, model, later.X[:, ::-1], contrast=1)
    for gain in 1e-4, 1 / 32, 1 / 12, 1 / 2, 3, 1e3:
        for call in evaluate, compare_run:
            found = findings(call, model, gain * later.X, contrast=1)
            assert found["other_gain"].numbers["gain"] == pytest.approx(gain, rel=0.15)


def test_an_independent_simulators_second_day_is_quiet(golden):
    model = NeighborPenalizedAngleRegressor().fit(golden["X_train"], golden["y_train"])
    assert not compare_run(model, golden["X_day2"]).findings
    assert not flag_out_of_range(model, golden["X_day2"]).any()


@pytest.mark.filterwarnings("ignore::skcal.exceptions.CalibrationWarning")
@pytest.mark.parametrize(
    "scene", [{"grid_shape": (2, 2)}, {"field_of_view": 6}], ids=str
)
def test_a_grid_too_coarse_to_show_the_clouds_raises_no_false_alarm(scene):
    for apparatus in range(4):
        options = scene | {"apparatus": apparatus}
        run = make_shots(25, random_state=0, **options)
        model = NeighborPenalizedAngleRegressor(20).fit(run.X, run.y)
        X = make_shots(25, random_state=1, **options, **SECOND_DAY).X
        assert not compare_run(model, X).findings


def test_a_mirror_image_within_the_jitter_of_few_shots_is_no_evidence():
    run = make_shots(30, displacement=5, random_state=0)
    model = NeighborPenalizedAngleRegressor().fit(run.X, run.y)
    mirrored = model.mean_counts_.reshape(1, 12, 16)[:, ::-1]
    assert not compare_run(model, mirrored).findings
    many = mirrored * np.linspace(0.99, 1.01, 100)[:, None, None]
    assert kinds(model, many, MirroredFramesWarning)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", ["model_position.joblib", "model_paper.mat"])
def test_models_of_format_1_compare_runs_too(name):
    path = Path(__file__).parents[1] / "fixtures" / "format1" / name
    model = load_export(path) if path.suffix == ".mat" else load_model(path)
    X = make_shots(25, frame_shape=(18, 24), random_state=1).X
    assert not compare_run(model, X).findings
    assert "mirrored_frames" in kinds(model, X[..., ::-1], MirroredFramesWarning)
    assert list(kinds(model, 2 * X, ChangedRunWarning)) == ["other_atom_number"]


@pytest.mark.parametrize("gain", [1e-3, 1 / 32, 40])
def test_a_few_shots_or_detectors_at_any_other_gain_go_by_n(model, unseen, gain):
    counts = unseen.X[:200].reshape(200, 12, 2, 8).sum(axis=(1, 3))[:, None]
    detectors = NeighborPenalizedAngleRegressor().fit(counts, unseen.y[:200])
    for fitted, X in (model, unseen.X[:8]), (detectors, counts[:50] + 1):
        found = findings(evaluate, fitted, gain * X, contrast=1)
        assert {"other_atom_number", "run_without_atoms"} & set(found)


def test_fewer_atoms_are_no_finding_once_their_number_is_stated(model):
    for atoms in 100_000, 12_000:
        X = make_shots(100, atom_number=atoms, jz_spread=1, random_state=1).X
        assert findings(evaluate, model, X, contrast=1)
        assert not findings(evaluate, model, X, contrast=1, atom_number=atoms)


def test_less_imaging_light_is_another_gain_though_the_camera_s_noise_stays(model):
    X = make_shots(100, random_state=1).X
    dark = np.sqrt(model._calibration_.noise_terms[:, 0].mean() * (1 - 0.7**2))
    X = 0.7 * X + np.random.default_rng(0).normal(0, dark, X.shape)
    assert "other_gain" in findings(compare_run, model, X)


def aging_lab(n_shots, age, seed, reference_noise=50):
    """Return frames and a cavity's readings, under an efficiency that tilts."""
    rng, (rows, cols) = np.random.default_rng(seed), np.indices((11, 18))
    total, reading = rng.normal([[2e5], [0]], [[1e4], [220]], (2, n_shots))
    jz = reading + rng.normal(0, reference_noise, n_shots)
    down, across = rng.normal(0, 0.1, (2, n_shots, 1, 1))
    light = 0
    for centre, atoms in (4, total / 2 - jz), (13, total / 2 + jz):
        cloud = np.exp(-((rows - 5 - down) ** 2 + (cols - centre - across) ** 2) / 3)
        light += 50 * atoms[:, None, None] * cloud / cloud.sum((1, 2), keepdims=True)
    efficiency = 1 + 0.04 * np.cos(cols / 4 - rows / 3) + age * np.abs(cols - 8.5)
    return rng.poisson(light * efficiency) + rng.normal(0, 8, light.shape), reading


@pytest.mark.parametrize(
    "regressor", [NeighborPenalizedAngleRegressor, NeighborPenalizedDifferenceRegressor]
)
def test_a_reference_shows_a_map_that_has_aged_by_a_few_decibels(regressor):
    old = regressor().fit(*aging_lab(400, 0, seed=0))
    same, aged = aging_lab(300, 0, seed=1), aging_lab(300, 0.005, seed=1)
    before = evaluate(old, *same, contrast=1)
    with pytest.warns(ChangedRunWarning, match="has aged"):
        after = evaluate(old, *aged, contrast=1)
    assert 1 < before.squeezing_db - after.squeezing_db < 4


def test_more_jitter_is_no_ageing_and_a_figure_shows_it_by_itself(model):
    run = make_shots(300, displacement=8, random_state=1)
    assert not findings(evaluate, model, run.X, run.y, contrast=1)


def test_evaluate_names_clouds_that_have_moved_far(model):
    X = make_shots(40, cloud_shift=(0.08, 0), random_state=1).X
    assert "run_out_of_range" in findings(evaluate, model, X, contrast=1)


def test_two_ensembles_are_compared_whatever_their_shares_and_atom_numbers():
    options = {"atom_number_jitter": 0.2, "differential_phase": 0.8}
    model = NeighborPenalizedEllipseRegressor().fit(
        make_shots(200, random_state=0, **options).X
    )
    X = make_shots(100, random_state=1, **options | {"differential_phase": 2}).X
    assert not compare_run(model, X).findings
    assert flag_out_of_range(model, X).mean() < 0.02
    assert "other_gain" in findings(compare_run, model, 1.5 * X)
    assert "mirrored_frames" in findings(compare_run, model, X[..., ::-1])
