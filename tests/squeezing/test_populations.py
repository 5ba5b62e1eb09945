"""The noise of shares and contrasts, against the multinomial limit."""

import numpy as np
import pytest

from skcal import NeighborPenalizedPopulationRegressor as Population
from skcal.metrics import population_noise
from tests.other_lab import findings, shares_of, shoot

ATOMS, SHARES = 1e5, np.array([0.2, 0.5, 0.3])


def frames(shares, **camera):
    return shoot(shares, grid=(6, 18), width=0.7, **camera).X


@pytest.fixture(scope="module")
def model():
    return Population(atom_number=ATOMS).fit(frames(np.tile(SHARES, (300, 1))), SHARES)


@pytest.fixture(scope="module")
def X():
    return frames(np.tile(SHARES, (1200, 1)), seed=1)


def test_limits_are_multinomial_and_unsqueezed_atoms_lie_at_them(model, X):
    contrasts = {"m": [-1, 0, 1], "ratio": lambda p: p[:, 0] / (p[:, 0] + p[:, 1])}
    noises = population_noise(model, X, contrasts=contrasts)
    variances = [*(SHARES * (1 - SHARES)), 0.5 - 0.1**2, 2 / 7 * 5 / 7 / 0.7]
    assert list(noises) == ["share 0", "share 1", "share 2", "m", "ratio"]
    for noise, mean, variance in zip(
        noises.values(), [*SHARES, 0.1, 2 / 7], variances, strict=True
    ):
        assert noise.mean == pytest.approx(mean, abs=1e-3)
        assert noise.limit == pytest.approx(np.sqrt(variance / ATOMS), rel=0.01)
        assert -0.9 < noise.squeezing_db < 0.2
        assert noise.squeezing_db == pytest.approx(
            20 * np.log10(noise.limit / noise.noise)
        )


def test_intervals_hold_the_noise_and_are_no_wider_than_they_need(model, X):
    true, held = model.predict(X).std(axis=0), []
    for some in np.split(X, 24):
        noises = population_noise(model, some).values()
        low, high = np.transpose([noise.interval for noise in noises])
        held.append((low < true) & (true < high))
        assert np.median(high / low) < 1.8
    assert np.mean(held) > 0.88


def test_camera_counts_have_no_limit_until_n_is_given(X):
    model = Population().fit(X[:100])
    unknown = population_noise(model, X[100:200])["share 0"]
    assert np.isnan([unknown.limit, unknown.squeezing_db]).all()
    assert "no limit" in str(unknown)
    exact, loose = (
        population_noise(model, X[100:200], atom_number=ATOMS, atom_number_error=error)
        for error in (0, 0.2 * ATOMS)
    )
    assert exact["share 1"].limit == pytest.approx(0.5 / ATOMS**0.5, rel=0.01)
    widths = (np.ptp(one["share 1"].squeezing_interval) for one in (loose, exact))
    assert np.divide(*widths) > 1.3


def test_known_changes_of_the_shares_are_no_noise_unless_out_of_order(model):
    shares = shares_of(SHARES * np.random.default_rng(0).uniform(0.8, 1.2, (100, 3)))
    X = frames(shares, seed=2)
    noise = population_noise(model, X, shares)["share 0"]
    assert noise.noise == pytest.approx(noise.limit, rel=0.25)
    with findings() as found:
        population_noise(model, X, shares[:, ::-1])
        population_noise(model, X, np.roll(shares, 1, axis=0))
    assert found.keys() == {"shares_order", "shifted_reference"}


def test_one_row_of_shares_is_checked_as_a_row_for_each_shot_is(model, X):
    with findings() as found:
        population_noise(model, X[:100], SHARES[[1, 0, 2]])
    assert "shares_order" in found


def test_training_shots_warn_and_folds_hold_them_out(X):
    model = Population(atom_number=ATOMS).fit(X[:100], SHARES)
    with findings() as found:
        seen = population_noise(model, X[:100])["share 1"]
    assert list(found) == ["training_shots"]
    assert population_noise(model, X[:100], SHARES, cv=4)["share 1"].noise > seen.noise


def test_failed_shots_and_drift_are_named(model, X):
    spoiled = X[:100].copy()
    spoiled[7, :, :6] *= 1.3
    with findings() as found:
        population_noise(model, spoiled)
        population_noise(
            model, X[:100] * np.linspace(1, np.linspace(1, 1.04, 18), 100)[:, None]
        )
    assert found["failed_shots_evaluated"].shots == (7,)
    assert "drift" in found


@pytest.mark.parametrize(
    ("contrasts", "message"),
    [
        ([-1, 0, 1], "map names"),
        ({"m": [-1, 1]}, "each of the 3 clouds"),
        ({"m": lambda p: p}, "one finite value a shot"),
    ],
)
def test_a_bad_contrast_is_named(model, X, contrasts, message):
    with pytest.raises(ValueError, match=message):
        population_noise(model, X[:30], contrasts=contrasts)


@pytest.mark.filterwarnings("ignore::skcal.exceptions.CalibrationWarning")
def test_a_cloud_that_sums_to_less_than_nothing_has_no_limit(model, X):
    faint = X[:50].copy()
    faint[..., :6] *= -0.001
    noises = population_noise(model, faint)
    assert np.isnan([noises["share 0"].limit, noises["share 0"].squeezing_db]).all()
    assert 0 < noises["share 0"].interval[0] < noises["share 0"].noise
    assert np.isfinite(noises["share 1"].squeezing_db)
