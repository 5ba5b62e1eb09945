"""Frames that lost part of their pixels, in fitting, evaluation and inference."""

import os

import numpy as np
import pytest
from sklearn.pipeline import make_pipeline

from skcal import (
    NeighborPenalizedAngleRegressor,
    NeighborPenalizedDifferenceRegressor,
    SuperpixelBinner,
    flag_out_of_range,
)
from skcal._frames.stack import shots_of
from skcal.datasets import make_shots
from skcal.exceptions import DamagedFrameWarning, FailedShotWarning, SaturationWarning
from skcal.io import open_shots
from skcal.metrics import evaluate

SECOND_DAY = {"atom_number": 240_000, "angle": 0.025, "cloud_shift": (0.008, -0.004)}


@pytest.fixture(scope="module")
def model(pairs):
    steps = SuperpixelBinner(4), NeighborPenalizedAngleRegressor()
    return make_pipeline(*steps).fit(pairs.X[:150], pairs.y[:150])


def binned(frames):
    return SuperpixelBinner(4, check_frames=False).fit_transform(frames)


def zeroed(frames, rows, columns, shots=slice(None)):
    frames = frames.copy()
    frames[shots, 0, rows, columns] = 0
    return frames


@pytest.mark.parametrize(
    "where",
    [(slice(20, 24), slice(0, 32)), (slice(14, 34), slice(12, 16))],
    ids=["rows", "columns"],
)
def test_superpixels_alone_show_gross_damage(model, pairs, where):
    frames = pairs.X[150:]
    assert flag_out_of_range(model[-1], binned(zeroed(frames, *where))).all()
    assert not flag_out_of_range(model[-1], binned(frames)).any()


@pytest.mark.parametrize(
    ("calibration", "later"),
    [
        ({"atom_number_jitter": 0.3}, {}),
        ({"skew": 1}, SECOND_DAY),
        ({"skew": 1}, {"cloud_shift": (0.012, -0.008)}),
        ({"displacement": 4, "imbalance": 0.02}, {}),
    ],
    ids=str,
)
def test_clean_shots_are_not_taken_for_damaged_ones(calibration, later):
    run = make_shots(40, random_state=0, **calibration)
    model = NeighborPenalizedAngleRegressor().fit(run.X, run.y)
    X = make_shots(300, random_state=1, **calibration, **later).X
    assert flag_out_of_range(model, X).mean() < 0.01


def test_the_raw_frames_flag_even_slight_damage_and_clipping(model, pairs):
    frames = zeroed(pairs.X[150:154], 0, slice(0, 40), shots=1)
    with pytest.warns(DamagedFrameWarning):
        assert flag_out_of_range(model, frames).tolist() == [0, 1, 0, 0]
    frames[1] = pairs.X[151]
    frames[2] = frames[2].clip(max=np.sort(frames[2], axis=None)[-20])
    assert not flag_out_of_range(model[-1], binned(frames)).any()
    with pytest.warns(SaturationWarning):
        assert flag_out_of_range(model, frames).tolist() == [0, 0, 1, 0]


@pytest.mark.parametrize("check_frames", [True, False])
def test_flagging_reads_each_file_once(pairs, check_frames, tmp_path, monkeypatch):
    binner = SuperpixelBinner(4, check_frames=check_frames)
    model = make_pipeline(binner, NeighborPenalizedAngleRegressor(20))
    model.fit(pairs.X[:40], pairs.y[:40])
    for shot in range(5):
        np.save(tmp_path / f"shot_{shot}.npy", pairs.X[40 + shot])
        os.utime(tmp_path / f"shot_{shot}.npy", (0, 0))  # Long since written.
    stack = open_shots(tmp_path, frame=0, background=1)
    kind = type(shots_of(stack)[0])
    reads, read = [], kind.read
    monkeypatch.setattr(kind, "read", lambda shot: reads.append(1) or read(shot))
    flag_out_of_range(model, stack)
    assert len(reads) == 5


@pytest.mark.parametrize(
    "regressor", [NeighborPenalizedAngleRegressor, NeighborPenalizedDifferenceRegressor]
)
def test_fitting_and_evaluating_name_damaged_superpixels(model, pairs, regressor):
    counts = binned(zeroed(pairs.X, 13, slice(8, 26), shots=[30, 170]))
    with pytest.warns(FailedShotWarning, match="shot 30\\b"):
        regressor().fit(counts[:150], pairs.y[:150])
    with pytest.warns(FailedShotWarning, match="shot 20\\b"):
        evaluate(model[-1], counts[150:], pairs.y[150:], contrast=0.92)
