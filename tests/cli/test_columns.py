"""What the options call a phase, a Jz or shares is read as that, or refused."""

from itertools import permutations
from pathlib import Path

import numpy as np
import pytest
from sklearn.pipeline import make_pipeline

from skcal import (
    NeighborPenalizedAngleRegressor,
    NeighborPenalizedFringeRegressor,
    NeighborPenalizedPopulationRegressor,
    SuperpixelBinner,
    load_model,
    predict_angle,
    save_model,
)
from skcal.datasets import make_shots
from tests.cli.helpers import assert_one_line_error

COLUMNS = {"Jz": "", "phases": "--phase phi", "share": "--shares a,b"}


@pytest.fixture(scope="module")
def models(pairs):
    phase = np.linspace(0, 6, 60)
    scan = make_shots(60, frame_shape=(48, 64), phase=phase, random_state=0)
    fits = {
        "Jz": (NeighborPenalizedAngleRegressor(), pairs.X[:60], pairs.y[:60]),
        "phases": (NeighborPenalizedFringeRegressor(atom_number=4e5), scan.X, phase),
        "share": (NeighborPenalizedPopulationRegressor(), pairs.X[:60], None),
    }
    return {
        kind: make_pipeline(SuperpixelBinner(4), regressor).fit(X, y)
        for kind, (regressor, X, y) in fits.items()
    }


@pytest.mark.parametrize("command", ["evaluate", "fit -o new.joblib --from"])
@pytest.mark.parametrize(
    ("taken", "given"), sorted(set(permutations(COLUMNS, 2)) - {("phases", "Jz")})
)
def test_a_column_of_another_kind_is_refused(
    skcal, models, pairs, command, taken, given
):
    save_model(models[taken], "m.joblib")
    np.save("run.npy", pairs.X[100:120])
    # These numbers would pass for any of the three.
    Path("log.csv").write_text("Jz,phi,a,b\n" + "0.5,0.05,0.5,0.5\n" * 20)
    result = skcal(
        f"{command} m.joblib run.npy --frame 0 --background 1 --contrast 0.92 "
        f"--reference log.csv {COLUMNS[given]}"
    )
    assert_one_line_error(result, "The reference holds")
    assert result.err.index(given) < result.err.index(taken)
    assert not list(Path().glob("*.html"))


def test_a_fringe_model_reads_a_jz_as_that(skcal, models, pairs):
    save_model(models["phases"], "m.joblib")
    np.save("run.npy", pairs.X[100:140])
    np.savetxt("log.csv", pairs.y[100:140, 0], header="Jz", comments="")
    frames = "run.npy --frame 0 --background 1"
    fitted = skcal(f"fit {frames} --reference log.csv --from m.joblib -o new.joblib")
    assert fitted.status == 0, fitted.err
    angles = predict_angle(load_model("new.joblib"), pairs.X[140:])
    assert abs(angles.mean()) < 1e-3


def test_a_voltage_is_a_phase_only_with_a_frequency(skcal, models):
    volts = np.linspace(0, 6, 60)
    np.save(
        "run.npy", make_shots(60, frame_shape=(48, 64), phase=volts, random_state=0).X
    )
    np.savetxt("log.csv", volts, header="piezo (V)", comments="")
    save_model(models["Jz"], "m.joblib")
    frames = "run.npy --frame 0 --background 1"
    fit = f"fit {frames} --reference log.csv --phase piezo -o new.joblib --folds 2"
    scan = "--scan run.npy --scan-reference log.csv --scan-phase piezo"
    assert_one_line_error(skcal(f"evaluate m.joblib {frames} {scan}"), "(V)")
    assert_one_line_error(skcal(fit), "--frequency")
    assert skcal(f"{fit} --frequency 1").status == 0
