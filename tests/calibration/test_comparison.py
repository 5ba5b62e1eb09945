from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcal import (
    NeighborPenalizedAngleRegressor,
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
    with pytest.warns(ChangedRunWarning, match="times the counts"):
        evaluate(model, later.X / 2, contrast=0.92)
    with pytest.warns(MirroredFramesWarning):
        evaluate(model, later.X[:, ::-1], contrast=0.92)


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
    assert kinds(model, mirrored.repeat(100, axis=0), MirroredFramesWarning)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", ["model_position.joblib", "model_paper.mat"])
def test_models_of_format_1_compare_runs_too(name):
    path = Path(__file__).parents[1] / "fixtures" / "format1" / name
    model = load_export(path) if path.suffix == ".mat" else load_model(path)
    X = make_shots(25, frame_shape=(18, 24), random_state=1).X
    assert not compare_run(model, X).findings
    assert "mirrored_frames" in kinds(model, X[..., ::-1], MirroredFramesWarning)
    assert list(kinds(model, 2 * X, ChangedRunWarning)) == ["other_atom_number"]
