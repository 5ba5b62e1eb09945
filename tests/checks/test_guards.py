import warnings

import numpy as np
import pytest
from sklearn.base import clone

from skcal import NeighborPenalizedAngleRegressor, NeighborPenalizedDifferenceRegressor
from skcal import exceptions as x
from skcal.datasets import make_shots
from skcal.metrics import evaluate


@pytest.fixture(
    params=[
        NeighborPenalizedDifferenceRegressor(cutoff=200),
        NeighborPenalizedAngleRegressor(),
    ],
    ids=str,
)
def model(request):
    return clone(request.param)


def messages(category, call, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(*arguments, **options)
    return " ".join(str(w.message) for w in caught if issubclass(w.category, category))


def test_clean_runs_are_quiet(model, many_apparatus):
    def calibrate(run):
        model.fit(run.X[:500], run.y[:500])
        evaluate(model, run.X[500:], run.y[500:], contrast=0.92)

    assert sum(bool(messages(Warning, calibrate, run)) for run in many_apparatus) <= 1


@pytest.mark.parametrize("grid", [(3, 4), (5, 6), (6, 7), (6, 8), (9, 13), (24, 32)])
def test_other_grids_are_quiet(model, grid):
    run = make_shots(150, grid_shape=grid, random_state=0)
    assert not messages(Warning, model.fit, run.X, run.y)


def test_a_tight_crop_is_not_taken_for_background(model, train):
    assert not messages(Warning, model.fit, train.X[:, 2:10, 1:15], train.y)


ROWS, COLUMNS = np.indices((12, 16))
PEDESTALS = {
    "flat": np.ones((12, 16)),
    "sloping": COLUMNS + 0.0,
    "domed": np.exp(-((ROWS - 5.5) ** 2 + (COLUMNS - 7.5) ** 2) / 150),
    "with thin edge blocks": np.where((ROWS == 11) | (COLUMNS == 15), 0.1, 1),
}


@pytest.mark.parametrize("shape", PEDESTALS)
@pytest.mark.parametrize("share", [0.05, 0.55])
def test_background_is_seen_in_fit_and_evaluate(model, train, unseen, shape, share):
    pedestal = (
        PEDESTALS[shape]
        / PEDESTALS[shape].mean()
        * train.X.mean()
        * share
        / (1 - share)
    )
    assert "Subtract" in messages(
        x.BackgroundWarning, model.fit, train.X + pedestal, train.y
    )
    model.fit(train.X, train.y)
    assert messages(
        x.BackgroundWarning,
        evaluate,
        model,
        unseen.X + pedestal,
        unseen.y,
        contrast=0.92,
    )


def test_background_subtracted_twice_is_seen(model, train):
    X = train.X - train.background
    assert "only once" in messages(x.BackgroundWarning, model.fit, X, train.y)


def test_swapped_sides_are_seen(model, train):
    model.set_params(regions="left")
    assert "regions" in messages(x.SwappedRegionsWarning, model.fit, train.X, train.y)


def test_an_unrelated_reference_is_seen(model, many_apparatus):
    other = make_shots(700, random_state=5).y
    seen = [
        "unrelated" in messages(x.UnrelatedReferenceWarning, model.fit, run.X, other)
        for run in many_apparatus
    ]
    assert sum(seen) >= 19


@pytest.mark.parametrize(
    ("lag", "remedy"),
    [(1, "X[:-1] with y[1:]"), (2, "X[:-2] with y[2:]"), (-1, "X[1:] with y[:-1]")],
)
def test_a_shifted_reference_is_told_how_to_pair(model, train, lag, remedy):
    y = np.roll(train.y, lag, axis=0)
    assert remedy in messages(x.UnrelatedReferenceWarning, model.fit, train.X, y)
    X, y = (train.X[:-lag], y[lag:]) if lag > 0 else (train.X[-lag:], y[:lag])
    assert not messages(Warning, model.fit, X, y)


@pytest.mark.parametrize("columns", [12, 11])
def test_a_line_through_a_cloud_is_seen(model, train, columns):
    X = train.X[:, :, :columns]
    assert "regions='auto'" in messages(x.DividingLineWarning, model.fit, X, train.y)


def test_the_papers_estimator_warns_of_failed_shots():
    run = make_shots(500, failed_fraction=0.03, random_state=0)
    model = NeighborPenalizedDifferenceRegressor()
    assert "were kept" in messages(x.FailedShotWarning, model.fit, run.X, run.y)


@pytest.mark.parametrize("atom_number", [250_000, 600_000])
def test_a_wrong_atom_number_shows_in_the_response(train, unseen, atom_number):
    model = NeighborPenalizedAngleRegressor(atom_number=atom_number).fit(
        train.X, train.y
    )
    with pytest.warns(x.ResponseWarning, match="N is biased"):
        result = evaluate(model, unseen.X, unseen.y, contrast=0.92)
    assert result.response == pytest.approx(atom_number / 390_000, rel=0.1)
