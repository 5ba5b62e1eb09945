"""The report on two ensembles: their ellipse, or their difference at mid-fringe."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcal import NeighborPenalizedEllipseRegressor
from skcal.datasets import make_shots
from skcal.exceptions import FailedShotWarning
from skcal.metrics import allan_deviation, evaluate, fit_ellipse
from skcal.report import build_report
from tests.plot.helpers import line

ATOMS = 200_000


def shoot(n_shots, seed, **state):
    state = {"differential_phase": 0.8, "atom_number": ATOMS} | state
    return make_shots(n_shots, random_state=seed, **state).X


@pytest.fixture(scope="module")
def model():
    return NeighborPenalizedEllipseRegressor(atom_number=ATOMS).fit(shoot(120, 0))


def test_a_sweep_gives_the_ellipse_its_phases_and_their_allan_deviation(model, plots):
    X = shoot(100, 1, differential_phase=1.1)
    X[40] = 0
    with pytest.warns(FailedShotWarning):
        report, expected = (
            build_report(model, X, cycle_time=3),
            fit_ellipse(model.predict(X), atom_number=ATOMS),
        )
    own, plain = report.evaluations.values()
    assert (own.phase, own.phase_error) == (expected.phase, expected.phase_error)
    assert own.qpn_limit == pytest.approx(expected.qpn_limit, rel=0.005)
    sums = np.array([X[:, model.labels_ == k].sum(axis=1) for k in range(4)])
    by_hand = fit_ellipse(
        np.delete(sums[1::2], 40, 1).T / np.delete(sums[::2] + sums[1::2], 40, 1).T
    )
    assert plain.phase == pytest.approx(by_hand.phase, abs=1e-5)
    assert plain.resolution > 2 * own.resolution
    assert [one.shot for one in report.left_out] == [40]
    for text in report.table(), plots.page(report):
        assert f"{1e3 * own.resolution:.3f}" in text
        assert not [word for word in ("nan", "queezing", "None was") if word in text]

    drawn = plots.draw_all()
    assert {f"The ellipse: {name}" for name in report.evaluations} < drawn.keys()
    phases = drawn["Phase through the run"].lines[0].get_ydata()
    assert_allclose(phases[:40], own.phases[:40])
    allan = allan_deviation(np.delete(own.phases, 40), cycle_time=3)
    axes = drawn["Allan deviation"]
    assert_allclose(
        line(axes, "Measured").get_data(), [allan.tau, 1e3 * allan.deviation]
    )
    assert line(axes, "QPN").get_ydata()[0] == pytest.approx(1e3 * own.qpn_limit)


def test_the_training_shots_are_held_out_in_folds(model, plots):
    report = build_report(model, shoot(120, 0))
    own, _ = report.evaluations.values()
    assert own.resolution > 1.01 * fit_ellipse(model.predict(shoot(120, 0))).resolution
    assert own.phase == pytest.approx(0.8, abs=3 * own.phase_error)
    assert "5-fold cross-validation" in plots.page(report)
    plots.draw_all()


def test_shots_at_mid_fringe_give_the_figures_of_evaluate(model, plots):
    common = np.random.default_rng(0).normal(np.pi / 2, 0.05, 100)
    X = shoot(100, 1, differential_phase=0, phase=common, squeezing=6)
    report = build_report(model, X)
    own, plain = report.evaluations.values()
    assert str(own) == str(evaluate(model, X))
    assert own.squeezing_interval[0] > 0 > plain.squeezing_db
    for text in report.table(), plots.page(report):
        assert "√(1/N₁ + 1/N₂)" in text
        assert "the same flank" in text
    assert "Allan deviation" in plots.draw_all()
