import numpy as np
import pytest
from sklearn.pipeline import make_pipeline

from skcal import (
    NeighborPenalizedAngleRegressor,
    NeighborPenalizedFringeRegressor,
    NeighborPenalizedPopulationRegressor,
    OpticalDensity,
    SuperpixelBinner,
    export_model,
    load_export,
)
from skcal.datasets import make_absorption_shots, make_shots
from skcal.exceptions import TrainingShotsWarning
from skcal.metrics import evaluate, population_noise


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
