import re
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import tifffile
from joblib import cpu_count
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline

from skcal import (
    NeighborPenalizedAngleRegressor,
    SuperpixelBinner,
    load_model,
    predict_atom_number,
)
from skcal.datasets import make_absorption_shots, make_shots
from skcal.io._runs.shots import JoinedShot
from skcal.metrics import evaluate
from tests.cli.helpers import (
    CAVITY,
    FIT,
    SHOTS,
    assert_one_line_error,
    printed_delta_theta,
    printed_row,
    read_page,
    read_results,
    save_log,
    save_run,
)


def test_two_commands_give_what_the_library_gives(skcal, run):
    fitted = skcal(f"{CAVITY} --contrast-error 0.05")
    assert (fitted.status, fitted.err) == (0, "")
    assert skcal("predict m.joblib run -o out.csv").status == 0

    X, y = run.X[:SHOTS], run.y[:SHOTS]
    model = make_pipeline(SuperpixelBinner(4), NeighborPenalizedAngleRegressor())
    result = evaluate(model, X, y, contrast=0.92, contrast_error=0.05, cv=2)
    row = printed_row(fitted.out)
    assert row[0] == pytest.approx(1e3 * result.delta_theta, abs=1e-3)
    assert_allclose(
        row[3:6], [result.squeezing_db, *result.squeezing_interval], atol=0.051
    )
    assert "{:.1f} ({:.1f} to {:.1f})".format(*row[3:6]) in read_page()
    table = read_results("out.csv")
    assert table["file"] == [f"shot_{shot}.tif" for shot in range(SHOTS)]
    assert_allclose(table["Jz"], model.fit(X, y).predict(X), atol=1e-6)
    assert_allclose(table["N"], predict_atom_number(model, X))
    assert_allclose(table["angle_rad"], 2 * table["Jz"] / (0.92 * table["N"]))
    assert not table["out_of_range"].any()


def test_the_cores_share_one_reading_of_each_shot(skcal, run, monkeypatch):
    reads, read = Counter(), JoinedShot.read

    def counted(shot):
        reads[shot.name] += 1
        return read(shot)

    monkeypatch.setattr(JoinedShot, "read", counted)
    assert skcal(CAVITY).status == 0
    assert load_model("m.joblib")[0].n_jobs == min(cpu_count(), 4)
    assert skcal("predict m.joblib run -o out.csv").status == 0
    assert set(reads.values()) == {2}


def test_each_pass_has_a_progress_bar_on_a_terminal_only(skcal, run, monkeypatch):
    labels = set()
    monkeypatch.setattr(
        "tqdm.tqdm", lambda items, label, *_, **__: labels.add(label) or items
    )
    skcal(CAVITY)
    assert not labels
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    skcal(CAVITY)
    assert labels >= {"Opening", "Checking", "Binning", "Cross-validating"}


def test_the_command_in_the_report_repeats_the_fit(skcal, run):
    first = skcal(
        f"{CAVITY} --roi 0 48 2 62 --block-size 5 --exclude 3 --exclude 5-6 "
        "--no-check-frames --skip-bad"
    )
    command = re.search(r"skcal (fit [^<]*)", read_page())[1]
    assert "--no-check-frames" in command
    assert skcal(command).out == first.out


def test_the_papers_search_is_held_out_and_drops_failed_shots(skcal):
    run = make_shots(120, frame_shape=(48, 64), failed_fraction=0.03, random_state=0)
    save_run("run", run.X, run.y)
    result = skcal(f"{CAVITY} --estimator paper --strict")
    model, X, y = load_model("m.joblib"), run.X[~run.failed], run.y[~run.failed]
    assert result.out.count("Left out") == run.failed.sum() > 0
    learned_from = model[-1].best_estimator_.mean_counts_
    assert_allclose(learned_from, model[0].transform(X).mean(axis=0).ravel())
    nested = evaluate(model, X, y, contrast=0.92, cv=2)
    assert printed_delta_theta(result.out) == pytest.approx(
        nested.delta_theta, abs=1e-6
    )
    assert printed_row(result.out)[3] == pytest.approx(nested.squeezing_db, abs=0.051)


def test_an_atom_number_stands_in_for_the_reference_with_its_error(skcal, run):
    balanced = f"{FIT} --contrast 0.92 --atom-number 390000"
    exact = printed_row(skcal(balanced).out)
    numbers = predict_atom_number(load_model("m.joblib"), run.X[:SHOTS])
    assert numbers.mean() == pytest.approx(390_000)
    unsure = printed_row(skcal(f"{balanced} --atom-number-error 80000").out)
    assert unsure[:4] == exact[:4]
    assert unsure[5] - unsure[4] > exact[5] - exact[4] + 1


def test_a_fringe_measures_the_contrast_and_an_export_keeps_it(skcal):
    phase = np.random.default_rng(0).uniform(0, 2 * np.pi, 100)
    run = make_shots(100, frame_shape=(48, 64), phase=phase, random_state=0)
    save_run("run", run.X)
    save_log("run.csv", 40 * phase, "pulse")
    scan = f"{FIT} --reference run.csv --phase pulse --export m.npz"
    assert_one_line_error(skcal(scan), "--frequency auto")

    result = skcal(f"{scan} --frequency auto")
    contrast = float(re.search(r"C = ([\d.]+)", result.out)[1])
    assert contrast == pytest.approx(0.92, abs=0.004)
    assert "give --atom-number" in result.out
    result = skcal("predict m.npz run --frame 0 --background 1 --arcsine -o out.csv")
    assert "camera counts" in result.out
    assert_allclose(
        np.sin(read_results("out.csv")["angle_rad"]), np.cos(phase), atol=0.02
    )


@pytest.mark.parametrize(
    "clouds", ["--clouds auto", "--reference run.csv --shares a,b,c"]
)
def test_three_clouds_are_counted_and_combined(skcal, clouds):
    run = make_shots(60, frame_shape=(48, 64), shares=[0.2, 0.5, 0.3], random_state=0)
    save_run("run", run.X)
    save_log("run.csv", run.y, "a,b,c")
    result = skcal(
        f"{FIT} {clouds} --atom-number 390000 --named-contrast m=-1,0,1 --export m.mat"
    )
    assert (result.status, result.err) == (0, "")
    mean = float(re.search(r"learned map +m +(\S+)", result.out)[1])
    tolerance = 0.002 if "--shares" in clouds else 0.04
    assert mean == pytest.approx(0.1, abs=tolerance)

    skcal("predict m.joblib run -o out.csv")
    skcal("predict m.mat run --frame 0 --background 1 -o export.csv")
    table, exported = read_results("out.csv"), read_results("export.csv")
    assert list(table) == [*exported, "contrast_m"]
    for cloud, share in enumerate([0.2, 0.5, 0.3]):
        assert_allclose(table[f"N_{cloud}"] / table["N"], share, atol=2 * tolerance)
        assert_allclose(exported[f"N_{cloud}"], table[f"N_{cloud}"])
    assert_allclose(table["contrast_m"], (table["N_2"] - table["N_0"]) / table["N"])


def test_a_predicted_background_needs_one_frame_a_shot(skcal):
    run = make_shots(
        130, frame_shape=(48, 64), field_of_view=1.5, stray_drift=0.1, random_state=0
    )
    save_run("run", run.X[:120], run.y[:120])
    save_run("single", run.X[120:, 0])
    tifffile.imwrite("mask.tif", run.atom_mask.astype(np.uint8))
    assert skcal(f"{CAVITY} --predict-background --atom-mask mask.tif").status == 0
    assert skcal("predict m.joblib single -o out.csv").status == 0
    assert np.abs(read_results("out.csv")["Jz"] - run.jz[120:]).max() < 400


@pytest.mark.parametrize("probe", ["", "--predict-background"])
def test_absorption_frames_need_no_i_sat(skcal, probe):
    run = make_absorption_shots(130, random_state=0)
    save_run("run", run.X[:120], run.y[:120])
    save_run("new", run.X[120:, 0] if probe else run.X[120:])
    np.save("mask.npy", run.atom_mask)
    result = skcal(f"{CAVITY} --dark 2 --absorption --atom-mask mask.npy {probe}")
    assert printed_delta_theta(result.out) < 1.4 * run.floor
    assert load_model("m.joblib")[0].i_sat_ == pytest.approx(run.i_sat, rel=0.4)
    assert skcal("predict m.joblib new -o out.csv").status == 0
    assert np.abs(read_results("out.csv")["Jz"] - run.jz[120:]).max() < 600


C, LOG = "--contrast 0.92", "--reference run.csv"


@pytest.mark.parametrize(
    ("options", "text"),
    [
        (C, "--reference or"),
        (LOG, "Give --contrast"),
        (f"{C} --atom-number 1 --estimator paper", "needs --reference"),
        (f"{C} --atom-number 1 --jz 2", "--jz needs --reference"),
        (f"{C} {LOG} --predict-background", "needs --atom-mask"),
        (f"{C} {LOG} --absorption --export m.npz", "not work with --absorption"),
        (f"{C} {LOG} --absorption --i-sat high", "--i-sat"),
        (f"{C} {LOG} --background-level 9", "not work with --background"),
        (f"{C} {LOG} --atom-number-error 9", "needs --atom-number"),
        (f"{C} {LOG} --export m.txt", ".npz or .mat"),
        (f"{C} {LOG} -o m.npz", "Give it to --export"),
        (f"{LOG} --contrast 92", "--contrast"),
        (f"{C} {LOG} --roi 0 99 0 64", "--roi"),
        (f"{C} {LOG} --exclude 900", "--exclude names 900"),
        (f"{C} --reference missing.csv", "missing.csv"),
        (f"{C} {LOG} --jz spin", "spin"),
        (f"{C} {LOG} --folds 150", "too few for --folds"),
        (f"{LOG} --phase 1 --jz 1", "--jz does not work with --phase"),
        (f"{LOG} --clouds 2", "--reference does not work with --clouds"),
        ("--clouds 1", "--clouds"),
        ("--clouds 2 --named-contrast =1,2", "m=-1,0,1"),
        ("--clouds 2 --named-contrast m=1,2,3", "each of the 2 clouds"),
    ],
)
def test_a_mistake_is_one_line_and_writes_nothing(skcal, run, options, text):
    assert_one_line_error(skcal(f"{FIT} {options}"), text)
    assert sorted(path.name for path in Path().iterdir()) == ["run", "run.csv"]


def test_the_imaging_must_suit_the_number_of_frames(skcal, pairs):
    np.save("run.npy", pairs.X[:10, [0, 1, 1]])
    fit = "fit run.npy --clouds 2 -o m.joblib"
    assert_one_line_error(skcal(fit), "Give --absorption")
    assert_one_line_error(skcal(f"{fit} --frame 0 --absorption"), "as --background")


def test_up_and_then_the_total_is_a_readout(skcal):
    run = make_shots(80, frame_shape=(48, 64), readout="up_total", random_state=0)
    save_run("run", run.X, run.y)
    result = skcal(f"{CAVITY} --readout up_total --atom-number 390000 --export m.npz")
    assert result.status == 0
    skcal("predict m.npz run --frame 0 --background 1 --contrast 0.92 -o out.csv")
    assert_allclose(read_results("out.csv")["N_down"], run.populations[:, 0], rtol=0.03)


def test_a_fringe_can_hold_its_gains_and_contradict_a_given_contrast(skcal):
    phase = np.linspace(0, 360, 60)
    X = make_shots(
        60, frame_shape=(48, 64), phase=np.radians(phase), contrast=0.7, random_state=0
    ).X
    save_run("run", X)
    save_log("run.csv", phase, "phi")
    scan = f"{FIT} --reference run.csv --phase phi"
    factor = re.search(r"--frequency (0\.01745\d+)", skcal(scan).err)[1]
    scan += f" --frequency {factor}"
    assert skcal(f"{scan} --gain-ratio 1").status == 0
    assert load_model("m.joblib")[-1].gain_ratio == 1
    Path("lab.toml").write_text("contrast = 0.92")
    assert re.search(
        "--strict.*0.92.*0.70", skcal(f"{scan} --config lab.toml --strict").err
    )


def test_predict_points_to_a_recalibration_that_mends_the_map(skcal, run):
    skcal(f"{CAVITY} --atom-number 390000")
    before = Path("m.joblib").read_bytes()
    aged = make_shots(70, frame_shape=(48, 64), aging=0.5, random_state=1)
    save_run("few", aged.X[:10], aged.y[:10])
    save_run("today", aged.X[10:])
    assert "skcal fit --from" in skcal("predict m.joblib today -o old.csv").err

    result = skcal("fit few --from m.joblib --reference few.csv -o new.joblib")
    assert (result.status, Path("m.joblib").read_bytes()) == (0, before)
    assert skcal("predict new.joblib today -o new.csv").err == ""
    old, new = (read_results(f"{n}.csv")["Jz"] - aged.jz[10:] for n in ("old", "new"))
    assert abs(new.mean()) < abs(old.mean()) / 5
    assert "absorbed" in skcal("fit few --from new.joblib -o next.joblib").out
    again = "fit few --from m.joblib -o"
    assert_one_line_error(skcal(f"{again} m.joblib"), "also an input")
    assert_one_line_error(skcal(f"{again} x --roi 0 9 0 9"), "not work with --from")


@pytest.mark.parametrize("n_clouds", [5, 11])
def test_a_cloud_whose_region_sums_below_zero_does_not_cost_the_run(skcal, n_clouds):
    rng, (y, x) = np.random.default_rng(0), np.mgrid[:40, : 24 * n_clouds]
    peaks = np.geomspace(1, 0.06, n_clouds)
    scene = sum(
        peak * np.exp(-((y - 20) ** 2 + (x - 12 - 24 * k) ** 2) / 12)
        for k, peak in enumerate(peaks)
    )
    X = scene * rng.normal(1, 0.05, (30, 1, 1)) + rng.normal(0, 0.01, (30, *x.shape))
    np.save("run.npy", X - 0.01 * x / x.max())
    line = skcal("inspect run.npy").out.splitlines()[-1].removeprefix("skcal ")
    assert f"--clouds {n_clouds} " in line
    result = skcal(re.sub(r"--background-level \S+", "", line))
    assert result.status == 0, result.err
    assert "ackground" in result.err
    assert skcal("predict model.joblib run.npy -o out.csv").status == 0
    assert f"N_{n_clouds - 1}" in read_results("out.csv")
