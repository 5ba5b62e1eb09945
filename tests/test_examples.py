"""Each example runs, and shows what it claims."""

import re
import runpy
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import h5py
import pytest
from sklearn.pipeline import make_pipeline

from skcal import NeighborPenalizedDifferenceRegressor, SuperpixelBinner, load_model
from skcal.metrics import evaluate
from tests.io.writers import labscript

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def example(tmp_path, monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    return run


def numbers(pattern, out):
    """Return the number that follows each match of the pattern."""
    return [float(x) for x in re.findall(pattern + r"\s*(-?[\d.]*\d)", out)]


def test_the_papers_table_is_reproduced(example):
    out = example("paper_table.py")
    published, here = numbers(r"[a-z]  +(?=\S+ ±)", out), numbers(r"± \S+ ", out)
    assert len(here) == 6
    assert here == pytest.approx(published, rel=0.2)


def test_without_a_cavity_only_squeezed_atoms_look_squeezed(example):
    out = example("no_cavity.py")
    assert [db > 0 for db in numbers("squeezing", out)] == [True, False]
    plain = out.replace(",", "")
    assert abs(numbers("N =", plain)[0] - 3e5) < 2 * numbers("000 ±", plain)[0]
    assert numbers("mrad as", out) == pytest.approx([25], abs=0.3)


def test_deliberate_variation_calibrates_in_thirty_shots(example):
    out = example("few_shots.py")
    [floor], (passive, deliberate) = numbers("floor is", out), numbers("Δθ =", out)
    assert deliberate < 1.04 * floor < passive
    assert numbers("fix N to", out)[1] < 2


def test_a_gradiometer_loses_its_noise_and_with_known_shares_its_bias(example):
    out = example("clouds.py")
    (plain, *learned), means = numbers(", noise", out), numbers("mean", out)
    assert max(learned) < 0.95 * plain
    assert abs(means[2]) < 1e-3 < abs(means[1])


def test_a_predicted_background_lowers_the_noise(example):
    second_frame, predicted = numbers("Δθ =", example("predicted_background.py"))
    assert predicted < 0.85 * second_frame


def test_learned_absorption_reaches_the_floor(example):
    floor, plain, learned, predicted = numbers("Δθ =", example("absorption.py"))
    assert predicted < learned < 1.1 * floor < plain


def test_plain_numpy_gives_the_same_weights_and_squeezing():
    by_hand = SimpleNamespace(**runpy.run_path(str(EXAMPLES / "by_hand.py")))
    run, train, test = by_hand.run, by_hand.train, by_hand.test
    regressor = NeighborPenalizedDifferenceRegressor(cutoff=200, atom_number=390_000)
    model = make_pipeline(SuperpixelBinner(4), regressor)
    model.fit(run.X[train], run.y[train])
    result = evaluate(model, run.X[test], run.y[test], contrast=0.92)
    assert regressor.coef_ == pytest.approx(by_hand.beta, rel=1e-8)
    assert result.delta_theta == pytest.approx(by_hand.delta_theta, rel=1e-8)
    assert result.squeezing_db == pytest.approx(by_hand.squeezing, abs=1e-6)


def test_real_frames_beat_plain_counting(example, shared_data):
    [ratio] = numbers("ratio:", example("ring_calibration.py", shared_data / "ring"))
    assert ratio <= 0.7


def test_real_fringes_are_removed_better_than_by_least_squares(example, shared_data):
    out = example("ring_fringes.py", shared_data / "ring" / "series.npz")
    least_squares, ours = numbers(r"\w:", out)
    assert ours < 0.48 < least_squares
    [change], [error] = numbers("changes by", out), numbers("±", out)
    assert abs(change) < 2 * error


def test_the_lyse_routine_writes_its_results_into_the_shot(skcal, pairs, monkeypatch):
    class Run:
        """Stores a result as lyse does."""

        def __init__(self, path):
            self.path = path

        def save_result(self, name, value):
            with h5py.File(self.path, "r+") as file:
                file.require_group("results/lyse_routine").attrs[name] = value

    Path("run").mkdir()
    for shot, (atoms, background) in enumerate(pairs.X[:80]):
        labscript(f"run/{shot}.h5", atoms=atoms, background=background)
        with h5py.File(f"run/{shot}.h5", "r+") as file:
            file.create_group("results/cavity").attrs["Jz"] = pairs.y[shot, 0]
    routine = Path(shutil.copy(EXAMPLES / "lyse_routine.py", "."))
    command = re.search(r"skcal (fit .*?\.joblib)", routine.read_text(), re.S)[1]
    assert skcal(command.replace("\\", "")).status == 0

    labscript("new.h5", atoms=pairs.X[99, 0], background=pairs.X[99, 1])
    monkeypatch.setitem(sys.modules, "lyse", SimpleNamespace(path="new.h5", Run=Run))
    runpy.run_path(str(routine))
    with h5py.File("new.h5") as file:
        results = dict(file["results/lyse_routine"].attrs)
    assert results["Jz"] == load_model("calibration.joblib").predict(pairs.X[99])[0]
    assert results["angle"] == pytest.approx(2 * results["Jz"] / (0.92 * results["N"]))
    assert not results["out_of_range"]
