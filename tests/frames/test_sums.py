"""The sums that stand in for whole maps: right, never stale, and taken once."""

from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from skcal import (
    BackgroundPredictor,
    NeighborPenalizedAngleRegressor,
    OpticalDensity,
    SuperpixelBinner,
)
from skcal._frames import background, blocks, compiled
from skcal._frames.superpixels import expect_binning
from skcal.datasets import make_absorption_shots, make_shots
from skcal.io import open_shots
from skcal.io._runs.shots import FileArray
from skcal.metrics import make_delta_theta_scorer

pytestmark = pytest.mark.filterwarnings("ignore::skcal.exceptions.CalibrationWarning")

SHAPE = (24, 32)
STEPS = {
    "background": BackgroundPredictor,
    "absorption": lambda mask: OpticalDensity(5000, atom_mask=mask),
    "i_sat": lambda mask: OpticalDensity("auto", atom_mask=mask),
    "probe": lambda mask: OpticalDensity(5000, probe=BackgroundPredictor(mask)),
}


@pytest.fixture(scope="module")
def runs():
    light = make_shots(36, frame_shape=SHAPE, stray_drift=0.05, random_state=0)
    shadow = make_absorption_shots(36, frame_shape=SHAPE, random_state=0)
    return {name: light if name == "background" else shadow for name in STEPS}


@pytest.fixture(params=[False, True], ids=["small", "large"])
def large(request, monkeypatch):
    """Have the steps treat these frames as too large to learn from pixel by pixel."""
    if request.param:
        monkeypatch.setattr(background, "_MOST_VALUES", 10_000)
    return request.param


@pytest.fixture
def reads(monkeypatch):
    """Count the readings of each frame of each file."""
    counts, read = Counter(), FileArray.read

    def counted(array, index, out=None):
        counts[array.path, str(index)] += 1
        return read(array, index, out)

    monkeypatch.setattr(FileArray, "read", counted)
    return counts


def on_disk(X, folder):
    for shot, frames in enumerate(X):
        np.save(folder / f"shot_{shot}.npy", frames)
    return open_shots(folder, frame=0, background=1, dark=2 if len(X[0]) == 3 else None)


def binned(name, run, **options):
    return make_pipeline(STEPS[name](run.atom_mask), SuperpixelBinner(2, **options))


@pytest.mark.parametrize("name", STEPS)
def test_sums_of_files_equal_the_binned_maps_of_an_array(runs, name, large, tmp_path):
    run = runs[name]
    model = binned(name, run, roi=(1, 22, 3, 32)).set_params(
        superpixelbinner__block_size=(3, 5), superpixelbinner__n_jobs=2
    )
    expected = clone(model).fit(run.X[:30], run.y[:30]).transform(run.X)
    stack = on_disk(run.X, tmp_path)
    sums = model.fit(stack[:30], run.y[:30]).transform(stack)
    assert_allclose(sums, expected, atol=1e-11 * np.abs(expected).max(), rtol=0)


@pytest.mark.parametrize("name", STEPS)
def test_a_search_reads_each_file_a_fixed_number_of_times(
    runs, name, large, reads, tmp_path
):
    run = runs[name]
    regressor = NeighborPenalizedAngleRegressor(atom_number=390_000)
    search = GridSearchCV(
        make_pipeline(*binned(name, run), regressor),
        {"neighborpenalizedangleregressor__alpha": [2, 200]},
        scoring=make_delta_theta_scorer(contrast=0.92),
        cv=3 if name == "i_sat" else 9,
        error_score="raise",
    )
    stack = on_disk(run.X, tmp_path)
    reads.clear()
    search.fit(stack, run.y)
    most = {
        "background": (3, 6),
        "absorption": (2, 2),
        "i_sat": (3, 3),
        "probe": (6, 11),
    }
    assert max(reads.values()) <= most[name][large], reads


def test_one_pass_serves_i_sat_and_a_binner_that_is_expected(runs, reads, tmp_path):
    run = runs["i_sat"]
    stack, model = on_disk(run.X, tmp_path), binned("i_sat", run)
    reads.clear()
    expect_binning(model[1], stack)
    sums = model.fit_transform(stack, run.y)
    assert Counter(reads.values()) == {1: 3 * 28, 2: 3 * 8}  # 8 show the dead pixels.
    assert_allclose(sums, clone(model).fit_transform(run.X, run.y), atol=1e-10)


@pytest.mark.parametrize("name", ["background", "i_sat", "probe"])
def test_a_fold_is_as_if_the_other_shots_had_never_been_read(
    runs, name, large, tmp_path
):
    run, train = runs[name], np.arange(36) % 4 > 0
    stack, model = on_disk(run.X, tmp_path), binned(name, run)
    whole = model.fit_transform(stack, run.y)
    fold = model.fit(stack[train], run.y[train]).transform(stack)
    alone = clone(model).fit(run.X[train], run.y[train]).transform(run.X)
    assert_allclose(fold, alone, atol=1e-11 * np.abs(alone).max(), rtol=0)
    assert np.abs(fold - whole).max() > 1e-5 * np.abs(alone).max()


@pytest.mark.parametrize("exposure", [0, 1])
@pytest.mark.parametrize("name", ["background", "absorption", "probe"])
def test_a_changed_file_changes_the_next_fit(runs, name, exposure, large, tmp_path):
    run, X = runs[name], runs[name].X.copy()
    stack, model = on_disk(X, tmp_path), binned(name, run)
    for first in range(4):  # Often enough for whole frames to be kept.
        model.fit(stack[first:]).transform(stack)
    X[9, exposure] += 40
    np.save(tmp_path / "shot_9.npy", X[9])
    expected = clone(model).fit(X[3:]).transform(X)
    sums = model.fit(stack[3:]).transform(stack)
    assert_allclose(sums, expected, atol=1e-11 * np.abs(expected).max(), rtol=0)


def test_steps_of_other_settings_do_not_share_sums(runs, tmp_path):
    run = runs["absorption"]
    X, mask = run.X[:8, :2], run.atom_mask
    stack, wider = on_disk(X, tmp_path), mask | np.roll(mask, 1, axis=0)
    for options in [
        {},
        {"i_sat": 900},
        {"dark": 50},
        {"atom_mask": mask},
        {"atom_mask": wider},
        {"probe": BackgroundPredictor(mask, rank=1)},
        {"probe": BackgroundPredictor(mask, rank=2)},
    ]:
        model = make_pipeline(OpticalDensity(**options), SuperpixelBinner(2))
        assert_allclose(model.fit_transform(stack), model.fit_transform(X), atol=1e-10)


def plain_density(shot, i_sat, empty):
    """The definition, pixel by pixel in double precision."""
    atoms, probe = shot[:2].astype(float) - shot[2]
    usable = empty & (atoms > 0) & (probe > 0.1 * probe[empty].mean())
    probe /= np.exp(np.log(probe[usable] / atoms[usable]).mean())
    with np.errstate(all="ignore"):
        logs = np.where(atoms > 0, np.log(probe / atoms), np.log(1000))
    return np.where(probe > 0, logs + (probe - atoms) / i_sat, 0)


@pytest.mark.parametrize("numba", [False, True])
@pytest.mark.parametrize("scene", ["bright", "dark pixels", "floats", "overflow"])
def test_large_frames_follow_the_definition(scene, numba, monkeypatch):
    if numba:
        pytest.importorskip("numba")
    else:
        monkeypatch.setattr(compiled, "_twin", lambda plain: None)
    rng, shape = np.random.default_rng(0), (310, 330)
    radius = np.hypot(*np.ogrid[-150:160, -170:160])
    beam, depth = np.full(shape, 3000.0), 2 * np.exp(-((radius / 40) ** 2))
    if scene != "bright":
        beam, depth = beam * np.exp(-((radius / 140) ** 6)), 5 * depth
    light = rng.poisson([beam * np.exp(-depth), 1.1 * beam, 0 * beam])
    shot = np.rint(light + rng.normal(100, 3, light.shape)).astype(np.uint16)
    if scene in ("floats", "overflow"):
        shot = shot * 0.37
    if scene == "overflow":
        shot[1] *= 1e14
    mask, roi = radius < 100, (7, 300, 11, 325)
    i_sat = 2000

    expected = plain_density(shot, i_sat, ~mask)
    density = OpticalDensity(i_sat, atom_mask=mask).fit(shot[None])
    assert_allclose(density.transform(shot)[0], expected, atol=1e-9)
    model = make_pipeline(density, SuperpixelBinner((64, 50), roi=roi))
    sums = blocks.block_sums(expected, blocks.Grid(roi, (64, 50)))
    assert_allclose(model.fit_transform(open_shots(shot[None]))[0], sums, atol=1e-7)

    for axis in 0, 1:  # As after i_sat="auto".
        density.tilt_ = 0.2
        density._ramp_ = np.expand_dims(density._exposures().ramps[axis], 1 - axis)
        tilted = plain_density(shot, i_sat / (1 + 0.2 * density._ramp_), ~mask)
        assert_allclose(density.transform(shot)[0], tilted, atol=1e-9)
        sums = blocks.block_sums(tilted, blocks.Grid(roi, (64, 50)))
        assert_allclose(model.transform(open_shots(shot[None]))[0], sums, atol=1e-7)
