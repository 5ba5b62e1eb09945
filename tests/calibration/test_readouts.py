"""↑ and then all atoms, and states that were imaged one after another."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import skcal
from skcal.datasets import make_shots
from skcal.io import side_by_side
from skcal.metrics import evaluate
from tests import oracle
from tests.other_lab import findings

ATOMS = 390_000
PHASES = np.linspace(0, 2 * np.pi, 150)


@pytest.mark.parametrize(
    ("model", "state", "worst"),
    [
        (skcal.NeighborPenalizedAngleRegressor(), {}, 1.1),
        (skcal.NeighborPenalizedDifferenceRegressor(), {}, 1.1),
        (skcal.NeighborPenalizedFringeRegressor(), {"phase": PHASES}, 1.1),
        (skcal.NeighborPenalizedPopulationRegressor(), {"shares": [0.3, 0.7]}, 1.1),
        (skcal.MeanPositionRegressor(), {}, 1.3),
        (skcal.PlainCountRegressor(), {}, 2.5),
    ],
    ids=lambda one: type(one).__name__,
)
def test_up_and_total_give_the_populations_and_no_squeezing(model, state, worst):
    train = make_shots(150, readout="up_total", random_state=0, **state)
    model.set_params(readout="up_total", atom_number=ATOMS).fit(train.X, train.y)
    run = make_shots(400, readout="up_total", jz_spread=1, random_state=1)
    counted = skcal.predict_populations(model, run.X)
    assert_allclose(counted.mean(axis=0), run.populations.mean(axis=0), rtol=worst - 1)
    assert counted.sum(axis=1).mean() == pytest.approx(ATOMS, rel=0.01)
    result = evaluate(model, run.X, contrast=0.92)
    assert 0.95 < result.delta_theta / (result.qpn / 0.92) < 1.1 * worst


def test_up_and_total_is_the_same_problem_with_another_table():
    run = make_shots(60, readout="up_total", random_state=0)
    model = skcal.NeighborPenalizedAngleRegressor(20, atom_number=ATOMS)
    model.set_params(readout="up_total", reject_outliers=False).fit(run.X, run.y)
    counts, up = run.X.reshape(60, -1), np.tile(np.arange(16) >= 8, 12)
    design = counts * (up - ~up * (1 + run.y[:, 1:]) / 2)
    unit = oracle.terms(run.X, run.y, np.ones(60))[2]
    rows = oracle.stacked(design, run.y[:, 0], np.ones(60), (12, 16), 20 * unit, False)
    held = [np.r_[counts.mean(axis=0) * ~up, 0, 0], np.eye(194)[192]]
    assert_allclose(
        model.coef_, oracle.minimise(rows, held, [ATOMS, 1])[:-2], rtol=1e-6
    )


def test_a_reference_gives_the_true_n_although_the_total_has_another_gain():
    run = make_shots(300, readout="up_total", imbalance=0.005, random_state=0)
    model = skcal.PlainCountRegressor(readout="up_total").fit(run.X, run.y)
    counted = model.predict_atom_number(run.X).mean() / model.response_
    assert counted == pytest.approx(ATOMS, rel=0.03)


def test_a_total_that_is_taken_for_a_cloud_is_named():
    X = make_shots(200, readout="up_total", jz_spread=1, random_state=0).X
    scan = make_shots(150, readout="up_total", phase=PHASES, random_state=0).X
    fringe = skcal.NeighborPenalizedFringeRegressor(readout="up_total", regions="left")
    with findings() as found:
        skcal.NeighborPenalizedPopulationRegressor(atom_number=ATOMS).fit(X)
        assert np.isnan(fringe.fit(scan, PHASES).contrast_)
    assert {"other_readout", "impossible_contrast"} <= found.keys()


def test_an_unknown_readout_and_one_of_three_clouds_are_refused(train):
    with pytest.raises(ValueError, match="readout must be"):
        skcal.PlainCountRegressor(readout="total").fit(train.X, train.y)
    X = make_shots(30, shares=[0.3, 0.4, 0.3], random_state=0).X
    with pytest.raises(ValueError, match="needs two clouds"):
        skcal.NeighborPenalizedPopulationRegressor(readout="up_total").fit(X)


def joined(X, gain):
    return side_by_side(X[..., :8], gain * X[..., 8:])


@pytest.mark.parametrize(
    "regressor",
    [
        skcal.NeighborPenalizedAngleRegressor(),
        skcal.NeighborPenalizedDifferenceRegressor(cutoff=100),
    ],
    ids=lambda one: type(one).__name__,
)
def test_a_step_of_gain_at_the_seam_costs_nothing(regressor, train, unseen):
    noises = []
    for gain in 1, 4:
        model = make_pipeline(skcal.SuperpixelBinner(1), clone(regressor))
        model.fit(joined(train.X[:200], gain), train.y[:200])
        result = evaluate(model, joined(unseen.X, gain), unseen.y, contrast=0.92)
        noises.append(result.delta_theta)
    assert noises[1] < 1.05 * noises[0] < 1.3 * unseen.floor


@pytest.mark.parametrize("held", [{}, {"atom_number": ATOMS}])
def test_the_exact_solve_and_the_descent_cut_the_same_edges(train, held):
    X = skcal.SuperpixelBinner((3, 2)).fit_transform(joined(train.X, 3))
    exact, descent = (
        skcal.NeighborPenalizedDifferenceRegressor(1e4, solver=solver, **held)
        .fit(X, train.y)
        .coef_map_
        for solver in ("direct", "bfgs")
    )
    assert_allclose(exact, descent, rtol=1e-4)
    assert np.mean(exact[:, 3] / exact[:, 4]) == pytest.approx(3, rel=0.3)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_an_export_keeps_the_readout_the_panels_and_the_checks(tmp_path, suffix):
    run = make_shots(80, readout="up_total", random_state=0)
    regressor = skcal.NeighborPenalizedAngleRegressor(readout="up_total")
    binner = skcal.SuperpixelBinner((2, 3), check_frames=False)
    model = make_pipeline(binner, regressor.set_params(atom_number=ATOMS))
    model.fit(X := joined(run.X, 1), run.y)
    skcal.export_model(model, tmp_path / f"map{suffix}")
    loaded = skcal.load_export(tmp_path / f"map{suffix}")
    assert_allclose(*(skcal.predict_populations(one, X) for one in (loaded, model)))
    assert loaded[0].check_frames is False
    if suffix == ".npz":  # The sum for two clouds would be wrong, so it cannot be made.
        assert "signs" not in np.load(tmp_path / "map.npz")
