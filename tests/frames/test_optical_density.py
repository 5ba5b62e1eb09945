import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from skcal import (
    BackgroundPredictor,
    NeighborPenalizedAngleRegressor,
    OpticalDensity,
    PlainCountRegressor,
    SuperpixelBinner,
)
from skcal.datasets import make_absorption_shots
from skcal.datasets._absorption import propagate
from skcal.exceptions import DarkPixelWarning, SaturationFitWarning
from skcal.io import ShotStack, open_shots
from skcal.metrics import evaluate, make_delta_theta_scorer

DEPTH = np.pad(np.linspace(0, 3, 36).reshape(6, 6), 3)
PROBE = np.linspace(500, 4000, 144).reshape(12, 12)


@pytest.fixture(scope="module")
def run():
    return make_absorption_shots(300, random_state=0)


def test_it_undoes_the_propagation_of_a_saturating_probe():
    shot = np.array([propagate(PROBE, DEPTH, 1500), PROBE, 0 * PROBE]) + 100
    assert_allclose(OpticalDensity(1500).fit_transform([shot])[0], DEPTH, atol=2e-3)
    assert_allclose(
        OpticalDensity(1500, dark=100).fit_transform([shot[:2]])[0], DEPTH, atol=2e-3
    )


def test_a_change_of_power_between_the_frames_is_removed():
    shot = [propagate(PROBE, DEPTH, 1500), 1.2 * PROBE]
    density = OpticalDensity(1500, atom_mask=np.pad(np.ones((6, 6)), 3))
    assert_allclose(density.fit_transform([shot])[0], DEPTH, atol=2e-3)


@pytest.mark.parametrize("lazy", [False, True])
def test_dark_pixels_get_their_documented_values_and_are_counted(lazy):
    # Clear; opaque; below the dark level; no probe; no light at all.
    shot = np.array(
        [[[110, 100, 90, 110, 100]], [[110, 200, 200, 99, 100]], [[100] * 5]], np.uint16
    )
    X = open_shots(shot[None]) if lazy else shot[None]
    with pytest.warns(DarkPixelWarning, match=r"4 pixel\(s\).*shot 0"):
        density = np.asarray(OpticalDensity().fit_transform(X))
    assert_allclose(density.ravel(), [0, np.log(1000), np.log(1000), 0, 0])


def test_a_predicted_probe_needs_the_atoms_frame_alone(run):
    density = OpticalDensity(run.i_sat, probe=BackgroundPredictor(run.atom_mask)).fit(
        open_shots(run.X[:60])
    )
    expected = density.transform(run.X[60:70])
    lazy = density.transform(open_shots(run.X[60:70, 0]))
    assert isinstance(lazy, ShotStack)
    assert_allclose(np.asarray(lazy), expected)
    assert_allclose(density.transform(run.X[60:63, 0]), expected[:3])
    assert_allclose(density.transform(run.X[60, 0]), expected[:1])
    assert not hasattr(density.probe, "rank_")
    # Without the probe's noise, the logarithm must not leave an offset.
    assert abs(expected[:, ~run.atom_mask].mean()) < 1e-4


def resolution(run, *steps):
    model = make_pipeline(*steps).fit(run.X[:300], run.y[:300])
    return evaluate(model, run.X[300:], run.y[300:], contrast=0.92).delta_theta


@pytest.mark.parametrize(("apparatus", "saturation"), [(1, 0.3), (2, 3)])
def test_an_unknown_i_sat_is_learned_to_near_the_floor(apparatus, saturation):
    run = make_absorption_shots(
        700, saturation=saturation, apparatus=apparatus, random_state=0
    )
    density = OpticalDensity("auto", atom_mask=run.atom_mask)
    learned = resolution(
        run, density, SuperpixelBinner(4), NeighborPenalizedAngleRegressor()
    )
    plain = resolution(
        run,
        OpticalDensity(atom_mask=run.atom_mask),
        SuperpixelBinner(4),
        PlainCountRegressor(atom_number=390_000),
    )
    # A weak probe says little of I_sat, so the second term's weight is compared.
    fitted = saturation * run.i_sat / density.i_sat_
    assert 1 / (1 + fitted) == pytest.approx(1 / (1 + saturation), abs=0.15)
    assert learned < 1.10 * run.floor
    assert learned < plain / 1.5


def test_i_sat_is_found_whichever_way_the_clouds_lie_and_without_a_reference(run):
    X, y, mask = run.X[:300], run.y[:300], run.atom_mask
    expected = OpticalDensity("auto", atom_mask=mask).fit(X, y)
    turned = OpticalDensity("auto", atom_mask=mask.T[::-1]).fit(
        X.swapaxes(2, 3)[:, :, ::-1], y
    )
    assert turned.i_sat_ == pytest.approx(expected.i_sat_, rel=0.05)
    assert turned.tilt_ == pytest.approx(-expected.tilt_, abs=0.01)
    assert OpticalDensity("auto", atom_mask=mask).fit(X).i_sat_ == pytest.approx(
        run.i_sat, rel=0.3
    )


def test_i_sat_of_a_long_run_comes_from_shots_across_it(run, monkeypatch):
    density = OpticalDensity("auto", atom_mask=run.atom_mask)
    expected = density.fit(run.X[:199:2], run.y[:199:2]).i_sat_
    monkeypatch.setattr("skcal._frames.optical_density._SHOTS_FOR_I_SAT", 100)
    assert density.fit(run.X[:199], run.y[:199]).i_sat_ == expected


def test_a_steady_probe_without_a_reference_cannot_tell_i_sat():
    run = make_absorption_shots(40, power_jitter=0, random_state=0)
    with pytest.warns(SaturationFitWarning, match="Vary the probe"):
        OpticalDensity("auto", atom_mask=run.atom_mask).fit(run.X)


# Without the I_sat term, the probe's power can drown the reference.
@pytest.mark.filterwarnings("ignore::skcal.exceptions.UnrelatedReferenceWarning")
def test_i_sat_can_be_searched():
    run = make_absorption_shots(300, apparatus=1, random_state=0)
    pipe = make_pipeline(
        OpticalDensity(atom_mask=run.atom_mask),
        SuperpixelBinner(4),
        NeighborPenalizedAngleRegressor(atom_number=390_000),
    )
    search = GridSearchCV(
        pipe,
        {"opticaldensity__i_sat": [None, run.i_sat]},
        scoring=make_delta_theta_scorer(contrast=0.92),
        cv=2,
        error_score="raise",
    ).fit(run.X, run.y)
    assert search.best_estimator_[0].i_sat_ == run.i_sat


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("i_sat", 0),
        ("i_sat", "fit"),
        ("i_sat", "auto"),
        ("probe", "own"),
        ("dark", 100),
        ("atom_mask", [[True]]),
    ],
)
def test_a_bad_parameter_is_named(run, name, value):
    with pytest.raises(ValueError, match=name):
        OpticalDensity(**{name: value}).fit(run.X[:5])


def test_missing_exposures_and_bad_pixels_are_refused(run):
    density = OpticalDensity().fit(run.X[:5])
    for wrong in run.X[:5, :2], run.X[:5, 0]:
        with pytest.raises(ValueError, match="same exposures"):
            density.transform(wrong)
    X = run.X[:5].astype(float)
    X[2, 2, 0, 0] = np.nan
    with pytest.raises(ValueError, match="NaN or infinity in shot 2"):
        density.transform(X)
