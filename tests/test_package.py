"""What holds for the package as a whole."""

import copy
import inspect
import pickle
import subprocess
import sys

import pytest

import skcal
import skcal.io
import skcal.plot
import skcal.report

EXTRAS = "numba h5py tifffile astropy PIL matplotlib jinja2 click tqdm pandas"
MODULES = [skcal, skcal.datasets, skcal.io, skcal.metrics, skcal.plot, skcal.report]


def run_python(script, folder):
    return subprocess.run(
        [sys.executable, "-c", script], cwd=folder, capture_output=True, text=True
    )


def test_importing_loads_no_extra(tmp_path):
    script = "import sys, skcal, skcal.io, skcal.plot; print(*sys.modules)"
    loaded = run_python(script, tmp_path).stdout.split()
    assert "skcal.io" in loaded
    # scikit-learn itself imports pandas where it finds it.
    assert set(loaded) & set(EXTRAS.split()) <= {"pandas"}


def test_importing_skcal_loads_no_numerics_until_a_name_is_used(tmp_path):
    script = "import sys, skcal; skcal.__version__, dir(skcal); print(*sys.modules)"
    loaded = set(run_python(script, tmp_path).stdout.split())
    assert "skcal" in loaded
    assert not loaded & {"sklearn", "scipy", "skcal.datasets"}


def test_every_name_is_there_before_its_first_use(tmp_path):
    script = """
import io, skcal
assert {"io", "ExportedMap", *skcal.__all__} <= set(dir(skcal))
from skcal import *
print(io.__name__, skcal.io.__name__, datasets.__name__, load_model.__name__)
print(hasattr(skcal, "nothing"), "ExportedMap" in globals())
"""
    result = run_python(script, tmp_path)
    expected = "io skcal.io skcal.datasets load_model False False"
    assert result.stdout.split() == expected.split(), result.stderr


@pytest.mark.parametrize("module", [skcal, skcal.metrics], ids=lambda m: m.__name__)
def test_public_classes_show_their_source_and_pickle_by_their_public_path(module):
    public = [getattr(module, name) for name in module.__all__]
    for kind in filter(inspect.isclass, public):
        assert f"class {kind.__name__}" in inspect.getsource(kind)
        blank = object.__new__(kind)
        vars(blank)["note"] = [1]
        stored = pickle.dumps(blank)
        assert f"{module.__name__}:{kind.__name__}".encode() in stored
        assert kind.__module__.encode() not in stored
        for twin in pickle.loads(stored), copy.copy(blank), copy.deepcopy(blank):
            assert (type(twin), vars(twin)) == (kind, {"note": [1]})


def test_a_class_that_came_by_its_private_path_is_pickled_by_its_public_one(tmp_path):
    kind = skcal.SuperpixelBinner
    script = f"""
import pickle
from {kind.__module__} import {kind.__name__} as kind
print(pickle.dumps(kind()))
"""
    assert "skcal:SuperpixelBinner" in run_python(script, tmp_path).stdout


class PlainCountRegressor(skcal.PlainCountRegressor):
    """A lab's own class, under a name of ours."""


def test_a_subclass_is_pickled_as_itself():
    assert (
        type(pickle.loads(pickle.dumps(PlainCountRegressor()))) is PlainCountRegressor
    )


def test_the_core_works_alone_and_each_extra_is_named(tmp_path):
    (tmp_path / "shot.tif").write_bytes(b"II*\0")
    script = f"""
import sys

class Absent:
    def find_spec(self, name, *_):
        if name in {EXTRAS.split()}:
            raise ModuleNotFoundError(name, name=name)

sys.meta_path.insert(0, Absent())
import skcal, skcal.cli, skcal.io, skcal.plot, skcal.report
from sklearn.pipeline import make_pipeline

run = skcal.datasets.make_shots(60, frame_shape=(24, 32), random_state=0)
model = make_pipeline(skcal.SuperpixelBinner(2), skcal.PlainCountRegressor())
print(model.fit(run.X, run.y).predict(run.X).shape)
for call in [
    lambda: skcal.io.open_shots("shot.tif"),
    lambda: skcal.plot.WeightMapDisplay.from_estimator(model),
    lambda: skcal.report.write_report("r.html", model, run.X, run.y, contrast=1),
    lambda: skcal.cli.main(["demo"]),
]:
    try:
        call()
    except (ImportError, SystemExit) as error:
        print(str(error).partition("pip install ")[2])
"""
    result = run_python(script, tmp_path)
    expected = ["(60,)", '".[io]"', '".[plot]"', '".[plot]"', '".[cli]"']
    assert result.stdout.splitlines() == expected, result.stderr


@pytest.mark.parametrize(
    "item",
    [
        item
        for module in MODULES
        for name in module.__all__
        if callable(item := getattr(module, name)) and name != "ShotStack"
    ],
    ids=lambda item: item.__name__,
)
def test_every_public_parameter_is_documented(item):
    entries = [line.partition(" : ")[0] for line in inspect.getdoc(item).splitlines()]
    documented = {name for entry in entries for name in entry.split(", ")}
    assert set(inspect.signature(item).parameters) <= documented
