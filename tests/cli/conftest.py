import os
import shutil
from pathlib import Path

import pytest
from sklearn.pipeline import make_pipeline

from skcal import NeighborPenalizedAngleRegressor, SuperpixelBinner, save_model
from tests.cli.helpers import SHOTS, save_run


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    """Drawing takes most of a fit's time, and has tests of its own."""
    monkeypatch.setattr("skcal.report._report.draw_pictures", lambda *_: [])


@pytest.fixture(scope="session")
def saved(tmp_path_factory, pairs):
    """A folder with a run, its log, and a model of it from Python."""
    folder = tmp_path_factory.mktemp("saved")
    save_run(folder / "run", pairs.X[:SHOTS], pairs.y[:SHOTS])
    model = make_pipeline(SuperpixelBinner(4), NeighborPenalizedAngleRegressor())
    save_model(model.fit(pairs.X, pairs.y), folder / "m.joblib")
    return folder, model


@pytest.fixture
def run(skcal, saved, pairs):
    """Put run/ and run.csv here. Unlink a frame before changing it."""
    shutil.copytree(saved[0] / "run", "run", copy_function=os.link)
    shutil.copy(saved[0] / "run.csv", "run.csv")
    return pairs


@pytest.fixture
def model(skcal, saved):
    Path("m.joblib").write_bytes((saved[0] / "m.joblib").read_bytes())
    return saved[1]
