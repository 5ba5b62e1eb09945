import os
import shlex
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import settings

from skcal.cli import main
from skcal.datasets import make_shots

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"

os.environ["MPLBACKEND"] = "Agg"  # No test opens a window.
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_cmdline_main(config):
    """Share the whole suite among the cores. A single file, or -n 0, runs here."""
    option = config.option
    chosen = option.file_or_dir or option.usepdb or hasattr(config, "workerinput")
    if getattr(option, "numprocesses", 0) is None and not chosen:
        option.numprocesses, option.dist = min(os.cpu_count() or 1, 8), "loadfile"
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    return (yield)


@pytest.fixture(scope="session")
def shared_data():
    """The folder of reference data that lies beside the checkout."""
    if not SHARED_DATA.is_dir():
        pytest.skip("the reference data in ../shared/data is absent")
    return SHARED_DATA


@pytest.fixture(scope="session")
def golden(shared_data):
    return dict(np.load(shared_data / "golden" / "shots.npz"))


def frozen(run):
    """Shared runs are read-only, which also shows that no estimator writes to them."""
    run.X.flags.writeable = run.y.flags.writeable = False
    return run


@pytest.fixture(scope="session")
def train():
    return frozen(make_shots(500, random_state=100))


@pytest.fixture(scope="session")
def unseen():
    return frozen(make_shots(1000, random_state=101))


@pytest.fixture(scope="session")
def pairs():
    """Raw signal and background frames, which blocks of 4 bin to 12 by 16."""
    return frozen(make_shots(200, frame_shape=(48, 64), random_state=102))


@pytest.fixture(scope="session")
def many_apparatus():
    return [frozen(make_shots(700, apparatus=a, random_state=103)) for a in range(20)]


@pytest.fixture
def skcal(tmp_path, monkeypatch, capsys):
    """Run a command line in an empty folder, and return its status and its output."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        status = 0
        try:
            main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run
