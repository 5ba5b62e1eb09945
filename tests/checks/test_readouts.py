"""Few atoms, traces, panels, and ↑ with the total: quiet if healthy, and not blind."""

import numpy as np
import pytest

from skcal import (
    NeighborPenalizedAngleRegressor,
    NeighborPenalizedFringeRegressor,
    NeighborPenalizedPopulationRegressor,
    compare_run,
    flag_out_of_range,
)
from skcal._calibration.failed_shots import find_empty
from skcal._frames.panels import with_panels
from skcal.datasets import make_shots
from skcal.metrics import evaluate
from tests.helpers import findings
from tests.other_lab import fringe_shares, scan, shoot

ATOMS = 1e5
BALANCED = np.full((200, 2), 0.5)


def regressor(**options):
    return NeighborPenalizedAngleRegressor(**{"atom_number": ATOMS} | options)


def heard(model, X):
    """Return the findings of a fit to half of X, and of the checks of the rest."""
    half = len(X) // 2
    found = findings(model.fit, X[:half])
    found |= findings(evaluate, model, X[half:], contrast=1)
    return found | findings(compare_run, model, X[half:])


def atoms(shares=BALANCED, readout="down_up"):
    rng = np.random.default_rng(0)
    counted = rng.multinomial(rng.normal(ATOMS, 3000, len(shares)).astype(int), shares)
    return counted @ ([[1, 0], [1, 1]] if readout == "up_total" else np.eye(2))


def traces(populations, pulse, gains=(1, 1)):
    X = ((populations * gains)[..., None] * pulse).reshape(len(populations), 1, -1)
    return X + np.random.default_rng(1).normal(0, 30, X.shape)


def panels(gains=(1, 3), seed=0, **options):
    """Return two images of one cloud each, which lies close to the seam."""
    X = shoot(BALANCED, centres=[[5, 4.5], [4, 13.5]], seed=seed, **options).X
    return with_panels(np.delete(X * np.repeat(gains, 9), [6, 7, 8, 9, 10, 11], 2), 2)


@pytest.mark.parametrize("atom_number", [30, 300, 3000])
def test_the_cameras_noise_on_few_atoms_is_no_fault_of_the_scene(atom_number):
    for seed in range(3):
        X = make_shots(100, atom_number=atom_number, jz_spread=1, random_state=seed).X
        assert not findings(regressor(atom_number=atom_number).fit, X)


@pytest.mark.parametrize(("share", "kind"), [(0.25, ""), (-0.25, "negative_")])
def test_background_is_found_under_300_atoms(share, kind):
    X = make_shots(300, atom_number=300, jz_spread=1, random_state=0).X
    found = findings(regressor(atom_number=300).fit, X + share * X.mean())
    assert 0.05 < found[kind + "background"].numbers["share"] < 0.35


def test_a_shot_is_empty_under_a_twentieth_unless_noise_goes_so_low():
    rng = np.random.default_rng(0)
    scattered = np.r_[0.04, -1, 0.06, np.exp(rng.normal(0, 0.3, 100))]
    assert np.flatnonzero(find_empty(scattered)).tolist() == [0, 1]
    assert find_empty(scattered[:3], usual=1).tolist() == [True, True, False]
    assert not find_empty(rng.normal(1, 0.7, 100)).any()


PULSES = {
    "two detectors": np.ones(1),
    "5 flat samples": np.ones(5),
    "a slow decay": np.exp(-np.arange(200) / 400),
    "a quick decay": np.exp(-np.arange(100) / 40),
    "a pulse with edges": np.r_[0, 0.5, np.ones(40), 0.5, 0],
}


@pytest.mark.parametrize("readout", ["down_up", "up_total"])
@pytest.mark.parametrize("pulse", PULSES)
def test_a_trace_is_not_judged_as_a_picture(pulse, readout):
    X, model = traces(atoms(readout=readout), PULSES[pulse]), regressor(readout=readout)
    assert not heard(model, X)
    assert "Position" not in str(compare_run(model, X))
    X[3] = 0
    assert np.flatnonzero(flag_out_of_range(model, X)).tolist() == [3]


def test_a_glitch_in_a_trace_is_still_found():
    X, model = traces(atoms(), PULSES["a slow decay"]), regressor()
    X[7, 0, 50] *= 2
    assert findings(model.fit, X)["failed_shots"].shots == (7,)
    assert np.flatnonzero(flag_out_of_range(model, X)).tolist() == [7]


def test_one_row_through_two_clouds_is_still_a_picture():
    X = shoot(BALANCED).X.sum(axis=1, keepdims=True)
    assert not findings(regressor().fit, X)
    assert "background" in findings(regressor().fit, X + X.mean())


def test_up_and_the_total_are_quiet_and_their_faults_are_found():
    run = make_shots(400, readout="up_total", random_state=0)
    model = NeighborPenalizedAngleRegressor(readout="up_total")
    X, y = run.X[200:], run.y[200:]
    assert not findings(model.fit, run.X[:200], run.y[:200])
    assert not findings(evaluate, model, X, y, contrast=1)
    assert not findings(compare_run, model, X)
    assert "mirrored_frames" in findings(compare_run, model, X[:, ::-1])
    assert "other_gain" in findings(compare_run, model, 1.6 * X)
    assert "shifted_reference" in findings(model.fit, X, np.roll(y, 1, axis=0))
    assert "background" in findings(model.fit, X + 0.1 * X.mean(), y)


@pytest.mark.parametrize(
    ("taken", "options"),
    [
        ("up_total", {}),
        ("up_total", {"regions": "left"}),
        ("up_total", {"regions": "left", "readout": "up_total"}),
        ("down_up", {"readout": "up_total"}),
    ],
    ids=str,
)
def test_a_picture_that_is_read_the_wrong_way_is_named(taken, options):
    X = make_shots(50, readout=taken, random_state=0).X
    assert "other_readout" in findings(regressor(**options).fit, X)


def test_a_total_is_told_from_a_detector_of_twice_the_gain():
    pulse, phase = np.ones(5), scan(60)
    for model, shares, y in [
        (regressor(), BALANCED, None),
        (NeighborPenalizedFringeRegressor(), fringe_shares(phase), phase),
    ]:
        total = traces(atoms(shares, "up_total"), pulse)
        assert "other_readout" in findings(model.fit, total, y)
        unequal = traces(atoms(shares), pulse, gains=(2, 1))
        assert "other_readout" not in findings(model.fit, unequal, y)


def test_panels_have_their_own_gains_and_no_line_between_them():
    assert not heard(regressor(), panels())
    assert "dividing_line" in findings(regressor().fit, np.array(panels()))
    labels = np.tile(np.arange(12) // 6, (10, 1))
    model = NeighborPenalizedPopulationRegressor(clouds=labels)
    assert not findings(model.fit, panels(), BALANCED)


@pytest.mark.parametrize("sign", [1, -1])
def test_background_in_the_fainter_panel_alone_is_found(sign):
    X = panels()
    X[..., :6] += sign * 0.08 * X[..., :6].mean()
    assert "cloud_background" in findings(regressor().fit, X)


def test_a_change_of_one_panels_camera_is_found():
    model = regressor().fit(panels())
    assert "other_gain" in findings(compare_run, model, panels((1, 4.8), seed=1))
    X = panels(seed=1)
    mirrored = np.concatenate([X[..., 5::-1], X[..., :5:-1]], axis=2)
    found = findings(compare_run, model, with_panels(mirrored, 2))
    assert found["mirrored_frames"].numbers["how"] == "mirrored left to right"
