"""A gradiometer's whole job, from its files to the differential phase."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcal import load_model
from skcal.datasets import make_shots
from skcal.metrics import evaluate, fit_ellipse
from tests.cli.helpers import assert_one_line_error, read_page, read_results

ATOMS = 200_000
FIT = "fit run.npy --ellipse --folds 2 -o m.joblib"


def save(name, n_shots, seed, **state):
    run = make_shots(
        n_shots, frame_shape=(32, 64), atom_number=ATOMS, random_state=seed, **state
    )
    np.save(f"{name}.npy", run.X)
    return run


def save_detectors(order, **state):
    run = make_shots(80, atom_number=ATOMS, random_state=0, **state)
    np.save("run.npy", run.populations[:, None, order])
    return run


def figures():
    return json.loads(Path("out.json").read_bytes())["figures"]


def test_inspects_line_leads_to_the_phase_and_then_to_squeezing(skcal):
    save("run", 120, 0, differential_phase=0.8)
    line = skcal("inspect run.npy").out.splitlines()[-1].removeprefix("skcal ")
    fitted = skcal(f"{line} --atom-number {ATOMS} --folds 2 --json out.json --strict")
    assert (fitted.status, fitted.err) == (0, "")
    assert figures()["phase"] == pytest.approx(0.8, abs=0.003)
    model = load_model("model.joblib")

    later = save("later", 60, 1, differential_phase=1.3)
    assert skcal("evaluate model.joblib later.npy --json out.json").status == 0
    expected = fit_ellipse(model.predict(later.X))
    assert figures()["phase"] == pytest.approx(expected.phase)
    assert figures()["qpn_limit"] > 0

    held = save("held", 100, 2, differential_phase=0, phase=np.pi / 2, squeezing=6)
    skcal("evaluate model.joblib held.npy --json out.json")
    assert figures()["squeezing_db"] == pytest.approx(
        evaluate(model, held.X).squeezing_db
    )
    assert figures()["squeezing_db"] > 1
    skcal("evaluate model.joblib held.npy --json out.json --atom-number 1e5,4e5")
    assert figures()["qpn"] == pytest.approx(np.sqrt(1 / 1e5 + 1 / 4e5))

    renewed = "fit later.npy --from model.joblib -o new.joblib --folds 2 --strict"
    result = skcal(renewed)
    assert (result.status, result.err) == (0, "")
    assert "absorbed" not in result.out


def test_crossed_detectors_are_paired_as_the_refusal_and_inspect_say(skcal):
    run = save_detectors([0, 2, 1, 3], differential_phase=0.8)
    assert "--ensembles 0 2 1 3" in skcal("inspect run.npy").out.splitlines()[-1]
    assert_one_line_error(skcal(FIT), "--ensembles 0 2 1 3")
    fitted = skcal(f"{FIT} --ensembles 0 2 1 3 --atom-number {ATOMS},{ATOMS}")
    assert fitted.status == 0, fitted.err
    assert f'--atom-number "{ATOMS}.0,{ATOMS}.0"' in read_page()

    skcal("predict m.joblib run.npy -o out.csv")
    table = read_results("out.csv")
    assert ",".join(table) == (
        "file,share_1,share_2,N,out_of_range,shot,file_time,"
        "N_down_1,N_up_1,N_down_2,N_up_2"
    )
    shares = run.populations[:, 1::2] / run.atom_number
    assert_allclose(np.c_[table["share_1"], table["share_2"]], shares, atol=0.003)
    assert_allclose(table["N_up_1"], run.populations[:, 1], rtol=0.03)
    watched = skcal("predict m.joblib run.npy -o live.csv --watch --stop-after 0.01")
    assert f"share_2 = {table['share_2'][0]:.4f}" in watched.out
    assert_allclose(read_results("live.csv")["share_2"], table["share_2"])


def test_four_steady_clouds_are_no_ellipse(skcal):
    save_detectors([0, 1, 2, 3], shares=[0.2, 0.3, 0.2, 0.3])
    assert "--ellipse" not in skcal("inspect run.npy").out
    assert_one_line_error(skcal(FIT), "ellipse")


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ("--ellipse --reference log.csv", "--reference does not work with --ellipse"),
        ("--ellipse --contrast 0.9", "--contrast does not work with --ellipse"),
        ("--clouds 4 --ensembles 0 1 2 3", "--ensembles needs --ellipse"),
        ("--ellipse --ensembles 0 1 1 3", "--ensembles"),
        ("--ellipse --atom-number 1,2,3", "--atom-number"),
        ("--ellipse --atom-number 200,000", "--atom-number"),
        ("--clouds 4 --atom-number 1e5,2e5", "number"),
        ("--ellipse --cycle-time 0", "--cycle-time"),
    ],
)
def test_a_mistake_is_one_line(skcal, options, text):
    save_detectors([0, 1, 2, 3], differential_phase=0.8)
    assert_one_line_error(skcal(f"fit run.npy -o m.joblib {options}"), text)
