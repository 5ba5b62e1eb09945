"""The picture of two ensembles."""

import numpy as np
import pytest

from skcal import NeighborPenalizedEllipseRegressor
from skcal.datasets import make_shots
from skcal.exceptions import FailedShotWarning
from skcal.plot import EllipseDisplay


def test_the_curve_runs_through_the_shots_and_failed_ones_are_marked():
    run = make_shots(100, differential_phase=2.2, random_state=0)
    model = NeighborPenalizedEllipseRegressor().fit(run.X)
    display = EllipseDisplay.from_estimator(model, run.X)
    shots, curve = (line.get_xydata() for line in display.ax_.lines)
    assert shots == pytest.approx(model.predict(run.X))
    assert np.linalg.norm(shots[:, None] - curve, axis=2).min(axis=1).max() < 0.01

    with pytest.warns(FailedShotWarning):
        broken = EllipseDisplay(np.vstack([shots, [0.5, 0.5]])).plot()
    assert broken.ax_.lines[1].get_xydata().tolist() == [[0.5, 0.5]]
    with pytest.raises(ValueError, match="fitted to 101 shots"):
        EllipseDisplay(shots, broken.ellipse)
