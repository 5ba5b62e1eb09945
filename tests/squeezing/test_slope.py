"""Δθ is a noise over a slope, which a scan measures and a sinusoid only assumes."""

from functools import cache

import numpy as np
import pytest
from scipy.signal import lfilter
from sklearn.pipeline import make_pipeline

from skcal import (
    NeighborPenalizedAngleRegressor,
    NeighborPenalizedFringeRegressor,
    NeighborPenalizedPopulationRegressor,
    OpticalDensity,
    PlainCountRegressor,
    SuperpixelBinner,
    as_jz,
)
from skcal._squeezing.noise import spread_interval
from skcal.datasets import make_absorption_shots, make_shots
from skcal.metrics import evaluate, make_delta_theta_scorer
from tests.other_lab import findings

ATOMS, CONTRAST = 1e5, 0.8
FRINGE, TILTS = np.linspace(-np.pi, np.pi, 200), np.linspace(-0.2, 0.2, 40)
THREE = np.resize([-10.0, 0, 10], 60)


def detect(phase, *, power=1.0, contrast=CONTRAST, seed=0):
    """Two detectors whose signals grow as a power of unsqueezed populations."""
    rng = np.random.default_rng([seed, len(phase)])
    atoms = (ATOMS * np.exp(0.03 * rng.normal(size=len(phase)))).astype(int)
    up = rng.binomial(atoms, (1 + contrast * np.sin(phase)) / 2)
    return (np.c_[atoms - up, up] ** power)[:, None]


def scan_of(phase, **flaw):
    return detect(phase, seed=1, **flaw), phase


def truth(phase, contrast=CONTRAST):
    """Projection noise over the slope. A readout that only bends changes neither."""
    z = contrast * np.sin(phase)
    return np.sqrt((1 - z**2) / ATOMS) / (contrast * np.cos(phase))


@cache
def counter(power=1.0):
    return PlainCountRegressor(atom_number=ATOMS).fit(detect(np.zeros(9), power=power))


@pytest.mark.parametrize("point", [0, 0.7])
@pytest.mark.parametrize(
    "steps",
    [FRINGE, FRINGE + 1.5, TILTS, TILTS % (2 * np.pi), 2 * np.pi + 3 * FRINGE],
    ids=len,
)
def test_a_scan_takes_the_flattening_out_of_the_resolution(steps, point):
    X = detect(np.full(6000, point), power=0.8)
    result = evaluate(counter(0.8), X, scan=scan_of(point + steps, power=0.8))
    assert result.delta_theta == pytest.approx(truth(point), rel=0.035)
    assert (result.slope_source, np.isnan(result.contrast)) == ("scan", True)
    assert result.mean_angle == pytest.approx(np.sin(point), abs=0.12)
    assert "measured with a scan" in str(result)


@pytest.mark.parametrize("readback", [0, 1e-4])
@pytest.mark.parametrize(
    "steps", [[0.6, 0.8], [0.6, 0.7, 0.8], np.arange(8) * np.pi / 4, np.arange(4) * 1.6]
)
def test_a_few_settings_that_are_repeated_serve_too(steps, readback):
    phase = np.resize(steps, 80) + readback * np.random.default_rng(0).normal(size=80)
    with findings() as found:
        result = evaluate(counter(), detect(np.full(50, 0.7)), scan=scan_of(phase))
    assert list(found) == ["coarse_scan"] * (len(steps) == 4)
    assert result.slope == pytest.approx(CONTRAST * np.cos(0.7), rel=0.02)
    assert result.slope_error < 0.02


def test_the_error_of_the_slope_is_honest_and_joins_both_intervals():
    X, steps, pulls = detect(np.zeros(3000)), np.linspace(-0.03, 0.03, 30), []
    for seed in range(40):
        result = evaluate(counter(), X, scan=(detect(steps, seed=seed), steps))
        pulls.append((result.slope - CONTRAST) / result.slope_error)
    assert 0.6 < np.sqrt(np.mean(np.square(pulls))) < 1.2
    assumed = evaluate(counter(), X, contrast=CONTRAST)
    assert "assumed" in str(assumed)
    assert np.ptp(result.interval) > 2 * np.ptp(assumed.interval)
    assert np.ptp(result.squeezing_interval) > 2 * np.ptp(assumed.squeezing_interval)


def test_the_error_of_the_slope_includes_the_choice_of_curve():
    """Noise often hides a bend from the choice, which then takes too plain a curve."""
    X, steps, pulls = detect(np.zeros(3000)), np.linspace(-0.3, 0.3, 40), []
    for seed in range(60):
        scan = detect(steps - 0.2 * steps**3, seed=seed), steps
        result = evaluate(counter(), X, scan=scan)
        pulls.append((result.slope - CONTRAST) / result.slope_error)
    assert np.sqrt(np.mean(np.square(pulls))) < 2  # The noise alone gives 2.8.


@pytest.mark.parametrize(
    ("scan", "message"),
    [
        (scan_of(0.5 + TILTS), "does not reach the working point"),
        (scan_of(TILTS / 300), "too noisy"),
        (scan_of(TILTS / 45), "too noisy"),
        ((detect(FRINGE), np.random.default_rng(0).permutation(FRINGE)), "too noisy"),
        ((detect(FRINGE), np.degrees(FRINGE)), "in degrees.*π/180"),
        ((detect(TILTS), np.degrees(TILTS)), "in degrees"),
        ((detect(TILTS / 10), np.degrees(TILTS / 10)), "in degrees"),
        ((detect(np.radians(THREE)), THREE), "in degrees"),
        ((detect(FRINGE), FRINGE / (2 * np.pi)), "in turns"),
        ((detect(FRINGE, contrast=0.4), FRINGE / 2), "Multiply it by 2"),
        ((detect(TILTS), TILTS / np.pi), "no contrast exceeds 1"),
        ((detect(TILTS), as_jz(TILTS)), "holds Jz in atoms, but a scan takes"),
        (scan_of(np.zeros(40)), "at 1 phase"),
        (scan_of(TILTS[::10]), "has 4 shots"),
        ((detect(TILTS), TILTS[1:]), "scan's phase has shape"),
        (detect(TILTS), "scan must be a pair"),
    ],
)
def test_a_scan_that_gives_no_slope_is_refused_with_the_cause(scan, message):
    with pytest.raises(ValueError, match=message):
        evaluate(counter(), detect(np.zeros(50)), scan=scan)


@pytest.mark.parametrize("steps", [FRINGE, TILTS], ids=len)
def test_failed_shots_of_a_scan_are_named_and_left_out(steps):
    X, _ = scan_of(steps)
    X[0] *= [1.3, 0.7]
    X[17] = 0
    with findings() as found:
        result = evaluate(counter(), detect(np.zeros(50)), scan=(X, steps))
    assert "shots 0, 17" in str(found["failed_shots_in_scan"])
    assert result.slope == pytest.approx(CONTRAST, abs=3 * result.slope_error)
    assert result.slope_error < 0.02


def test_a_slope_that_the_given_contrast_does_not_imply_is_reported():
    X = detect(np.zeros(50))
    evaluate(counter(), X, contrast=CONTRAST, scan=scan_of(FRINGE))  # No warning.
    with findings() as found:
        result = evaluate(counter(), X, contrast=0.9, scan=scan_of(FRINGE))
    assert found["slope_against_contrast"].numbers["implied"] == 0.9
    assert result.slope == pytest.approx(CONTRAST, rel=0.01)


@pytest.mark.parametrize("scale", [0.85, 1.1])
def test_a_fringe_whose_phase_has_another_scale_is_named(scale):
    with findings() as found:
        evaluate(counter(), detect(np.zeros(50)), scan=(detect(FRINGE), scale * FRINGE))
    assert found["scan_period"].numbers["period"] == pytest.approx(6.28 * scale, 0.01)


def test_background_that_steepens_a_scan_is_named(train, unseen):
    model = NeighborPenalizedAngleRegressor().fit(train.X, train.y)
    X = make_shots(40, angle=TILTS, random_state=1).X
    with findings() as found:
        evaluate(model, unseen.X[:50], scan=(X - 0.1 * X.mean(), TILTS))
    assert str(found["negative_background"]).startswith("In the scan")


def test_folds_measure_the_scan_with_each_refit():
    scan = make_shots(40, angle=TILTS, light_exponent=0.9, random_state=1).X, TILTS
    X = make_shots(150, light_exponent=0.9, random_state=2).X
    model = NeighborPenalizedAngleRegressor(atom_number=390_000)
    result = evaluate(model, X, scan=scan, cv=3)
    assert result.slope == pytest.approx(0.9 * 0.92, rel=0.02)


@pytest.fixture(scope="module")
def fringe_model():
    X = detect(FRINGE, contrast=0.5, seed=5)
    return NeighborPenalizedFringeRegressor(atom_number=ATOMS).fit(X, FRINGE), X


def test_a_scan_that_trained_the_map_is_named(fringe_model):
    model, X = fringe_model
    with findings() as found:
        evaluate(model, detect(np.zeros(50)), scan=(X, FRINGE))
    assert found.keys() == {"training_shots_in_scan"}


def test_a_scan_is_held_against_the_contrast_of_the_models_fringe(fringe_model):
    scan = detect(TILTS, contrast=0.5), 0.7 * TILTS
    with findings() as found:
        evaluate(fringe_model[0], detect(np.zeros(50)), scan=scan)
    assert found["slope_against_contrast"].numbers["implied"] == pytest.approx(
        0.5, 0.01
    )


def test_a_given_contrast_that_the_fringe_contradicts_is_named(fringe_model):
    X = detect(np.zeros(50))
    evaluate(fringe_model[0], X, contrast=0.503)  # No warning.
    with findings() as found:
        evaluate(fringe_model[0], X, contrast=0.55)
    assert found["contrast_contradicted"].numbers["decibels"] == pytest.approx(
        0.83, 0.1
    )


@pytest.mark.parametrize("point", [np.pi / 4, -1.0])
def test_away_from_mid_fringe_the_sinusoid_gives_the_slope(fringe_model, point):
    X = detect(np.full(4000, point), contrast=0.5)
    for model, given in (fringe_model[0], None), (counter(), 0.5):
        result = evaluate(model, X, contrast=given)
        assert result.slope == pytest.approx(0.5 * np.cos(point), rel=0.02)
        assert result.delta_theta == pytest.approx(truth(point, 0.5), rel=0.04)


@pytest.mark.parametrize(
    ("point", "given"),
    [
        (1.45, {"contrast": CONTRAST}),
        (np.pi / 2, {"contrast": CONTRAST - 0.01}),
        (1.35, {"scan": scan_of(FRINGE)}),
    ],
)
def test_near_a_turning_point_the_sensor_is_said_to_be_blind(point, given):
    with findings() as found:
        result = evaluate(counter(), detect(np.full(100, point)), **given)
    assert "blind" in str(found["turning_point"])
    assert -40 < result.squeezing_db < -7


@pytest.mark.parametrize("y", [None, FRINGE], ids=["one point", "a fringe"])
@pytest.mark.parametrize("limit", [None, 10_000])
def test_the_scorer_and_evaluate_agree(fringe_model, y, limit):
    model, X = (
        fringe_model[0],
        detect(np.full(99, 0.6) if y is None else y, contrast=0.5),
    )
    result = evaluate(model, X, y, max_abs_jz=limit)
    score = make_delta_theta_scorer(max_abs_jz=limit)(model, X, y)
    assert score == pytest.approx(-result.delta_theta)
    assert result.delta_theta == pytest.approx(truth(0.6 * (y is None), 0.5), rel=0.2)


def test_score_agrees_with_both_where_it_is_a_noise():
    X, y = detect(np.full(200, 0.6), contrast=1), [0.218, 0.782]
    model = NeighborPenalizedPopulationRegressor(clouds=[[0, 1]]).fit(X[:100], y)
    expected = pytest.approx(-evaluate(model, X[100:], y, contrast=1).delta_theta)
    assert model.score(X[100:], y) == expected
    assert -0.02 < model.score(X[-1:], y) < 0  # As in leave-one-out.
    assert make_delta_theta_scorer()(model, X[100:], y) == expected


@pytest.mark.parametrize("told", [390_000, 340_000])
def test_a_reference_overrules_the_atom_number_of_the_fit(train, told):
    model = NeighborPenalizedAngleRegressor(atom_number=told).fit(train.X, train.y)
    run = make_shots(200, imbalance=0.005, random_state=1)
    with findings() as found:
        result = evaluate(model, 0.9 * run.X, run.y, contrast=0.92)
    assert "N has been corrected" in str(found["response"])
    assert result.unbiased_atom_number == pytest.approx(390_000, rel=0.03)


def test_beside_a_true_atom_number_a_reference_measures_the_slope():
    runs = (
        make_shots(200, imbalance=0.005, light_exponent=0.9, random_state=seed)
        for seed in (0, 1)
    )
    train, run = runs
    model = NeighborPenalizedAngleRegressor().fit(train.X, train.y)
    with findings() as found:
        result = evaluate(model, run.X, run.y, contrast=0.92, atom_number=390_000)
    assert "The given N stands" in str(found["response"])
    assert result.slope_source == "reference"
    assert result.slope == pytest.approx(0.9 * 0.92, rel=0.03)


def test_a_map_that_reads_the_width_of_a_swelling_cloud_is_found():
    def swelling(seed, exponent):
        populations = detect(np.zeros(300), seed=seed)[:, 0, :, None, None]
        width = (2 * populations / ATOMS) ** exponent
        shape = np.exp(-np.add.outer(*[np.arange(-3.5, 4) ** 2] * 2) / (2 * width**2))
        clouds = 99 * populations * shape / shape.sum(axis=(2, 3), keepdims=True)
        return np.random.default_rng(seed).poisson(np.dstack(clouds.swapaxes(0, 1)))

    for exponent, kinds in (0, set()), (0.2, {"weak_response"}):
        model = NeighborPenalizedAngleRegressor(atom_number=ATOMS)
        model.fit(swelling(0, exponent))
        with findings() as found:
            evaluate(model, swelling(1, exponent), contrast=CONTRAST)
        assert found.keys() == kinds


def test_a_flickering_probe_is_not_taken_for_a_weak_response():
    train, run = (make_absorption_shots(60, random_state=seed) for seed in (0, 1))
    steps = OpticalDensity(train.i_sat), SuperpixelBinner(4)
    with findings() as found:
        model = make_pipeline(*steps, NeighborPenalizedAngleRegressor(atom_number=1e4))
        evaluate(model.fit(train.X), run.X, contrast=0.92)
    assert "weak_response" not in found


def test_read_noise_is_not_taken_for_a_weak_response():
    for apparatus in range(4):
        X = make_shots(
            320, atom_number=300, jz_spread=1, apparatus=apparatus, random_state=0
        ).X
        model = NeighborPenalizedAngleRegressor(atom_number=300).fit(X[:120])
        assert evaluate(model, X[120:], contrast=0.92).slope == 0.92  # No warning.


@pytest.mark.parametrize(
    ("noise", "coverage", "widest"),
    [("white", 0.92, 1.1), ("lasting", 0.9, 2.2), ("1/f", 0.85, 4), ("tails", 0.9, 2)],
)
def test_the_interval_holds_for_noise_that_is_not_white(noise, coverage, widest):
    rng = np.random.default_rng(0)
    runs = rng.standard_t(6 if noise == "tails" else 1e9, (400, 300))
    if noise == "lasting":
        runs = lfilter([1], [1, -0.7], runs)
    if noise == "1/f":
        runs = np.fft.irfft(np.fft.rfft(runs) / np.sqrt(np.arange(151).clip(1)))
    true = np.sqrt(runs.var(axis=1, ddof=1).mean())
    low, high = np.transpose([spread_interval(run) for run in runs])
    assert np.mean((low < true) & (true < high)) >= coverage
    assert np.median(np.log(high / low)) < widest * 2 * 1.96 / np.sqrt(2 * 299)
