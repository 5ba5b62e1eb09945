"""Changes to a problem that must leave its solution alone, or change it simply."""

from dataclasses import replace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skcal._calibration.cost import Problem
from skcal._calibration.path import RidgePath
from skcal._calibration.solve import solve_direct
from skcal._frames.clouds import Clouds

ALPHAS = st.sampled_from([0.01, 1.0, 1e4])


@st.composite
def problems(draw):
    """Two clouds under any of the three costs, or several with known shares."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    n_shots, n_clouds = draw(st.integers(6, 40)), draw(st.integers(2, 4))
    rows, cols = draw(st.integers(1, 4)), draw(st.integers(n_clouds, 6))
    clouds = Clouds(np.tile(np.arange(cols) * n_clouds // cols, (rows, 1)))
    counts = rng.uniform(100, 300, (n_shots, rows * cols))
    weights = rng.uniform(0.5, 2, n_shots)
    if n_clouds > 2:
        shares = rng.dirichlet([9] * n_clouds, n_shots)
        return Problem.of_shares(counts, clouds, shares, weights).with_scale_held(1e3)
    jz = counts @ clouds.signs.ravel() / 2 + rng.normal(0, 5, n_shots)
    problem = Problem.of_jz(counts, clouds, jz, rng.normal(0, 1e-3, n_shots), weights)
    problem = problem.with_intercept(draw(st.booleans()))
    cost = draw(st.sampled_from(["paper", None, 1e3]))
    return problem if cost == "paper" else problem.with_scale_held(cost)


def changed(problem, **fields):
    new = replace(problem, **fields)
    held = problem.held_counts is not None
    return new.with_scale_held(problem.atom_number) if held else new


def beta(problem, alpha):
    solution = solve_direct(problem, alpha * problem.penalty_unit())
    return (solution.gamma / solution.scale).reshape(problem.clouds.grid)


def assert_same(found, expected):
    assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


@given(problems(), ALPHAS, st.randoms(use_true_random=False))
def test_the_order_of_the_shots_does_not_matter(problem, alpha, random):
    order = np.array(random.sample(range(len(problem)), len(problem)))
    assert_same(beta(problem.select(order), alpha), beta(problem, alpha))


@given(problems(), ALPHAS, st.sampled_from([1e-4, 3.0, 1e6]))
def test_the_map_undoes_the_cameras_gain(problem, alpha, gain):
    brighter = changed(problem, counts=gain * problem.counts)
    assert_same(gain * beta(brighter, alpha), beta(problem, alpha))


@given(problems(), ALPHAS)
def test_a_weight_counts_a_shot_that_many_times(problem, alpha):
    times = np.arange(len(problem)) % 3 + 1
    weighted = changed(problem, weights=times * problem.weights)
    repeated = problem.select(np.arange(len(problem)).repeat(times))
    assert_same(beta(weighted, alpha), beta(repeated, alpha))


@given(problems(), ALPHAS, st.sampled_from([np.fliplr, np.flipud, np.transpose]))
def test_the_map_turns_with_the_frames(problem, alpha, turn):
    cells = np.arange(problem.counts.shape[1]).reshape(problem.clouds.grid)
    turned = changed(
        problem,
        counts=problem.counts[:, turn(cells).ravel()],
        clouds=Clouds(turn(problem.clouds.labels)),
    )
    assert_same(beta(turned, alpha), turn(beta(problem, alpha)))


@given(problems(), ALPHAS)
def test_the_numbering_of_the_clouds_does_not_matter(problem, alpha):
    last = problem.clouds.count - 1
    backwards = Problem.of_shares(
        problem.counts,
        Clouds(last - problem.clouds.labels),
        problem.shares[:, ::-1],
        problem.weights,
    )
    forwards = Problem.of_shares(
        problem.counts, problem.clouds, problem.shares, problem.weights
    )
    assert_same(*(beta(p.with_scale_held(1e3), alpha) for p in (backwards, forwards)))


@given(problems(), ALPHAS)
def test_the_path_agrees_with_the_direct_solve(problem, alpha):
    penalty = alpha * problem.penalty_unit()
    [found] = RidgePath(problem, penalty / 100).solutions(np.array([penalty]))
    assert_same(found.gamma / found.scale, beta(problem, alpha).ravel())
