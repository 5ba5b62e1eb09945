"""Δθ of the difference of two ensembles that are held near mid-fringe."""

import numpy as np
import pytest
from sklearn.base import clone

from skcal import NeighborPenalizedEllipseRegressor, export_model, load_export
from skcal.datasets import make_shots
from skcal.exceptions import FailedShotWarning, FringeWarning
from skcal.metrics import evaluate, make_delta_theta_scorer
from tests.squeezing.counted import counted, counter

ATOMS, CONTRASTS, MID = np.array([4e4, 1e5]), np.array([0.9, 0.7]), np.pi / 2
LIMIT = np.sqrt(np.sum(1 / ATOMS))


def detect(common, difference=0.0, *, contrasts=CONTRASTS, decibels=0.0, seed=0):
    """Four perfect detectors. The atoms have so many dB less than binomial noise."""
    rng = np.random.default_rng(seed)
    up = (1 + contrasts * np.cos(np.c_[common, common + difference])) / 2
    atoms = ATOMS * rng.normal(1, 0.02, up.shape)
    noise = np.sqrt(up * (1 - up) / atoms) * 10 ** (-decibels / 20)
    up = rng.normal(up, noise)
    return np.dstack([atoms * (1 - up), atoms * up]).reshape(-1, 1, 4)


def held(n_shots, spread=0.05, at=MID, seed=1):
    return np.random.default_rng([seed, 1]).normal(at, spread, n_shots)


def calibrate(**state):
    regressor = NeighborPenalizedEllipseRegressor(
        clouds=[[0, 1, 2, 3]], atom_number=ATOMS
    )
    return regressor.fit(
        detect(np.random.default_rng(5).uniform(0, 6.3, 300), 1, **state)
    )


@pytest.fixture(scope="module")
def model():
    return calibrate()


@pytest.mark.parametrize(
    ("at", "difference", "opposite"),
    [(MID, 0, False), (MID, np.pi, True), (MID - 0.3, 0.7, False), (-MID, -2.8, True)],
)
def test_the_common_phase_cancels_on_either_flank(model, at, difference, opposite):
    X = detect(held(2000, at=at), difference, decibels=6, seed=1)
    result = evaluate(model, X)
    z = CONTRASTS * np.cos([at, at + difference])
    truth = np.sqrt(np.sum((1 - z**2) / (CONTRASTS**2 - z**2) / ATOMS)) / 2
    assert result.delta_theta == pytest.approx(truth, rel=0.05)
    assert result.qpn == pytest.approx(LIMIT, rel=0.01)
    assert result.squeezing_db == pytest.approx(20 * np.log10(LIMIT / truth), abs=0.4)
    assert result.opposite_flanks == opposite == ("opposite flanks" in str(result))


def test_for_small_excursions_it_is_the_difference_over_the_slopes(model):
    X = detect(held(500, 0.005, at=1.3), 0.2, seed=1)
    z, ellipse = 2 * model.predict(X) - 1, model.ellipse_
    slopes = np.sqrt(
        ellipse.contrast**2 - (z.mean(0) - (2 * ellipse.midpoint - 1)) ** 2
    )
    result = evaluate(model, X)
    assert result.delta_theta == pytest.approx(
        np.diff(z / slopes).std(ddof=1), rel=1e-3
    )
    assert result.mean_angle == pytest.approx(0.2, abs=0.002)


@pytest.mark.parametrize("spread", [0, 0.35])
def test_unsqueezed_atoms_of_full_contrast_show_no_squeezing(spread):
    state = {"contrasts": np.ones(2)}
    model = calibrate(**state)
    X = detect(held(6000, spread), seed=1, **state)
    assert evaluate(model, X).squeezing_db < 0.2


@pytest.mark.filterwarnings("ignore::skcal.exceptions.CalibrationWarning")
def test_the_flanks_are_not_chosen_to_suit_the_noise(model):
    runs = (detect(held(30, 0), seed=seed) for seed in range(30))
    assert not any(evaluate(model, X).opposite_flanks for X in runs)


def test_given_contrasts_and_atom_numbers_overrule_the_ellipse(model):
    lower = np.array([0.6, 0.5])
    X = detect(held(2000), contrasts=lower, decibels=6, seed=1)
    with pytest.warns(FringeWarning, match="given contrast of 0.[56]"):
        result = evaluate(model, X, contrast=lower, atom_number=5e4)
    truth = np.sqrt(np.sum(1 / lower**2 / ATOMS)) / 2
    assert result.delta_theta == pytest.approx(truth, rel=0.05)
    assert (result.qpn, result.unbiased_atom_number) == pytest.approx(
        (0.00632, 1e5), 1e-3
    )


@pytest.mark.parametrize(
    "error", [{"contrast_error": 0.016}, {"atom_number_error": 2e3}]
)
def test_stated_errors_widen_the_interval(model, error):
    X, given = detect(held(2000), seed=1), {"contrast": CONTRASTS, "atom_number": 5e4}
    plain, wider = (
        np.ptp(evaluate(model, X, **given, **more).squeezing_interval) / 2
        for more in ({}, error)
    )
    assert np.sqrt(wider**2 - plain**2) == pytest.approx(0.34, rel=0.06)


def test_camera_counts_give_no_limit_and_an_export_agrees(model, tmp_path):
    sweep, X = detect(np.linspace(0, 6.3, 100), 1), detect(held(100), seed=1)
    result = evaluate(clone(model).set_params(atom_number=None).fit(sweep), X)
    assert np.isnan([result.qpn, result.squeezing_db]).all()
    export_model(model, tmp_path / "map.npz")
    assert str(evaluate(load_export(tmp_path / "map.npz"), X)) == str(
        evaluate(model, X)
    )


@pytest.mark.parametrize(
    "common",
    [np.linspace(0, 6.3, 200), held(200, 1), held(200, 1, at=0), held(200, at=0.1)],
)
@pytest.mark.parametrize("contrast", [None, 1.0])
def test_shots_off_the_flanks_are_sent_to_fit_ellipse(model, common, contrast):
    with pytest.raises(ValueError, match="fit_ellipse"):
        evaluate(model, detect(common, 0.1, seed=1), contrast=contrast)


def test_bad_shots_are_named(model):
    X = detect(held(100), seed=1)
    X[7, 0, :2] *= [0.8, 1.2]
    with pytest.warns(FailedShotWarning, match="shot 7"):
        evaluate(model, X)
    X[9, 0, 2:] = 0
    with pytest.raises(ValueError, match="not positive in shot 9"):
        evaluate(model, X)


def test_options_of_the_other_kind_of_model_are_refused(model):
    X = detect(held(100), seed=1)
    with pytest.raises(ValueError, match="Leave out scan"):
        evaluate(model, X, scan=(X, np.linspace(0, 1, 100)))
    with pytest.raises(ValueError, match="A pair is only for"):
        evaluate(counter(), counted(np.full(30, 1e5)), contrast=(0.9, 0.8))


def test_the_scorer_ranks_by_the_noise_across_the_ellipse():
    run = make_shots(200, differential_phase=0.8, random_state=0)
    models = [
        NeighborPenalizedEllipseRegressor(a).fit(run.X[:120]) for a in ("auto", 1e12)
    ]
    learned, flat = (make_delta_theta_scorer()(one, run.X[120:]) for one in models)
    assert learned == pytest.approx(models[0].score(run.X[120:]))
    assert flat < 1.5 * learned < 0
