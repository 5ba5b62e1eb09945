"""The ways to say which pixels, clouds or frames belong to which state."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcal import load_model
from skcal.datasets import make_shots
from tests.cli.helpers import (
    CAVITY,
    FIT,
    SHOTS,
    assert_one_line_error,
    printed_delta_theta,
    read_results,
    save_run,
    save_shot,
)


@pytest.mark.parametrize(
    ("shape", "values"), [((48, 64), [0, 7, 200]), ((12, 16), [-1, 0, 1])]
)
def test_an_image_of_labels_places_the_states(skcal, run, shape, values):
    rows, columns = np.indices(shape)
    states = np.where(rows < shape[0] / 12, 0, 1 + (columns >= shape[1] / 2))
    np.save("labels.npy", np.take(values, states))
    result = skcal(f"{CAVITY} --labels labels.npy")
    assert printed_delta_theta(result.out) < 1.3 * run.floor
    labels = load_model("m.joblib")[-1].labels_
    assert labels.tolist() == [[-1] * 16] + [[0] * 8 + [1] * 8] * 11


def test_clouds_are_grouped_into_states(skcal):
    shares = [0.1, 0.2, 0.4, 0.2, 0.1]
    run = make_shots(30, shares=shares, frame_shape=(48, 96), random_state=0)
    save_run("run", run.X)
    result = skcal(f"{FIT} --group 2,3 --group 0 --block-size 4")
    assert "The states hold" in result.out
    skcal("predict m.joblib run -o out.csv")
    table = read_results("out.csv")
    assert np.mean(table["N_up"] / table["N"]) == pytest.approx(1 / 7, abs=0.02)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ("--group 0,1", "two or more states"),
        ("--group 0 --group 2", "shows the clouds 0, 1,"),
        ("--group 0 --group 0,1", "no cloud twice"),
        ("--labels mask.npy", "has 1 values"),
        ("--labels small.npy", "(48, 64), or of the superpixels, (12, 16)"),
        ("--labels speck.npy", "value 3 of --labels speck.npy gets no superpixel"),
        ("--labels three.npy", "need two states, but there are 3"),
        ("--next-frame 0 --next-frame 1 --next-background 1", "for each --next-frame"),
    ],
)
def test_a_mistake_in_the_states_is_one_line(skcal, run, options, text):
    halves = 1 + np.indices((48, 64))[1] // 32
    np.save("mask.npy", halves - 1)
    np.save("small.npy", halves[:40])
    np.save("three.npy", 1 + np.indices((48, 64))[1] // 24)
    halves[0, 0] = 3
    np.save("speck.npy", halves)
    assert_one_line_error(skcal(f"{CAVITY} {options}"), text)


def test_states_come_from_the_pages_of_a_file(skcal, pairs):
    X = pairs.X[:SHOTS]
    save_run("run", np.concatenate([X[..., :32], X[..., 32:]], axis=1), pairs.y[:SHOTS])
    result = skcal(f"{CAVITY} --next-frame 2 --next-background 3 --block-size 4")
    assert printed_delta_theta(result.out) < 1.3 * pairs.floor
    skcal("predict m.joblib run -o out.csv --exclude 0-69")
    skcal("predict m.joblib run -o live.csv --watch --stop-after 0.01")
    table, live = read_results("out.csv"), read_results("live.csv")
    assert_allclose(table["Jz"], pairs.jz[70:SHOTS], atol=500)
    assert_allclose(live["Jz"][70:], table["Jz"])


def test_states_in_files_of_their_own_are_paired_by_number(skcal, pairs):
    for shot, frames in enumerate(pairs.X[:30]):
        save_shot(f"down_{shot}.tif", frames[..., :32])
        save_shot(f"up_{shot}.tif", frames[..., 32:])
    states = "down_*.tif --next-frame up_*.tif --frame 0 --background 1"
    fit = f"fit {states} --atom-number 390000 --contrast 0.92 --folds 2 -o m.joblib"
    assert printed_delta_theta(skcal(fit).out) < 3e-3
    assert_one_line_error(skcal("predict m.joblib down_*.tif -o o.csv"), "--next-frame")
    Path("down_3.tif").unlink()
    Path("up_9.tif").unlink()
    assert_one_line_error(skcal(fit), "with the number of shot down_9.tif")
    skipping = skcal(f"predict m.joblib {states} -o all.csv --skip-bad")
    assert "Left out down_9.tif" in skipping.err
    watched = skcal(f"predict m.joblib {states} -o o.csv --watch --stop-after 0.01")
    assert "Left out down_9.tif: --next-frame" in watched.err
    assert read_results("o.csv")["shot"].tolist() == sorted({*range(30)} - {3, 9})
    assert_allclose(read_results("all.csv")["Jz"], read_results("o.csv")["Jz"])
    save_shot("up_9.tif", pairs.X[9, ..., 32:])
    skcal(f"predict m.joblib {states} -o o.csv --watch --stop-after 0.01")
    assert read_results("o.csv")["shot"][-2:].tolist() == [29, 9]
