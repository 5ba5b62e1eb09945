import os
import subprocess
import sys

import pytest

from skcal import load_model
from skcal.cli._wording import one_line
from tests.cli.helpers import assert_one_line_error, printed_delta_theta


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
    plain = printed_delta_theta(result.stdout, "plain counting")
    assert printed_delta_theta(result.stdout) < plain / 2
    folder = tmp_path / "skcal-demo"
    assert load_model(folder / "model.joblib")[0].grid_shape_ == (12, 16)
    page = (folder / "report.html").read_text("utf-8")
    assert page.count("<img") >= 6
    assert "reads N low" in page


@pytest.mark.parametrize("command", ["", "demo", "fit", "predict"])
def test_help_has_an_example(skcal, command):
    result = skcal(f"{command} --help")
    assert result.status == 0
    assert f"  skcal {command}" in result.out.partition("Example")[2]


def test_an_unknown_command_is_one_line(skcal):
    assert_one_line_error(skcal("calibrate"), "skcal --help")


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        ("Give\n  shot_axis=0.", "Give --shot-axis 0."),
        ("Pass skip_bad=True, or key=False.", "Pass --skip-bad, or --key none."),
        ("Choose with frame=.", "Choose with --frame."),
        ("run/frame=3.tif is empty", "run/frame=3.tif is empty"),
    ],
)
def test_arguments_in_messages_become_options(message, shown):
    assert one_line(message) == shown
