import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from skcal import load_model
from tests.cli.helpers import PAIRS, assert_one_line_error, printed_row, read_page


def test_the_demo_beats_plain_counting_on_a_console_without_greek(tmp_path):
    result = subprocess.run(
        [sys.executable, "-m", "skcal", "demo"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        capture_output=True,
        encoding="cp1252",
    )
    assert (result.returncode, result.stderr) == (0, "")
    assert "Deltatheta" in result.stdout
    paper, angle, plain = (
        printed_row(result.stdout, method)
        for method in ("paper's cost", "least angle variance", "plain counting")
    )
    assert paper[0] < plain[0] / 2
    assert paper[3] < angle[3] + 0.3  # A low N would make it look more squeezed.
    folder = tmp_path / "skcal-demo"
    assert load_model(folder / "model.joblib")[0].grid_shape_ == (12, 16)
    page = read_page(folder / "report.html")
    assert page.count("<img") >= 6
    assert "{:.1f} ({:.1f} to {:.1f})".format(*paper[3:6]) in page


def test_help_imports_nothing_slow():
    script = (
        "import sys; from skcal.cli import main; main(['--help']); main(['fit', '-h']);"
        "assert 'numpy' not in sys.modules"
    )
    said = subprocess.check_output([sys.executable, "-c", script])
    assert b"evaluate" in said
    assert b"--reference" in said


def test_an_unknown_command_is_one_line(skcal):
    assert_one_line_error(skcal("calibrate"), "skcal --help")


CAPPED = """
import resource, sys
from skcal.cli import _fit, main

with open("/proc/self/statm") as sizes:
    now = int(sizes.read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (now + 400 * 2**20,) * 2)
for line in sys.argv[1:]:
    try:
        main([*line.split(), "--clouds", "2", "-o", "m.joblib"])
    except SystemExit:
        pass
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc to cap the memory")
def test_work_past_a_limit_is_refused_under_a_cap_on_memory(tmp_path):
    shapes = {"wide": (12, 1152, 1536), "one": (316, 316), "many": (600_000, 3, 3)}
    for name, shape in shapes.items():
        np.save(tmp_path / f"{name}.npy", np.ones(shape, np.uint8))
    for shot in range(2600):
        os.link(tmp_path / "one.npy", tmp_path / f"long_{shot}.npy")
    lines = [f"fit {name}*.npy --block-size 1" for name in ("wide", "long", "many")]
    result = subprocess.run(
        [sys.executable, "-c", CAPPED, *lines],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    errors = result.stderr.splitlines()
    for error, option in zip(errors, ["--roi", "--block-size", "--frame"], strict=True):
        assert "limit of" in error
        assert option in error


STOPPED = """
import os, signal, sys
from skcal.cli import main

number = getattr(signal, sys.argv.pop())
signal.signal(number, signal.SIG_DFL)
os.fsync = lambda _: os.kill(os.getpid(), number)
main()
"""


@pytest.mark.skipif(os.name == "nt", reason="Windows ends a process without a signal")
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_signal_leaves_no_draft_and_the_old_table(skcal, model, pairs, name):
    np.save("run.npy", pairs.X[:5])
    Path("out.csv").write_text("yesterday")
    line = f"predict m.joblib run.npy {PAIRS} --force {name}".split()
    status = subprocess.call([sys.executable, "-c", STOPPED, *line])
    assert status == 128 + getattr(signal, name)
    assert Path("out.csv").read_text() == "yesterday"
    assert not list(Path().glob(".*"))
