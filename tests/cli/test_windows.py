"""What Windows does differently, imitated where it can be on other systems."""

import gc
import io
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import click
import pytest

from skcal.cli import main
from skcal.cli._commands import skcal as group
from skcal.cli._console import allow_any_encoding, print_table, quote
from tests.cli.helpers import (
    PAIRS,
    assert_one_line_error,
    read_results,
    save_shot,
    suits_every_shell,
)

WORDS = [
    *["run/a_*.tif", "my run/img_*[13579].tif", "side view[0]", "0::2", "m=-1,0,1"],
    *["R&D (1)/a;b.csv", "Bo's run", "//pc/d$/run", "a$b c", "50%PATH%", "été", "@a"],
    *["-5e+09", "#1", "~/run", "a^b", "{a}", "hi!", "-0.5", "1007,1010-1020"],
]
POWERSHELL = shutil.which("pwsh")


def test_a_quoted_pattern_is_not_expanded(skcal, model, pairs, monkeypatch):
    for shot in range(3):
        save_shot(f"atoms_{shot}.tif", pairs.X[shot, 0])
        save_shot(f"bg_{shot}.tif", pairs.X[shot, 1])
    line = (
        "skcal predict m.joblib atoms_*.tif --background bg_*.tif --contrast 1 -o o.csv"
    )
    monkeypatch.setattr("sys.argv", line.split())
    monkeypatch.setattr(click.core, "os", SimpleNamespace(**vars(os) | {"name": "nt"}))
    monkeypatch.setattr("gc.freeze", lambda: None)
    main()
    assert gc.isenabled()
    assert read_results("o.csv")["Jz"] == pytest.approx(model.predict(pairs.X[:3]))


@pytest.mark.parametrize("shell", ["sh or cmd.exe", "PowerShell"])
def test_a_shell_reads_printed_words_back(tmp_path, shell):
    (tmp_path / "echo.py").write_text("import json, sys; print(json.dumps(sys.argv))")
    line = " ".join([f'"{sys.executable}" -S echo.py', *map(quote, WORDS)])
    assert "'" not in line.replace("Bo's", "")
    if shell == "PowerShell":
        line = [POWERSHELL or pytest.skip("pwsh is absent"), "-c", f"& {line}"]
    said = subprocess.check_output(line, shell=isinstance(line, str), cwd=tmp_path)
    assert json.loads(said)[1:] == WORDS


def test_a_printed_path_has_forward_slashes(monkeypatch):
    monkeypatch.setattr("skcal.cli._console.os", SimpleNamespace(sep="\\"))
    assert quote(r"\\pc\my run\*.tif") == '"//pc/my run/*.tif"'


def test_a_backslash_that_swallowed_its_quote_is_named(skcal, monkeypatch):
    monkeypatch.setattr("skcal.cli.os", SimpleNamespace(name="nt"))
    assert_one_line_error(skcal("""fit 'my run" -o m.joblib'"""), "backslash")


@pytest.mark.parametrize("command", [group, *group.commands.values()], ids=str)
def test_the_examples_in_the_help_suit_every_shell(command):
    examples = command.help.partition("Example")[2].splitlines()[1:-1]
    assert examples
    assert all(map(suits_every_shell, examples))


@pytest.mark.parametrize("call", ["pathlib.Path.open", "os.rename"])
def test_an_open_table_is_named_before_the_work(skcal, model, monkeypatch, call):
    """Excel forbids writing, and any other reader forbids replacing."""

    def refuse(*_):
        raise PermissionError(13, "Permission denied")

    Path("out.csv").write_text("file,N,out_of_range\n")
    with monkeypatch.context() as patch:
        patch.setattr(call, refuse)
        result = skcal(f"predict m.joblib no-frames-yet {PAIRS}")
    assert_one_line_error(result, "out.csv: it is open in another program")


@pytest.mark.skipif(os.name != "nt", reason="other systems replace an open file")
def test_a_table_that_is_truly_open_is_named(skcal, model):
    with open("out.csv", "w"):
        result = skcal(f"predict m.joblib no-frames-yet {PAIRS}")
    assert_one_line_error(result, "open in another program")


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "cp932"])
def test_a_table_stays_aligned_in_a_legacy_code_page(monkeypatch, encoding):
    monkeypatch.setattr("sys.stdout", io.TextIOWrapper(io.BytesIO(), encoding))
    allow_any_encoding()
    print_table("Title\n            Δθ      N\nWidth of ↑   1  2 ± 1\nA note.")
    assert sys.stdout.buffer.getvalue().decode(encoding).splitlines() == [
        "Title",
        "             Deltatheta       N",
        "Width of up           1  2 +- 1",
        "A note.",
    ]
