"""The fringe regressor, mostly on a camera that is not the simulator's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from skcal import NeighborPenalizedFringeRegressor as Fringe
from skcal import (
    SuperpixelBinner,
    export_model,
    load_export,
    predict_angle,
    predict_populations,
)
from skcal.datasets import make_shots
from skcal.io import side_by_side
from skcal.metrics import evaluate, make_delta_theta_scorer
from tests.other_lab import findings, fringe_shares, scan, shares_of, shoot

ATOMS, OFFSET = 1e5, 0.7
SORTED, SHUFFLED = scan(200), scan(200, shuffled=True)
TIMES = np.linspace(0, 6, 90)
HALFWAY = OFFSET + np.pi / 2


@pytest.fixture(scope="module")
def frames():
    """The frames of the sorted and of the shuffled scan."""
    return shoot(fringe_shares(SORTED)).X, shoot(fringe_shares(SHUFFLED), seed=1).X


@pytest.fixture(scope="module")
def model(frames):
    return Fringe(atom_number=ATOMS).fit(frames[0], SORTED)


@pytest.fixture(scope="module")
def balanced():
    return shoot(np.full((400, 2), 0.5), seed=2)


def fit(X, phase, **options):
    with findings() as found:
        model = Fringe(**options).fit(X, phase)
    return model, found


def over_floor(model, run):
    counted = shares_of(predict_populations(model, run.X))
    return counted.std(axis=0)[1] / shares_of(run.ideal).std(axis=0)[1]


def detectors(share, seed=0, noise=0.01, ratio=1, samples=1):
    """Return frames of one row: a flat trace of ↓, and then one of ↑."""
    rng = np.random.default_rng([seed, 7])
    share = share + rng.normal(0, noise, len(share))
    counts = ATOMS * rng.normal(1, 0.04, (len(share), 1)) * np.c_[1 - share, share]
    traces = (counts * [1, ratio]).repeat(samples, axis=1)[:, None]
    return traces + rng.normal(0, 100, traces.shape)


def jittered(phase, noise, seed=0):
    """Return the shares of ↑ under phase noise."""
    rng = np.random.default_rng(seed)
    return fringe_shares(phase + rng.normal(0, noise, len(phase)), offset=seed)[:, 1]


def flop(time, decay, power=1, end=0.4):
    """From 5% in ↑, with a period of 1. It swings about ½ at first."""
    swing = 0.5 - end - 0.45 * np.cos(2 * np.pi * time)
    return end + swing * np.exp(-((time / decay) ** power))


def slipped(phase, start):
    return np.r_[phase[:start], np.roll(phase, -1)[start:]]


# The checks feed random numbers, which rightly draw every warning about the data.
@pytest.mark.filterwarnings("ignore::skcal.exceptions.CalibrationWarning")
@parametrize_with_checks([Fringe()])
def test_estimator_checks_pass_without_exception(estimator, check):
    check(estimator)


def test_a_scan_gives_the_fringe_and_a_map_at_the_floor():
    X = shoot(fringe_shares(SORTED), jitter=0.15, lab=1).X
    balanced = shoot(np.full((300, 2), 0.5), jitter=0.15, lab=1, seed=1)
    model, flat = Fringe().fit(X, SORTED), fit(X, SORTED, alpha=1e12)[0]
    assert model.contrast_ == pytest.approx(0.8, abs=1e-3)
    assert model.phase_offset_ == pytest.approx(OFFSET, abs=2e-3)
    assert model.midpoint_ == pytest.approx(0.5, abs=1e-3)
    assert over_floor(model, balanced) < 1.05
    assert over_floor(flat, balanced) > 1.1


def _scan_of(shares, phase=SORTED, **camera):
    return shoot(shares(phase), **camera).X, phase


@pytest.mark.parametrize(
    ("phase", "fringe", "camera"),
    [
        (scan(4).repeat(40), {}, {}),
        (scan(160, 5) + 1e6, {}, {"scatter": 0.3}),
        (scan(160, 0.55), {}, {"grid": (7, 15), "width": 0.8}),
        (scan(160), {"contrast": 0.3, "midpoint": 0.35}, {}),
        (scan(160), {"contrast": 1.0}, {}),
    ],
    ids=["few phases", "several fringes", "half a fringe", "off centre", "full"],
)
def test_other_scans_are_fitted_without_a_warning(phase, fringe, camera):
    model = Fringe().fit(shoot(fringe_shares(phase, **fringe), **camera).X, phase)
    assert model.contrast_ == pytest.approx(fringe.get("contrast", 0.8), abs=3e-3)
    assert model.midpoint_ == pytest.approx(fringe.get("midpoint", 0.5), abs=0.01)


def test_clouds_of_very_unequal_gain_are_no_other_unit():
    phase = scan(200, 0.56)
    X = shoot(fringe_shares(phase, offset=1.75)).X * np.linspace(0.5, 1.5, 18)
    assert Fringe().fit(X, phase).contrast_ == pytest.approx(0.8, abs=3e-3)


def test_noise_does_not_raise_a_low_contrast():
    phase = scan(1000)
    run = shoot(fringe_shares(phase, 0.2), atoms=1000, grid=(5, 10), width=0.55)
    assert Fringe().fit(run.X, phase).contrast_ == pytest.approx(0.2, abs=0.003)


def test_a_short_rabi_scan_gives_its_frequency_and_an_honest_contrast():
    phase, scores = scan(200, 0.6), []
    for lab in range(3):
        X = shoot(fringe_shares(phase, offset=np.pi + lab), lab=lab).X
        model = Fringe(frequency="auto").fit(X, phase * 1e-5)
        assert model.frequency_ == pytest.approx(1e5, rel=0.02)
        assert model.decay_time_ == np.inf
        scores.append((model.contrast_ - 0.8) / model.contrast_error_)
    assert np.abs(scores).max() < 2.5


@pytest.mark.parametrize(
    ("decay", "power", "end", "unit", "samples"),
    [(1.2, 1, 0.5, 1e-6, 1), (2, 2, 0.3, 1, 5), (4, 1, 0.6, 1e4, 200)],
)
def test_a_decaying_flop_gives_its_first_oscillation(decay, power, end, unit, samples):
    share, first = (flop(t, decay, power, end) for t in (TIMES, TIMES / 6))
    share[:2] = 0.9  # Warm-up.
    X = detectors(share, noise=0.005, samples=samples)
    model, found = fit(X, TIMES * unit, frequency="auto")
    assert list(found) == ["failed_shots"]
    assert found["failed_shots"].shots == (0, 1)
    assert model.frequency_ * unit == pytest.approx(2 * np.pi, rel=0.01)
    assert model.decay_time_ / unit == pytest.approx(decay, rel=0.1)
    assert model.contrast_ == pytest.approx(np.ptp(first), abs=0.025)
    assert model.score(X[2:], TIMES[2:] * unit) > 0.99


def dephasing(rabi, detuning=0.0, seed=0):
    """Fit the flop of atoms with these rates, in units of their mean Rabi frequency."""
    rabi = rabi / rabi.mean()
    time, turning = np.linspace(0.3, 18, 80), np.hypot(rabi, detuning)
    excited = (rabi / turning * np.sin(np.outer(time, turning) / 2)) ** 2
    X = detectors(0.03 + 0.9 * excited.mean(axis=1), seed, noise=0.003)
    return fit(X, time, frequency="auto")[0]


ATOM = np.random.default_rng(0).normal(size=(2, 3000))


@pytest.mark.parametrize(
    ("rabi", "detuning"),
    [
        (1 + 0.1 * ATOM[0], 0.8 * ATOM[1]),
        (1 - 0.08 * (ATOM**2).sum(axis=0), 0),
        (np.exp(-0.15 * (ATOM**2).sum(axis=0)), 0),
        (np.exp(0.2 * ATOM[0]), 0),
    ],
    ids=["Doppler shifts", "thermal motion", "a Gaussian beam", "speckle"],
)
def test_a_flop_that_dies_in_an_unlisted_way_keeps_its_shots_and_an_honest_error(
    rabi, detuning
):
    model = dephasing(rabi, detuning)
    miss = abs(model.frequency_ - 1)
    assert 0.02 < miss < 2.5 * model.frequency_error_ < 10 * miss
    assert not model.outlier_mask_.any()


@pytest.mark.parametrize(("decay", "narrowest"), [(np.inf, 0.6), (4, 0.2)])
def test_the_error_of_a_lasting_flops_frequency_is_about_its_noise(decay, narrowest):
    pulls = []
    for seed in range(10):
        model = fit(detectors(flop(TIMES, decay), seed), TIMES, frequency="auto")[0]
        pulls.append((model.frequency_ - 2 * np.pi) / model.frequency_error_)
    assert narrowest < np.sqrt(np.mean(np.square(pulls))) < 1.5


def test_a_given_frequency_has_no_error(model):
    assert (model.frequency_, model.frequency_error_) == (1, 0)


@pytest.mark.parametrize("name", ["model.npz", "model.mat"])
def test_an_export_keeps_the_decay(tmp_path, name):
    X = detectors(flop(TIMES, 2))
    model = Fringe(frequency="auto").fit(X, TIMES + 1e4)
    export_model(model, tmp_path / name)
    loaded = load_export(tmp_path / name)
    assert loaded.decay_time_ == model.decay_time_ == pytest.approx(2, rel=0.1)
    assert loaded.score(X, TIMES + 1e4) == pytest.approx(model.score(X, TIMES + 1e4))


@pytest.mark.parametrize(
    ("time", "decay", "kinds"),
    [
        (np.geomspace(1e-3, 12, 100), np.inf, []),
        (np.geomspace(0.02, 500, 100), 3, []),
        (np.tile(np.arange(16) / 6, 8) + 1e-7 * np.sin(np.arange(128)), np.inf, []),
        (np.arange(40) / 4, np.inf, []),
        (np.arange(40) / 2.4, np.inf, ["fringe_alias"]),
    ],
    ids=["logarithmic", "long after the decay", "rounded repeats", "coarse", "unsafe"],
)
def test_any_steps_give_the_lowest_alias(time, decay, kinds):
    model, found = fit(detectors(flop(time, decay)), time, frequency="auto")
    assert model.frequency_ == pytest.approx(2 * np.pi, rel=0.01)
    assert model.decay_time_ == pytest.approx(decay, rel=0.1)
    assert list(found) == kinds


@pytest.mark.parametrize("noise", [0.2, 1])
def test_phase_noise_leaves_an_honest_contrast_and_no_warning(noise):
    scores, phase = [], np.tile(scan(20), 10)
    for seed in range(10):
        X = detectors(jittered(phase, noise, seed), seed, noise=0.002)
        model = Fringe().fit(X, phase)
        miss = model.contrast_ - 0.8 * np.exp(-(noise**2) / 2)
        scores.append(miss / model.contrast_error_)
        assert np.isfinite(model.score(X, phase))  # Taken for Jz, y would be refused.
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.5


@pytest.mark.parametrize(
    ("ratio", "harmonic", "held", "kinds"),
    [(1.8, 0, None, []), (1, 0.025, None, ["gain_ratio"]), (1.2, 0, 1.2, [])],
    ids=["true", "third level", "held"],
)
def test_the_gains_differ_only_if_the_totals_agree(ratio, harmonic, held, kinds):
    share = fringe_shares(SORTED, 0.5, 0, 0.35)[:, 1] + harmonic * np.cos(2 * SORTED)
    model, found = fit(detectors(share, ratio=ratio), SORTED, gain_ratio=held)
    assert np.divide(*model.coef_) == pytest.approx(ratio, rel=1e-9 if held else 0.1)
    assert model.midpoint_ == pytest.approx(0.35, abs=0.02)
    assert list(found) == kinds


def test_a_camera_whose_totals_say_nothing_follows_the_bend_and_says_so():
    X = shoot(fringe_shares(SORTED), scatter=0).X * np.repeat([1, 1.4], 9)
    X *= np.random.default_rng(0).lognormal(0, 0.7, (200, 1, 1))
    model, found = fit(X, SORTED)
    assert "rests on that alone" in str(found["gain_ratio"])
    assert model.midpoint_ == pytest.approx(0.5, abs=0.005)


def test_a_held_ratio_still_gives_a_map_at_the_floor(frames, model, balanced):
    weighted = (model.coef_ * model.mean_counts_).reshape(10, 2, 9).sum(axis=(0, 2))
    ratio = np.divide(*weighted / model.mean_counts_.reshape(10, 2, 9).sum(axis=(0, 2)))
    held = Fringe(gain_ratio=ratio, atom_number=ATOMS).fit(frames[0], SORTED)
    assert over_floor(held, balanced) < 1.05
    assert held.predict_atom_number(frames[0]).mean() == pytest.approx(ATOMS)
    with pytest.raises(ValueError, match="gain_ratio"):
        Fringe(gain_ratio=0).fit(frames[0], SORTED)


def test_up_then_total_has_a_contrast_that_the_gains_scale():
    run = make_shots(100, phase=scan(100), readout="up_total", random_state=0)
    centred = Fringe(readout="up_total").fit(run.X, run.y)
    assert centred.contrast_ == pytest.approx(0.92, abs=0.003)
    unsure = Fringe(readout="up_total", frequency="auto").fit(run.X, run.y)
    assert unsure.midpoint_ + unsure.contrast_ / 2 == pytest.approx(1, abs=0.003)
    assert centred.contrast_error_ < unsure.contrast_error_ < 0.1
    held = Fringe(readout="up_total", gain_ratio=1.3).fit(run.X, run.y)
    assert held.contrast_ == pytest.approx(0.92 * 1.17 / 1.3, rel=0.01)
    assert held.contrast_error_ < 0.005


@pytest.mark.parametrize("top", [0.7, 0.85])
@pytest.mark.parametrize("panels", [False, True])
def test_up_then_total_says_when_the_contrast_rests_on_a_guess(top, panels):
    up = top / 2 * (1 + np.cos(SHUFFLED))
    cloud = np.exp(-np.add.outer(*[np.linspace(-3, 3, 8) ** 2] * 2) / 2)
    rng = np.random.default_rng(0)
    halves = [rng.poisson(1e5 * np.multiply.outer(n, cloud)) for n in (up**0, up)]
    X = side_by_side(*halves) if panels else np.dstack(halves)
    model = make_pipeline(SuperpixelBinner(1), Fringe(readout="up_total"))
    with findings() as found:
        fitted = model.fit(X, SHUFFLED)[-1]
    assert found["gain_ratio"].numbers["equal"] == pytest.approx(top, abs=0.002)
    assert fitted.contrast_ == pytest.approx(
        top, abs=0.002 if panels else 1.96 * fitted.contrast_error_
    )
    fitted = model.set_params(**{f"{model.steps[1][0]}__gain_ratio": 1}).fit(
        X, SHUFFLED
    )
    assert fitted[-1].contrast_ == pytest.approx(top, abs=0.002)  # With no warning.


def test_noise_does_not_lead_the_gains_astray():
    up = 0.3 + 0.05 * np.cos(scan(100)) + np.random.default_rng(1).normal(0, 0.02, 100)
    model, _ = fit(shoot(np.c_[1 - up, up], seed=1).X, scan(100), alpha=100)
    assert model.midpoint_ == pytest.approx(0.3, abs=0.03)


def test_a_centre_that_drifts_is_no_decay():
    X = detectors(0.5 + TIMES / 120 - 0.4 * np.cos(2 * np.pi * TIMES), noise=1e-4)
    model, found = fit(X, TIMES, frequency="auto")
    assert (model.decay_time_, list(found)) == (np.inf, ["fringe_shape"])


def test_a_map_does_not_flatten_the_tops_to_hide_phase_noise():
    X = detectors(jittered(SORTED, 0.5), noise=0, samples=20)
    X *= 1 + 0.15 * X / ATOMS * np.tile(
        np.linspace(-1, 1, 20), 2
    )  # Many atoms tilt it.
    model, sums = (
        Fringe().fit(one, SORTED) for one in (X, X.reshape(200, 1, 2, 20).sum(3))
    )
    assert model.contrast_ == pytest.approx(sums.contrast_, abs=0.005)
    assert model.contrast_error_ == pytest.approx(sums.contrast_error_, rel=0.2)


def test_a_bent_fringe_is_named_only_where_it_spoils_a_map():
    light = fringe_shares(SHUFFLED) ** 0.9
    found = fit(shoot(shares_of(light)).X, SHUFFLED)[1]
    assert list(found) == ["bent_fringe"]
    assert "balanced" in found["bent_fringe"].remedy
    X = detectors(shares_of(light)[:, 1], noise=0)
    assert "bent_fringe" not in fit(X, SHUFFLED)[1]


def test_projection_noise_is_no_phase_noise():
    assert not fit(shoot(fringe_shares(SORTED, 1), atoms=1000).X, SORTED)[1]


@pytest.mark.parametrize("steps", [0.6, 1.5, 2])
def test_a_jump_of_the_phase_is_named_as_a_possible_cause(steps):
    phase = np.tile(scan(20), 10)
    share = jittered(phase + steps * phase[1] * (np.arange(200) > 90), 0.02)
    (finding,) = fit(detectors(share, noise=0.003), phase)[1].values()
    assert "jump" in str(finding)


@pytest.mark.parametrize("separation", [1, 0.75])
def test_the_error_of_the_contrast_is_honest(separation):
    scores = []
    for apparatus in range(8):
        options = {"apparatus": apparatus, "separation": separation, "skew": 1}
        run = make_shots(100, phase=scan(100), random_state=0, **options)
        model, _ = fit(run.X, run.y)
        scores.append((model.contrast_ - 0.92) / model.contrast_error_)
    assert 0.2 < np.sqrt(np.mean(np.square(scores))) < 1.5


def test_shots_on_the_slopes_count_less_under_phase_noise(balanced):
    jitter = 0.03 * np.random.default_rng(0).normal(size=200)
    model, found = fit(shoot(fringe_shares(SORTED + jitter)).X, SORTED)
    assert found["phase_noise"].numbers["noise_mrad"] == pytest.approx(30, rel=0.2)
    assert model.contrast_error_ < 8e-4  # Unweighted, it would be 1.2e-3.
    assert over_floor(model, balanced) < 1.1


@pytest.mark.parametrize("separation", [0.6, 0.4])
def test_overlapping_unsqueezed_clouds_do_not_look_squeezed(separation):
    camera = {"centres": 9 + np.array([[-4, -4.5], [-4, 4.5]]) * [1, separation]}
    camera["jitter"] = 0.002  # Its noise would hide any false squeezing.
    model, _ = fit(*_scan_of(fringe_shares, **camera), atom_number=ATOMS)
    with findings():
        result = evaluate(model, shoot(np.full((400, 2), 0.5), seed=1, **camera).X)
    assert -3.5 < result.squeezing_db < -1.5  # A contrast of 0.8 alone gives −1.9.


def test_the_jitter_of_a_full_cloud_is_no_cosmic_ray():
    camera = {"grid": (6, 14), "width": 0.6, "jitter": 0.1, "scatter": 0.3, "lab": 391}
    X = shoot(fringe_shares(SORTED / 1.7, 0.98, 0), atoms=1e6, **camera).X
    assert not Fringe().fit(X, SORTED / 1.7).outlier_mask_.any()


def test_failed_shots_are_left_out_or_else_named(frames, model):
    X = frames[0].copy()
    X[5], X[50], X[120, 0, 12] = 0, X[150] * 1.01, 1e5
    mended, found = fit(X, SORTED, atom_number=ATOMS)
    assert found["failed_shots"].shots == (5, 50, 120)
    assert_allclose(mended.coef_, model.coef_, rtol=0.01)
    X = frames[0].copy()
    X[50] = X[55] * 1.01
    assert fit(X, SORTED, reject_outliers=False)[1]["failed_shots_kept"].shots == (50,)


@pytest.mark.parametrize(
    ("factor", "words"),
    [
        (180 / np.pi, r"degrees\. Multiply it by 0\.01745329 "),
        (0.5 / np.pi, "turns"),
        (1e-5, "not in radians"),
    ],
)
def test_a_phase_in_another_unit_is_refused_and_leaves_no_model(frames, factor, words):
    model = Fringe().fit(frames[0], SORTED)
    with pytest.raises(ValueError, match=words):
        model.fit(frames[0], SORTED * factor)
    assert not hasattr(model, "contrast_")
    with pytest.raises(NotFittedError):
        model.predict(frames[0])


@pytest.mark.parametrize(
    ("phase", "noise", "kind"),
    [
        (scan(100, 0.15), 0, "short_scan"),
        (scan(2).repeat(50), 0, "short_scan"),
        (scan(100), 3, "noisy_scan"),
    ],
)
def test_a_scan_that_fixes_no_fringe_gives_no_contrast(phase, noise, kind):
    jitter = noise * np.random.default_rng(0).normal(size=100)
    X = shoot(fringe_shares(phase + jitter)).X
    model, found = fit(X, phase)
    assert kind in found
    assert np.isnan([model.contrast_, model.contrast_error_]).all()
    assert model.score(X, phase) == -np.inf
    with pytest.raises(ValueError, match="could not fix its fringe"):
        predict_angle(model, X)


@pytest.mark.parametrize("start", [160, 100, 60, 0])
def test_a_log_out_of_step_is_named(frames, start):
    model, found = fit(frames[1], slipped(SHUFFLED, start))
    finding = found["slipped_reference" if start else "shifted_reference"]
    assert finding.shots == ((pytest.approx(start, abs=3),) if start else ())
    assert np.isnan(model.contrast_) or start >= 100


@pytest.mark.parametrize("start", [30, 100, 140, 180])
def test_a_slip_in_a_sorted_scan_is_named_as_a_possible_cause(frames, start):
    found = fit(frames[0], SORTED + SORTED[1] * (np.arange(200) >= start))[1]
    assert any("log that slips" in str(finding) for finding in found.values())


@pytest.mark.parametrize("factor", [1.01, 1.1])
def test_a_phase_of_the_wrong_scale_is_named_and_is_no_slip(frames, factor):
    found = fit(frames[0], SORTED * factor)[1]
    period = found["fringe_frequency"].numbers["period"]
    assert period == pytest.approx(2 * np.pi * factor, rel=0.02)
    assert fit(frames[0], SORTED * factor, frequency="auto")[1] == {}


@pytest.mark.parametrize(
    "change",
    [
        {"offset": np.linspace(0, 0.03, 200)},
        {"contrast": np.linspace(0.8, 0.78, 200)},
        {"contrast": 0.8 - 0.01 * SHUFFLED**2 / 4},
    ],
    ids=["phase drifts", "contrast drifts", "decay"],
)
def test_a_fringe_that_changes_is_named(change):
    found = fit(shoot(fringe_shares(SHUFFLED, **change)).X, SHUFFLED)[1]
    assert found.keys() & {"fringe_shape", "fringe_frequency"}


def test_background_is_named_whether_left_in_or_overdone(frames):
    assert "background" in fit(frames[0] + 1200, SORTED)[1]
    X = detectors(fringe_shares(SORTED, 1.0)[:, 1], noise=0.002) - 0.02 * ATOMS
    assert list(fit(X, SORTED)[1]) == ["fringe_overshoot"]


@pytest.mark.parametrize("frequency", [1, "auto"])
def test_weights_equal_repeated_shots(frames, frequency):
    weights = np.random.default_rng(0).integers(0, 4, 200)
    X, model = frames[1], Fringe(frequency=frequency)
    with findings():  # The repeats are named.
        repeated = model.fit(X.repeat(weights, 0), SHUFFLED.repeat(weights)).coef_
    assert_allclose(model.fit(X, SHUFFLED, weights).coef_, repeated, rtol=1e-6)


@pytest.mark.parametrize("scoring", [None, make_delta_theta_scorer()])
def test_a_search_rejects_a_flat_map_and_a_wild_one(frames, scoring):
    search = GridSearchCV(Fringe(), {"alpha": [1e-4, 1e3, 1e12]}, scoring=scoring, cv=2)
    with findings():
        assert search.fit(frames[1], SHUFFLED).best_params_ == {"alpha": 1e3}


def test_large_angles_need_the_arcsine():
    angles = np.linspace(-1.2, 1.2, 30)
    model = Fringe().fit(*_scan_of(lambda x: fringe_shares(x, 0.6, midpoint=0.4)))
    X = shoot(fringe_shares(HALFWAY - angles, 0.6, midpoint=0.4), seed=1).X
    assert_allclose(predict_angle(model, X, arcsine=True), angles, atol=0.04)
    assert_allclose(predict_angle(model, X), np.sin(angles) - 1 / 3, atol=0.02)


def test_the_contrast_and_its_error_reach_the_squeezing(model, balanced):
    result = evaluate(model, balanced.X)
    known = {"contrast": model.contrast_, "contrast_error": model.contrast_error_}
    stated = evaluate(model, balanced.X, **known)
    assert result.squeezing_interval == stated.squeezing_interval
    exact = evaluate(model, balanced.X, contrast=model.contrast_)
    assert result.squeezing_interval[1] > exact.squeezing_interval[1]
    assert result.squeezing_db == pytest.approx(20 * np.log10(0.8), abs=0.8)


def test_camera_counts_give_no_squeezing_and_meet_no_reference(frames, balanced):
    model = Fringe().fit(frames[0], SORTED)
    assert np.isnan(evaluate(model, balanced.X).squeezing_db)
    jz = np.diff(balanced.populations)[:, 0] / 2
    for judge in evaluate, make_delta_theta_scorer(), Fringe.score:
        with pytest.raises(ValueError, match="camera counts"):
            judge(model, balanced.X, jz)


def test_a_scan_has_the_resolution_of_balanced_shots(model, frames, balanced):
    expected = pytest.approx(evaluate(model, balanced.X).delta_theta, rel=0.15)
    assert evaluate(model, frames[1], SHUFFLED).delta_theta == expected
    cv = KFold(3, shuffle=True, random_state=0)
    assert evaluate(model, frames[0], SORTED, cv=cv).delta_theta == expected


@pytest.mark.parametrize("spread", [0, 0.15])
@pytest.mark.parametrize("in_atoms", [True, False])
def test_one_column_of_jz_is_read_as_jz(frames, spread, in_atoms):
    up = 0.5 + spread * np.random.default_rng(0).uniform(-1, 1, 100)
    run = shoot(np.c_[1 - up, up], seed=3)
    jz, given = np.diff(run.populations)[:, 0] / 2, run.populations.sum(axis=1).mean()
    model = Fringe(atom_number=ATOMS if in_atoms else None).fit(frames[0], SORTED)
    one, two = (
        evaluate(model, run.X, y, atom_number=given) for y in (jz, np.c_[jz, 0 * jz])
    )
    assert one.delta_theta == two.delta_theta
    assert one.squeezing_db > 5


@pytest.mark.parametrize("constant", [0, HALFWAY])
def test_a_constant_y_is_read_as_the_shots_suggest(model, balanced, constant):
    assert abs(evaluate(model, balanced.X, np.full(400, constant)).mean_angle) < 3e-3


@pytest.mark.parametrize("y", [np.degrees(SHUFFLED), np.roll(SHUFFLED, 1)])
def test_a_y_that_is_neither_phase_nor_jz_is_refused(model, frames, y):
    with pytest.raises(ValueError, match="neither as phases"):
        evaluate(model, frames[1], y)


def test_the_errors_of_a_fringe_from_few_shots_are_no_move(frames):
    phase = scan(8)
    for seed in range(4):
        model = Fringe().fit(shoot(fringe_shares(phase), seed=seed).X, phase)
        assert evaluate(model, frames[1], SHUFFLED).delta_theta < 0.01


def test_a_later_scan_that_moved_or_slipped_is_named(model, frames):
    with findings() as found:
        evaluate(model, frames[1], SHUFFLED + 0.01)
        evaluate(model, frames[1], slipped(SHUFFLED, 170))
    assert found["fringe_moved"].numbers["phase_mrad"] == pytest.approx(10, abs=2)
    assert_array_equal(found["slipped_reference"].shots, [170])
