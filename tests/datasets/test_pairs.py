"""Two simulated ensembles."""

import numpy as np
import pytest

from skcal.datasets import make_shots


@pytest.mark.parametrize(
    ("options", "variance"),
    [({}, 2), ({"squeezing": 6}, 2 / 10**0.6), ({"phase_noise": 0.02}, 2 + 4)],
)
def test_the_difference_has_the_noise_that_was_asked_for(options, variance):
    run = make_shots(
        600,
        differential_phase=0.0,
        phase=np.pi / 2,
        contrast=1.0,
        atom_number=10_000,
        grid_shape=(2, 4),
        random_state=0,
        **options,
    )
    z = 2 * run.populations[:, 1::2] / run.atom_number - 1
    assert 10_000 * np.var(z[:, 0] - z[:, 1]) == pytest.approx(variance, rel=0.15)
    assert abs(np.corrcoef(run.atom_number.T)[0, 1]) < 0.15


def test_the_second_ensemble_leads_a_random_common_phase():
    run = make_shots(50, differential_phase=0.8, random_state=0)
    expected = 0.5 + 0.46 * np.cos(run.y[:, None] + [0, 0.8])
    assert run.shares[:, 1::2] == pytest.approx(expected)
    counted = run.ideal_populations[:, 1::2] / run.atom_number
    assert counted == pytest.approx(expected, abs=0.005)
    assert np.ptp(run.y) > 5


@pytest.mark.parametrize(
    "options",
    [
        {"squeezing": 3},
        {"differential_phase": 1, "jz_spread": 0.3},
        {"differential_phase": 1, "shares": [0.5, 0.5]},
    ],
)
def test_options_that_would_do_nothing_are_refused(options):
    with pytest.raises(ValueError, match="needs|only one"):
        make_shots(5, **options)
