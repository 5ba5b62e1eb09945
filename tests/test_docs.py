"""The manual builds, and its code runs."""

import re
import subprocess
import sys
import warnings
from pathlib import Path

import matplotlib
import pytest
import tifffile

from skcal import exceptions
from tests.cli.helpers import read_results, suits_every_shell

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda p: p.name
)
def test_a_pages_code_runs_in_order_without_a_warning(page, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    names = {}
    with warnings.catch_warnings(record=True) as caught:
        for block in blocks(page, "python"):
            exec(compile(block, page.name, "exec"), names)
    assert not [str(w.message) for w in caught if "skcal" in w.filename]


def test_the_documented_commands_make_a_model_and_a_table(skcal, pairs, monkeypatch):
    monkeypatch.setattr("skcal.report._report.draw_pictures", lambda *_: [])
    runs = {"run": slice(120), "today": slice(120, None)}
    for (folder, shots), log in zip(runs.items(), ["cavity", "today"], strict=True):
        Path(folder).mkdir()
        Path(f"{log}.csv").write_text("\n".join(["Jz", *map(str, pairs.y[shots, 0])]))
        for shot, pair in enumerate(pairs.X[shots]):
            tifffile.imwrite(f"{folder}/atoms_{shot}.tif", pair[0])
            tifffile.imwrite(f"{folder}/bg_{shot}.tif", pair[1])
    lines = [line for p in PAGES for b in blocks(p, "sh") for line in b.splitlines()]
    for line in dict.fromkeys(lines):
        if line.startswith("skcal "):
            result = skcal(line.removeprefix("skcal "))
            assert (result.status, result.err) == (0, "")
    assert Path("model.html").is_file()
    assert read_results("results.csv")["Jz"] == pytest.approx(pairs.jz[120:], abs=500)


def test_the_documented_commands_suit_every_shell():
    text = "\n".join(page.read_text("utf-8") for page in PAGES)
    lines = re.findall(
        r"(?:^|^\$ |`)((?:skcal (?:demo|inspect|fit|evaluate|predict) |--)\w*[^`\n]*)",
        text,
        re.M,
    )
    assert len(lines) > 50
    for line in lines:
        assert suits_every_shell(line), line


def test_each_warning_has_an_entry():
    page = (ROOT / "docs" / "troubleshooting.md").read_text("utf-8")
    entries = re.findall(r"^## (\w+)", page, re.M)
    assert {*entries, "CalibrationWarning", "Finding"} == set(exceptions.__all__)


def test_the_readme_links_every_page():
    linked = re.findall(r"\(docs/([\w-]+\.md)", PAGES[0].read_text("utf-8"))
    assert set(linked) == {page.name for page in PAGES[1:]} - {"index.md"}


def test_the_manual_builds_without_a_warning(tmp_path):
    pytest.importorskip("myst_parser")
    command = [sys.executable, "-m", "sphinx", "-qW", ROOT / "docs", tmp_path]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "loo_residuals_" in (tmp_path / "api.html").read_text("utf-8")
