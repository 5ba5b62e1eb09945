import allantools
import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcal.metrics import allan_deviation


def test_the_nist_test_data_give_the_published_values():
    values = [892, 809, 823, 798, 671, 644, 883, 903, 677]
    result = allan_deviation(values, cycle_time=2.5)
    assert_allclose(result.tau, [2.5, 5, 10])
    assert_allclose(result.deviation[:2], [91.22945, 85.95287], atol=5e-6)


@pytest.mark.parametrize("n_shots", [3, 16, 17, 1000])
def test_every_point_matches_allantools(n_shots):
    values = np.random.default_rng(0).normal(size=n_shots) + 0.01 * np.arange(n_shots)
    tau, deviation, *_ = allantools.oadev(values, 0.5, "freq", "octave")
    result = allan_deviation(values + 1e6, cycle_time=2)
    assert_allclose(result.tau, tau)
    assert_allclose(result.deviation, deviation, rtol=1e-8)


@pytest.mark.parametrize("walk", [0, 0.3])
def test_the_error_is_the_scatter_between_runs(walk):
    white, kicks = np.random.default_rng(0).normal(size=(2, 300, 256))
    results = [allan_deviation(run) for run in white + walk * kicks.cumsum(axis=1)]
    scatter = np.std([result.deviation for result in results], axis=0)
    stated = np.mean([result.error for result in results], axis=0)
    assert_allclose(stated, scatter, rtol=0.15)


def test_a_constant_has_no_deviation():
    result = allan_deviation(np.ones(10))
    assert not result.deviation.any()
    assert not result.error.any()


@pytest.mark.parametrize(
    ("values", "cycle_time", "message"),
    [
        ([1, 2], 1, "at least 3"),
        (np.ones((5, 2)), 1, r"shape \(5, 2\)"),
        ([1, 2, np.nan, 4], 1, "shot 2"),
        ([1, 2, 3], 0, "cycle_time"),
    ],
)
def test_bad_input_is_named(values, cycle_time, message):
    with pytest.raises(ValueError, match=message):
        allan_deviation(values, cycle_time=cycle_time)
