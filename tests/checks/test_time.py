"""A reference that slips partway through a run, and an angle that drifts."""

import numpy as np
import pytest
from scipy.signal import lfilter

from skcal import NeighborPenalizedAngleRegressor, NeighborPenalizedDifferenceRegressor
from skcal._checks.drift import check_drift
from skcal.datasets import make_shots
from skcal.metrics import evaluate
from tests.helpers import findings


@pytest.fixture(scope="module")
def model(train):
    return NeighborPenalizedAngleRegressor().fit(train.X, train.y)


def slipped(y, start, lag):
    """Make frame i match row i + lag, from ``start`` on."""
    return np.r_[y[:start], np.roll(y, lag, axis=0)[start:]]


@pytest.mark.parametrize(("start", "lag"), [(160, 1), (160, -1), (100, 2), (30, -1)])
def test_a_slip_is_found_with_its_start(model, unseen, start, lag):
    X, y = unseen.X[:200], slipped(unseen.y[:200], start, lag)
    for found in [
        findings(NeighborPenalizedAngleRegressor().fit, X, y),
        findings(NeighborPenalizedDifferenceRegressor().fit, X, y),
        findings(evaluate, model, X, y, contrast=0.92),
    ]:
        assert found["slipped_reference"].shots[0] == pytest.approx(start, abs=6)
        assert found["slipped_reference"].numbers == {"lag": lag, "before": False}


def test_a_slip_at_the_start_is_told_from_one_at_the_end(model, unseen):
    y = unseen.y[:200].copy()
    y[:50] = unseen.y[1:51]
    slip = findings(evaluate, model, unseen.X[:200], y, contrast=0.92)
    assert slip["slipped_reference"].numbers == {"lag": -1, "before": True}
    assert slip["slipped_reference"].shots[0] == pytest.approx(50, abs=6)


def test_a_slip_in_a_deliberate_run_does_not_pass_for_failed_shots():
    run = make_shots(100, displacement=4, imbalance=0.02, random_state=0)
    found = findings(
        NeighborPenalizedAngleRegressor().fit, run.X, slipped(run.y, 80, 1)
    )
    assert found["slipped_reference"].shots[0] == pytest.approx(80, abs=2)


def test_a_slip_is_numbered_as_in_x_when_shots_have_no_weight(unseen):
    X, y = unseen.X[:300], slipped(unseen.y[:300], 240, 1)
    weights = np.arange(300) >= 100
    found = findings(NeighborPenalizedAngleRegressor().fit, X, y, weights)
    assert found["slipped_reference"].shots[0] == pytest.approx(240, abs=6)


@pytest.mark.parametrize("cv", [None, 5])
def test_a_drift_is_stated_as_a_share_of_delta_theta(model, cv):
    run = make_shots(400, angle_drift=2e-3, random_state=0)
    drift = findings(evaluate, model, run.X, run.y, contrast=0.92, cv=cv)["drift"]
    # A fold's map is centred on the other folds, which lengthens the drift by 5/4.
    expected = 2 / 12**0.5 * (1.25 if cv else 1)
    assert drift.numbers["drift_mrad"] == pytest.approx(expected, rel=0.2)
    assert drift.numbers["steady_mrad"] == pytest.approx(0.69, rel=0.1)
    assert f"{drift.numbers['share']:.0%} of Δθ²" in str(drift)


@pytest.mark.parametrize("shape", ["step", "wave"])
def test_a_drift_need_not_be_a_line(model, unseen, shape):
    time = np.linspace(0, 1, 400)
    change = {"step": 200.0 * (time > 0.6), "wave": 150 * np.sin(20 * time)}[shape]
    y = unseen.y[:400] + np.outer(change, [1, 0])
    assert "drift" in findings(evaluate, model, unseen.X[:400], y, contrast=0.92)


def test_a_drift_too_small_to_matter_is_not_announced(model):
    run = make_shots(1000, angle_drift=0.55e-3, random_state=0)
    assert not findings(evaluate, model, run.X, run.y, contrast=0.92)


def test_a_sorted_sweep_under_a_map_of_another_scale_is_no_drift(model):
    run = make_shots(200, imbalance=0.006, random_state=0)
    order = np.argsort(run.y[:, 0])
    X, y = 1.05 * run.X[order], run.y[order]
    assert not findings(evaluate, model, X, y, contrast=0.92)
    y[:, 0] += 200 * np.cos(np.linspace(0, 12, 200))
    assert "drift" in findings(evaluate, model, X, y, contrast=0.92)


def test_noise_that_lasts_a_few_shots_is_seldom_a_drift_but_a_random_walk_is():
    steps, shots = np.random.default_rng(0).normal(size=(40, 300)), np.arange(300)
    lasting, walks = lfilter([1], [1, -0.7], steps), steps.cumsum(axis=1)
    assert sum(bool(check_drift(angles, shots)) for angles in lasting) <= 5
    assert sum(bool(check_drift(angles, shots)) for angles in walks) >= 39
