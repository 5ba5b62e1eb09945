import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcal.plot import ProjectionNoiseDisplay
from tests.squeezing.counted import GAIN, STEPS, counted, counter


@pytest.mark.parametrize("detection_noise", [0, 0.1])
def test_each_setting_is_a_point_on_the_curve_and_the_caveat_is_shown(detection_noise):
    display = ProjectionNoiseDisplay.from_estimator(
        counter(), counted(np.resize(STEPS, 2000)), detection_noise=detection_noise
    )
    assert_allclose(display.atom_numbers, GAIN * STEPS, rtol=0.01)
    truth = GAIN**2 * (2 * 30**2 + STEPS + 1e-6 * STEPS**2)
    assert (np.abs(display.variances - truth) < 3 * display.errors).all()
    curve = np.interp(display.atom_numbers, *display.ax_.lines[0].get_data())
    assert_allclose(curve, truth, rtol=0.15)
    assert ("overstates" in display.ax_.texts[0].get_text()) == (not detection_noise)
