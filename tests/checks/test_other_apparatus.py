"""Runs that a simple simulator does not make: offsets, bursts and very uneven light."""

from functools import cache

import numpy as np
import pytest

from skcal import (
    NeighborPenalizedAngleRegressor,
    NeighborPenalizedFringeRegressor,
    NeighborPenalizedPopulationRegressor,
    PlainCountRegressor,
    compare_run,
)
from skcal._calibration.failed_shots import find_spikes
from skcal._frames.clouds import Clouds
from skcal.metrics import evaluate
from tests.helpers import findings
from tests.other_lab import fringe_shares, scan, shoot

NOISE = 60  # Of the reference, in atoms; the Jz of 1e5 atoms scatters by 158.


@cache
def cavity_run(seed, up=0.5, scatter=0.2):
    """Return frames, a reference of which Jz is the noisy outcome, and the true N."""
    run = shoot(np.tile([1 - up, up], (200, 1)), scatter=scatter, seed=seed)
    jz, number = run.populations @ [-0.5, 0.5], run.populations.sum(axis=1)
    mean, rng = (up - 0.5) * number, np.random.default_rng(seed)
    kept = 1 / (1 + (NOISE / 158) ** 2)
    return run.X, mean + kept * (jz - mean + rng.normal(0, NOISE, 200)), number


@pytest.fixture(scope="module")
def model():
    return NeighborPenalizedAngleRegressor().fit(*cavity_run(0)[:2])


def test_a_reference_that_follows_a_large_angle_does_not_confirm_a_wrong_n(model):
    X, y, number = cavity_run(1, up=0.65)
    result = evaluate(model, 1.1 * X, y + 0.15 * 0.1 * number, contrast=1)
    assert result.response == pytest.approx(1.1, abs=0.08)
    assert result.response_error > 0.02


def test_folds_with_scales_of_their_own_are_no_drift():
    X, y, _ = cavity_run(1, up=0.65, scatter=0.02)
    assert not findings(evaluate, PlainCountRegressor(), X, y, contrast=1, cv=5)


def test_an_offset_of_the_reference_is_named_if_it_inflates_delta_theta(model):
    X, y, _ = cavity_run(2)
    assert not findings(evaluate, model, X, y, contrast=1)
    found = findings(evaluate, model, X, y + 600, contrast=1)
    assert 0.4 < found["offset"].numbers["share"] < 0.9


def test_a_slip_that_a_second_one_undoes_is_found(model):
    X, y, _ = cavity_run(2)
    y = np.r_[y[:80], y[79:129], y[130:]]
    for found in [
        findings(NeighborPenalizedAngleRegressor().fit, X, y),
        findings(evaluate, model, X, y, contrast=1),
    ]:
        slip = found["slipped_reference"]
        assert slip.shots[0] == pytest.approx(80, abs=5)
        assert slip.numbers["lag"] == 1
        assert slip.numbers["length"] == pytest.approx(50, abs=8)


def test_a_burst_of_noisy_readings_seldom_passes_for_a_slip(model):
    X, y, _ = cavity_run(2)
    bursts = np.random.default_rng(0).normal(0, 300, (12, 200)) * (np.arange(200) > 187)
    found = [findings(evaluate, model, X, y + burst, contrast=1) for burst in bursts]
    assert sum("slipped_reference" in one for one in found) <= 2


def test_a_low_mean_of_scattered_atom_numbers_is_no_other_gain(model):
    X, _, number = cavity_run(2)
    X = X[:15] * 1e5 / number[:15].mean()
    assert not findings(compare_run, model, 0.56 * X)
    assert "other_atom_number" in findings(compare_run, model, 0.5 * X)


@pytest.mark.parametrize("gains", [[1.6, 1, 0.65], [1.8, 0.8, 0.8]])
def test_clouds_that_follow_their_shares_may_be_lit_very_unevenly(gains):
    shares = np.random.default_rng(0).dirichlet([4, 6, 8], 60)
    run = shoot(shares)
    X = run.X * np.array(gains)[run.labels]
    assert not findings(NeighborPenalizedPopulationRegressor().fit, X, shares)


def test_max_abs_jz_selects_the_balanced_part_of_a_scan():
    phase = scan(80)
    shares = fringe_shares(phase)
    fringe = NeighborPenalizedFringeRegressor(atom_number=1e5)
    fringe.fit(shoot(shares).X, phase)
    result = evaluate(fringe, shoot(shares, seed=1).X, phase, max_abs_jz=2e4)
    assert result.n_shots == pytest.approx(80 / 3, abs=3)


def test_the_wing_of_a_cloud_that_moved_far_is_no_cosmic_ray():
    rows, cols = np.indices((10, 18))
    rng = np.random.default_rng(0)
    moves = rng.normal(0, 0.2, (60, 2, 1, 1))
    moves[7] = 0.7
    light = sum(
        np.exp(-((rows - 4.5 - moves[:, 0]) ** 2 + (cols - x - moves[:, 1]) ** 2) / 0.6)
        for x in (4, 13)
    )
    X = rng.poisson(1e5 * light) + rng.normal(0, 15, light.shape)
    X[20, 1, 1] += 5e4
    clouds = Clouds((cols > 8).astype(int))
    assert np.flatnonzero(find_spikes(X.reshape(60, -1), clouds)).tolist() == [20]


def test_three_shots_cannot_overrule_the_calibration_s_n(model):
    X, y, number = cavity_run(2)
    for three in np.arange(90).reshape(-1, 3):
        result = evaluate(model, X[three], y[three], contrast=1)
        assert result.unbiased_atom_number / number[three].mean() == pytest.approx(
            1, abs=0.15
        )
