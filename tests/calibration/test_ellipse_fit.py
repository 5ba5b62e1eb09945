"""The phase from two columns of shares, against a truth that these tests draw."""

import pickle

import numpy as np
import pytest

from skcal._calibration.ellipse_likelihood import Shots, likelihood
from skcal.exceptions import DamagedFrameWarning, FailedShotWarning
from skcal.metrics import allan_deviation, fit_ellipse


def shares(phase=0.8, *, seed=0, n=300, atoms=1000, contrast=(0.8, 0.7), **flaws):
    rng = np.random.default_rng(seed)
    common = rng.uniform(0, flaws.get("arc", 2 * np.pi), n) + rng.uniform(0, 7)
    if "spread" in flaws:
        common = rng.normal(common[0], flaws["spread"], n)
    second = common + phase + flaws.get("phase_noise", 0) * rng.normal(size=n)
    up = [0.5, 0.48] + np.divide(contrast, 2) * np.cos(np.c_[common, second])
    up = rng.binomial(atoms, up) / atoms
    up += flaws.get("heavy", 0) * rng.standard_t(4, (n, 2)) * [1, 2]
    up += flaws.get("shared", 0) * rng.normal(size=(n, 1))
    failed = round(flaws.get("failed", 0) * n)
    up[:failed] = rng.random((failed, 2))
    return up


@pytest.mark.filterwarnings("ignore::skcal.exceptions.FailedShotWarning")
@pytest.mark.parametrize(
    ("phase", "options"),
    [
        (0.15, {}),
        (np.pi - 0.3, {"atoms": 200}),
        (0.15, {"atoms": 10**6, "phase_noise": 0.05}),
        (0.6, {"failed": 0.03}),
        (0.4, {"spread": 1.0}),
        (0.2, {"atoms": 10**5, "heavy": 0.008}),
        (0.2, {"atoms": 10**4, "shared": 0.03}),
        (1.0, {"n": 30}),
    ],
)
def test_the_phase_is_unbiased_and_its_error_honest(phase, options):
    fits = [fit_ellipse(shares(phase, seed=seed, **options)) for seed in range(10)]
    pulls = np.array([(fit.phase - phase) / fit.phase_error for fit in fits])
    assert abs(pulls.mean()) < 1
    assert 0.4 < np.sqrt(np.mean(pulls**2)) < 1.6


def test_the_gradient_is_that_of_the_likelihood():
    shots = Shots(shares(n=50), np.ones(50), np.array([[0.1, 0.1], [0.9, 0.9]]))
    at = np.array(
        [0.5, 0.48, -0.9, -1.05, 0.8, -9, -9, -8, -8.5, 0.2, 0.3, 0.3, -2, -3]
    )
    slopes = [
        (likelihood(at + step, shots).log - likelihood(at - step, shots).log) / 2e-6
        for step in 1e-6 * np.eye(len(at))
    ]
    assert likelihood(at, shots).gradient == pytest.approx(slopes, rel=0.01, abs=0.05)


def test_binomial_atoms_reach_the_projection_noise_limit():
    fit = fit_ellipse(shares(1.2, n=3000, atoms=10_000), atom_number=10_000)
    assert fit.resolution == pytest.approx(fit.qpn_limit, rel=0.06)
    assert fit.resolution == pytest.approx(fit.phase_error * 3000**0.5, rel=0.01)
    assert (abs(fit.contrast - [0.8, 0.7]) < 3.5 * fit.contrast_error).all()
    assert fit.contrast_error.max() < 0.001
    assert fit.midpoint == pytest.approx([0.5, 0.48], abs=0.001)
    assert "projection noise" in str(pickle.loads(pickle.dumps(fit)))


def test_the_limit_follows_each_atom_number():
    fewer, more = (fit_ellipse(shares(), atom_number=n) for n in (250, (1000, 1000)))
    assert fewer.qpn_limit == pytest.approx(2 * more.qpn_limit)
    unequal = fit_ellipse(shares(), atom_number=(250, 1000))
    assert more.qpn_limit < unequal.qpn_limit < fewer.qpn_limit
    assert np.isnan(fit_ellipse(shares()).qpn_limit)


@pytest.mark.parametrize("phase", [0.8, -0.8, 2.5])
def test_each_shots_phase_shows_a_step(phase):
    step = np.repeat([0, 0.06 * np.sign(phase)], 400)
    fit = fit_ellipse(shares(phase + step, n=800))
    assert fit.phases.mean() == pytest.approx(fit.phase)
    before, after = fit.phases.reshape(2, -1).mean(axis=1)
    assert after - before == pytest.approx(0.06, abs=0.02)
    allan = allan_deviation(fit.phases)
    assert allan.deviation[-1] > 3 * allan.deviation[0] / np.sqrt(allan.tau[-1])


@pytest.mark.parametrize("line", [0, np.pi])
@pytest.mark.parametrize("options", [{}, {"atoms": 10**6, "phase_noise": 0.05}])
def test_a_line_has_an_error_as_wide_as_its_noise(line, options):
    fits = [fit_ellipse(shares(line, seed=seed, **options)) for seed in range(4)]
    assert all(abs(fit.phase - line) < 2 * fit.phase_error for fit in fits)
    assert min(fit.phase_error for fit in fits) > 0.02


def test_a_line_is_given_as_closed():
    fits = (fit_ellipse(shares(np.pi, seed=i), atom_number=1000) for i in range(10))
    fit = next(fit for fit in fits if fit.phase == np.pi)
    assert np.isnan(fit.qpn_limit)
    assert np.isfinite(fit.phases).all()


def test_shares_beyond_0_and_1_and_without_noise_are_fitted():
    common = np.linspace(0, 2 * np.pi, 100, endpoint=False)
    fit = fit_ellipse(0.5 + 0.55 * np.cos(np.c_[common, common + 2]))
    assert fit.phase == pytest.approx(2, abs=1e-6)
    assert fit.contrast == pytest.approx([1.1, 1.1], abs=1e-6)


def test_failed_shots_are_named_and_change_nothing():
    clean = shares(atoms=10**5)
    broken = np.vstack([[np.nan, 0.5], [0.5, 0.48], [1e300, -np.inf], [7, 0.2], clean])
    with pytest.warns(FailedShotWarning, match="shots 0, 1, 2, 3"):
        fit = fit_ellipse(broken)
    assert np.flatnonzero(fit.failed).tolist() == [0, 1, 2, 3]
    assert abs(fit.phase - fit_ellipse(clean).phase) < 0.1 * fit.phase_error


def clusters(*phases):
    common = np.resize(phases, 200)
    noise = np.random.default_rng(0).normal(0, 0.01, (200, 2))
    return 0.5 + 0.4 * np.cos(np.c_[common, common + 0.8]) + noise


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (shares(n=19), "Too few shots"),
        (shares(arc=2), "too short an arc"),
        (shares(arc=1, seed=1), "too short an arc"),
        (shares(1.5, arc=1.5, atoms=300), "too short an arc"),
        (shares(0.2, spread=0.3), "too short an arc"),
        (clusters(1, 4), "too short an arc"),
        (clusters(0, 2, 4), "too short an arc"),
        (shares(spread=0), "no ellipse"),
        (np.c_[shares()[:, 0], shares(seed=1)[:, 1]], "no ellipse"),
        (np.random.default_rng(0).random((300, 2)), "no ellipse"),
        (np.c_[shares()[:, 0], np.full(300, 0.5)], "must vary"),
        (100 * shares(), "between 0 and 1"),
        (2 * shares() - 1, "between 0 and 1"),
        (shares().T, r"shape \(shots, 2\)"),
    ],
)
def test_shots_that_fix_no_ellipse_are_refused(given, cause):
    with pytest.raises(ValueError, match=cause):
        fit_ellipse(given)


@pytest.mark.parametrize("atom_number", [0, (1000, -1), (1, 2, 3), "many"])
def test_a_wrong_atom_number_is_refused(atom_number):
    with pytest.raises(ValueError, match="atom_number"):
        fit_ellipse(shares(), atom_number=atom_number)


def test_repeated_shots_are_named_since_they_shrink_the_error():
    up = shares(atoms=10**5)
    up[200:] = up[:100]
    with pytest.warns(DamagedFrameWarning, match="100 of 300 shots are identical"):
        fit_ellipse(up)


def test_shares_that_repeat_by_nature_draw_no_warning():
    rng = np.random.default_rng(0)
    steps = np.arange(240) % 12 * np.pi / 6
    exact = 0.5 + 0.4 * np.cos(np.c_[steps, steps + 0.8])
    atoms = rng.poisson(60, (2400, 2))
    loaded = rng.binomial(atoms, np.tile(exact, (10, 1))) / atoms
    for up in exact, loaded, shares(atoms=50, n=2000):
        assert len(np.unique(up, axis=0)) < len(up)
        assert fit_ellipse(up).phase == pytest.approx(0.8, abs=0.05)


@pytest.mark.filterwarnings("ignore::skcal.exceptions.FailedShotWarning")
def test_failed_shots_do_not_close_a_thin_ellipse_to_a_line():
    for seed in range(30):
        fit = fit_ellipse(shares(0.12, seed=seed, atoms=10**6, failed=0.04))
        assert fit.phase == pytest.approx(0.12, abs=0.001)
