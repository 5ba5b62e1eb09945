import csv
import os
import re
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcal import export_model, predict_populations
from tests.cli.helpers import (
    PAIRS,
    assert_one_line_error,
    read_page,
    read_results,
    save_run,
    save_shot,
)


@pytest.fixture(autouse=True)
def today(model, pairs):
    save_run("run", pairs.X[:12])


@pytest.mark.parametrize("name", ["m.npz", "m.mat"])
def test_an_export_serves_as_the_model(skcal, model, pairs, name):
    export_model(model, name)
    assert skcal(f"predict {name} run {PAIRS}").status == 0
    assert_allclose(read_results("out.csv")["Jz"], model.predict(pairs.X[:12]))


def test_new_columns_follow_those_of_the_first_release(skcal, model, pairs):
    os.utime("run/shot_10.tif", (0, 1_700_000_000.25))
    skcal(f"predict m.joblib run/shot_10.tif run/shot_2.tif {PAIRS}")
    table = read_results("out.csv")
    assert ",".join(table) == (
        "file,Jz,N,angle_rad,out_of_range,shot,file_time,N_down,N_up"
    )
    assert table["file"] == ["shot_2.tif", "shot_10.tif"]
    assert table["shot"].tolist() == [2, 10]
    written = datetime.fromisoformat(table["file_time"][1])
    assert written.tzinfo is not None
    assert written.timestamp() == 1_700_000_000.25
    populations = predict_populations(model, pairs.X[[2, 10]])
    assert_allclose(np.c_[table["N_down"], table["N_up"]], populations)


def test_moved_empty_and_clipped_frames_are_flagged_by_name(skcal, pairs):
    X = pairs.X[:12].copy()
    X[1], X[2, 0] = np.roll(X[1], 6, axis=1), X[2, 1]
    X[3] = X[3].clip(max=np.sort(X[3], axis=None)[-12])
    save_run("today", X)
    result = skcal(f"predict m.joblib today {PAIRS} --exclude 0")
    table = read_results("out.csv")
    assert table["shot"][table["out_of_range"] == 1].tolist() == [1, 2, 3]
    assert np.isnan(table["angle_rad"][1])
    assert "3 out of range" in result.out
    assert "Left out shot_0.tif" in result.err
    assert "N ≤ 0 in shot shot_2.tif" in result.err
    assert result.err.count("saturation in shot shot_3.tif") == 1


def test_the_run_is_compared_with_the_calibration(skcal, pairs):
    result = skcal(f"predict m.joblib run {PAIRS}")
    assert result.err == ""
    assert re.search(r"Shots +200 +12\n", result.out)
    save_run("mirrored", pairs.X[:12, ..., ::-1])
    result = skcal(f"predict m.joblib mirrored {PAIRS} --report today.html")
    for text in result.err, read_page("today.html"):
        assert text.count("The frames look mirrored") == 1


def test_a_name_and_a_page_pick_a_frame_together(skcal, model, pairs):
    for shot in range(2):
        np.savez(f"s{shot}.npz", top=pairs.X[shot], side=pairs.X[9])
    skcal(f"predict m.joblib s*.npz {PAIRS} --frame top[0] --background top[1]")
    assert_allclose(read_results("out.csv")["Jz"], model.predict(pairs.X[:2]))


@pytest.mark.skipif(os.name == "nt", reason="Windows forbids some of these names")
def test_names_stay_text_whichever_separator_opens_the_table(skcal, pairs):
    risky = ["=1+1", "@a", " -1", "a;=1+1;b", "a\t+1", 'a;"=1', "a\n=1", "a,=1"]
    Path("odd").mkdir()
    for name in [*risky, "été, 1"]:
        save_shot(f"odd/{name}.tif", pairs.X[0])
    assert skcal(f"predict m.joblib odd {PAIRS}").status == 0
    assert {"'=1+1.tif", "été, 1.tif"} <= set(read_results("out.csv")["file"])
    text = Path("out.csv").read_text("utf-8-sig")
    for separator in ",;\t":
        rows = list(csv.reader(text.splitlines(keepends=True), delimiter=separator))
        assert len(rows) == len(risky) + 2
        assert not any(re.match(r"\s*[-=+@]", row[0]) for row in rows)
    # Some spreadsheets honour quotes only around a whole cell.
    assert not re.search(r'[;\t\n]["\s]*[-=+@]', text)


def test_an_interrupted_run_leaves_the_old_table(skcal, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    Path("out.csv").write_text("yesterday")
    monkeypatch.setattr("os.fsync", interrupt)
    assert skcal(f"predict m.joblib run {PAIRS} --force").status == 130
    assert Path("out.csv").read_text() == "yesterday"
    assert not list(Path().glob(".*"))


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ("m.joblib run -o out.csv", "give --contrast"),
        ("m.joblib run --contrast 1 -o out.csv", "--frame"),
        ("m.joblib run --frame 0 --contrast 1 -o out.csv", "--background"),
        (f"m.joblib small.tif {PAIRS}", "40 × 64 pixels"),
        (f"m.joblib nowhere {PAIRS}", "nowhere"),
        (f"run/shot_0.tif run {PAIRS}", "not a saved model"),
        (f"m.joblib run/shot_0.tif run/shot_1.tif {PAIRS} --watch", "in quotes"),
        (f"m.joblib run {PAIRS} --stop-after 1", "needs --watch"),
    ],
)
def test_a_mistake_is_one_line(skcal, pairs, arguments, text):
    save_shot("small.tif", pairs.X[0, :, :40])
    assert_one_line_error(skcal(f"predict {arguments}"), text)
    assert not Path("out.csv").exists()
