import pickle
import re
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline

import skcal
from skcal import _estimator
from skcal._calibration.columns import meaning_of
from skcal._calibration.interface import _steps, calibration_of, unwrap
from tests.fixtures.write import record

FIXTURES = Path(__file__).parents[1] / "fixtures"
STORED_MODELS = pytest.mark.parametrize(
    "path",
    sorted(FIXTURES.glob("format*/model_*")),
    ids=lambda p: f"{p.parent.name}/{p.name}",
)


@pytest.fixture(scope="module")
def model(pairs):
    binner = skcal.SuperpixelBinner(
        (5, 4), roi=(1, 48, 2, 62), background=pairs.X[:, 1].mean(axis=0)
    )
    regressor = skcal.NeighborPenalizedDifferenceRegressor(cutoff=100)
    return make_pipeline(binner, regressor).fit(pairs.X[:, 0], pairs.y)


@pytest.mark.filterwarnings("ignore::skcal.exceptions.AtomsOutsideMaskWarning")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@STORED_MODELS
def test_files_from_every_release_still_predict_the_same(path):
    model = (
        skcal.load_model(path) if path.suffix == ".joblib" else skcal.load_export(path)
    )
    stored = np.load(path.parent / "shots.npz")
    name = path.stem.removeprefix("model_")
    scene = {"absorption": "absorption", "population": "clouds", "ellipse": "pair"}
    X = stored[scene.get(name, "fluorescence") + "_frames"]
    assert_allclose(record(model, X), stored[name], rtol=1e-7, atol=1e-4)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("path", sorted(FIXTURES.glob("format[123]/model_*.joblib")))
def test_an_old_regressor_keeps_every_attribute_that_it_had(path, monkeypatch):
    regressor = unwrap(joblib.load(path))[1]
    monkeypatch.setattr(type(regressor), "_upgrade", lambda *_: None)
    stored = vars(_steps(joblib.load(path))[-1])
    public = {name for name in stored if name[0] != "_"}
    assert "coef_" in public
    for name in public:
        assert_array_equal(getattr(regressor, name), stored[name], err_msg=name)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", ["flop", "panels", "population", "recalibrated"])
def test_an_old_model_and_its_old_export_give_the_same_calibration(name):
    path = FIXTURES / "format3" / f"model_{name}"
    own = calibration_of(joblib.load(path.with_suffix(".joblib")))
    exported = calibration_of(skcal.load_export(path.with_suffix(".mat")))
    assert (own.previous is not None) == (name == "recalibrated")
    for field in [
        "takes",
        "up_total",
        "panels",
        "in_atoms",
        "had_reference",
        "floor",
        "unresolved",
        "fingerprints",
        "noise_terms",
        "decay_time",
        "fringe_decay",
        "fringe_noise",
        "response_error",
    ]:
        assert_array_equal(getattr(exported, field), getattr(own, field), err_msg=field)


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("format*/arrays.joblib")))
def test_stored_counts_keep_their_panels_and_references_their_meaning(path):
    counts, *marked = joblib.load(path)
    assert (counts.shape, counts.panels) == ((4, 9, 12), 2)
    assert [meaning_of(y) for y in marked] == ["jz", "phase", "shares"]


def test_the_current_format_has_its_fixtures():
    assert (
        len(list((FIXTURES / f"format{_estimator.FORMAT_VERSION}").glob("model_*")))
        >= 8
    )


@pytest.mark.parametrize("name", [name for name in skcal.__all__ if name[0].isupper()])
def test_every_estimator_refuses_a_newer_format(name, monkeypatch, tmp_path):
    kind = getattr(skcal, name)
    estimator = kind(None) if name == "BackgroundPredictor" else kind()
    with monkeypatch.context() as future:
        future.setattr(_estimator, "FORMAT_VERSION", 99)
        joblib.dump(estimator, tmp_path / "new.joblib")
    for load in joblib.load, skcal.load_model:
        with pytest.raises(ValueError, match="version 99.*Upgrade skcal"):
            load(tmp_path / "new.joblib")


def test_a_failed_save_leaves_the_old_file(model, pairs, tmp_path):
    path = tmp_path / "model.joblib"
    skcal.save_model(model, path)
    broken = pickle.loads(pickle.dumps(model))
    broken.note_ = lambda: None
    with pytest.raises(pickle.PicklingError):
        skcal.save_model(broken, path)
    with pytest.raises(NotFittedError):
        skcal.save_model(skcal.PlainCountRegressor(), path)
    assert list(tmp_path.iterdir()) == [path]
    assert_array_equal(
        skcal.load_model(path).predict(pairs.X[:, 0]), model.predict(pairs.X[:, 0])
    )


@pytest.mark.parametrize(
    ("name", "save", "load"),
    [
        ("m.joblib", skcal.save_model, skcal.load_model),
        ("m.npz", skcal.export_model, skcal.load_export),
        ("m.mat", skcal.export_model, skcal.load_export),
    ],
)
def test_a_truncated_file_is_named(model, tmp_path, name, save, load):
    path = tmp_path / name
    save(model, path)
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(ValueError, match=f"{name} is damaged"):
        load(path)


@pytest.mark.parametrize(("name", "read"), [("m.npz", np.load), ("m.mat", loadmat)])
def test_an_export_applies_in_plain_numpy(model, pairs, tmp_path, name, read):
    skcal.export_model(model, tmp_path / name)
    export, frames = read(tmp_path / name), pairs.X[:, 0]

    top, bottom, left, right = export["roi"].ravel().astype(int)
    height, width = export["block_size"].ravel().astype(int)
    counts = frames[:, top:bottom, left:right].astype(float)
    counts = np.add.reduceat(counts, range(0, bottom - top, height), axis=1)
    counts = np.add.reduceat(counts, range(0, right - left, width), axis=2)
    atoms = (counts - export["background"]) * export["weights"]
    jz = export["intercept"].item() + (atoms * export["signs"]).sum(axis=(1, 2)) / 2

    assert_allclose(jz, model.predict(frames), atol=1e-7)
    assert_allclose(atoms.sum(axis=(1, 2)), skcal.predict_atom_number(model, frames))
    loaded = skcal.load_export(tmp_path / name)
    assert_array_equal(loaded.predict(frames), model.predict(frames))


def test_an_export_of_a_bare_regressor_takes_superpixels(train, tmp_path):
    model = skcal.NeighborPenalizedAngleRegressor().fit(train.X, train.y)
    skcal.export_model(model, tmp_path / "m.npz")
    assert_array_equal(
        skcal.load_export(tmp_path / "m.npz").predict(train.X), model.predict(train.X)
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "Upgrade skcal"),
        ({"weights": np.array([{}])}, "not an export"),
        ({"signs": np.ones((2, 2))}, "signs must be"),
        ({"block_size": [9, 9]}, "block_size"),
    ],
)
def test_a_newer_pickled_or_inconsistent_export_is_refused(
    model, tmp_path, change, message
):
    path = tmp_path / "m.npz"
    skcal.export_model(model, path)
    np.savez(path, **dict(np.load(path)) | change)
    with pytest.raises(ValueError, match=message):
        skcal.load_export(path)


def test_a_model_that_is_no_linear_map_cannot_be_exported(train, tmp_path):
    with pytest.raises(ValueError, match="MeanPositionRegressor. Use save_model"):
        skcal.export_model(
            skcal.MeanPositionRegressor().fit(train.X, train.y), tmp_path / "m.npz"
        )


def test_models_of_every_release_load_with_plain_joblib_in_a_fresh_process():
    script = "import sys, joblib; [joblib.load(path) for path in sys.argv[1:]]"
    paths = sorted(FIXTURES.glob("format*/model_*.joblib"))
    command = [sys.executable, "-c", script, *paths]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@STORED_MODELS
def test_new_pickles_name_no_private_module(path):
    load = skcal.load_model if path.suffix == ".joblib" else skcal.load_export
    modules = re.findall(rb"skcal[\w.]*", pickle.dumps(load(path), protocol=2))
    assert b"skcal" in modules
    assert not [module for module in modules if b"._" in module]
