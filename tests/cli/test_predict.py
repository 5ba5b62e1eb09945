from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline

from skcal import (
    NeighborPenalizedAngleRegressor,
    SuperpixelBinner,
    export_model,
    save_model,
)
from tests.cli.helpers import assert_one_line_error, read_results, save_run

OPTIONS = "--frame 0 --background 1 --contrast 0.92 -o out.csv"


@pytest.fixture
def model(skcal, pairs):
    model = make_pipeline(SuperpixelBinner(4), NeighborPenalizedAngleRegressor())
    save_model(model.fit(pairs.X, pairs.y), "m.joblib")
    save_run("run", pairs.X[:12])
    return model


@pytest.mark.parametrize("name", ["m.npz", "m.mat"])
def test_an_export_serves_as_the_model(skcal, model, pairs, name):
    export_model(model, name)
    assert skcal(f"predict {name} run {OPTIONS}").status == 0
    assert_allclose(read_results("out.csv")["Jz"], model.predict(pairs.X[:12]))


def test_files_from_the_shell_come_in_natural_order(skcal, model):
    skcal(f"predict m.joblib run/shot_10.tif run/shot_2.tif {OPTIONS}")
    assert read_results("out.csv")["file"] == ["shot_2.tif", "shot_10.tif"]


def test_a_moved_cloud_and_an_empty_frame_are_flagged(skcal, model, pairs):
    X = pairs.X[:3].copy()
    X[1], X[2, 0] = np.roll(X[1], 6, axis=1), X[2, 1]
    save_run("today", X)
    result = skcal(f"predict m.joblib today {OPTIONS}")
    table = read_results("out.csv")
    assert table["out_of_range"].tolist() == [0, 1, 1]
    assert np.isnan(table["angle_rad"][2])
    assert "2 out of range" in result.out


@pytest.mark.parametrize(
    ("name", "cell"),
    [("=1+1.tif", "'=1+1.tif"), ("@a.tif", "'@a.tif"), ("été, 1.tif", "été, 1.tif")],
)
def test_a_file_name_stays_text(skcal, model, name, cell):
    Path("run/shot_0.tif").rename(name)
    skcal(f"predict m.joblib '{name}' {OPTIONS}")
    assert read_results("out.csv")["file"] == [cell]


def test_an_interrupted_run_leaves_the_old_table(skcal, model, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    Path("out.csv").write_text("yesterday")
    monkeypatch.setattr("os.fsync", interrupt)
    assert skcal(f"predict m.joblib run {OPTIONS}").status == 130
    assert Path("out.csv").read_text() == "yesterday"
    assert not list(Path().glob("*.part"))


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ("m.joblib run -o out.csv", "give --contrast"),
        ("m.joblib run --contrast 1 -o out.csv", "--frame"),
        ("m.joblib run --frame 0 --contrast 1 -o out.csv", "background"),
        (f"m.joblib nowhere {OPTIONS}", "nowhere"),
        (f"run/shot_0.tif run {OPTIONS}", "not a saved model"),
        (f"m.joblib run {OPTIONS} -o m.joblib", "also an input"),
    ],
)
def test_a_mistake_is_one_line(skcal, model, arguments, text):
    assert_one_line_error(skcal(f"predict {arguments}"), text)
    assert not Path("out.csv").exists()
