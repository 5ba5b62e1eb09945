import html
import re
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline

from skcal import (
    NeighborPenalizedAngleRegressor,
    SuperpixelBinner,
    load_model,
    predict_atom_number,
)
from skcal.datasets import make_absorption_shots, make_shots
from skcal.metrics import evaluate
from tests.cli.helpers import (
    assert_one_line_error,
    printed_delta_theta,
    read_results,
    save_run,
)

FIT = "fit run --frame 0 --background 1 --contrast 0.92 -o m.joblib"
pytestmark = pytest.mark.usefixtures("no_pictures")


@pytest.fixture
def run(skcal, pairs):
    save_run("run", pairs.X, pairs.y)
    return pairs


def test_two_commands_give_what_the_library_gives(skcal, run):
    fitted = skcal(f"{FIT} --reference run.csv")
    assert (fitted.status, fitted.err) == (0, "")
    assert skcal("predict m.joblib run -o out.csv").status == 0

    model = make_pipeline(SuperpixelBinner(4), NeighborPenalizedAngleRegressor())
    held_out = evaluate(model, run.X, run.y, contrast=0.92, cv=5).delta_theta
    assert printed_delta_theta(fitted.out) == pytest.approx(held_out, abs=1e-6)
    table = read_results("out.csv")
    assert table["file"] == [f"shot_{shot}.tif" for shot in range(200)]
    assert_allclose(table["Jz"], model.fit(run.X, run.y).predict(run.X), atol=1e-6)
    assert_allclose(table["N"], predict_atom_number(model, run.X))
    assert_allclose(table["angle_rad"], 2 * table["Jz"] / (0.92 * table["N"]))
    assert not table["out_of_range"].any()


def test_the_command_in_the_report_repeats_the_fit(skcal, run):
    first = skcal(f"{FIT} --reference run.csv --roi 0 48 2 62 --block-size 5")
    page = html.unescape(Path("m.html").read_text("utf-8"))
    command = re.search(r"skcal (fit [^<]*)", page)[1]
    assert "reads N low" not in page
    assert skcal(command).out == first.out


# On so few shots the paper's cost shrinks the map about as far as that guard allows.
@pytest.mark.filterwarnings("ignore::skcal.exceptions.ResponseWarning")
def test_the_papers_search_is_held_out_from_its_tuning(skcal, run):
    result = skcal(f"{FIT} --reference run.csv --estimator paper --folds 3")
    model = load_model("m.joblib")
    nested = evaluate(model, run.X, run.y, contrast=0.92, cv=3).delta_theta
    assert printed_delta_theta(result.out) == pytest.approx(nested, abs=1e-6)
    assert set(model[-1].best_params_) == {"alpha", "cutoff"}
    assert "reads N low" in result.out


def test_an_atom_number_stands_in_for_the_reference(skcal, run):
    assert skcal(f"{FIT} --atom-number 390000").status == 0
    numbers = predict_atom_number(load_model("m.joblib"), run.X)
    assert numbers.mean() == pytest.approx(390_000)


@pytest.mark.parametrize("estimator", ["angle", "paper"])
def test_failed_shots_are_named_by_file_and_left_out(skcal, estimator):
    run = make_shots(200, frame_shape=(48, 64), failed_fraction=0.015, random_state=0)
    save_run("run", run.X, run.y)
    result = skcal(f"{FIT} --reference run.csv --estimator {estimator} --folds 2")
    for shot in np.flatnonzero(run.failed):
        assert f"shot_{shot}.tif" in result.err
    assert printed_delta_theta(result.out) < 1.5 * run.floor


def test_a_skipped_shot_keeps_the_reference_aligned(skcal, run):
    Path("run/shot_7.tif").write_bytes(b"II*\0")
    assert_one_line_error(skcal(f"{FIT} --reference run.csv"), "shot_7.tif")
    result = skcal(f"{FIT} --reference run.csv --skip-bad --strict")
    assert result.out.startswith("199 shots")
    assert printed_delta_theta(result.out) < 1.1 * run.floor


def test_a_warning_is_shown_everywhere_and_strict_writes_nothing(skcal, run):
    careless = "fit run --frame 0 --reference run.csv --contrast 0.92 -o m.joblib"
    assert skcal(f"{careless} --strict").status == 1
    assert not list(Path().glob("m.*"))
    result = skcal(careless)
    assert re.search("look like background.*--background-level", result.err)
    assert "Read the warnings" in result.out
    assert "look like background" in Path("m.html").read_text("utf-8")


def test_a_predicted_background_needs_one_frame_a_shot(skcal):
    run = make_shots(
        130, frame_shape=(48, 64), field_of_view=1.5, stray_drift=0.1, random_state=0
    )
    save_run("run", run.X[:120], run.y[:120])
    save_run("single", run.X[120:, 0])
    tifffile.imwrite("mask.tif", run.atom_mask.astype(np.uint8))
    options = "--reference run.csv --predict-background --atom-mask mask.tif --folds 2"
    assert skcal(f"{FIT} {options}").status == 0
    assert skcal("predict m.joblib single -o out.csv").status == 0
    assert np.abs(read_results("out.csv")["Jz"] - run.jz[120:]).max() < 400


@pytest.mark.parametrize("probe", ["", "--predict-background"])
def test_absorption_frames_need_no_i_sat(skcal, probe):
    run = make_absorption_shots(250, random_state=0)
    save_run("run", run.X[:240], run.y[:240])
    save_run("new", run.X[240:, 0] if probe else run.X[240:])
    np.save("mask.npy", run.atom_mask)
    options = "--dark 2 --absorption --atom-mask mask.npy --reference run.csv"
    result = skcal(f"{FIT} {options} --folds 2 {probe}")
    assert printed_delta_theta(result.out) < 1.4 * run.floor
    assert load_model("m.joblib")[0].i_sat_ == pytest.approx(run.i_sat, rel=0.4)
    assert skcal("predict m.joblib new -o out.csv").status == 0
    assert np.abs(read_results("out.csv")["Jz"] - run.jz[240:]).max() < 600


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ("", "--reference or"),
        ("--atom-number 1 --estimator paper", "needs --reference"),
        ("--atom-number 1 --jz 2", "--jz needs --reference"),
        ("--atom-number 1 --predict-background", "needs --atom-mask"),
        ("--atom-number 1 --absorption --export m.npz", "not work with --absorption"),
        ("--atom-number 1 --absorption --i-sat high", "--i-sat must be"),
        ("--atom-number 1 --export m.txt", ".npz or .mat"),
        ("--atom-number 1 --contrast 92", "--contrast"),
        ("--atom-number 1 --roi 0 99 0 64", "roi"),
        ("--atom-number 1 -o nowhere/m.joblib", "folder does not exist"),
        ("--reference missing.csv", "missing.csv"),
        ("--reference run.csv --jz spin", "spin"),
        ("--reference run.csv --report run.csv", "also an input"),
        ("--reference run.csv -o run/shot_3.tif", "also an input"),
        ("--reference run.csv --folds 150", "too few"),
    ],
)
def test_a_mistake_is_one_line_and_writes_nothing(skcal, run, options, text):
    assert_one_line_error(skcal(f"{FIT} {options}"), text)
    assert sorted(path.name for path in Path().iterdir()) == ["run", "run.csv"]
