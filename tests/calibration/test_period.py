"""One test of a phase's unit serves fit, evaluate(scan=) and recalibrate."""

from functools import cache

import numpy as np
import pytest

from skcal import NeighborPenalizedFringeRegressor, PlainCountRegressor, recalibrate
from skcal._calibration.fringe_model import Fringe
from skcal._calibration.period import compare_period
from skcal.metrics import evaluate
from tests.other_lab import findings

ATOMS, TURN = 100_000, 2 * np.pi
BENDS = {
    "none": lambda p: p,
    "reabsorbed light": lambda p: p**0.8 / (p**0.8 + (1 - p) ** 0.8),
    "too much background taken off": lambda p: p**1.1 / (p**1.1 + (1 - p) ** 1.1),
    "unequal gains": lambda p: 1.4 * p / (1 + 0.4 * p),
}


def detect(phase, bend="none", phase_noise=0.0, seed=0):
    rng = np.random.default_rng([seed, len(phase)])
    phase = phase + phase_noise * rng.normal(size=len(phase))
    up = BENDS[bend](rng.binomial(ATOMS, (1 + 0.8 * np.sin(phase)) / 2) / ATOMS)
    return rng.normal(ATOMS, 3000, (len(up), 1, 1)) * np.c_[1 - up, up][:, None]


def sweep(turns, n_shots=80):
    return np.linspace(-0.5, 0.5, n_shots) * TURN * turns


@cache
def fringe_model():
    return NeighborPenalizedFringeRegressor().fit(detect(sweep(1, 99)), sweep(1, 99))


def in_evaluate(X, phase):
    model = PlainCountRegressor(atom_number=ATOMS).fit(detect(np.zeros(9)))
    return evaluate(model, detect(np.zeros(50)), scan=(X, phase))


def in_fit(X, phase):
    return NeighborPenalizedFringeRegressor().fit(X, phase)


def in_recalibrate(X, phase):
    return recalibrate(fringe_model(), X, phase)


everywhere = pytest.mark.parametrize("use", [in_fit, in_evaluate, in_recalibrate])


def said(use, X, phase):
    """Return the finding on the period, whether it came as a warning or a refusal."""
    with findings() as found:
        try:
            use(X, phase)
        except ValueError as error:
            return error.finding
    return found.get("fringe_frequency") or found.get("scan_period")


@everywhere
@pytest.mark.parametrize(
    ("scale", "turns"),
    [
        (0.01, 0.5),
        (0.68, 0.55),
        (0.68, 1),
        (0.9, 1),
        (0.97, 4),
        (1.05, 1),
        (1.4, 0.6),
        (23, 2),
    ],
)
def test_any_wrong_scale_is_named_with_the_true_period(use, scale, turns):
    finding = said(use, detect(sweep(turns)), scale * sweep(turns))
    assert finding.numbers["period"] == pytest.approx(TURN * scale, rel=0.03)


@everywhere
@pytest.mark.parametrize("turns", [0.05, 1])
@pytest.mark.parametrize(("unit", "size"), [("degrees", TURN / 360), ("mrad", 1e-3)])
def test_a_known_unit_is_refused_by_name(use, turns, unit, size):
    with pytest.raises(ValueError, match=f"seems to be in {unit}"):
        use(detect(sweep(turns)), sweep(turns) / size)


def test_the_ten_shots_of_a_recalibration_show_a_wrong_unit():
    phase = sweep(0.9, 10)
    in_recalibrate(detect(phase), phase)  # No warning.
    for size in TURN / 360, TURN, 1.5:
        with pytest.raises(ValueError, match="Multiply it by"):
            in_recalibrate(detect(phase), phase / size)


@everywhere
def test_failed_shots_and_phase_noise_do_not_hide_a_wrong_scale(use):
    phase = np.random.default_rng(0).permutation(sweep(1.5, 200))
    X = detect(phase, phase_noise=0.3)
    X[::40], X[7] = X[::40, :, ::-1], 0
    period = said(use, X, 0.68 * phase).numbers["period"]
    assert period == pytest.approx(0.68 * TURN, rel=0.03)


def test_tilts_have_no_period_but_too_steep_a_slope_is_named():
    with findings() as found:
        in_evaluate(detect(sweep(0.05)), 0.68 * sweep(0.05))
    assert found["steep_scan"].numbers["slope"] == pytest.approx(0.8 / 0.68, rel=0.03)


@pytest.mark.parametrize("bend", BENDS)
@pytest.mark.parametrize("phase_noise", [0, 0.5])
def test_bent_and_noisy_scans_in_radians_draw_no_word(bend, phase_noise):
    rng = np.random.default_rng(0)
    for seed, turns in enumerate([0.05, 0.2, 0.4, 0.5, 0.7, 1, 3] * 2):
        phase = sweep(turns, rng.choice([10, 40, 200])) + rng.uniform(0, TURN)
        down, up = detect(phase, bend, phase_noise, seed)[:, 0].T
        assert compare_period(phase, up / (down + up), Fringe()) is None


@pytest.mark.parametrize("turns", [0.5, 0.6, 0.75])
@pytest.mark.parametrize("offset", [0, 1, 2])
def test_detectors_of_very_unequal_gain_are_no_wrong_period(turns, offset):
    phase = sweep(turns) + offset
    assert said(in_fit, detect(phase) * [1, 3], phase) is None


def test_mere_noise_has_no_wrong_period():
    for shares in np.random.default_rng(0).uniform(size=(30, 100)):
        assert compare_period(sweep(1, 100), shares, Fringe()) is None


def test_a_later_flop_is_held_against_the_models_own_frequency():
    def flop(frequency, seed):
        up = 0.4 + (0.1 - 0.45 * np.cos(frequency * time)) * np.exp(-time / 2)
        up += np.random.default_rng(seed).normal(0, 0.003, len(time))
        return ATOMS * np.c_[1 - up, up][:, None]

    time = np.linspace(0, 4, 60)
    model = NeighborPenalizedFringeRegressor(frequency="auto").fit(flop(6, 0), time)
    recalibrate(model, flop(6, 1), time)  # No warning.
    with pytest.raises(ValueError, match=r"repeats every 0\.7\d* .* not every 1\.04"):
        recalibrate(model, flop(8, 1), time)


def test_a_drift_through_one_sorted_sweep_draws_a_warning_and_no_refusal():
    phase = sweep(1)
    X, order = detect(0.8 * phase), np.random.default_rng(0).permutation(len(phase))
    up = X[:, 0, 1] / X.sum(axis=(1, 2))
    assert "a phase that drifts" in compare_period(phase, up, Fringe()).remedy
    with pytest.raises(ValueError, match="repeats every 7.8"):
        compare_period(phase[order], up[order], Fringe())
