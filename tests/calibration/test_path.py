from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from scipy.stats import multivariate_normal

from skcal._calibration.cost import Problem
from skcal._calibration.path import RidgePath
from skcal._calibration.solve import SmoothBasis, solve_direct
from skcal._frames.clouds import Clouds
from tests import oracle


def test_the_papers_grid_has_356_pairs():
    assert oracle.steps((12, 16)).shape == (356, 192)


@pytest.mark.parametrize("shape", [(3, 5), (1, 7), (4, 1), (2, 300)])
def test_the_penalty_is_the_squared_norm_in_the_smooth_basis(shape):
    modes = np.random.default_rng(0).normal(size=shape[0] * shape[1])
    modes[0] = 0
    basis = SmoothBasis(shape)
    assert_allclose(
        np.sum((oracle.steps(shape) @ basis.expand(modes)) ** 2), modes @ modes
    )
    assert_allclose(
        basis.project(np.eye(modes.size)) @ modes, basis.expand(modes), atol=1e-9
    )


def make_problem(n_shots, fit_intercept, atom_number):
    rng = np.random.default_rng(n_shots)
    X, y = rng.uniform(1, 3, (n_shots, 3, 6)), rng.normal(size=(n_shots, 2)) * [1, 1e-3]
    weights = rng.uniform(0.5, 2, n_shots)
    design, mean, _ = oracle.terms(X, y, weights)
    y[:, 0] += 2 * design.sum(axis=1)
    counts, signs = X.reshape(n_shots, 18), np.tile(np.repeat([-1.0, 1.0], 3), (3, 1))
    problem = Problem.of_jz(counts, Clouds.from_signs(signs), *y.T, weights)
    problem = problem.with_intercept(fit_intercept).with_scale_held(atom_number)
    assert_allclose(problem.held_counts, mean)
    assert_allclose(problem.design(), design)
    return problem


TWO_CLOUDS = [
    make_problem(n, b, known)
    for n in (10, 40)
    for b in (False, True)
    for known in (None, 70)
]


def clouds_problem(n_shots):
    rng = np.random.default_rng(n_shots)
    clouds = Clouds(np.tile([0, 0, 1, 1, 2, 3], (3, 1)))
    counts, shares = rng.uniform(1, 3, (n_shots, 18)), rng.dirichlet([9] * 4, n_shots)
    weights = rng.uniform(0.5, 2, n_shots)
    return Problem.of_shares(counts, clouds, shares, weights).with_scale_held(70)


@pytest.mark.parametrize("problem", [*TWO_CLOUDS, *map(clouds_problem, (4, 30))])
def test_leave_one_out_equals_explicit_refits(problem):
    penalties = np.array([0.01, 1, 100])
    residuals, _ = RidgePath(problem, 0.01).leave_one_out(penalties)
    for shot, rows in enumerate(residuals):
        rest = problem.select(np.arange(len(problem)) != shot)
        rest = replace(rest, held_counts=problem.held_counts)
        explicit = [problem.residuals(solve_direct(rest, p))[shot] for p in penalties]
        assert_allclose(rows.T, explicit, rtol=1e-7)


@pytest.mark.parametrize("problem", TWO_CLOUDS)
def test_map_deviation_equals_the_dense_posterior(problem):
    penalty, n_shots = 0.7, len(problem)
    has_intercept = bool(problem.offsets.size)
    rows = oracle.stacked(
        problem.design(),
        problem.reference,
        problem.weights,
        (3, 6),
        penalty,
        has_intercept,
    )
    fixed = [np.r_[problem.held_counts, 0, 0]]
    fixed += [np.eye(20)[18]] * (not problem.free_scale)
    fixed += [np.eye(20)[19]] * (not has_intercept)
    free = null_space(fixed)
    covariance = free @ np.linalg.inv(free.T @ rows.T @ rows @ free) @ free.T
    gamma, intercept, u = solve_direct(problem, penalty)
    data = rows[:n_shots]
    freedom = n_shots - np.trace(data @ covariance @ data.T)
    noise = np.sum((data @ np.r_[gamma, u, intercept.sum()]) ** 2) / freedom
    jacobian = np.column_stack([np.eye(18), -gamma / u, np.zeros(18)]) / u
    expected = np.sqrt(noise * np.diag(jacobian @ covariance @ jacobian.T))
    assert_allclose(
        RidgePath(problem, penalty).map_deviation(penalty), expected, rtol=1e-7
    )


@pytest.mark.parametrize("problem", TWO_CLOUDS)
def test_the_evidence_is_the_gaussian_marginal_likelihood(problem):
    path, penalties = RidgePath(problem, 0.01), np.array([0.01, 1, 100])
    free = path.form.free_basis  # It may have no columns.
    rest = null_space(free @ free.T)
    design, target = rest.T @ path.form.design, rest.T @ path.form.target
    dense = []
    for penalty in penalties:
        shape = np.eye(len(target)) + design @ design.T / penalty
        noise = target @ np.linalg.solve(shape, target) / len(target)
        dense.append(multivariate_normal(cov=noise * shape).logpdf(target))
    assert_allclose(np.diff(path.log_evidence(penalties)), np.diff(dense), atol=1e-6)
