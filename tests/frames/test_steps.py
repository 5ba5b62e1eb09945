"""What holds for every step that takes frames."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from skcal import BackgroundPredictor, OpticalDensity, SuperpixelBinner, load_model
from skcal._frames.steps import frame_faults
from skcal.datasets import make_absorption_shots, make_shots
from skcal.exceptions import DamagedFrameWarning, DarkPixelWarning, SaturationWarning
from skcal.io import open_shots
from tests.helpers import findings

RUN = make_absorption_shots(24, frame_shape=(24, 64), random_state=0)
MASK = RUN.atom_mask
STEPS = {
    "binner": SuperpixelBinner(1, keep_pairs=True),
    "background": BackgroundPredictor(MASK),
    "density": OpticalDensity(atom_mask=MASK),
    "probe": OpticalDensity(probe=BackgroundPredictor(MASK)),
}


def shots_for(name):
    return RUN.X[:, : 2 if name in ("binner", "background") else 3].copy()


# Each of these fits on a table, (shots, features), which holds no second exposure. The
# test after theirs asks the same of frames.
NEED_A_FIT_ON_A_TABLE = {
    "check_dict_unchanged",
    "check_dont_overwrite_parameters",
    "check_dtype_object",
    "check_estimators_dtypes",
    "check_estimators_fit_returns_self",
    "check_estimators_nan_inf",
    "check_estimators_overwrite_params",
    "check_estimators_pickle",
    "check_f_contiguous_array_estimator",
    "check_fit2d_1feature",
    "check_fit2d_1sample",
    "check_fit2d_predict1d",
    "check_fit_check_is_fitted",
    "check_fit_idempotent",
    "check_fit_score_takes_y",
    "check_methods_sample_order_invariance",
    "check_methods_subset_invariance",
    "check_n_features_in",
    "check_n_features_in_after_fitting",
    "check_pipeline_consistency",
    "check_positive_only_tag_during_fit",
    "check_readonly_memmap_input",
    "check_transformer_data_not_an_array",
    "check_transformer_general",
    "check_transformer_preserve_dtypes",
}


@parametrize_with_checks([OpticalDensity(), BackgroundPredictor(((True, False),))])
def test_estimator_checks_pass_unless_they_fit_on_a_table(estimator, check):
    if check.func.__name__ not in NEED_A_FIT_ON_A_TABLE:
        check(estimator)
        return
    with pytest.raises((ValueError, AssertionError)) as caught:
        check(estimator)
    assert "height, width); got" in f"{caught.value} {caught.value.__cause__}"


@pytest.mark.parametrize("name", STEPS)
def test_a_step_keeps_the_conventions_of_scikit_learn_on_frames(name):
    X, step = shots_for(name), clone(STEPS[name])
    X.flags.writeable, parameters = False, pickle.dumps(step.get_params())
    assert step.fit(X, RUN.y) is step
    assert pickle.dumps(step.get_params()) == parameters
    assert step.n_features_in_ == 24 * 64
    state, maps = dict(vars(step)), step.transform(X)
    assert all(value is state[key] for key, value in vars(step).items())
    assert_array_equal(pickle.loads(pickle.dumps(step)).transform(X[::-2]), maps[::-2])
    for same in X.tolist(), np.asfortranarray(X, np.float32), X.astype(object):
        assert_allclose(step.fit_transform(same), maps, atol=1e-8)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("binner", {"roi": (0, 9, 0, 9), "background": np.ones(3)}),
        ("binner", {"block_size": 3, "saturation_level": "high"}),
        ("background", {"atom_mask": np.roll(MASK, 1), "rank": 99}),
        ("background", {"rank": 1, "check_frames": "yes"}),
        ("density", {"atom_mask": np.roll(MASK, 1), "i_sat": "auto"}),
        ("probe", {"i_sat": 500, "probe__rank": 99}),
    ],
)
def test_a_failed_refit_leaves_a_step_unfitted_and_the_next_starts_afresh(name, change):
    X, step = shots_for(name), clone(STEPS[name])
    before = step.fit_transform(X[:12])
    with pytest.raises(ValueError, match="background|saturation|rank|check|i_sat"):
        step.set_params(**change).fit(X[12:])
    assert not [name for name in vars(step) if name.endswith("_")]
    with pytest.raises(NotFittedError):
        step.transform(X)
    step.set_params(**clone(STEPS[name]).get_params(deep=False))
    assert_array_equal(step.fit_transform(X[:12]), before)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("fault", [SaturationWarning, DamagedFrameWarning])
@pytest.mark.parametrize("name", ["background", "density", "probe"])
def test_a_raw_frame_s_fault_is_announced_once_behind_any_step(name, fault, lazy):
    clean, X = shots_for(name), shots_for(name)
    if fault is SaturationWarning:
        X[5, 0] = np.minimum(X[5, 0], np.quantile(X[5, 0], 0.9))
    else:
        X[5, 0, 12, 8:40] = 0
    X = open_shots(X) if lazy else X
    model = make_pipeline(clone(STEPS[name]), SuperpixelBinner(2))
    for call in model.fit_transform, clone(model).fit(clean).transform:
        with warnings.catch_warnings(record=True, action="always") as caught:
            call(X)
        about = [w.message.finding.shots for w in caught if w.category is fault]
        assert about == [(5,)]
    assert np.flatnonzero(frame_faults(list(model), X).untrusted).tolist() == [5]


@pytest.mark.parametrize("name", ["background", "probe"])
def test_a_fit_alone_tells_of_a_damaged_frame_that_it_learned_from(name):
    X = shots_for(name)
    X[5, 1, 12, 8:40] = 0
    with pytest.warns(DamagedFrameWarning, match=r"in shot 5\."):
        clone(STEPS[name]).fit(X)


@pytest.mark.parametrize("exposure", [0, 1])
def test_pixels_without_light_are_no_damage_in_any_copy_of_the_map(exposure):
    X = RUN.X.copy()
    X[5, exposure, 12, 8:40] = X[5, 2, 12, 8:40] - 1
    with pytest.warns(DarkPixelWarning):
        maps = OpticalDensity().fit_transform(X)
    for same in maps, maps.copy(), maps[2:].astype(np.float32), open_shots(maps):
        assert not findings(SuperpixelBinner(2).fit_transform, same)
    lost = maps.copy()
    lost[7, 12, 8:40] = 0
    assert findings(SuperpixelBinner(2).fit_transform, lost)["damaged_frame"].shots == (
        7,
    )


@pytest.mark.filterwarnings("ignore::skcal.exceptions.CalibrationWarning")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", ["background", "absorption"])
def test_a_refit_agrees_with_the_first_release_far_within_a_shot_s_noise(name):
    folder = Path(__file__).parents[1] / "fixtures" / "format1"
    options = {"frame_shape": (18, 24), "random_state": 0}
    if name == "background":
        run, scene = make_shots(124, stray_drift=0.05, **options), "fluorescence"
    else:
        run, scene = make_absorption_shots(124, **options), "absorption"
    first = np.load(folder / "shots.npz")[f"{scene}_frames"][0]
    if not np.array_equal(run.X[0], first):
        pytest.skip("this NumPy draws other shots than the stored model was fitted on")
    stored = load_model(folder / f"model_{name}.joblib")
    refitted = clone(stored).fit(open_shots(run.X[4:]), run.y[4:])
    jz = stored.predict(run.X)
    noise = np.std(jz - run.y[:, 0])
    assert np.abs(refitted.predict(open_shots(run.X)) - jz).max() < 1e-3 * noise
