import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skcal import SuperpixelBinner
from skcal._frames import compiled
from skcal._frames.blocks import Grid, survey
from skcal._frames.steps import frame_faults, raw_faults
from skcal.exceptions import (
    CalibrationWarning,
    DamagedFrameWarning,
    SaturationWarning,
)
from skcal.io import open_shots
from tests.helpers import findings


def clouds(shape=(48, 64), width=0.1):
    rows, columns = np.ogrid[-1 : 1 : shape[0] * 1j, -1 : 1 : shape[1] * 1j]
    return np.exp(-(rows**2 + (abs(columns) - 0.5) ** 2) / (2 * (2 * width) ** 2))


def shoot(n_shots, peak, *, offset=100, noise=3, seed=0, **geometry):
    """Return noisy frames in whole counts, clipped at zero as a camera does."""
    rng, light = np.random.default_rng(seed), peak * clouds(**geometry)
    counts = rng.poisson(light * rng.normal(1, 0.05, (n_shots, 1, 1)))
    counts = np.rint(counts + rng.normal(offset, noise, counts.shape))
    return np.maximum(counts, 0).astype(np.uint32)


def found(category, call, *arguments):
    """Return the one finding that the call announces."""
    with pytest.warns(category) as caught:
        call(*arguments)
    (warning,) = caught
    return warning.message.finding


@pytest.mark.parametrize(
    ("level", "convert"),
    [
        (255, np.uint8),
        (4095, np.uint16),
        (4095, lambda counts: np.uint16(counts * 16)),
        (16383, lambda counts: counts.astype(">u2")),
        (60000, np.asfortranarray),
        (65535, np.uint16),
        (65535, lambda counts: np.float32(counts * 0.37)),
        (4095, lambda counts: counts - counts[:, :4].mean(axis=(1, 2), keepdims=True)),
    ],
)
@pytest.mark.parametrize("excess", [1.3, 10])
def test_clipping_is_found_at_any_level_and_in_one_frame(level, convert, excess):
    X = shoot(12, level / 2, offset=10)
    X[[3, 7]] = np.minimum(shoot(2, excess * level, offset=10), level)
    clipped, X = (level == X).sum(axis=(1, 2)), convert(X)
    binner = SuperpixelBinner(4).fit(X)
    assert found(SaturationWarning, binner.transform, X).shots == (3, 7)
    assert found(SaturationWarning, binner.transform, X[7]).shots == (0,)
    faults = frame_faults([binner], X)
    assert_array_equal(faults.clipped, clipped)
    assert_array_equal(faults.peak, X.max(axis=(1, 2)))
    assert not faults.damaged.any()


def stuck(X, where, value=65535):
    X[(slice(None), *where)] = value
    return X


def subtracted(X, **geometry):
    return X.astype(int) - shoot(len(X), 0, seed=1, **geometry)


LARGE = {"shape": (310, 330), "width": 0.04}  # Enough for the compiled loops.
HIDDEN = {
    "a hot pixel": lambda X: stuck(X, (3, 5)),
    "hot pixels": lambda X: stuck(X, SCATTERED, 41_000 + 2000 * np.arange(12)),
    "a hot column and cluster": lambda X: stuck(stuck(X, np.s_[:, 2]), np.s_[:3, 6:9]),
    "a hot row": lambda X: stuck(X, np.s_[len(X[0]) // 2 - 1, :]),
    "a cosmic ray": lambda X: np.array([X[0], *stuck(X[1:], np.s_[4:6, 9:12])]),
}


@pytest.mark.parametrize(
    "geometry", [{"shape": (72, 96)}, LARGE], ids=["small", "large"]
)
@pytest.mark.parametrize("name", HIDDEN)
def test_clipping_is_found_behind(name, geometry):
    X = np.vstack([shoot(1, 30_000, **geometry), shoot(2, 70_000, **geometry)])
    X = np.minimum(X, 40_000).astype(np.uint16)
    faults = raw_faults(X := HIDDEN[name](X))
    assert_array_equal(faults.clipped[1:], (X[1:] == 40_000).sum(axis=(1, 2)))
    assert faults.level.tolist() == [0, 40_000, 40_000]
    assert not (faults.wrap + faults.lost).any()


@pytest.mark.parametrize(
    ("peak", "full", "convert"),
    [
        (80_000, 65536, np.uint16),
        (40_000, 65536, np.int16),
        (300, 256, lambda counts: np.uint8(counts - 80)),
        (3000, 65536, lambda counts: np.uint16(counts - 100)),
        (3000, 65536, lambda counts: np.uint16(counts - 95)),
    ],
)
def test_wrapped_counts_are_named(peak, full, convert):
    X = convert(shoot(4, peak))
    X[1] = shoot(1, 50)
    found = findings(SuperpixelBinner(4).fit_transform, X)
    assert list(found) == ["wrapped"]
    assert (found["wrapped"].shots, found["wrapped"].numbers) == (
        (0, 2, 3),
        {"range": full},
    )
    assert raw_faults(X).untrusted.tolist() == [True, False, True, True]


def test_a_few_clipped_pixels_are_found():
    raw = shoot(40, 30_000, shape=(96, 128), width=0.07)
    X = np.minimum(raw, np.sort(raw.reshape(40, -1))[:, -12, None, None])
    assert np.mean(raw_faults(X).clipped > 0) > 0.9


@pytest.mark.parametrize("noise", [0.3, 1])
def test_a_difference_of_bytes_is_seen_to_wrap(noise):
    atoms, dark = (
        shoot(20, peak, offset=9, noise=noise, seed=peak) for peak in (200, 0)
    )
    faults = raw_faults(np.uint8(atoms) - np.uint8(dark))
    assert faults.wrap.tolist() == [256] * 20
    assert not faults.clipped.any()


@pytest.mark.parametrize("offset", [100, -60_000, -8])
def test_large_frames_are_seen_to_wrap(offset):
    X = shoot(2, 3000 if offset == -8 else 80_000, **LARGE) + np.int64(offset - 85)
    assert raw_faults(X.astype(np.uint16)).wrap.tolist() == [65536] * 2


def superpixels():
    """Return clouds a pixel or so wide, of many sizes, at about 2**20 counts."""
    rng = np.random.default_rng(0)
    shapes = np.array(
        [clouds((8, 14), width) for width in rng.uniform(0.02, 0.05, 300)]
    )
    shapes /= shapes.max(axis=(1, 2), keepdims=True)
    return rng.normal(2**20 * shapes * rng.normal(1, 0.05, (300, 1, 1)), 2e4)


def traces(height, noise, samples=40):
    """Return two flat pulses of a photodiode, with a gap, as frames of one row."""
    rng = np.random.default_rng(0)
    pulses = np.repeat([height, 0, 0.9 * height], samples) * rng.normal(
        1, 0.03, (99, 1, 1)
    )
    return np.rint(rng.normal(pulses, noise)).astype(np.int32)


ROWS, COLUMNS = np.indices((48, 64))
SCATTERED = np.random.default_rng(0).integers((48, 64), size=(12, 2)).T
CLEAN = {
    "bright": lambda: shoot(150, 30_000),
    "8 bits": lambda: shoot(150, 150, offset=10, noise=1).astype(np.uint8),
    "low counts": lambda: shoot(150, 5, offset=3, noise=0.5),
    "hardly any read noise": lambda: shoot(150, 200, noise=0.2, width=0.05),
    "single photons": lambda: shoot(150, 0.1, offset=0, noise=0),
    "no offset": lambda: shoot(150, 3000, offset=0, noise=0, width=0.05),
    "dark, clipped at zero": lambda: shoot(150, 0, offset=0, noise=5),
    "offset of one sigma": lambda: shoot(150, 500, offset=5, noise=5),
    "offset below zero": lambda: shoot(150, 500, offset=-12, noise=5),
    "threshold": lambda: (X := shoot(150, 3000)) * (X > 300),
    "uniform": lambda: np.random.default_rng(0).integers(20, size=(150, 48, 64)),
    "wide uniform": lambda: np.random.default_rng(0).integers(999, size=(150, 48, 64)),
    "a stuck pixel": lambda: stuck(shoot(50, 40_000), (24, 16)),
    "stuck pixels": lambda: stuck(shoot(50, 50_000), SCATTERED),
    "a stuck cluster": lambda: stuck(shoot(50, 30_000), np.s_[3:6, 3:6]),
    "a stuck column": lambda: stuck(shoot(50, 40_000), np.s_[:, 16]),
    "dead rows": lambda: stuck(shoot(50, 3000), np.s_[20:22, :], 0),
    "a dead row without offset": lambda: stuck(shoot(150, 50, offset=3), (9,), 0),
    "padding": lambda: np.pad(shoot(50, 3000), [(0, 0), (3, 3), (10, 10)]),
    "a mask": lambda: shoot(50, 3000) * (np.hypot(ROWS - 24, COLUMNS - 32) < 26),
    "subtracted": lambda: subtracted(shoot(150, 30_000)),
    "a box of light": lambda: np.random.default_rng(0).poisson(
        9 + 4000 * (clouds() > 0.2), (99, 48, 64)
    ),
    "every count alike": lambda: np.random.default_rng(0).integers(
        256, size=(99, 48, 64)
    ),
    "hot pixels in the dark": lambda: stuck(shoot(50, 500, offset=3), SCATTERED),
    "hot pixels, little noise": lambda: stuck(shoot(50, 0, noise=0.25), SCATTERED),
    "dead pixels": lambda: stuck(shoot(50, 55_000), np.s_[22:27:2, 14:19:4], 0),
    "a ridge": lambda: np.random.default_rng(0).normal(
        3e4 * clouds()[24], 9, (30, 48, 64)
    ),
    "enlarged": lambda: np.random.default_rng(0).normal(
        shoot(99, 30_000, shape=(6, 8)).repeat(8, 1).repeat(8, 2), 8
    ),
    "superpixels": superpixels,
    "traces": lambda: traces(4000, 3),
    "quiet traces": lambda: traces(250, 0.3, 200),
    "two detectors": lambda: traces(30_000, 50, 1)[..., ::2],
    "constant": lambda: np.arange(5)[:, None, None] * np.ones((48, 64)),
    "noiseless": lambda: np.array([clouds(), 2 * clouds()]),
    "noiseless, rounded": lambda: np.rint([20 * clouds(width=0.4), 900 * clouds()]),
    "a noiseless shadow": lambda: np.rint([1000 * np.exp(-clouds(width=0.05))] * 2),
    "a top hat": lambda: np.array([100 + 900 * (clouds() > cut) for cut in (0.3, 0.6)]),
}


@pytest.mark.parametrize("name", CLEAN)
def test_clean_frames_draw_no_warning_together_or_alone(name):
    X = CLEAN[name]()
    binner = SuperpixelBinner(4).fit(X[: max(len(X) // 5, 2)])
    assert not frame_faults([binner], X).untrusted.any()
    assert not frame_faults([binner], X[-1]).untrusted.any()
    assert not raw_faults(X[-1:]).untrusted.any()


def test_real_frames_draw_no_warning(shared_data, monkeypatch):
    monkeypatch.setattr(compiled, "_twin", lambda plain: None)  # Spares compiling.
    series = np.load(shared_data / "ring" / "series.npz")
    for name in "atoms", "probe", "dark":
        assert not raw_faults(series[name]).untrusted.any()
    light = series["probe"].astype(int)
    for X in light - series["dark"], light - series["atoms"]:
        assert not raw_faults(X).untrusted.any()
    for pattern in "ring/*.tiff", "formats/pims/*.spe", "formats/sif_parser/*.sif":
        for path in shared_data.glob(pattern):
            assert not raw_faults(open_shots(path)).untrusted.any()


@pytest.mark.parametrize("fill", [0, 100, 0x5555, 0xFFFF])
@pytest.mark.parametrize(
    "where", [np.s_[20, :32], np.s_[3, 40:56], np.s_[30:, :]], ids=str
)
def test_a_constant_fill_is_found_in_either_exposure(fill, where):
    exposure = int(fill in (100, 0xFFFF))
    X = np.stack([shoot(12, 20_000, noise=8), shoot(12, 0, noise=8, seed=1)], axis=1)
    X[:, :, 10] = 0  # A dead row is no excuse, and no cause.
    X[(5, exposure, *where)] = fill
    binner = SuperpixelBinner(4).fit(X)
    assert found(DamagedFrameWarning, binner.transform, X).shots == (5,)
    assert found(DamagedFrameWarning, binner.transform, X[5]).shots == (0,)
    assert raw_faults(X).damaged.tolist() == [shot == 5 for shot in range(12)]


def test_damage_that_every_later_frame_shares_is_found(pairs):
    harmed = pairs.X[150:].copy()
    harmed[:, 0, 20, :32] = 0
    binner = SuperpixelBinner(4).fit(pairs.X[:150])
    finding = found(DamagedFrameWarning, binner.transform, harmed)
    assert (finding.shots, finding.numbers) == (tuple(range(50)), {"pixels": 32})


def test_damage_all_through_the_training_run_is_found():
    X = shoot(20, 3000)
    for shot, frame in enumerate(X):
        frame.ravel()[100 * shot :][:90] = 0
    assert frame_faults([SuperpixelBinner(4).fit(X)], X).damaged.all()


def test_a_mask_that_follows_the_clouds_is_no_damage():
    X = shoot(20, 3000)
    for shot, frame in enumerate(X):
        frame[shot : shot + 12] = 0
    assert not findings(SuperpixelBinner(4).fit_transform, X)


def test_a_blank_frame_is_damage_and_its_file_is_named(tmp_path):
    for shot, frame in enumerate(shoot(5, 3000)):
        np.save(tmp_path / f"shot_{shot}.npy", frame * (shot != 3))
    stack = open_shots(tmp_path)[1:]
    finding = found(DamagedFrameWarning, SuperpixelBinner(4).fit_transform, stack)
    assert (finding.shots, finding.names) == ((2,), ("shot_3.npy",))


def test_faults_outside_the_roi_or_with_the_checks_off_pass():
    X = np.minimum(shoot(4, 9000), 4095)
    X[2, 20, :32] = 0
    SuperpixelBinner(2, roi=(0, 8, 0, 64)).fit_transform(X)
    SuperpixelBinner(2, check_frames=False).fit_transform(X)
    only_level = SuperpixelBinner(2, check_frames=False, saturation_level=4000)
    finding = found(SaturationWarning, only_level.fit_transform, X)
    assert finding.numbers["pixels"] == (X >= 4000).sum(axis=(1, 2)).max()


@pytest.mark.parametrize("kind", ["u2", "f4"])
@pytest.mark.parametrize("block", [3, 50])
def test_numba_and_numpy_give_the_same_sums_and_maxima(kind, block, monkeypatch):
    pytest.importorskip("numba")
    frames = np.random.default_rng(0).integers(9, 250, (2, 403, 333)).astype(kind)
    for shift in range(200):  # The shortest run, wherever it starts.
        frames[0, 2 + shift, 3 + shift :][:20] = 0
        frames[1, 2 + shift, : 330 - shift][-19 - shift % 3 :] = 0
    grid = Grid((2, 401, 3, 330), (block, 7))
    fast = survey(frames, grid, 20)
    assert fast.runs[:, :200].tolist() == [[1] * 200, [k % 3 for k in range(200)]]
    monkeypatch.setattr(compiled, "_twin", lambda plain: None)
    np.testing.assert_equal(tuple(survey(frames, grid, 20)), tuple(fast))


@pytest.mark.parametrize("order", "CF")
def test_large_frames_are_checked_while_they_are_binned(order):
    X = shoot(6, 3000, shape=(323, 340)).astype(np.uint16)
    X[1, 321, 50:90] = X[2, 100, 7:47] = X[3, 1, :] = 0  # The last is beyond the roi.
    X[4] = np.minimum(X[4], 2000)
    X = X if order == "C" else X.swapaxes(1, 2).copy().swapaxes(1, 2)
    binner = SuperpixelBinner((50, 60), roi=(2, 323, 3, 339)).fit(X)
    with pytest.warns(CalibrationWarning) as caught:
        sums = binner.transform(X)
    assert [w.message.finding.shots for w in caught] == [(4,), (1, 2)]
    assert_array_equal(sums, binner.set_params(check_frames=False).transform(X))


def test_asking_for_faults_warns_of_nothing_and_superpixels_have_none():
    X = np.minimum(shoot(4, 9000), 4095)
    with warnings.catch_warnings(action="error"):
        assert frame_faults([SuperpixelBinner(4).fit(X)], X).untrusted.all()
    assert frame_faults([], X) is None
