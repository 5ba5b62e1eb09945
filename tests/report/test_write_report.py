import html
import re
import subprocess
import sys
import warnings

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from skcal import (
    NeighborPenalizedAngleRegressor,
    NeighborPenalizedDifferenceRegressor,
    SuperpixelBinner,
    __version__,
)
from skcal.datasets import make_shots
from skcal.exceptions import BackgroundWarning, FailedShotWarning
from skcal.metrics import make_delta_theta_scorer
from skcal.report import _figures, write_report
from tests.plot.helpers import logged_stack

MARKUP = r'<script src="x">$\nope$ {{ 1 + 1 }}</script>'


def text_of(page, start="<body>", end="</body>"):
    part = page[page.index(start) :]
    words = re.sub(r"<[^>]*>", " ", part[: part.index(end)]).split()
    return html.unescape(" ".join(words))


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


@pytest.fixture
def drawn(monkeypatch):
    """Collect the axes of each plot by its title, in place of making pictures."""
    axes = {}

    def keep(plot):
        axes[plot.title] = plot.draw(ax=Figure().subplots()).ax_
        return _figures.Picture(plot.title, plot.caption, [])

    monkeypatch.setattr(_figures, "_render", keep)
    return axes


def test_page_shows_the_figures_that_are_returned(full):
    page, results = full
    assert next(iter(results)) == "learned map"
    for name, result in results.items():
        low, high = (1e3 * limit for limit in result.interval)
        row = f"{name} {1e3 * result.delta_theta:.3f} {low:.3f} to {high:.3f}"
        assert f"{row} {result.squeezing_db:.1f}" in text_of(page).replace("−", "-")
    best = results["learned map"]
    worst_db, best_db = -20 * np.log10(np.array(best.interval[::-1]) / best.qpn)
    headline = text_of(page, '<dl class="headline"', "</dl>")
    assert f"Δθ {1e3 * best.delta_theta:.3f} mrad" in headline
    assert f"response {best.response:.2f} ± {best.response_error:.2f}" in headline
    assert (
        f"{best.squeezing_db:.1f} dB 95%: {worst_db:.1f} to {best_db:.1f}" in headline
    )


def test_page_says_how_shots_were_held_out_and_names_the_rejected(full):
    text = text_of(full[0])
    assert "4-fold cross-validation: each of 78 shots" in text
    assert "2 rejected shots of the 80 were left out" in text
    assert "frame<7>.tif (shot 7) frame<31>.tif (shot 31)" in text
    assert "lost.tif" in text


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
        *["A typical shot"] * 2,
        "Weight map",
        "Leave-one-out curve",
        "Learning curve",
    ]


def test_page_lists_settings_and_versions(full):
    text = text_of(full[0], '<div class="columns" id="settings"')
    for row in ["contrast 0.92", "cv 4", "block_size 2", f"skcal {__version__}"]:
        assert row in text


def test_leave_one_out_curve_allows_for_the_contrast(model, run, drawn, tmp_path):
    write_report(tmp_path / "r.html", model, run.X[100:], contrast=0.5)
    x, y = drawn["Leave-one-out curve"].lines[0].get_data()
    assert_allclose(x, model.alphas_)
    assert_allclose(y, 2e3 * model.loo_curve_)
    text = text_of((tmp_path / "r.html").read_text("utf-8"))
    assert "None was dropped" in text
    assert "There is no reference" in text
    assert "plain counting" in text


def test_search_gets_a_curve_for_each_varied_parameter(run, drawn, tmp_path):
    search = GridSearchCV(
        NeighborPenalizedDifferenceRegressor(),
        {"alpha": [2, 20], "cutoff": [0, 50], "atom_number": [390_000]},
        scoring=make_delta_theta_scorer(contrast=0.92),
        cv=2,
    ).fit(run.X[:100], run.y[:100])
    write_report(tmp_path / "r.html", search, run.X[100:], run.y[100:], contrast=0.92)
    curves = [title for title in drawn if title.startswith("Search")]
    assert curves == ["Search over alpha", "Search over cutoff"]
    for title in curves:
        lowest = drawn[title].lines[0].get_ydata().min()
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


@pytest.mark.usefixtures("drawn")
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


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"contrast": 92}, "contrast must"),
        ({"baselines": "no"}, "baselines must"),
        ({"settings": "text"}, "settings must"),
        ({"warnings": [3]}, "warnings must"),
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
