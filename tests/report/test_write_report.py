import base64
import io
import re
import subprocess
import sys
import warnings

import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from skcal import (
    NeighborPenalizedAngleRegressor,
    NeighborPenalizedDifferenceRegressor,
    PlainCountRegressor,
    SuperpixelBinner,
    __version__,
    recalibrate,
)
from skcal._frames.stack import stack_array
from skcal._squeezing.evaluation import with_error
from skcal.datasets import make_shots
from skcal.exceptions import BackgroundWarning, FailedShotWarning, SaturationWarning
from skcal.metrics import allan_deviation, evaluate, make_delta_theta_scorer
from skcal.report import build_report, write_report
from tests.plot.helpers import line, logged_stack
from tests.report.helpers import text_of

MARKUP = r'<script src="x">$\nope$ {{ 1 + 1 }}</script>'


@pytest.fixture(scope="module")
def full(tmp_path_factory):
    """The cross-validated report of a lazy run with failed shots, and its results."""
    run = make_shots(80, frame_shape=(24, 32), random_state=0)
    run.y[[7, 31], 0] += 5000
    stack, _ = logged_stack(run.X, skipped={"lost.tif": MARKUP})
    model = make_pipeline(SuperpixelBinner(2), NeighborPenalizedAngleRegressor())
    with pytest.warns(FailedShotWarning) as caught:
        model.fit(stack, run.y)
    path = tmp_path_factory.mktemp("report") / "report.html"
    results = write_report(
        path,
        model,
        stack,
        run.y,
        contrast=0.92,
        cv=4,
        title=MARKUP,
        settings={MARKUP: MARKUP, "source": "caf\udce9"},
        warnings=[*caught, MARKUP, BackgroundWarning("Stray light.")],
    )
    return path.read_text("utf-8"), results


@pytest.fixture(scope="module")
def run():
    return make_shots(160, random_state=0)


@pytest.fixture(scope="module")
def model(run):
    return NeighborPenalizedAngleRegressor().fit(run.X[:100], run.y[:100])


def test_page_shows_the_figures_that_are_returned(full):
    page, results = full
    assert next(iter(results)) == "learned map"
    for name, result in results.items():
        low, high = (1e3 * limit for limit in result.interval)
        row = f"{name} {1e3 * result.delta_theta:.3f} ({low:.3f} to {high:.3f})"
        squeezing = "{:.1f} ({:.1f} to {:.1f})".format(
            result.squeezing_db, *result.squeezing_interval
        )
        atoms = with_error(result.unbiased_atom_number, result.atom_number_error)
        assert f"{row} {squeezing} {atoms}" in text_of(page)
    best = results["learned map"]
    worst_db, best_db = best.squeezing_interval
    headline = text_of(page, '<dl class="headline"', "</dl>")
    assert f"Δθ {1e3 * best.delta_theta:.3f} mrad" in headline
    assert f"response {best.response:.2f} ± {best.response_error:.2f}" in headline
    assert (
        f"{best.squeezing_db:.1f} dB 95%: {worst_db:.1f} to {best_db:.1f}" in headline
    )
    assert re.search(r"N \d{2}0,000 ± \d0,000 ", headline)


def test_page_states_the_formula_and_what_it_rests_on(full):
    basis = text_of(full[0], '<section id="basis"', "</section>")
    assert "−20 log₁₀(Δθ √N)" in basis
    assert "The reference must be Jz = (N↑ − N↓)/2, in atoms." in basis
    assert "the response cannot check" in basis
    assert "C = 0.92 is taken on trust" in basis
    assert "atom number that was given" not in basis


def test_stated_errors_give_the_figures_of_evaluate(model, run, plots):
    X, y = run.X[100:], run.y[100:]
    stated = {"contrast": 0.92, "contrast_error": 0.02}
    stated |= {"atom_number": 390_000, "atom_number_error": 20_000}
    results = write_report(plots.path, model, X, y, **stated)
    assert results["learned map"] == evaluate(model, X, y, **stated)
    assert results["plain counting"].atom_number_error == pytest.approx(20_000)
    text = text_of(plots.path.read_text("utf-8"))
    assert "C = 0.920 ± 0.020 is taken on trust" in text
    assert "N follows from the atom number that was given" in text
    assert "No error was given" not in text


def test_terminal_and_page_show_the_same_text(model, run, plots):
    report = build_report(model, run.X[:100], run.y[:100], contrast=0.92, cv=2)
    assert not plots.path.exists()
    first, *lines = report.table().splitlines()
    assert first == "100 shots, each held out of fitting and tuning (2 folds)"
    assert len(lines) >= 5  # The heading, three methods and the limit.
    text = plots.page(report)
    assert all(" ".join(one.split()) in text for one in lines)


def test_plots_follow_the_run_by_its_own_shot_numbers(run, plots):
    model = NeighborPenalizedDifferenceRegressor().fit(run.X[:100], run.y[:100])
    X, y = run.X[100::2], run.y[100::2]
    with warnings.catch_warnings(action="ignore"):
        report = build_report(model, stack_array(run.X)[100::2], y, contrast=0.92)
    plots.page(report)
    result, atoms = report.evaluations["learned map"], model.predict_atom_number(X)
    mrad = 2e3 * ((model.predict(X) - y[:, 0]) / atoms - y[:, 1] / 2) / 0.92
    shots = np.arange(100, 160, 2)
    angles = plots.axes("Angle through the run").lines[0].get_xydata()
    assert_allclose(angles, np.column_stack([shots, mrad]))
    assert result.unbiased_atom_number > 1.2 * atoms.mean()
    atoms *= result.unbiased_atom_number / atoms.mean()
    numbers = plots.axes("N through the run").lines[0].get_xydata()
    assert_allclose(numbers, np.column_stack([shots, atoms]))
    allan = plots.axes("Allan deviation")
    assert_allclose(
        line(allan, "Measured").get_ydata(), allan_deviation(mrad).deviation
    )
    assert line(allan, "QPN").get_ydata()[0] == pytest.approx(1e3 * result.qpn)


def test_n_through_the_run_has_no_steps_between_the_folds(model, run, plots):
    report = build_report(model, run.X[:100], run.y[:100], contrast=0.92)
    plots.page(report)
    truth = run.atom_number[:100]
    by_fold = report.result.own.shots.measured.atom_number
    drawn = plots.axes("N through the run").lines[0].get_ydata()
    assert np.std(by_fold / truth) > 0.02
    assert np.std(drawn / truth) < 0.003


def test_a_recalibration_shows_its_change_and_lends_the_baselines_its_n(model, plots):
    run = make_shots(10, aging=0.5, random_state=1)
    with warnings.catch_warnings(action="ignore"):
        new = recalibrate(model, run.X)
        report = build_report(new, run.X, contrast=0.92)
    assert "signal in them has been absorbed" in plots.page(report)
    own, plain, _ = report.evaluations.values()
    assert plain.qpn == pytest.approx(own.qpn)
    assert plain.atom_number_error == pytest.approx(own.atom_number_error)
    mesh = plots.axes("How the map changed").collections[0]
    assert_allclose(mesh.get_array(), 100 * (new.coef_map_ / model.coef_map_ - 1))
    assert mesh.get_clim()[1] == -mesh.get_clim()[0] > 0.1


def test_page_says_how_shots_were_held_out_and_names_the_rejected(full):
    text = text_of(full[0])
    assert "4-fold cross-validation: each of 78 shots" in text
    assert "2 failed shots of the 80 were left out" in text
    for shot in 7, 31:
        assert f"frame<{shot}>.tif (index {shot}): its angle is off by" in text
    assert f"lost.tif: {MARKUP}" in text
    assert "With the 2 failed shots, Δθ is 4." in text


def test_warnings_come_before_the_figures(full):
    top = text_of(full[0], end='<dl class="headline"')
    assert "3 warnings" in top
    assert "FailedShotWarning: 2 of 80 shots" in top
    assert "BackgroundWarning: Stray light." in top


def test_page_is_self_contained_and_escapes_users_text(full):
    page = full[0]
    assert "<script" not in page
    assert text_of(page).count(MARKUP) == 5
    links = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert all(link.startswith("data:") for link in links)
    assert re.findall(r'<img alt="([^"]*)" src="data:image/png;base64,iVBOR', page) == [
        "Methods compared",
        "Residuals",
        "Angle through the run",
        "Allan deviation",
        "N through the run",
        "Weight map",
        *["A typical shot"] * 2,
        "Leave-one-out curve",
        "Learning curve",
    ]


def test_no_picture_is_cut_off_or_blank(full):
    for data in re.findall(r'base64,([^"]*)"', full[0]):
        image = np.asarray(Image.open(io.BytesIO(base64.b64decode(data))))
        assert (image[[0, -1]] == 255).all()
        assert (image[:, [0, -1]] == 255).all()
        assert min(image.shape[:2]) > 400


def test_page_lists_settings_and_versions(full):
    text = text_of(full[0], '<div class="columns" id="settings"')
    for row in ["contrast 0.92", "cv 4", "block_size 2", f"skcal {__version__}"]:
        assert row in text


def test_leave_one_out_curve_allows_for_the_contrast(model, run, plots):
    write_report(plots.path, model, run.X[100:], contrast=0.5)
    x, y = plots.axes("Leave-one-out curve").lines[0].get_data()
    assert_allclose(x, model.alphas_)
    assert_allclose(y, 2e3 * model.loo_curve_)
    text = text_of(plots.path.read_text("utf-8"))
    assert "None was dropped" in text
    assert "There is no reference" in text
    assert "plain counting" in text


def test_search_gets_a_curve_for_each_varied_parameter(run, plots):
    search = GridSearchCV(
        NeighborPenalizedDifferenceRegressor(),
        {"alpha": [2, 20], "cutoff": [0, 50], "atom_number": [390_000]},
        scoring=make_delta_theta_scorer(contrast=0.92),
        cv=2,
    ).fit(run.X[:100], run.y[:100])
    write_report(plots.path, search, run.X[100:], run.y[100:], contrast=0.92)
    curves = [title for title in plots.by_title if title.startswith("Search")]
    assert curves == ["Search over alpha", "Search over cutoff"]
    for title in curves:
        lowest = plots.axes(title).lines[0].get_ydata().min()
        assert lowest == pytest.approx(-1e3 * search.best_score_)


def test_search_scored_by_r2_gets_a_note_and_no_curve(run, tmp_path):
    regressor = NeighborPenalizedDifferenceRegressor(atom_number=390_000)
    search = GridSearchCV(regressor, {"alpha": [2, 20]}, cv=2)
    search.fit(run.X[:100], run.y[:100])
    # TeX would fail here or draw otherwise, were the user's style to reach the page.
    with matplotlib.rc_context({"text.usetex": True}):
        write_report(tmp_path / "r.html", search, run.X[100:], run.y[100:], contrast=1)
        assert matplotlib.rcParams["text.usetex"]
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "Not drawn: search was not scored by Δθ" in page


@pytest.mark.usefixtures("plots")
@pytest.mark.parametrize("cv", [None, 2])
def test_evaluation_warning_is_shown_and_issued_once(run, tmp_path, cv):
    X = run.X + 2e4
    regressor = NeighborPenalizedAngleRegressor(1000, atom_number=390_000)
    with pytest.warns(BackgroundWarning):
        regressor.fit(X[:100], run.y[:100])
    shots = slice(100) if cv else slice(100, None)
    path = tmp_path / "r.html"
    with warnings.catch_warnings(record=True, action="always") as caught:
        write_report(path, regressor, X[shots], run.y[shots], contrast=0.92, cv=cv)
    assert [warning.category for warning in caught] == [BackgroundWarning]
    assert caught[0].filename == __file__
    assert text_of(path.read_text("utf-8")).count(str(caught[0].message)) == 1


def test_what_the_fit_warned_of_is_shown_once_in_the_callers_words(run, plots):
    X, y = run.X[:100] + 2e4, run.y[:100]
    with pytest.warns(BackgroundWarning) as caught:
        model = NeighborPenalizedAngleRegressor(1000, atom_number=390_000).fit(X, y)
    report = build_report(  # A warning that it issued would be an error here.
        model,
        X,
        y,
        contrast=0.92,
        cv=2,
        warnings=[*caught, *caught],
        word=lambda warning: f"<{warning.finding.kind}>",
    )
    assert report.warnings == [caught[0].message]
    assert plots.page(report).count("BackgroundWarning: <background>") == 1


def test_clipped_shots_of_every_fold_are_named_by_their_files():
    run = make_shots(30, frame_shape=(24, 32), random_state=0)
    level = run.X.max() + 1
    run.X[[2, 27], 1, 0, 0] = run.X[[2, 27], 0, 0, 0] = level
    binner = SuperpixelBinner(2, saturation_level=level)
    model = make_pipeline(binner, PlainCountRegressor(atom_number=390_000))
    with pytest.warns(SaturationWarning):
        model.fit(run.X, run.y)
    with pytest.warns(SaturationWarning, match="frame<2>.tif, frame<27>.tif") as caught:
        build_report(model, logged_stack(run.X)[0], run.y, contrast=0.92, cv=3)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"contrast": 92}, "contrast must"),
        ({"baselines": "no"}, "baselines must"),
        ({"settings": "text"}, "settings must"),
        ({"warnings": [3]}, "warnings must"),
        ({"contrast": None}, "give contrast"),
        ({"contrasts": {"m": [-1, 1]}}, "contrasts combine"),
        ({"cv": 3}, "training shots"),
    ],
)
def test_refusal_leaves_the_earlier_report(model, run, tmp_path, options, message):
    path = tmp_path / "r.html"
    path.write_text("earlier")
    with pytest.raises(ValueError, match=message):
        write_report(path, model, run.X[100:], **{"contrast": 0.92} | options)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_report_does_not_load_pyplot(tmp_path):
    script = """
import sys
from skcal import PlainCountRegressor
from skcal.datasets import make_shots
from skcal.report import write_report
X = make_shots(20, random_state=0).X
model = PlainCountRegressor(atom_number=4e5).fit(X[:9])
write_report("r.html", model, X[9:], contrast=1)
assert "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
