import json
from pathlib import Path

import numpy as np
import pytest

from skcal import load_model, save_model
from skcal.datasets import make_shots
from skcal.metrics import evaluate, projection_noise
from tests.cli.helpers import (
    CAVITY,
    FIT,
    SHOTS,
    assert_one_line_error,
    printed_delta_theta,
    read_page,
    save_log,
    save_run,
    save_shot,
)

TODAY = "evaluate m.joblib today --json out.json"
TILTS = np.linspace(-0.15, 0.15, 40)


def shoot(n_shots, seed, **state):
    return make_shots(n_shots, frame_shape=(48, 64), random_state=seed, **state)


def read_json():
    return json.loads(Path("out.json").read_bytes(), parse_constant=pytest.fail)


def test_it_gives_the_librarys_figures_with_what_fit_was_told(skcal, run):
    skcal(f"{CAVITY} --contrast-error 0.02")
    X, y = run.X[SHOTS:130], run.y[SHOTS:130]
    save_run("today", X, y)
    result = skcal(f"{TODAY} --reference today.csv")
    assert (result.status, result.err) == (0, "")
    expected = evaluate(
        load_model("m.joblib"), X, y, contrast=0.92, contrast_error=0.02
    )
    figures = read_json()["figures"]
    for name in "delta_theta", "squeezing_db", "squeezing_interval", "slope", "n_shots":
        assert figures[name] == pytest.approx(getattr(expected, name))
    assert printed_delta_theta(result.out) == pytest.approx(expected.delta_theta, 2e-3)
    assert figures["slope_source"] == "assumed"
    assert "assumed" in result.out
    assert "skcal evaluate m.joblib today" in read_page("skcal-evaluation.html")
    assert skcal(f"{TODAY} --contrast 0.5").status == 0  # It replaces its own files.
    assert read_json()["figures"]["contrast_error"] == 0


def test_a_scan_measures_the_slope_with_its_own_backgrounds(skcal, model):
    today, tilts = shoot(40, 1, contrast=0.6), shoot(40, 2, contrast=0.6, angle=TILTS)
    for folder, X in ("today", today.X), ("tilts", tilts.X):
        Path(folder).mkdir()
        for shot, frames in enumerate(X):
            save_shot(f"{folder}/shot_{shot}.tif", frames[0])
            save_shot(f"{folder}/bg_{shot}.tif", frames[1])
    save_log("tilts.csv", np.degrees(TILTS), "tilt (deg)")
    line = TODAY.replace("today", "today/shot_*.tif --background today/bg_*.tif")
    line += " --scan tilts/shot_*.tif --scan-reference tilts.csv --scan-phase tilt"
    result = skcal(line)
    assert "measured" in result.out
    expected = evaluate(model, today.X, scan=(tilts.X, TILTS))
    figures = read_json()["figures"]
    assert figures["slope"] == pytest.approx(0.6, abs=0.01)
    assert figures["delta_theta"] == pytest.approx(expected.delta_theta)
    assert (figures["slope_source"], figures["contrast"]) == ("scan", None)
    model.skcal_options_ = {"contrast": 0.92}
    save_model(model, "m.joblib")
    del model.skcal_options_
    assert "contrast implies" in skcal(line).err
    same_folder = skcal(line.replace("tilts/shot_*", "today/shot_1*"))
    assert_one_line_error(same_folder, "bg_*.tif belongs to SOURCE")


def test_an_unsqueezed_run_gives_the_atom_number(skcal, model):
    steps = shoot(600, 3, atom_number=np.resize([1e4, 4e4, 1.5e5], 600), jz_spread=1).X
    today = shoot(40, 4).X
    np.save("steps.npy", steps)
    np.save("today.npy", today)
    line = TODAY.replace("today", "today.npy --contrast 0.92 --unsqueezed steps.npy")
    assert "--detection-noise" in skcal(line).err
    skcal(f"{line} --detection-noise 0.118")
    noise = projection_noise(model, steps, detection_noise=0.118)
    known, figures = noise.for_run(model, today), read_json()["figures"]
    assert figures["unbiased_atom_number"] == pytest.approx(known["atom_number"])
    assert figures["atom_number_error"] == pytest.approx(known["atom_number_error"])


def test_the_json_of_a_fit_has_shares_findings_and_no_nan(skcal):
    X = shoot(40, 0, shares=[0.2, 0.5, 0.3]).X
    X[7, 0] = X[7, 1]
    save_run("run", X)
    skcal(f"{FIT} --clouds 3 --named-contrast m=-1,0,1 --exclude 0 --json out.json")
    content = read_json()
    assert content["figures"]["m"]["mean"] == pytest.approx(0.1, abs=0.04)
    assert content["figures"]["m"]["squeezing_db"] is None
    assert "plain counting" in content["baselines"]
    assert list(content["left_out"]) == ["shot_0.tif", "shot_7.tif"]
    [failed] = content["findings"]
    assert failed["kind"] == "failed_shots"
    assert (failed["shots"], failed["serious"]) == (["shot_7.tif"], False)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ("", "--contrast"),
        ("--scan run", "--scan needs --scan-reference"),
        ("--scan run --scan-reference run.csv", "In --scan,"),
        ("--unsqueezed run --atom-number 9", "does not work with --unsqueezed"),
        ("--detection-noise 0.1", "needs --unsqueezed"),
        ("--contrast 1 --json run.csv", "--force"),
    ],
)
def test_a_mistake_is_one_line(skcal, run, model, options, text):
    line = f"evaluate m.joblib run --frame 0 --background 1 {options}"
    assert_one_line_error(skcal(line), text)


def test_the_training_shots_are_named_as_the_reason_for_a_reference(skcal, run):
    skcal(CAVITY)
    result = skcal("evaluate m.joblib run")
    assert_one_line_error(result, "--reference")
    assert "fitted" in result.err or "train" in result.err
