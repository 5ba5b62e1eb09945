"""The manual builds, and its code runs."""

import re
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import tifffile

from docs import refresh
from skcal import exceptions
from tests.cli.helpers import read_results, suits_every_shell

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NUMBER = r"-?\d+(?:,\d{3})*(?:\.\d+)?"

# The text before a printed number, what the simulator was given or a perfect map would
# read, and about four standard errors plus what a learned map loses.
TRUTHS = {
    "cavity": [
        ("plain counting:", 1.86, 0.35),
        ("the paper:", 0.69, 0.2),
        ("angle regressor:", 0.69, 0.13),
        ("squeezing", 7.3, 1.6),
        ("N =", 390_000, 45_000),
        ("slope", 0.92, 0.01),
    ],
    "clock": [
        ("C =", 0.85, 0.002),
        ("squeezing", 4.0, 2.0),
        ("N =", 200_000, 60_000),
    ],
    "gradiometer": [
        ("Differential phase:", 0.9, 0.001),
        ("Error from one shot:", 6.2, 0.8),
        ("Contrasts:", 0.8, 0.002),
        ("squeezing", 3.5, 1.8),
    ],
    "two-ensembles": [("Differential phase:", 0.3, 0.015), ("Contrasts:", 0.92, 0.01)],
    "tomography": [
        ("best angle", 25, 1.6),
        (r"\nsqueezing(?= \S+ ±)", 5.4, 1.6),
        ("antisqueezing", 13.0, 0.8),
    ],
    "fringe": [("^", 0.1, 0.005), ("decays in", 120, 10)],
    "later-runs": [(r"Mean angle \(mrad\)\s+\S+\s", 25, 1)],
}


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S
    )


def name(page):
    return page.stem


def outputs(text):
    return "".join(block["output"] or "" for block in refresh.BLOCK.finditer(text))


def words(text):
    return re.sub(NUMBER, "#", text).split()


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=name
)
def test_a_pages_code_runs_and_prints_what_the_page_shows(
    page, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings(record=True) as caught:
        printed = outputs(refresh.run_page(page))
    assert not [str(w.message) for w in caught if "skcal" in w.filename]
    assert not capsys.readouterr().err

    # Another NumPy may draw other shots, so the numbers are held to the truth instead.
    text = page.read_text("utf-8")
    assert words(printed) == words(outputs(text)), "Run docs/refresh.py."
    for before, truth, tolerance in TRUTHS[page.stem] if printed else []:
        for output in printed, outputs(text):
            number = re.search(rf"{before}\s*({NUMBER})", output)[1].replace(",", "")
            assert float(number) == pytest.approx(truth, abs=tolerance), before
    for picture in re.findall(r"\]\(\.\./pictures/(.+?)\)", text):
        assert Path(picture).is_file()


def test_the_documented_commands_make_a_model_and_a_table(skcal, pairs, monkeypatch):
    monkeypatch.setattr("skcal.report._report.draw_pictures", lambda *_: [])
    runs = {"run": slice(120), "today": slice(120, None)}
    for (folder, shots), log in zip(runs.items(), ["cavity", "today"], strict=True):
        Path(folder).mkdir()
        Path(f"{log}.csv").write_text("\n".join(["Jz", *map(str, pairs.y[shots, 0])]))
        for shot, pair in enumerate(pairs.X[shots]):
            tifffile.imwrite(f"{folder}/atoms_{shot}.tif", pair[0])
            tifffile.imwrite(f"{folder}/bg_{shot}.tif", pair[1])
    pages = [page for page in PAGES if page.parent.name != "tutorials"]
    lines = [line for p in pages for b in blocks(p, "sh") for line in b.splitlines()]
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
    page = (ROOT / "docs/reference/troubleshooting.md").read_text("utf-8")
    entries = re.findall(r"^## (\w+)", page, re.M)
    assert {*entries, "CalibrationWarning", "Finding"} == set(exceptions.__all__)


def test_the_readme_links_every_page():
    linked = re.findall(r"\(docs/(?:[\w-]+/)?([\w-]+\.md)", PAGES[0].read_text("utf-8"))
    assert set(linked) == {page.name for page in PAGES[1:]} - {"index.md"}


def test_the_manual_builds_without_a_warning(tmp_path):
    pytest.importorskip("myst_parser")
    command = [sys.executable, "-m", "sphinx", "-qW", ROOT / "docs", tmp_path]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "loo_residuals_" in (tmp_path / "reference/api.html").read_text("utf-8")
