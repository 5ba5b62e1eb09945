"""The squeezing figure is unbiased, and its interval holds every error."""

import numpy as np
import pytest

from skcal import (
    MeanPositionRegressor,
    NeighborPenalizedAngleRegressor,
    NeighborPenalizedDifferenceRegressor,
    PlainCountRegressor,
)
from skcal.datasets import make_shots
from skcal.exceptions import ResponseWarning
from skcal.metrics import delta_theta, evaluate, population_noise, squeezing_db
from tests.helpers import findings
from tests.squeezing.counted import counted, counter

ATOMS = 390_000


@pytest.fixture(scope="module")
def known(train):
    return NeighborPenalizedAngleRegressor(atom_number=ATOMS).fit(train.X, train.y)


def half_widths(result):
    return np.abs(np.subtract(result.squeezing_interval, result.squeezing_db))


@pytest.mark.filterwarnings("ignore::skcal.exceptions.CalibrationWarning")
@pytest.mark.parametrize("cv", [None, 5])
@pytest.mark.parametrize(
    "model",
    [
        NeighborPenalizedAngleRegressor(),
        NeighborPenalizedDifferenceRegressor(cutoff=0),
        NeighborPenalizedDifferenceRegressor(cutoff=200),
    ],
    ids=str,
)
def test_the_figure_is_unbiased_and_covered(model, cv, many_apparatus):
    figures = []
    for run in many_apparatus:
        model.fit(run.X[:300], run.y[:300])
        X, y = run.X[300:], run.y[300:]
        atoms = model.predict_atom_number(X)
        truth = squeezing_db(
            delta_theta(y, model.predict(X), atoms, contrast=0.92), ATOMS
        )
        shots = slice(300) if cv else slice(300, 400)
        result = evaluate(model, run.X[shots], run.y[shots], contrast=0.92, cv=cv)
        number = abs(result.unbiased_atom_number - ATOMS) / result.atom_number_error
        figures.append([truth, result.squeezing_db, *result.squeezing_interval, number])
    truth, found, low, high, pulls = np.transpose(figures)
    # These runs share one seed, so their errors do not average out fully.
    assert np.mean(found - truth) == pytest.approx(0, abs=0.5)
    assert np.mean((low < truth) & (truth < high)) >= 0.85
    assert np.mean(pulls < 2) >= 0.85


@pytest.mark.parametrize(
    "model",
    [
        NeighborPenalizedDifferenceRegressor(cutoff=0),
        PlainCountRegressor(),
        MeanPositionRegressor(),
    ],
    ids=str,
)
def test_the_limit_uses_the_true_atom_number(model, train, unseen):
    result = evaluate(model.fit(train.X, train.y), unseen.X, unseen.y, contrast=0.92)
    assert result.unbiased_atom_number == pytest.approx(
        ATOMS, abs=2.5 * result.atom_number_error
    )
    assert result.atom_number_error < 0.1 * ATOMS
    assert result.qpn == result.unbiased_atom_number**-0.5


def test_the_training_shots_fix_n_where_the_test_shots_have_no_reference(train, unseen):
    model = NeighborPenalizedDifferenceRegressor(cutoff=0).fit(train.X, train.y)
    result = evaluate(model, unseen.X[:100], contrast=0.92)
    assert result.atom_number < 0.75 * ATOMS
    assert result.unbiased_atom_number == pytest.approx(ATOMS, rel=0.08)


@pytest.mark.parametrize(
    ("stated", "decibels"),
    [({"contrast_error": 0.0184}, 0.34), ({"atom_number_error": 15_600}, 0.34)],
)
def test_stated_errors_add_in_quadrature(known, unseen, stated, decibels):
    plain = evaluate(known, unseen.X, unseen.y, contrast=0.92)
    wider = evaluate(known, unseen.X, unseen.y, contrast=0.92, **stated)
    assert (wider.squeezing_db, wider.interval) == (plain.squeezing_db, plain.interval)
    added = np.sqrt(half_widths(wider) ** 2 - half_widths(plain) ** 2)
    assert added == pytest.approx([decibels] * 2, rel=0.06)


@pytest.mark.parametrize(
    "stated",
    [
        {"contrast_error": -0.1},
        {"contrast_error": 2},
        {"atom_number_error": 0.05},
        {"atom_number": 0},
    ],
    ids=str,
)
def test_an_impossible_stated_value_is_refused(known, unseen, stated):
    with pytest.raises(ValueError, match=next(iter(stated))):
        evaluate(known, unseen.X, unseen.y, contrast=0.92, **stated)


def test_a_change_of_gain_after_training_is_followed_and_announced(train, unseen):
    model = NeighborPenalizedAngleRegressor().fit(train.X, train.y)
    results = []
    found = findings(
        lambda: results.append(evaluate(model, 2 * unseen.X, unseen.y, contrast=0.92))
    )
    assert "response" in found
    assert results[0].unbiased_atom_number == pytest.approx(ATOMS, rel=0.06)


@pytest.mark.filterwarnings("ignore::skcal.exceptions.ChangedRunWarning")
def test_later_shots_that_conflict_with_training_alone_set_n(train, unseen):
    model = NeighborPenalizedAngleRegressor().fit(train.X, train.y)
    with pytest.warns(ResponseWarning, match="N has been corrected"):
        result = evaluate(model, 0.8 * unseen.X, unseen.y, contrast=0.92)
    expected = result.atom_number / result.response
    assert result.unbiased_atom_number == pytest.approx(expected, rel=1e-3)


def test_a_shrunken_maps_errors_add_by_more_than_quadrature(train, unseen):
    model = NeighborPenalizedDifferenceRegressor(cutoff=0).fit(train.X, train.y)
    result = evaluate(model, unseen.X, unseen.y, contrast=0.92)
    apart = np.hypot(
        10 * np.log10(result.interval[1] / result.interval[0]),
        1.96 * 4.343 * result.atom_number_error / result.unbiased_atom_number,
    )
    assert 1.1 < half_widths(result).mean() / apart < 1.45


@pytest.mark.filterwarnings("ignore::skcal.exceptions.CalibrationWarning")
def test_the_interval_reaches_the_final_fit_when_the_folds_are_starved(many_apparatus):
    model, reached = NeighborPenalizedDifferenceRegressor(cutoff=200), []
    for run in many_apparatus:
        X, y = run.X[:100], run.y[:100]
        truth = evaluate(model.fit(X, y), run.X[100:], run.y[100:], contrast=0.92)
        result = evaluate(model, X, y, contrast=0.92, cv=3)
        reached.append(truth.squeezing_db < result.squeezing_interval[1])
    assert np.mean(reached) >= 0.9


def test_thirty_deliberate_shots_calibrate_the_map_and_n():
    ratios = []
    for apparatus in range(5):
        scene = {"apparatus": apparatus, "skew": 1.0}
        run = make_shots(30, displacement=4, imbalance=0.02, random_state=0, **scene)
        test = make_shots(200, random_state=1, **scene)
        model = NeighborPenalizedAngleRegressor().fit(run.X, run.y)
        result = evaluate(model, test.X, test.y, contrast=0.92)
        assert result.atom_number == pytest.approx(ATOMS, rel=0.03)
        ratios.append(result.delta_theta / test.floor)
    assert np.median(ratios) < 1.05


@pytest.mark.filterwarnings("ignore::skcal.exceptions.CalibrationWarning")
def test_a_fold_with_a_negative_scale_is_refused_as_such(train):
    X, y = train.X[:60], train.y[:60].copy()
    y[30:, 0] *= -1
    with pytest.raises(ValueError, match="fit without shots 0, 1, 2.*more folds"):
        evaluate(NeighborPenalizedDifferenceRegressor(), X, y, contrast=0.92, cv=2)


@pytest.mark.filterwarnings("ignore::skcal.exceptions.ResponseWarning")
@pytest.mark.filterwarnings("ignore::skcal.exceptions.ChangedRunWarning")
@pytest.mark.parametrize(
    ("fit", "stated"), [(None, None), (ATOMS, None), (None, ATOMS), (ATOMS, 300_000)]
)
def test_number_squeezing_is_the_squeezing_at_contrast_one(train, unseen, fit, stated):
    model = NeighborPenalizedAngleRegressor(atom_number=fit).fit(train.X, train.y)
    shots = model, 0.8 * unseen.X, unseen.y
    angle = evaluate(*shots, contrast=1, atom_number=stated)
    share = population_noise(*shots, atom_number=stated)["share 1"]
    assert share.squeezing_db == pytest.approx(angle.squeezing_db, abs=0.03)
    assert share.squeezing_interval == pytest.approx(angle.squeezing_interval, abs=0.03)
    assert "number squeezing" in str(share)


@pytest.mark.parametrize("factor", [0.88, 1.12])
@pytest.mark.parametrize("given_to_fit", [False, True])
def test_an_atom_number_within_its_stated_error_stands(train, factor, given_to_fit):
    told, run = factor * ATOMS, make_shots(200, imbalance=0.005, random_state=1)
    model = NeighborPenalizedAngleRegressor(atom_number=told if given_to_fit else None)
    shots = model.fit(train.X, train.y), run.X, run.y
    stated = {"contrast": 0.92, "atom_number": None if given_to_fit else told}
    result = evaluate(*shots, atom_number_error=0.12 * ATOMS, **stated)  # No warning.
    assert result.unbiased_atom_number == pytest.approx(told, rel=0.02)
    assert result.atom_number_error == pytest.approx(0.12 * ATOMS, rel=0.02)
    assert result.slope == 0.92
    with pytest.warns(ResponseWarning):
        evaluate(*shots, atom_number_error=0.01 * ATOMS, **stated)


def test_the_contrasts_error_grows_as_c_over_the_slope_away_from_mid_fringe():
    X = counted(np.full(500, 1e5), share=lambda _: 0.8, technical=0)
    shots = counter(), X
    result = evaluate(*shots, contrast=0.8, contrast_error=0.004)
    low, high = (evaluate(*shots, contrast=0.8 + step) for step in (-0.004, 0.004))
    assert result.slope_error == pytest.approx((high.slope - low.slope) / 2, rel=1e-3)
    assert result.slope_error > 1.4 * 0.004
    plain = evaluate(*shots, contrast=0.8)
    added = np.sqrt(half_widths(result) ** 2 - half_widths(plain) ** 2).mean()
    moved = (high.squeezing_db - low.squeezing_db) / 2
    assert added == pytest.approx(1.96 * moved, rel=0.02)


@pytest.mark.parametrize(
    "spoil", [lambda X: X * np.nan, lambda X: X[..., 1:], lambda X: X[:0]]
)
def test_bad_frames_of_a_scan_are_blamed_on_the_scan(known, unseen, spoil):
    X = spoil(unseen.X[:40])
    with pytest.raises(ValueError, match="scan"):
        evaluate(known, unseen.X, scan=(X, np.linspace(-0.1, 0.1, len(X))))
