"""No file that skcal did not write is replaced without --force."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

from skcal import load_export
from skcal.cli._destinations import is_model
from tests.cli.helpers import (
    CAVITY,
    PAIRS,
    assert_one_line_error,
    read_results,
    save_run,
)

RELEASED = Path(__file__).parents[1] / "fixtures" / "format1"


def contents():
    return {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}


def test_a_second_run_replaces_the_first(skcal, run):
    for more in "", "--exclude 0-4":
        before = contents()
        assert skcal(f"{CAVITY} --export m.mat {more}").status == 0
        assert skcal(f"predict m.joblib run -o out.csv {more}").status == 0
    changed = {path.name for path, data in contents().items() if data != before[path]}
    assert changed == {"m.joblib", "m.html", "m.mat", "out.csv"}


def test_the_output_of_the_first_release_is_known(skcal, run, model):
    kinds = {".joblib": is_model, ".npz": load_export, ".mat": load_export}
    saved = list(RELEASED.glob("model_*"))
    assert {path.suffix for path in saved} == set(kinds)
    assert all(kinds[path.suffix](path) for path in saved)
    Path("out.csv").write_text("file,Jz,N,angle_rad,out_of_range\na.tif,1,2,3,0\n")
    assert skcal(f"predict m.joblib run {PAIRS}").status == 0
    Path("m.html").write_text('<div class="quiet">Written by skcal on 2026-01-01')
    assert skcal(CAVITY).status == 0


@pytest.mark.parametrize(
    "command",
    [
        f"predict m.joblib run {PAIRS} -o run.csv",
        f"predict m.joblib run {PAIRS} -o run.csv --watch",
        f"predict m.joblib run {PAIRS} -o frame.tif",
        f"predict m.joblib run {PAIRS} -o annotated.csv",
        f"predict m.joblib run {PAIRS} -o other.joblib",
        f"{CAVITY} -o notes.pickle",
        f"{CAVITY} --report page.html",
        f"{CAVITY} --export frames.npz",
        "inspect run -o photo.png",
    ],
)
def test_other_files_are_kept(skcal, run, model, command):
    shutil.copy("run/shot_0.tif", "frame.tif")
    shutil.copy("m.joblib", "other.joblib")
    Path("annotated.csv").write_text("file,Jz,N,angle_rad,out_of_range,notes\n")
    Path("notes.pickle").write_bytes(pickle.dumps({"day": 1, "model": model}))
    Path("page.html").write_text("<p>Lab book: ran skcal</p>")
    Path("photo.png").write_bytes(b"\x89PNG")
    np.savez("frames.npz", weights=run.X[0])
    before = contents()
    assert_one_line_error(skcal(command), "--force")
    assert contents() == before


def test_force_replaces_anything_but_an_input(skcal, run, model):
    assert skcal(f"predict m.joblib run {PAIRS} -o run.csv --force").status == 0
    assert read_results("run.csv")["N"].size
    Path("lab.toml").write_text("jobs = 1")
    for command in [
        f"{CAVITY} --config lab.toml --report lab.toml",
        f"predict m.joblib run {PAIRS} -o m.joblib",
        f"predict m.joblib run {PAIRS} -o run/shot_3.tif",
        f"predict m.joblib run {PAIRS} -o run/shot_3.tif --exclude 3",
        f"predict m.joblib run {PAIRS} -o run/shot_3.tif --watch --stop-after 0.01",
        f"{CAVITY} -o run/shot_3.tif --exclude 3",
        f"{CAVITY} --report run.csv",
        f"{CAVITY} --report m.joblib",
        f"{CAVITY} -o run/shot_3.tif",
    ]:
        assert_one_line_error(skcal(f"{command} --force"), "also an input")


def test_a_forced_watch_replaces_a_file_that_is_not_text(skcal, model, pairs):
    save_run("run", pairs.X[:1])
    Path("out.csv").write_bytes(b"\xff\xfe\x00")
    skcal(f"predict m.joblib run {PAIRS} --force --watch --stop-after 0.01")
    assert read_results("out.csv")["file"] == ["shot_0.tif"]


def test_a_bad_destination_is_found_before_the_frames_are_opened(skcal, monkeypatch):
    assert_one_line_error(skcal(f"{CAVITY} -o no/m.joblib"), "folder does not exist")

    def refuse(*_, **__):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(Path, "touch", refuse)  # A superuser can write anywhere.
    assert_one_line_error(skcal(CAVITY), "Cannot write m.joblib")


def test_a_failure_in_the_last_file_leaves_all_as_they_were(skcal, run, monkeypatch):
    def disk_full(*_):
        raise OSError("No space left on device")

    skcal(f"{CAVITY} --export m.npz")
    before = contents()
    monkeypatch.setattr("skcal.cli._publish.export_model", disk_full)
    assert skcal(f"{CAVITY} --export m.npz --block-size 5").status == 1
    assert contents() == before
