"""Reports on fringes, on any number of clouds, and on exports."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from skcal import (
    NeighborPenalizedAngleRegressor,
    NeighborPenalizedFringeRegressor,
    NeighborPenalizedPopulationRegressor,
    export_model,
    load_export,
    recalibrate,
)
from skcal._calibration.interface import calibration_of
from skcal._findings import message_of
from skcal._squeezing.plain_methods import baselines_for
from skcal.datasets import make_shots
from skcal.metrics import evaluate, population_noise, projection_noise
from skcal.report import build_report, write_report
from tests.plot.helpers import line
from tests.squeezing.counted import STEPS, counted, counter

SHARES = [0.2, 0.5, 0.3]
KINDS = {
    "angle": (NeighborPenalizedAngleRegressor(), {}),
    "fringe": (
        NeighborPenalizedFringeRegressor(),
        {"phase": np.random.default_rng(0).uniform(0, 6.3, 80)},
    ),
    "shares": (
        NeighborPenalizedPopulationRegressor(atom_number=390_000),
        {"shares": SHARES},
    ),
}


@pytest.fixture(scope="module")
def fitted():
    """For each kind: the model, its training shots, and later ones."""
    made = {}
    for kind, (regressor, options) in KINDS.items():
        run, later = (make_shots(80, random_state=k, **options) for k in (0, 1))
        made[kind] = regressor.fit(run.X, run.y), run, later
    return made


@pytest.fixture(scope="module")
def fringe_report(fitted):
    model, run, _ = fitted["fringe"]
    return build_report(model, run.X, run.y, cv=3)


def labels(axes):
    return {text for ax in np.ravel(axes) for text in ax.get_legend_handles_labels()[1]}


def test_fringe_needs_no_contrast_and_is_drawn(fitted, fringe_report, plots):
    model, run, _ = fitted["fringe"]
    own, plain = fringe_report.evaluations.values()
    expected = evaluate(model, run.X, run.y, cv=3)
    assert (own.delta_theta, own.contrast) == (expected.delta_theta, expected.contrast)
    assert plain.delta_theta > 5 * own.delta_theta
    assert "was measured from the fringe" in plots.page(fringe_report)
    fringe, rest = plots.axes("Fringe and residuals")
    assert_allclose(line(fringe, "Shots").get_ydata(), run.shares[:, 1], atol=0.005)
    assert np.abs(rest.lines[0].get_ydata()).max() < 5000


def test_camera_counts_give_no_limit_and_no_squeezing(fringe_report, plots):
    text = plots.page(fringe_report) + fringe_report.table()
    assert "Camera counts" in text
    for word in ["Squeezing", "QPN", " dB", "nan", "Atom number"]:
        assert word not in text
    named = set().union(*map(labels, plots.draw_all().values()))
    assert "Measured" in named
    assert not [name for name in named if "QPN" in name or "projection" in name]


def test_options_in_the_notes_are_worded_by_the_caller(fitted):
    model, _, later = fitted["fringe"]
    report = build_report(
        model,
        later.X,
        later.y,
        baselines=False,
        word=lambda said: message_of(said).worded(lambda option: f"--{option.name}"),
    )
    assert "give --atom_number." in report.table()


def test_fringe_model_measures_squeezing_once_n_is_given(fitted):
    model, squeezed = fitted["fringe"][0], fitted["angle"][2]
    report = build_report(model, squeezed.X, atom_number=390_000)
    own, plain, _ = report.evaluations.values()
    assert (
        own.squeezing_db
        == evaluate(model, squeezed.X, atom_number=390_000).squeezing_db
    )
    assert plain.contrast == model.contrast_
    assert own.squeezing_db > 1 > plain.squeezing_db
    in_counts = build_report(model, squeezed.X).evaluations
    assert np.isnan([one.squeezing_db for one in in_counts.values()]).all()
    assert len(in_counts) == 2


def test_shares_are_shown_against_their_multinomial_limits(fitted, plots):
    model, run, _ = fitted["shares"]
    options = {"contrasts": {"m": [-1, 0, 1]}, "cv": 3}
    report = build_report(model, run.X, SHARES, **options)
    own, plain = report.evaluations.values()
    assert own == population_noise(model, run.X, run.y, **options)
    totals = np.array([run.X[:, model.labels_ == k].sum(axis=1) for k in range(3)])
    share = totals[1] / totals.sum(axis=0)
    assert plain["share 1"].noise == pytest.approx(share.std(ddof=1), rel=0.01)
    assert plain["share 1"].mean == pytest.approx(share.mean(), rel=1e-3)

    m = own["m"]
    assert f"learned map m {m.mean:.5f} {1e6 * m.noise:,.0f} (" in plots.page(report)
    drawn = plots.draw_all()
    assert [text.get_text() for text in drawn["The clouds"].texts] == ["0", "1", "2"]
    limits = line(drawn["Noise of the shares"], "Multinomial").get_xdata()[::2]
    assert_allclose(limits, [1e6 * one.limit for one in own.values()])
    allan = drawn["Allan deviation"]
    assert line(allan, "Multi").get_ydata()[0] == pytest.approx(1.6, rel=0.01)
    for k in range(3):  # These atoms are uncorrelated.
        assert line(allan, f"Share {k}").get_ydata()[0] == pytest.approx(1.7, rel=0.2)


def test_two_counted_clouds_give_an_angle_if_there_is_a_contrast(fitted):
    X = fitted["angle"][1].X
    model = NeighborPenalizedPopulationRegressor(atom_number=390_000).fit(X)
    options = {"cv": 2, "baselines": False}
    assert "share 1" in build_report(model, X, **options).evaluations["learned map"]
    angle = build_report(model, X, contrast=0.92, **options).evaluations["learned map"]
    assert angle.squeezing_db == evaluate(model, X, contrast=0.92, cv=2).squeezing_db


@pytest.mark.parametrize("kind", KINDS)
def test_an_export_reports_as_its_model_does(fitted, kind, plots, tmp_path):
    model, _, later = fitted[kind]
    export_model(model, tmp_path / "map.mat")
    export = load_export(tmp_path / "map.mat")
    options = {"contrast": 0.92} if kind == "angle" else {}
    results = write_report(plots.path, export, later.X, later.y, **options)
    assert "plain counting" in results
    assert "Weight map" in plots.draw_all()
    expected = build_report(model, later.X, later.y, **options).evaluations
    for name, one in results.items():
        other = expected[name]
        if kind == "shares":
            one, other = one["share 0"], other["share 0"]
        assert str(one) == str(other)
    with pytest.raises(ValueError, match="An export cannot be fitted again"):
        write_report(plots.path, export, later.X, later.y, cv=3, **options)


@pytest.mark.filterwarnings("ignore::skcal.exceptions.CalibrationWarning")
@pytest.mark.parametrize("kind", ["angle", "fringe"])
def test_baselines_read_up_and_then_the_total_as_the_model_does(kind, plots):
    regressor, options = KINDS[kind]
    run = make_shots(80, readout="up_total", random_state=0, **options)
    model = clone(regressor).set_params(readout="up_total", atom_number=390_000)
    report = build_report(model.fit(run.X, run.y), run.X, run.y, contrast=0.92, cv=2)
    truth = run.populations[:, 1] / run.atom_number
    for method in report.result.methods.values():
        # Taken for two clouds, the total and half of it give a share of 1/3.
        share = method.shots.residuals.shares[:, 1]
        assert share.mean() == pytest.approx(truth.mean(), rel=0.2)
    assert "plain counting" in report.evaluations
    plots.page(report)
    assert [text.get_text() for text in plots.axes("Weight map").texts] == ["all", "↑"]


def test_a_flop_is_drawn_with_its_decay(plots):
    time = np.linspace(0, 5, 80)
    run = make_shots(
        80, phase=5 * time, phase_offset=np.pi, decay_time=15, random_state=0
    )
    model = NeighborPenalizedFringeRegressor(frequency="auto").fit(run.X, time)
    report = build_report(model, run.X, time, cv=2, baselines=False)
    assert f"its decay time is {model.decay_time_:.3g}" in plots.page(report)
    x, share = line(plots.axes("Fringe and residuals")[0], "Fitted").get_data()
    assert_allclose(share, 0.5 - 0.46 * np.exp(-x / 3) * np.cos(5 * x), atol=0.005)


@pytest.mark.filterwarnings("ignore::skcal.exceptions.CalibrationWarning")
def test_every_row_is_an_angle_if_a_fringe_is_recalibrated_without_phases(fitted):
    X = fitted["angle"][2].X[:20]
    report = build_report(recalibrate(fitted["fringe"][0], X), X, cv=2)
    own, plain = report.evaluations.values()
    assert plain.contrast == own.contrast
    assert "plain counting" in report.table()


def test_projection_noise_that_set_n_is_quoted_and_drawn(fitted, plots):
    model, _, later = fitted["angle"]
    noise = projection_noise(
        counter(), counted(np.resize(STEPS, 2000)), detection_noise=0.1
    )
    report = build_report(model, later.X, contrast=1, baselines=False, projection=noise)
    assert str(noise) in report.table()
    assert "N was measured from the projection noise" in (page := plots.page(report))
    assert "atom number that was given" not in page
    assert "∝ N" in labels(plots.axes("Projection noise"))


@pytest.mark.filterwarnings("ignore::skcal.exceptions.CalibrationWarning")
def test_plain_counting_holds_the_ratio_of_gains_that_the_model_was_given(fitted):
    model, run, _ = fitted["fringe"]
    fit = calibration_of(clone(model).set_params(gain_ratio=1.001).fit(run.X, run.y))
    assert baselines_for(fit, None, phases=True)["plain counting"].gain_ratio == 1.001


@pytest.mark.parametrize("kind", ["angle", "shares"])
def test_a_cycle_time_gives_tau_in_seconds(fitted, kind, plots):
    model, _, later = fitted[kind]
    options = {"contrast": 0.92} if kind == "angle" else {}
    plots.page(build_report(model, later.X, cycle_time=2.5, baselines=False, **options))
    allan = plots.axes("Allan deviation")
    assert allan.get_xlabel().endswith("(s)")
    assert_allclose(allan.lines[0].get_xdata()[:2], [2.5, 5])


def test_the_mean_angle_has_its_unit_on_the_page_and_in_the_table(fitted, plots):
    X = make_shots(40, angle=0.02, random_state=1).X
    report = build_report(fitted["angle"][0], X, contrast=0.92, baselines=False)
    mean = f"{1e3 * report.evaluations['learned map'].mean_angle:.3f} mrad"
    assert f"The mean angle is {mean}." in report.table()
    assert f"mean θ {mean}" in plots.page(report)
