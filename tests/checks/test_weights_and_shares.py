"""Shots of little weight, shares that really scatter, and a cloud below zero."""

import numpy as np
import pytest
from scipy import stats

from skcal import (
    NeighborPenalizedAngleRegressor,
    NeighborPenalizedDifferenceRegressor,
    NeighborPenalizedPopulationRegressor,
    compare_run,
    flag_out_of_range,
    recalibrate,
)
from skcal._statistics import LineFit
from skcal.metrics import population_noise
from tests.helpers import findings
from tests.other_lab import shoot


def test_a_line_fit_is_least_squares_whatever_the_unit_of_the_weights():
    x, y = np.random.default_rng(0).normal(size=(2, 30))
    known = stats.linregress(x, y)
    for weight in 1e-3, 1, 7:
        line = LineFit(y, x, np.full(30, weight))
        assert (line.slope, line.error) == pytest.approx((known.slope, known.stderr))


@pytest.mark.parametrize("light", [0, 1e-9])
def test_a_shot_of_no_weight_or_next_to_none_is_not_in_the_line(light):
    x, y, other = np.random.default_rng(0).normal(size=(3, 60))
    line = LineFit(y, x, np.r_[np.ones(20), np.full(40, light)], other[None])
    without = LineFit(y[:20], x[:20], np.ones(20), other[None, :20])
    assert (line.slope, line.error) == pytest.approx((without.slope, without.error))
    assert line.freedom == without.freedom


@pytest.mark.parametrize("n_light", [100, 350])
@pytest.mark.parametrize(
    "regressor", [NeighborPenalizedAngleRegressor, NeighborPenalizedDifferenceRegressor]
)
def test_bad_readings_of_tiny_weight_change_nothing(train, regressor, n_light):
    y, heavy = train.y.copy(), np.arange(500) >= n_light
    y[~heavy] = np.roll(y[~heavy], 1, axis=0)
    weighted, without = regressor(20), regressor(20).fit(train.X[heavy], y[heavy])
    assert not findings(weighted.fit, train.X, y, np.where(heavy, 1, 1e-9))
    np.testing.assert_allclose(weighted.coef_, without.coef_, rtol=1e-4)
    assert weighted.response_ == pytest.approx(without.response_, rel=2e-3)
    np.testing.assert_allclose(weighted.count_spread_, without.count_spread_, rtol=1e-3)


@pytest.mark.parametrize(("side", "photons"), [(2, 30), (3, 25), (3, 300)])
def test_sites_that_are_loaded_at_random_are_named(side, photons):
    rng, places = np.random.default_rng(0), np.indices((5 * side, 5 * side))
    labels = places[0] // 5 * side + places[1] // 5
    spot = np.exp(-np.sum((places % 5 - 2) ** 2, axis=0) / 1.5) * photons / 4.7
    held = rng.random((400, side**2)) < 0.6
    X = rng.poisson(held[held.any(axis=1)][:, labels] * spot + 0.05) - 0.05
    fit = NeighborPenalizedPopulationRegressor(clouds=labels).fit
    assert "unlike_shots" in findings(fit, X)
    full = rng.poisson(spot + 0.05, (400, *spot.shape)) - 0.05
    assert "unlike_shots" not in findings(fit, full)


@pytest.mark.parametrize("atom_number", [None, 1e5])
def test_two_clouds_whose_angle_scatters_are_named_too(atom_number):
    up = np.random.default_rng(0).normal(0.5, 0.03, 100)
    model = NeighborPenalizedPopulationRegressor()
    if atom_number:
        model = NeighborPenalizedAngleRegressor(atom_number=atom_number)
    assert "unlike_shots" in findings(model.fit, shoot(np.c_[1 - up, up]).X)


@pytest.mark.parametrize("below", [1.0, 1.05, 3])
def test_a_faint_cloud_that_sums_to_nothing_or_less_stops_no_check(below):
    run = shoot(np.tile([0.5, 0.49, 0.01], (160, 1)), grid=(10, 24))
    faint = run.labels == 2
    X = run.X - below * faint * run.X[:, faint].mean()
    model = NeighborPenalizedPopulationRegressor(clouds=run.labels, atom_number=1e5)
    for found in [
        findings(model.fit, X[:80]),
        findings(population_noise, model, X[80:]),
        findings(recalibrate, model, X[80:110]),
    ]:
        assert found
        assert all(kind.endswith("background") for kind in found), list(found)
    assert not compare_run(model, X[80:]).findings
    assert not flag_out_of_range(model, X[80:]).any()
