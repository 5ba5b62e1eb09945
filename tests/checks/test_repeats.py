"""Shots that repeat bit for bit, and those that do so by nature."""

import numpy as np
import pytest

from skcal import (
    NeighborPenalizedAngleRegressor,
    NeighborPenalizedDifferenceRegressor,
    NeighborPenalizedPopulationRegressor,
    compare_run,
    flag_out_of_range,
    recalibrate,
)
from skcal._frames.clouds import Clouds
from skcal._frames.shapes import find_repeats
from skcal.datasets import make_shots
from skcal.metrics import evaluate, population_noise, projection_noise
from tests.helpers import findings

SHOTS = np.arange(120)
SPREADS = {
    "one shot twice": np.where(SHOTS == 51, 50, SHOTS),
    "far apart": np.where(SHOTS == 119, 2, SHOTS),
    "every shot twice": SHOTS // 2 * 2,
    "two buffers": SHOTS % 2,
    "ten buffers": SHOTS % 10,
    "hung halfway": SHOTS.clip(max=60),
    "hung throughout": 0 * SHOTS,
}
TWO = Clouds(np.array([[0, 1]]))
ROWS, COLUMNS = np.indices((10, 16))
HALVES = Clouds((COLUMNS > 7).astype(int))


@pytest.fixture(scope="module")
def model(train):
    return NeighborPenalizedAngleRegressor().fit(train.X, train.y)


def without_noise(populations, width):
    """Return frames that hold nothing but two clouds with these atoms."""
    shapes = [(ROWS - 4.5) ** 2 + (COLUMNS - x) ** 2 for x in (3.5, 11.5)]
    return np.tensordot(populations, np.exp(-np.array(shapes) / 2 / width**2), axes=1)


@pytest.mark.parametrize("spread", SPREADS)
def test_repeats_are_named_however_they_are_spread(model, unseen, spread):
    X, copies = unseen.X[SPREADS[spread]], SPREADS[spread] != SHOTS
    fresh = NeighborPenalizedAngleRegressor(atom_number=390_000)
    for found in [
        findings(fresh.fit, X),
        findings(evaluate, model, X, contrast=0.92),
        findings(compare_run, model, X),
    ]:
        assert found["repeated_shots"].shots == tuple(SHOTS[copies])
    assert flag_out_of_range(model, X).tolist() == copies.tolist()


def test_every_fit_and_figure_names_them(model, unseen):
    shots = SPREADS["far apart"]
    X, y = unseen.X[shots], unseen.y[shots]
    stepped = make_shots(
        600, atom_number=np.geomspace(1e4, 4e5, 600), jz_spread=1, random_state=0
    ).X
    stepped[119] = stepped[2]
    for found in [
        findings(NeighborPenalizedDifferenceRegressor().fit, X, y),
        findings(NeighborPenalizedPopulationRegressor().fit, X),
        findings(recalibrate, model, X, y),
        findings(population_noise, model, X),
        findings(evaluate, model, X, y, contrast=0.92, cv=3),
        findings(projection_noise, model, stepped, detection_noise=0.1),
    ]:
        assert found["repeated_shots"].shots == (119,)


def test_a_repeat_of_no_weight_is_not_there(unseen):
    shots = SPREADS["far apart"]
    fit = NeighborPenalizedAngleRegressor().fit
    assert not findings(fit, unseen.X[shots], unseen.y[shots], shots == SHOTS)


def test_blank_frames_are_empty_shots_and_no_repeats(model, unseen):
    X = unseen.X[:40] * (SHOTS[:40] > 4)[:, None, None]
    assert not findings(compare_run, model, X)


@pytest.mark.parametrize("width", [0.8, 2])
@pytest.mark.parametrize("n_settings", [2, 5, 60])
def test_a_simulation_without_noise_is_quiet(width, n_settings):
    jz = np.random.default_rng(0).integers(n_settings, size=120) * 10.0
    X = without_noise(5000 + np.outer(jz, [-1, 1]), width)
    model = NeighborPenalizedDifferenceRegressor()
    if width < 1 or n_settings > 2:  # Two pictures of overlapping clouds could be any.
        assert "repeated_shots" not in findings(model.fit, X, jz)
        assert not flag_out_of_range(model, X).any()
    if width < 1:
        assert not flag_out_of_range(model, X[[0] * 30]).any()


@pytest.mark.parametrize("counts_per_atom", [1, 37.3])
@pytest.mark.parametrize("atoms", [1, 10, 300, 30_000])
@pytest.mark.parametrize("n_shots", [5, 50, 2000])
def test_detectors_that_count_atoms_are_quiet(n_shots, atoms, counts_per_atom):
    rng, alarms = np.random.default_rng(0), 0
    for steady in [True, False] * 20:
        total = np.full(n_shots, atoms) if steady else rng.poisson(atoms, n_shots)
        counts = rng.multinomial(total, [0.5, 0.5]) * float(counts_per_atom)
        alarms += find_repeats(counts, TWO).any()
    assert alarms <= 1


@pytest.mark.parametrize("spread", SPREADS)
def test_detectors_with_noise_of_their_own_never_repeat(spread):
    counts = np.random.default_rng(0).normal(1e5, 300, (120, 2))[SPREADS[spread]]
    assert find_repeats(counts, TWO).tolist() == (SPREADS[spread] != SHOTS).tolist()


def test_a_camera_that_counts_few_photons_repeats_only_if_it_hangs():
    light, rng = without_noise(np.ones(2), 1).ravel(), np.random.default_rng(0)
    sparse, dim = (rng.poisson(k * light, (1000, 160)) * 1.0 for k in (0.2, 5))
    assert len(np.unique(sparse, axis=0)) < 900
    assert not find_repeats(sparse, HALVES).any()
    dim[700] = dim[3]
    assert np.flatnonzero(find_repeats(dim, HALVES)).tolist() == [700]
