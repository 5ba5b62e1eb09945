"""What holds for the package as a whole."""

import inspect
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
