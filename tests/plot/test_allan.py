import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcal.metrics import allan_deviation, evaluate
from skcal.plot import AllanDeviationDisplay
from tests.plot.helpers import line


def test_the_limit_falls_with_the_root_of_the_shots(model, held_out, ax):
    shots = model, held_out.X, held_out.y
    AllanDeviationDisplay.from_estimator(*shots, contrast=0.92, cycle_time=3, ax=ax)
    result = evaluate(*shots, contrast=0.92)
    tau, limit = line(ax, "QPN").get_data()
    assert_allclose(tau, 3 * 2 ** np.arange(6))
    assert_allclose(limit, 1e3 * result.qpn / np.sqrt(tau / 3))
    first = line(ax, "Measured").get_ydata()[0]
    assert first == pytest.approx(1e3 * result.delta_theta, rel=0.15)
    assert ax.get_xlabel().endswith("(s)")


@pytest.mark.parametrize("qpn", [None, np.nan])
def test_no_limit_is_drawn_without_an_atom_number(qpn, ax):
    angles = np.random.default_rng(0).normal(0, 1e-3, 50)
    AllanDeviationDisplay(angles, qpn=qpn).plot(ax=ax)
    assert ax.get_legend_handles_labels()[1] == ["Measured"]
    assert_allclose(ax.lines[0].get_ydata(), 1e3 * allan_deviation(angles).deviation)
    assert ax.get_xlabel().endswith("(shots)")
