import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.pipeline import make_pipeline

from skcal import (
    NeighborPenalizedAngleRegressor,
    SuperpixelBinner,
    compare_run,
    predict_angle,
    predict_populations,
)
from skcal._calibration.interface import measure
from skcal.datasets import make_shots
from skcal.exceptions import (
    CalibrationWarning,
    DamagedFrameWarning,
    MirroredFramesWarning,
)
from skcal.metrics import allan_deviation
from skcal.report import write_run_report
from tests.plot.helpers import line, logged_stack
from tests.report.helpers import text_of


@pytest.fixture(scope="module")
def model(pairs):
    regressor = NeighborPenalizedAngleRegressor(atom_number=390_000)
    return make_pipeline(SuperpixelBinner(4), regressor).fit(pairs.X, pairs.y)


@pytest.fixture(scope="module")
def later():
    return make_shots(40, frame_shape=(48, 64), angle=0.025, random_state=1).X


def page(plots):
    return text_of(plots.path.read_text("utf-8"))


def test_flagged_shots_are_named_and_kept_out_of_the_figures(model, later, plots):
    frames = later.copy()
    frames[3, 0] = frames[3, 1]
    frames[8, 0, 22:25] = 0
    stack, log = logged_stack(frames, skipped={"lost.tif": "It is cut short."})
    with pytest.warns(DamagedFrameWarning, match="frame<8>.tif") as caught:
        write_run_report(plots.path, model, stack, contrast=0.92, cycle_time=2)
    assert sorted(log) == list(range(40))
    text = page(plots)
    assert [text.count(str(one.message)) for one in caught] == [1]
    assert "frame<3>.tif: few or no atoms frame<8>.tif: " in text
    assert "part of a frame is missing These were skipped" in text
    assert "lost.tif: It is cut short." in text

    mrad = 1e3 * predict_angle(model, np.delete(later, [3, 8], 0), contrast=0.92)
    assert f"Mean angle {mrad.mean():.3f} mrad mean of 38 shots" in text
    assert f"Scatter of the angle {mrad.std(ddof=1):.3f} mrad" in text
    series = plots.axes("Angle through the run")
    assert_allclose(series.lines[0].get_ydata(), np.insert(mrad, [3, 7], np.nan))
    assert_array_equal(line(series, "Flagged").get_xdata(), [3, 8])
    allan = allan_deviation(mrad, cycle_time=2)
    drawn = line(plots.axes("Allan deviation"), "Measured").get_data()
    assert_allclose(drawn, [allan.tau, allan.deviation])


def test_page_holds_the_comparison_and_its_pictures(model, later, tmp_path):
    path = tmp_path / "run.html"
    comparison = write_run_report(path, model, later, contrast=0.92)
    assert comparison.rows() == compare_run(model, later, contrast=0.92).rows()
    written = path.read_text("utf-8")
    assert all(" ".join(row) in text_of(written) for row in comparison.rows())
    assert written.count("data:image/png") == 3


def test_a_ready_measurement_without_a_contrast_shows_shares(model, later, plots):
    measured, numbers = measure(model, later), 100 + np.arange(40)
    write_run_report(plots.path, model, measured, numbers=numbers)
    populations = predict_populations(model, later)
    share = line(plots.axes("Shares through the run"), "Share 1").get_data()
    assert_allclose(share, [numbers, populations[:, 1] / populations.sum(axis=1)])
    atoms = plots.axes("N through the run").lines[0].get_ydata()
    assert_allclose(atoms, populations.sum(axis=1))
    assert "angle" not in text_of(plots.path.read_text("utf-8"), "<dl", "</dl>")
    with pytest.raises(ValueError, match="each list the 40 shots"):
        write_run_report(plots.path, model, measured, names=["one.tif"])


def test_a_warning_that_was_given_is_shown_once_and_not_issued(model, later, plots):
    mirrored = later[..., ::-1]
    with pytest.warns(MirroredFramesWarning) as caught:
        compare_run(model, mirrored)
    write_run_report(plots.path, model, mirrored, warnings=caught)
    assert page(plots).count("MirroredFramesWarning") == 1


def test_a_run_that_is_flagged_throughout_is_still_plotted(model, plots):
    X = make_shots(9, frame_shape=(48, 64), cloud_shift=(0.15, 0), random_state=1).X
    with pytest.warns(CalibrationWarning):
        write_run_report(plots.path, model, X, contrast=0.92)
    assert "Most shots are flagged" in page(plots)
    assert np.isfinite(plots.axes("N through the run").lines[0].get_ydata()).all()


def test_a_run_without_atoms_gets_a_page_that_says_so(model, later, plots):
    with pytest.warns(CalibrationWarning):
        write_run_report(plots.path, model, later[:, [1, 1]], contrast=0.92)
    assert "No shot has atoms" in page(plots)
    assert not plots.by_title
