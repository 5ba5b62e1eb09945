"""The map of two ensembles, learned from their ellipse alone."""

import pickle

import numpy as np
import pytest
from scipy.spatial import KDTree

import skcal
from skcal import NeighborPenalizedEllipseRegressor as Regressor
from skcal._frames.panels import with_panels
from skcal.datasets import make_absorption_shots, make_shots
from skcal.exceptions import FailedShotWarning
from skcal.metrics import fit_ellipse

ATOMS = 200_000


def shoot(n=300, phase=0.8, seed=0, **options):
    options = {"atom_number": ATOMS, "atom_number_jitter": 0.1} | options
    return make_shots(n, differential_phase=phase, random_state=seed, **options)


def up_shares(populations):
    return populations[:, 1::2] / (populations[:, ::2] + populations[:, 1::2])


def over_floor(model, run):
    """Return the distance from the true ellipse, over that of a perfect camera."""
    phase = np.linspace(0, 2 * np.pi, 20_000)[:, None] + np.r_[0, 1.3]
    ellipse = KDTree(0.5 + 0.46 * np.cos(phase))
    mapped, floor = (
        np.linalg.norm(ellipse.query(shares)[0])
        for shares in (model.predict(run.X), up_shares(run.ideal_populations))
    )
    return mapped / floor


@pytest.fixture(scope="module")
def run():
    return shoot()


@pytest.fixture(scope="module")
def model(run):
    return Regressor(atom_number=ATOMS).fit(run.X)


def test_the_map_reaches_the_floor_at_another_phase(model):
    later = shoot(phase=1.3, seed=1)
    plain = Regressor(1e12).fit(later.X)
    assert over_floor(model, later) < 1.1 < 3 < over_floor(plain, later)
    fit = fit_ellipse(model.predict(later.X))
    assert abs(fit.phase - 1.3) < 3 * fit.phase_error


def test_the_training_ellipse_is_right(model):
    ellipse = model.ellipse_
    assert abs(ellipse.phase - 0.8) < 3 * ellipse.phase_error
    assert ellipse.contrast == pytest.approx([0.92, 0.92], abs=0.002)
    assert ellipse.qpn_limit < ellipse.resolution < 1.4 * ellipse.qpn_limit


def test_the_training_error_allows_for_the_fitted_map(run):
    few = Regressor().fit(run.X[:60])
    assert few.ellipse_.resolution > -1.05 * few.score(run.X[:60])
    assert np.isnan(few.ellipse_.qpn_limit)


@pytest.mark.parametrize("readout", ["down_up", "up_total"])
def test_each_ensemble_keeps_its_atom_number(readout):
    run = shoot(150, readout=readout)
    model = Regressor(atom_number=(1e5, 3e5), readout=readout).fit(run.X)
    atoms = skcal.predict_populations(model, run.X).reshape(-1, 2, 2).sum(axis=2)
    assert atoms.mean(axis=0) == pytest.approx([1e5, 3e5], rel=1e-3)
    for counted, true in zip(atoms.T, run.atom_number.T, strict=True):
        assert np.corrcoef(counted, true)[0, 1] > 0.99
    assert abs(model.ellipse_.phase - 0.8) < 3 * model.ellipse_.phase_error


@pytest.mark.parametrize("gains", [(1, 1, 1, 1), (1, 4, 0.5, 0.3)])
def test_four_detectors_have_their_gains_found(run, gains):
    model = Regressor(reject_outliers=False).fit((run.populations * gains)[:, None])
    assert model.predict((run.populations * gains)[:, None]) == pytest.approx(
        up_shares(run.populations), abs=0.002
    )


def test_the_gain_of_up_over_the_total_scales_the_contrast_alone(run):
    down, up = run.populations[:, ::2], run.populations[:, 1::2]
    X = np.stack([down + up, 0.7 * up], axis=2).reshape(-1, 1, 4)
    assumed, given = (
        Regressor(readout="up_total", gain_ratio=ratio).fit(X).ellipse_
        for ratio in (1, 0.7)
    )
    assert given.contrast == pytest.approx([0.92, 0.92], abs=0.002)
    assert assumed.contrast == pytest.approx(0.7 * given.contrast, rel=0.001)
    assert assumed.phase == pytest.approx(given.phase, abs=0.2 * given.phase_error)


@pytest.mark.parametrize("panels", [1, 4])
def test_a_small_noisy_ellipse_does_not_shrink(panels):
    run = shoot(atom_number=2000, contrast=0.3, midpoint=0.4, phase=1.0)
    X = with_panels((run.populations * [1, 1.2, 1.1, 0.8])[:, None], panels)
    ellipse = Regressor().fit(X).ellipse_
    assert ellipse.contrast == pytest.approx([0.3, 0.3], abs=0.025)
    assert abs(ellipse.phase - 1) < 3 * ellipse.phase_error


def test_each_panel_has_its_own_gain(run, model):
    # One image holds both ↓ clouds, and a dimmer one both ↑ clouds.
    X = np.concatenate([run.X[:, :, i : i + 4] for i in (0, 8, 4, 12)], axis=2)
    X[:, :, 8:] /= 2
    split = Regressor(ensembles=((0, 2), (1, 3))).fit(with_panels(X, 2))
    assert split.predict(X) == pytest.approx(model.predict(run.X), abs=0.001)


@pytest.mark.parametrize(("line", "apparatus"), [(0, 2), (np.pi, 3)])
def test_a_line_gives_its_contrasts_and_no_phase(line, apparatus):
    ellipse = Regressor().fit(shoot(phase=line, apparatus=apparatus).X).ellipse_
    assert ellipse.contrast == pytest.approx([0.92, 0.92], abs=0.005)
    assert abs(ellipse.phase - line) < 3 * ellipse.phase_error


def test_failed_shots_are_left_out():
    run = shoot(failed_fraction=0.03)
    with pytest.warns(FailedShotWarning):
        model = Regressor().fit(run.X)
    assert (model.outlier_mask_ == run.failed).all()
    assert (model.ellipse_.failed == run.failed).all()


def test_a_weight_of_zero_leaves_a_shot_out(run):
    weighted = Regressor().fit(run.X[:120], sample_weight=np.arange(120) < 100)
    without = Regressor().fit(run.X[:100])
    assert weighted.coef_ == pytest.approx(without.coef_)
    assert weighted.ellipse_.phase_error == pytest.approx(without.ellipse_.phase_error)


@pytest.mark.parametrize("suffix", ["npz", "mat", None])
def test_a_stored_model_is_the_same(run, model, suffix, tmp_path):
    stored = pickle.loads(pickle.dumps(model))
    if suffix:
        skcal.export_model(model, tmp_path / f"map.{suffix}")
        stored = skcal.load_export(tmp_path / f"map.{suffix}")
    assert stored.predict(run.X) == pytest.approx(model.predict(run.X), abs=1e-12)
    ellipse = (stored[-1] if hasattr(stored, "steps") else stored).ellipse_
    np.testing.assert_equal(vars(ellipse), vars(model.ellipse_))


def test_an_aged_map_is_recalibrated_at_another_phase(model):
    few, later = (shoot(n, 1.3, n, aging=0.3) for n in (150, 300))
    mended = skcal.recalibrate(model, few.X)
    assert over_floor(mended, later) < 1.15 < 1.35 < over_floor(model, later)
    assert abs(mended.ellipse_.phase - 1.3) < 3 * mended.ellipse_.phase_error


def test_another_phase_is_no_change_of_the_camera(model):
    assert not skcal.compare_run(model, shoot(100, 2.0, seed=2).X).findings


def test_absorption_frames_are_calibrated_too():
    run = make_absorption_shots(
        100, differential_phase=2.0, atom_number=50_000, random_state=0
    )
    counts = skcal.SuperpixelBinner(4).fit_transform(
        skcal.OpticalDensity(i_sat=run.i_sat, atom_mask=run.atom_mask).fit_transform(
            run.X
        )
    )
    ellipse = Regressor().fit(counts).ellipse_
    assert abs(ellipse.phase - 2) < 3 * ellipse.phase_error < 0.02


@pytest.mark.parametrize(
    ("options", "shots", "cause"),
    [
        ({"ensembles": ((0, 2), (1, 3))}, {}, r"ensembles=\(\(0, 1\), \(2, 3\)\)"),
        ({"ensembles": ((0, 3), (2, 1))}, {}, "paired wrongly"),
        ({"ensembles": ((0, 1), (1, 3))}, {}, "two pairs"),
        ({"ensembles": (0, 1, 2, 3)}, {}, "two pairs"),
        ({"clouds": np.arange(192).reshape(12, 16) % 3}, {}, "there are 3 clouds"),
        ({"atom_number": (1, 2, 3)}, {}, "atom_number"),
        ({"gain_ratio": 0}, {}, "gain_ratio"),
        ({"readout": "up_total"}, {}, "if, and only if"),
        ({}, {"readout": "up_total"}, "readout='up_total'"),
        ({}, {"n": 15}, "Too few shots"),
    ],
)
def test_a_wrong_description_of_the_clouds_is_refused(options, shots, cause):
    with pytest.raises(ValueError, match=cause):
        Regressor(**options).fit(shoot(**{"n": 100} | shots).X)


@pytest.mark.parametrize(
    ("spread", "cause"), [(0, "no ellipse"), (0.3, "short an arc")]
)
def test_shots_near_mid_fringe_are_refused(spread, cause):
    common = np.random.default_rng(0).normal(1.2, spread, 100)
    run = make_shots(100, differential_phase=0.8, phase=common, random_state=0)
    with pytest.raises(ValueError, match=cause):
        Regressor().fit(run.X)
