import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcal import NeighborPenalizedDifferenceRegressor as Regressor
from skcal.datasets import make_shots
from tests import oracle

GOLDEN = {
    "paper": {"cutoff": 200},
    "no_intercept": {"cutoff": 200, "fit_intercept": False},
    "literal": {"alpha": 1e10, "scale_penalty": False},
    "pinned": {"cutoff": 200, "fit_intercept": False, "atom_number": 390_000},
}


@pytest.mark.parametrize("name", GOLDEN)
def test_weights_match_the_reference_solutions(golden, name):
    model = Regressor(**GOLDEN[name]).fit(golden["X_train"], golden["y_train"])
    assert_allclose(model.coef_map_, golden[f"coef_{name}"], rtol=1e-6)
    assert_allclose(model.intercept_, golden[f"intercept_{name}"], rtol=1e-6)


@pytest.mark.parametrize("solver", ["direct", "bfgs"])
@pytest.mark.parametrize("atom_number", [None, 390_000])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("n_shots", [60, 300])
def test_both_solvers_find_the_minimum_of_the_cost(
    n_shots, intercept, atom_number, solver
):
    run = make_shots(n_shots, grid_shape=(6, 10), random_state=0)
    weights = np.random.default_rng(0).uniform(0.2, 3, n_shots)
    model = Regressor(
        5, cutoff=50, fit_intercept=intercept, atom_number=atom_number, solver=solver
    )
    model.fit(run.X, run.y, sample_weight=weights)
    passed = np.abs(run.y[:, 0]) >= 50
    beta, beta0 = oracle.solve(
        run.X,
        run.y,
        5,
        weights=weights * passed,
        intercept=intercept,
        atom_number=atom_number,
    )
    assert_allclose(model.coef_, beta, rtol=1e-6)
    assert_allclose(model.intercept_, beta0, atol=1e-2)
    assert model.n_shots_fitted_ == passed.sum()


@pytest.mark.filterwarnings("ignore::skcal.exceptions.CalibrationWarning")
@pytest.mark.parametrize("intercept", [False, True])
def test_no_penalty_and_few_shots_give_the_minimum_norm(train, intercept):
    X, y = train.X[:40], train.y[:40]
    design, jz = oracle.terms(X, y, None)[0], y[:, 0]
    if intercept:
        design, jz = design - design.mean(axis=0), jz - jz.mean()
    model = Regressor(0, fit_intercept=intercept).fit(X, y)
    assert_allclose(model.coef_, np.linalg.pinv(design, rcond=1e-12) @ jz, atol=1e-10)


def test_a_tiny_penalty_still_fits_few_shots_exactly(train):
    X, y = train.X[:40], train.y[:40]
    model = Regressor(1e-14, atom_number=390_000).fit(X, y)
    assert model.score(X, y) == pytest.approx(1)


def test_least_squares_reads_the_atom_number_low(train):
    shares = [
        Regressor(cutoff=cutoff)
        .fit(train.X, train.y)
        .predict_atom_number(train.X)
        .mean()
        / 390_000
        for cutoff in (0, 200)
    ]
    assert shares == pytest.approx([0.66, 0.84], abs=0.07)


def test_a_cutoff_that_no_shot_passes_gives_the_largest_jz(train):
    largest = f"{np.abs(train.y[:, 0]).max():g}"
    with pytest.raises(ValueError, match=f"cutoff=5000.*{largest}"):
        Regressor(cutoff=5000).fit(train.X, train.y)


@pytest.mark.parametrize(
    ("name", "value"),
    [("cutoff", -1), ("solver", "newton"), ("scale_penalty", "no"), ("alpha", "auto")],
)
def test_a_bad_parameter_is_named(train, name, value):
    with pytest.raises(ValueError, match=name):
        Regressor(**{name: value}).fit(train.X, train.y)
