"""States that were imaged one after another."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

from skcal import BackgroundPredictor, OpticalDensity, SuperpixelBinner
from skcal._frames.steps import frame_faults
from skcal.datasets import make_absorption_shots
from skcal.exceptions import DamagedFrameWarning
from skcal.io import open_shots, side_by_side
from tests.helpers import findings

DOWN, UP = np.random.default_rng(0).poisson(500, (2, 6, 2, 20, 37))
LEFT, RIGHT = (
    make_absorption_shots(12, frame_shape=(18, 24), random_state=seed)
    for seed in (0, 1)
)


def saved(X, folder, **options):
    folder.mkdir()
    for shot, frames in enumerate(X):
        np.save(folder / f"shot_{shot}.npy", frames)
    return open_shots(folder, frame=0, background=1, **options)


def test_states_are_joined_lazily_with_the_first_on_the_left(tmp_path):
    both = side_by_side(saved(DOWN, tmp_path / "down"), up := UP.copy())
    up += 1
    assert_array_equal(both, np.concatenate([DOWN, up], axis=-1))
    assert both[2:].names[0] == "shot_2.npy"
    assert side_by_side(both, up).panels == 3
    assert side_by_side(DOWN[:, 0, 0], open_shots(UP)[:, 0, 0]).shape == (6, 1, 74)


def test_panels_last_until_the_columns_are_cut():
    both = side_by_side(DOWN, UP)
    sums = SuperpixelBinner(4, keep_pairs=True).fit_transform(both)
    for X in both, sums:
        kept = X[1:], X[[3, 0]], X[:, 0], X[..., 1:, :], copy.deepcopy(X)
        assert {one.panels for one in (*kept, pickle.loads(pickle.dumps(X)))} == {2}
        assert X[..., :4].panels == 1
    assert (2 * sums - sums.copy()).panels == 2
    assert isinstance(sums.sum(), float)
    assert type(SuperpixelBinner(4).fit_transform(UP)) is np.ndarray


@pytest.mark.parametrize(
    "options", [{"block_size": 100}, {"roi": (1, 19, 3, 30)}, {"roi": np.s_[:, 2:-2]}]
)
def test_no_superpixel_straddles_a_seam(options):
    binner, both = SuperpixelBinner(8).set_params(**options), side_by_side(DOWN, UP)
    apart = np.concatenate([binner.fit_transform(X) for X in (DOWN, UP)], axis=-1)
    assert_array_equal(binner.fit_transform(both), apart)
    assert_array_equal(binner.transform(both[3]), apart[3:4])
    assert binner.grid_shape_ == apart.shape[1:]


def test_a_background_is_that_of_one_panel_or_of_all():
    both = side_by_side(DOWN[:, 0], UP[:, 0])
    assert not SuperpixelBinner(8, background=both[0]).fit_transform(both)[0].any()
    sums = SuperpixelBinner(40, background=UP[0, 0]).fit_transform(both)
    assert sums[0].tolist() == [[(DOWN - UP)[0, 0].sum(), 0]]


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("exposures", "make"),
    [
        (2, BackgroundPredictor),
        (3, lambda mask: OpticalDensity(5000, atom_mask=mask)),
        (3, lambda mask: OpticalDensity(probe=BackgroundPredictor(mask))),
    ],
)
def test_each_panel_has_its_own_background_and_probe(exposures, make, lazy):
    states, mask = [run.X[:, :exposures] for run in (LEFT, RIGHT)], LEFT.atom_mask
    model = make_pipeline(make(mask), SuperpixelBinner(5))
    apart = np.concatenate([clone(model).fit_transform(X) for X in states], axis=-1)
    both = side_by_side(*states)
    for step in make(mask), make(np.tile(mask, 2)):
        model = make_pipeline(step, SuperpixelBinner(5)).fit(both)
        sums = model.transform(both if lazy else np.asarray(both))
        assert_allclose(sums, apart, atol=1e-7)
        assert sums.panels == 2


def test_i_sat_is_learned_for_panels_of_unequal_gain():
    run = make_absorption_shots(150, frame_shape=(24, 48), random_state=0)
    both = side_by_side(run.X[..., :24], 1.3 * run.X[..., 24:])
    density = OpticalDensity("auto", atom_mask=run.atom_mask).fit(both, run.y)
    down, up = (step.i_sat_ for step in density.panel_steps_)
    whole = OpticalDensity("auto", atom_mask=run.atom_mask).fit(run.X, run.y)
    assert down == pytest.approx(run.i_sat, rel=0.3)
    assert up / down == pytest.approx(1.3 * (1 - whole.tilt_), rel=0.15)


def test_damage_to_one_panel_is_found():
    up = UP.copy()
    up[4, 1] = 0
    both, binner = side_by_side(DOWN, up), SuperpixelBinner(4)
    with pytest.warns(DamagedFrameWarning, match=r"shot 4\."):
        binner.fit_transform(both)
    assert np.flatnonzero(frame_faults([binner], both).damaged).tolist() == [4]


def test_states_that_do_not_belong_together_are_refused():
    for states in [DOWN], [DOWN, UP[:, 0]], [DOWN, UP[..., 1:]], [[1, 2], [3, 4]]:
        with pytest.raises(ValueError, match="side_by_side takes"):
            side_by_side(*states)
    with pytest.raises(ValueError, match=r"\[6, 5\] shots"):
        side_by_side(DOWN, UP[1:])


@pytest.mark.filterwarnings("ignore::skcal.exceptions.CalibrationWarning")
def test_a_shot_that_one_state_skipped_is_left_out_of_all(tmp_path):
    holed = []
    for shot in 1, 3:
        saved(UP, folder := tmp_path / str(shot))
        (folder / f"shot_{shot}.npy").write_bytes(b"")
        holed.append(open_shots(folder, frame=0, skip_bad=True))
    assert_array_equal(side_by_side(*holed), np.tile(UP[[0, 2, 4, 5], 0], 2))
    with pytest.raises(ValueError, match="belong together"):
        side_by_side(holed[0][0:4:2], holed[0][1::2])


@pytest.mark.parametrize(
    ("numbers", "shots"),
    [
        ([1, 2, 3, 4], None),
        ([7, 8, 9, 10], None),
        ([2, 3, 4, 5], (1, 2, 3)),
        ([1, 2, 4, 5], (3,)),
    ],
)
def test_states_whose_numbers_pair_otherwise_draw_a_warning(tmp_path, numbers, shots):
    for camera, series in enumerate([[1, 2, 3, 4], numbers]):
        for number in series:
            np.save(tmp_path / f"shot_{number}_cam{camera}.npy", UP[0, 0])
    states = (open_shots(tmp_path / f"*cam{camera}.npy") for camera in (0, 1))
    found = findings(side_by_side, *states).get("mispaired_states")
    assert (found and found.shots) == shots


def test_binned_counts_that_format_3_pickled_keep_their_panels():
    array = pickle.dumps(np.arange(8.0).reshape(1, 2, 4), protocol=0)[:-1]
    counts = pickle.loads(b"cskcal._stack.panels\nwith_panels\n(" + array + b"I2\ntR.")
    assert (counts.panels, counts.sum()) == (2, 28)
