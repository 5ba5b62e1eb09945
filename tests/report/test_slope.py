"""The report says where its slope came from, and draws the scan that measured it."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from skcal import NeighborPenalizedAngleRegressor, PlainCountRegressor, plot
from skcal.datasets import make_shots
from skcal.metrics import evaluate
from skcal.report import build_report, write_report
from tests.plot.helpers import line

PHASE = np.linspace(0, 6.2, 60)


@pytest.fixture(scope="module")
def flattened():
    """A model whose light grows as n**0.9, its shots, later shots and a scan."""
    run, later = (make_shots(80, light_exponent=0.9, random_state=k) for k in (0, 1))
    scan = make_shots(60, phase=PHASE, light_exponent=0.9, random_state=2).X, PHASE
    model = NeighborPenalizedAngleRegressor(atom_number=390_000).fit(run.X, run.y)
    return model, run, later, scan


@pytest.mark.parametrize("cv", [None, 2])
def test_a_scan_sets_every_slope_and_is_drawn_with_the_working_point(
    flattened, plots, cv
):
    model, run, later, scan = flattened
    shots = (run.X, run.y) if cv else (later.X, later.y)
    results = write_report(plots.path, model, *shots, scan=scan, cv=cv)
    assert results["learned map"] == evaluate(model, *shots, scan=scan, cv=cv)
    slopes = [one.slope for one in results.values()]
    assert_allclose(slopes, [0.9 * 0.92] * 3, rtol=0.02)

    axes = plots.draw_all()["The scan and the working point"][0]
    assert_allclose(line(axes, "Shots").get_xdata(), PHASE)
    phase, share = line(axes, "Working point").get_data()
    assert_allclose(np.sort(phase), [np.pi / 2, 3 * np.pi / 2], atol=0.02)
    x, fit = line(axes, "Fitted").get_data()
    assert_allclose(np.interp(phase, x, fit), share, atol=1e-4)
    steepness = 2 * np.abs(np.interp(phase, x, np.gradient(fit, x))).mean()
    assert steepness == pytest.approx(slopes[0], rel=0.005)


def test_table_and_page_say_whether_the_slope_was_measured(flattened, plots):
    model, _, later, scan = flattened
    measured = build_report(model, later.X, scan=scan, baselines=False)
    for text in measured.table(), plots.page(measured):
        assert "measured with a scan" in text
        assert "must have the measured state's own contrast" in text
        assert not [word for word in ["assumed", "nan", "C = "] if word in text]
    assumed = build_report(model, later.X, contrast=0.92, baselines=False)
    for text in assumed.table(), plots.page(assumed):
        assert "The slope is 0.920 (assumed" in text
        assert "Measured slope" not in text


def test_displays_take_a_scan_in_place_of_the_contrast(flattened):
    _, run, later, scan = flattened
    model, shots = PlainCountRegressor().fit(run.X, run.y), (later.X, later.y)
    shown = plot.ResidualDisplay.from_estimator(
        model, *shots, scan=scan, ax=Figure().subplots()
    )
    assert shown.evaluation == evaluate(model, *shots, scan=scan)
    assert shown.angles.std(ddof=1) == pytest.approx(shown.evaluation.delta_theta)
