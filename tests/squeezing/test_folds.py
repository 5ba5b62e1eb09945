import numpy as np
import pytest
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from skcal import (
    NeighborPenalizedAngleRegressor,
    NeighborPenalizedFringeRegressor,
    NeighborPenalizedPopulationRegressor,
    OpticalDensity,
    SuperpixelBinner,
    export_model,
    load_export,
    predict_atom_number,
)
from skcal.datasets import make_absorption_shots, make_shots
from skcal.exceptions import TrainingShotsWarning
from skcal.metrics import delta_theta, evaluate, population_noise
from skcal.report import build_report


def test_a_sorted_scan_is_cross_validated_as_well_as_a_shuffled_one():
    phase = np.linspace(0, 6.28, 120)
    run = make_shots(120, phase=phase, random_state=0)
    model = NeighborPenalizedFringeRegressor(frequency="auto")
    order = np.random.default_rng(0).permutation(120)
    as_scanned = evaluate(model, run.X, 7 * phase, cv=5)
    shuffled = evaluate(model, run.X[order], 7 * phase[order], cv=5)
    assert as_scanned.delta_theta == pytest.approx(shuffled.delta_theta, rel=1e-3)


def test_one_row_of_shares_serves_every_fold():
    shares = [0.2, 0.5, 0.3]
    run = make_shots(60, shares=shares, random_state=0)
    model = NeighborPenalizedPopulationRegressor(atom_number=390_000)
    assert population_noise(model, run.X, shares, cv=3) == population_noise(
        model, run.X, run.y, cv=3
    )


def test_training_shots_do_not_count_twice_towards_n(train, tmp_path):
    model = NeighborPenalizedAngleRegressor().fit(train.X, train.y)
    export_model(model, tmp_path / "map.npz")
    with pytest.warns(TrainingShotsWarning, match="Give other shots.$"):
        result = evaluate(
            load_export(tmp_path / "map.npz"), train.X, train.y, contrast=0.92
        )
    error = result.atom_number_error / result.unbiased_atom_number
    assert error == pytest.approx(model.response_error_)


def test_folds_are_compared_each_through_its_own_imaging_steps():
    run = make_absorption_shots(80, frame_shape=(24, 32), random_state=0)
    model = make_pipeline(
        OpticalDensity("auto", atom_mask=run.atom_mask),
        SuperpixelBinner(2),
        NeighborPenalizedAngleRegressor(atom_number=run.atom_number.mean()),
    )
    result = evaluate(model, run.X, run.y, contrast=run.contrast, cv=5)  # No drift.
    assert result.squeezing_interval[1] < result.squeezing_db + 2.5


@pytest.mark.filterwarnings("ignore::skcal.exceptions.CalibrationWarning")
def test_folds_may_choose_different_superpixels(tmp_path):
    run = make_shots(90, frame_shape=(24, 32), random_state=0)
    regressor = NeighborPenalizedAngleRegressor(20, atom_number=390_000)
    pipeline = make_pipeline(SuperpixelBinner(), regressor)
    search = GridSearchCV(
        pipeline, {"superpixelbinner__block_size": [2, 4]}, cv=2, scoring=by_turns
    )
    folds = [(np.arange(40, 90), np.arange(40)), (np.arange(40), np.arange(40, 90))]
    jz, atoms, grids = np.empty(90), np.empty(90), set()
    for train, test in folds:
        best = clone(search).fit(run.X[train], run.y[train]).best_estimator_
        jz[test], atoms[test] = (
            best.predict(run.X[test]),
            predict_atom_number(best, run.X[test]),
        )
        grids.add(best[-1].coef_map_.shape)
    assert len(grids) == 2
    expected = delta_theta(run.y, jz, atoms, contrast=0.92)
    result = evaluate(search, run.X, run.y, contrast=0.92, cv=folds)
    assert result.delta_theta == pytest.approx(expected)
    report = build_report(
        search.fit(run.X, run.y), run.X, run.y, contrast=0.92, cv=folds
    )
    assert len(report.evaluations) == 3
    report.write(tmp_path / "page.html")


def by_turns(model, X, y):
    """Prefer the finer grid on 20 shots, and the coarser on more."""
    return model[-1].coef_.size * (1 if len(X) == 20 else -1)


@pytest.mark.parametrize("wrap", [lambda model: model, make_pipeline])
def test_a_frozen_model_is_not_passed_off_as_cross_validated(train, wrap):
    model = wrap(
        FrozenEstimator(NeighborPenalizedAngleRegressor().fit(train.X, train.y))
    )
    with pytest.raises(ValueError, match="frozen"):
        evaluate(model, train.X, train.y, contrast=0.92, cv=3)
    with pytest.warns(TrainingShotsWarning):
        build_report(model, train.X, train.y, contrast=0.92, baselines=False)


def test_a_frozen_imaging_step_stays_while_the_map_is_refitted():
    run = make_shots(60, frame_shape=(24, 32), random_state=0)
    binner = SuperpixelBinner(2).fit(run.X)
    regressor = NeighborPenalizedAngleRegressor(atom_number=390_000)
    frozen, free = (
        evaluate(make_pipeline(step, regressor), run.X, run.y, contrast=0.92, cv=3)
        for step in (FrozenEstimator(binner), binner)
    )
    assert frozen == free


def test_training_shots_without_their_reference_are_refused_as_such(train):
    model = NeighborPenalizedAngleRegressor().fit(train.X, train.y)
    with pytest.raises(ValueError, match="These are the training shots.*Give y"):
        build_report(model, train.X, contrast=0.92)
