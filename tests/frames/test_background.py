import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline

from skcal import (
    BackgroundPredictor,
    NeighborPenalizedAngleRegressor,
    OpticalDensity,
    SuperpixelBinner,
)
from skcal._frames import background as _background
from skcal.datasets import make_shots
from skcal.exceptions import AtomsOutsideMaskWarning
from skcal.io import ShotStack, open_shots
from skcal.metrics import evaluate

ROWS, COLUMNS = np.indices((40, 50))
MASK = np.hypot(ROWS - 20, COLUMNS - 25) < 12
ATOMS = 300 * np.exp(-((ROWS - 20) ** 2 + (COLUMNS - 25) ** 2) / 12) * MASK


def fringed(n_shots, noise, seed=0):
    """Return pairs under a background of rank 3 besides its scale, and the truth."""
    rng = np.random.default_rng(seed)
    patterns = [
        np.sin(ROWS / 4 + COLUMNS / 6),
        np.cos(ROWS / 4 + COLUMNS / 6),
        np.sin(COLUMNS / 3),
    ]
    truth = rng.normal(1, 0.1, (n_shots, 1, 1)) * (1000 + 5 * ROWS)
    truth = truth + np.tensordot(rng.normal(0, 40, (n_shots, 3)), patterns, axes=1)
    X = np.stack([truth + ATOMS, truth], axis=1)
    return X + rng.normal(0, noise, X.shape), truth


def test_a_noiseless_background_is_recovered_with_its_rank():
    X, truth = fringed(40, 0)
    predictor = BackgroundPredictor(MASK).fit(X[:30])
    assert predictor.rank_ == 3
    assert_allclose(predictor.predict(X[30:, 0]), truth[30:], atol=1e-3)
    assert_allclose(predictor.transform(X[30, 0])[0], ATOMS, atol=1e-3)


def test_one_frame_has_half_the_noise_of_two():
    X, _ = fringed(200, 10)
    predictor = BackgroundPredictor(MASK).fit(X[:100])
    assert 3 <= predictor.rank_ <= 6
    ratio = np.var(predictor.transform(X[100:, 0]) - ATOMS) / np.var(
        X[100:, 0] - X[100:, 1] - ATOMS
    )
    assert 0.49 < ratio < 0.52


@pytest.mark.parametrize("rank", ["auto", 9])
def test_a_training_shot_looks_no_better_than_a_new_one(rank):
    X, _ = fringed(60, 1)
    # Structure that a shot shares with its own background frame and with no other.
    X += np.random.default_rng(1).normal(0, 20, (60, 1, 40, 50))
    predictor = BackgroundPredictor(MASK, rank=rank)
    training = predictor.fit_transform(X[:20])
    assert np.var(training - ATOMS) > 0.99 * np.var(predictor.transform(X[20:]) - ATOMS)
    assert_allclose(predictor.transform(X[:20, 0]), training)
    assert np.var(predictor.transform(X[:20, 1])) > 0.95 * 20**2


def test_large_frames_are_learned_at_a_lower_resolution(monkeypatch):
    monkeypatch.setattr(_background, "_MOST_VALUES", 30_000)
    X, truth = fringed(70, 1)
    hot = np.zeros((40, 50))
    hot[20, 25] = 500
    X += hot * truth.mean(axis=(1, 2))[:, None, None, None] / truth.mean()
    predictor = BackgroundPredictor(MASK).fit(X[:50])
    assert predictor.binning_ == 2
    error = predictor.transform(X[50:, 0]) - ATOMS
    assert error.std() < 0.2 * 40 * np.sqrt(1.5)  # A fifth of the fringes is left.
    assert abs(error[:, 20, 25].mean()) < 10


def test_a_lazy_stack_stays_lazy_and_keeps_its_model():
    X, _ = fringed(30, 10)
    predictor = BackgroundPredictor(MASK).fit(open_shots(X))
    expected, lazy = predictor.transform(X), predictor.transform(open_shots(X))
    assert isinstance(lazy, ShotStack)
    predictor.fit(2 * X)
    assert_allclose(np.asarray(lazy), expected)


def test_frames_and_superpixels_both_beat_the_second_frame():
    run = make_shots(
        800,
        frame_shape=(72, 96),
        field_of_view=3,
        stray_light=360,
        stray_drift=0.02,
        random_state=0,
    )
    coarse = SuperpixelBinner(2).fit_transform(run.atom_mask[None])[0] > 0
    scene = SuperpixelBinner(2, roi=(24, 48, 32, 64))
    regions = np.pad(np.tile(np.repeat([-1, 1], 8), (12, 1)), [(12, 12), (16, 16)])

    def variance(X, *steps, regions="right"):
        regressor = NeighborPenalizedAngleRegressor(
            atom_number=390_000, regions=regions
        )
        model = make_pipeline(*steps, regressor).fit(run.X[:300], run.y[:300])
        return evaluate(model, X[300:], run.y[300:], contrast=0.92).delta_theta ** 2

    rest, second = 0.7e-3**2, variance(run.X, scene)
    on_frames = variance(run.X[:, 0], BackgroundPredictor(run.atom_mask), scene)
    on_superpixels = variance(
        run.X[:, 0],
        SuperpixelBinner(2, keep_pairs=True),
        BackgroundPredictor(coarse),
        regions=regions,
    )
    assert max(on_frames, on_superpixels) - rest < 0.7 * (second - rest)


@pytest.mark.parametrize("sign", [1, -1])
def test_atoms_outside_the_mask_warn_in_fit_and_later(sign):
    X, _ = fringed(40, 10)
    X[:, 0] += (sign - 1) * ATOMS
    predictor = BackgroundPredictor(MASK).fit(X[:30])
    X[35, 0] += sign * np.roll(ATOMS, 15, axis=1)
    with pytest.warns(AtomsOutsideMaskWarning, match=r"in shot 5\."):
        predictor.transform(X[30:, 0])
    with pytest.warns(AtomsOutsideMaskWarning, match="training"):
        BackgroundPredictor(np.roll(MASK, 10, axis=1)).fit(X[:30])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"atom_mask": MASK.T}, r"atom_mask has shape \(50, 40\)"),
        ({"atom_mask": (ROWS + COLUMNS) > 3}, "too few pixels"),
        ({"atom_mask": MASK & False}, "True where atoms"),
        ({"atom_mask": ATOMS}, "True where atoms"),
        ({"rank": 10}, "too few training shots"),
        ({"rank": "best"}, "rank must be"),
    ],
)
def test_bad_parameters_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        BackgroundPredictor(MASK).set_params(**options).fit(fringed(10, 1)[0])


def test_bad_frames_are_refused():
    X, _ = fringed(10, 1)
    with pytest.raises(ValueError, match="pairs"):
        BackgroundPredictor(MASK).fit(X[:, 0])
    predictor = BackgroundPredictor(MASK).fit(X)
    X[6, 0, 20, 25] = np.nan
    for call in predictor.transform, predictor.fit:
        with pytest.raises(ValueError, match="NaN or infinity in shot 6"):
            call(X)


def test_real_fringes_lose_half_their_variance_and_the_ring_keeps_its_atoms(
    shared_data,
):
    series = np.load(shared_data / "ring" / "series.npz")
    X = np.stack([series["atoms"], series["probe"], series["dark"]], axis=1)
    radius = np.hypot(*np.ogrid[-136:144, -138:142])
    own = OpticalDensity(atom_mask=radius <= 125).fit_transform(X)
    predicted = np.empty_like(own)
    for train, test in KFold(8, shuffle=True, random_state=0).split(X):
        density = OpticalDensity(probe=BackgroundPredictor(radius <= 125)).fit(X[train])
        predicted[test] = density.transform(X[test, 0])
    centre = radius < 45
    assert (
        predicted[:, centre].var(axis=1).mean()
        < 0.49 * own[:, centre].var(axis=1).mean()
    )
    excess = (predicted - own)[:, radius <= 125].sum(axis=1)
    assert abs(excess.mean()) < 2 * excess.std(ddof=1) / np.sqrt(46)
