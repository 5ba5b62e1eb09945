import pickle

import numpy as np
import pytest

from skcal import PlainCountRegressor, export_model, load_export
from skcal.exceptions import (
    BackgroundWarning,
    ChangedRunWarning,
    FailedShotWarning,
    ProjectionNoiseWarning,
    TrainingShotsWarning,
)
from skcal.metrics import evaluate, projection_noise
from tests.squeezing.counted import GAIN, STEPS, counted, counter

MODEL = counter()


def kind_refused(X):
    with pytest.raises(ValueError, match="Take") as refusal:
        projection_noise(MODEL, X)
    return refusal.value.finding.kind


def test_the_three_terms_and_the_scale_are_found():
    X = counted(np.resize(STEPS, 20_000), camera=100, technical=2e-3)
    result = projection_noise(MODEL, X)
    terms = np.array([result.v0, result.v1, result.v2])
    errors = np.sqrt(result.covariance.diagonal())
    assert (np.abs(terms - [2 * (100 * GAIN) ** 2, GAIN, 4e-6]) < 3 * errors).all()
    assert (errors < 0.15 * terms).all()
    assert result.scale == pytest.approx(1 / result.v1)


@pytest.mark.filterwarnings("ignore::skcal.exceptions.FailedShotWarning")
@pytest.mark.parametrize(
    "numbers",
    [np.resize(STEPS, 600), np.geomspace(STEPS[0], STEPS[-1], 600)],
    ids=["stepped", "scanned"],
)
def test_the_scale_is_unbiased_and_its_error_honest(numbers):
    results = [projection_noise(MODEL, counted(numbers, seed=s)) for s in range(60)]
    scales, errors = GAIN * np.array([[r.scale, r.scale_error] for r in results]).T
    assert np.mean(1 / scales) == pytest.approx(1, abs=0.05)
    assert np.mean(np.abs(scales - 1) < 1.96 * errors) >= 0.9
    assert np.median(errors) == pytest.approx(scales.std(), rel=0.3)


@pytest.mark.parametrize(
    "share",
    [lambda n: 0.2, lambda n: 0.5 + 0.02 * (n / STEPS[-1]) ** 2],
    ids=["off balance", "a mean that bends with N"],
)
def test_the_mean_share_does_not_enter_the_scale(share):
    result = projection_noise(MODEL, counted(np.resize(STEPS, 10_000), share=share))
    assert GAIN * result.scale == pytest.approx(1, abs=0.08)


def test_fitting_the_mean_takes_nothing_from_the_variance():
    # Ten groups of 40 shots have 20 parameters in their means, which would take 5%.
    numbers, ratios = np.geomspace(1e3, 1e6, 400), []
    for seed in range(10):
        noise = np.random.default_rng(seed).normal(size=400)
        pairs = numbers[:, None] + (noise * numbers**0.5)[:, None] * [-1, 1]
        residuals = projection_noise(MODEL, pairs[:, None] / 2).residuals
        ratios.append(np.mean(residuals**2 / numbers) / np.mean(noise**2))
    assert np.mean(ratios) == pytest.approx(1, abs=0.02)


def test_empty_and_unbalanced_shots_are_left_out():
    X = counted(np.resize(STEPS, 2000))
    clean = projection_noise(MODEL, X)
    X[:60] = counted(np.zeros(60))
    X[60:160] = counted(np.resize(STEPS, 100), share=lambda n: 0.65)
    with pytest.warns(FailedShotWarning, match="160 of 2000"):
        result = projection_noise(MODEL, X)
    assert result.failed[:160].all()
    assert result.scale == pytest.approx(clean.scale, rel=0.05)


def test_few_atoms_on_purpose_are_not_empty_shots():
    result = projection_noise(MODEL, counted(np.geomspace(2e3, 2e6, 1000)))
    assert not result.failed.any()


def test_failures_near_the_limit_widen_the_error():
    X = counted(np.resize(STEPS, 2000), jitter=0)
    low, errors = np.arange(1, 150, len(STEPS)), []
    for sigmas in 7, 20:
        shifted = X.copy()
        shifted[low] = (
            GAIN * (STEPS[1] + sigmas * STEPS[1] ** 0.5 * np.array([-1, 1])) / 2
        )
        shifted[low] += low[:, None, None]  # Or they would be repeats of one frame.
        with pytest.warns(FailedShotWarning):
            result = projection_noise(MODEL, shifted)
        errors.append(result.scale_error / result.scale)
    assert errors[0] > 1.5 * errors[1]


@pytest.mark.filterwarnings("ignore::skcal.exceptions.FailedShotWarning")
def test_heavy_tails_widen_the_error():
    rng, numbers = np.random.default_rng(0), np.resize(STEPS, 4000)
    errors = []
    for noise in rng.normal(size=4000), rng.laplace(size=4000):
        pairs = numbers[:, None] + (noise * numbers**0.5)[:, None] * [-1, 1]
        result = projection_noise(MODEL, pairs[:, None])
        errors.append(result.scale_error / result.scale)
    assert errors[1] > 1.25 * errors[0]


@pytest.mark.parametrize(
    ("numbers", "kind"),
    [
        (np.full(2000, 4e5), "narrow_atom_numbers"),
        (np.resize([1e4, 4e5], 2000), "narrow_atom_numbers"),
        (np.geomspace(2e5, 4e5, 2000), "narrow_atom_numbers"),
        (np.r_[np.full(2000, 4e5), np.resize(STEPS, 35)], "narrow_atom_numbers"),
        (np.resize(STEPS, 50), "too_few_shots"),
        (STEPS, "too_few_shots"),
    ],
)
def test_shots_that_cannot_separate_the_terms_are_refused(numbers, kind):
    assert kind_refused(counted(numbers)) == kind


def test_overwhelming_technical_noise_is_refused_and_strong_noise_warns():
    numbers = np.resize(STEPS, 2000)
    assert kind_refused(counted(numbers, technical=0.1)) == "no_projection_noise"
    with pytest.warns(ProjectionNoiseWarning, match="standard errors from none"):
        projection_noise(MODEL, counted(numbers, technical=0.015))


def test_a_setting_with_noise_of_its_own_draws_a_warning():
    X = counted(np.resize(STEPS, 2000))
    X[2::5] = counted(np.full(400, STEPS[2]), technical=4.5e-3)
    with pytest.warns(ProjectionNoiseWarning, match="does not follow"):
        projection_noise(MODEL, X)


def test_training_shots_draw_a_warning():
    X = counted(np.resize(STEPS, 1000))
    with pytest.warns(TrainingShotsWarning, match="N too high"):
        projection_noise(PlainCountRegressor(atom_number=1e5).fit(X), X)


def test_background_draws_a_warning_even_if_the_fit_is_refused(train, unseen):
    model = PlainCountRegressor().fit(train.X, train.y)
    with pytest.warns(BackgroundWarning), pytest.raises(ValueError, match="narrow"):
        projection_noise(model, unseen.X + 20_000)


def test_detection_noise_raises_the_scale_and_its_absence_is_stated():
    X = counted(np.resize(STEPS, 1000))
    bare = projection_noise(MODEL, X)
    full = projection_noise(MODEL, X, detection_noise=0.2, detection_noise_error=0.12)
    assert full.scale == pytest.approx(1.2 * bare.scale)
    assert full.scale_error / full.scale == pytest.approx(
        np.hypot(bare.scale_error / bare.scale, 0.1)
    )
    assert "overstated" in str(bare)
    assert "overstated" not in str(full)
    with pytest.warns(ProjectionNoiseWarning, match="overstated"):
        bare.for_run(MODEL, X)
    with pytest.raises(ValueError, match="detection_noise"):
        projection_noise(MODEL, X, detection_noise=-0.1)


def test_the_scale_reaches_a_later_run_of_the_same_map_only(tmp_path):
    result = projection_noise(
        MODEL, counted(np.resize(STEPS, 5000)), detection_noise=1e-9
    )
    result = pickle.loads(pickle.dumps(result))
    export_model(MODEL, tmp_path / "map.npz")
    model = load_export(tmp_path / "map.npz")
    X = counted(np.full(2000, 250_000), camera=0, technical=0, seed=1)
    later = evaluate(model, X, contrast=1, **result.for_run(model, X))
    assert later.unbiased_atom_number == pytest.approx(250_000, rel=0.1)
    assert later.atom_number_error / later.unbiased_atom_number == pytest.approx(
        result.scale_error / result.scale
    )
    assert later.squeezing_interval[0] < 0 < later.squeezing_interval[1]
    with pytest.raises(ValueError, match="another map"):
        result.for_run(PlainCountRegressor(atom_number=1e5).fit(X), X)


def test_a_later_run_at_another_gain_does_not_get_its_n_in_silence():
    model, X = counter(), counted(np.full(50, 1e5), seed=3)
    noise = projection_noise(
        model, counted(np.resize(STEPS, 2000)), detection_noise=0.1
    )
    noise.for_run(model, X)  # No warning.
    with pytest.warns(ChangedRunWarning):
        noise.for_run(model, X / 32)
