"""predict --watch. Most tests act between its polls, in the place of its sleep."""

import errno
import gc
import os
import subprocess
import sys
import time
import tracemalloc
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.cli.helpers import (
    PAIRS,
    assert_one_line_error,
    read_results,
    save_run,
    save_shot,
)

WATCH = f"predict m.joblib run {PAIRS} --watch"


def rows():
    path = Path("out.csv")
    return path.read_bytes().count(b"\r\n") - 1 if path.exists() else -1


def until(n_rows):
    for _ in range(50):
        if rows() >= n_rows:
            return
        yield
    pytest.fail(f"The table has {rows()} rows, not {n_rows}.")


@pytest.fixture
def watch(skcal, model, monkeypatch):
    """Run a watch, with a step of ``script`` after each poll and then Ctrl-C."""
    ticks = count()
    clock = SimpleNamespace(monotonic=lambda: 0.2 * next(ticks))
    monkeypatch.setattr("skcal.io._runs.readiness.FIRST_PATIENCE", 0)
    monkeypatch.setattr("skcal.cli._watch.time", clock)

    def run(script, line=WATCH):
        def sleep(_):
            if next(script, "end") == "end":
                raise KeyboardInterrupt

        clock.sleep = sleep
        return skcal(line)

    return run


def test_it_writes_what_predict_writes(skcal, watch, pairs):
    def script():
        yield  # The folder is not there yet.
        Path("run").mkdir()
        for shot in range(3):
            save_shot(f"run/shot_{shot}.tif", pairs.X[shot])
            yield
            assert rows() == shot + 1

    result = watch(script())
    assert (result.status, result.err) == (0, "")
    assert "Added 3 shots" in result.out
    skcal(f"predict m.joblib run {PAIRS} -o batch.csv")
    live, batch = read_results("out.csv"), read_results("batch.csv")
    assert list(live) == list(batch)
    for name, column in batch.items():
        assert live[name] == pytest.approx(column)


def test_half_written_files_and_late_backgrounds_hold_up_no_other(watch, model, pairs):
    for shot in range(4):
        save_shot(f"atoms_{shot}.tif", pairs.X[shot, 0])
        save_shot(f"bg_{shot}.tif", pairs.X[shot, 1])
    whole = Path("atoms_1.tif").read_bytes()
    Path("atoms_1.tif").write_bytes(whole[: len(whole) // 2])
    Path("bg_2.tif").rename("late")

    def script():
        yield from range(30)
        assert read_results("out.csv")["shot"].tolist() == [0, 3]
        Path("late").rename("bg_2.tif")
        yield
        Path("atoms_1.tif").write_bytes(whole)
        yield

    files = "atoms_*.tif --background bg_*.tif --contrast 0.92 -o out.csv"
    result = watch(script(), f"predict m.joblib {files} --watch")
    assert result.err.count("Waiting for atoms_2.tif") == 1
    assert "--background" in result.err
    table = read_results("out.csv")
    assert table["shot"].tolist() == [0, 3, 2, 1]
    assert_allclose(table["Jz"], model.predict(pairs.X[[0, 3, 2, 1]]))


def test_it_resumes_after_a_row_cut_short_whatever_the_names(watch, pairs):
    names = ["a.tif", "=b.tif", "'=b.tif", "c;-é.tif", "d.tif"]
    Path("run").mkdir()

    def script():
        for shot, name in enumerate(names):
            save_shot(f"run/{name}", pairs.X[shot])
            yield from until(shot + 1)

    watch(script())
    whole = read_results("out.csv")["file"]
    assert Path("out.csv").read_bytes().startswith(b"\xef\xbb\xbffile,")
    Path("out.csv").write_bytes(Path("out.csv").read_bytes()[:-9])
    assert "Added 1 shot" in watch(iter(range(3))).out
    assert read_results("out.csv")["file"] == whole


def test_the_table_of_another_run_is_not_resumed(skcal, watch, model, pairs):
    save_run("run", pairs.X[:3])
    skcal(f"predict m.joblib run {PAIRS}")
    assert "after the 3 shots" in watch(until(3)).out
    other_contrast = watch(until(3), f"{WATCH} --contrast 0.5")
    assert_one_line_error(other_contrast, "cannot be resumed")
    save_run("new", pairs.X[3:5])  # The camera counts from 0 again.
    Path("empty").mkdir()
    for folder in "new", "empty":
        result = watch(until(3), WATCH.replace("run", folder))
        assert_one_line_error(result, "cannot be resumed")
    watch(until(2), WATCH.replace("run", "new") + " --force")
    assert_allclose(read_results("out.csv")["Jz"], model.predict(pairs.X[3:5]))


@pytest.fixture
def excel(monkeypatch):
    """While this list holds anything, out.csv can only be read."""
    locks = []

    def guard(call):
        def guarded(first, mode="r", *more, **named):
            writes = "out.csv" in f"{first}{mode}" and mode not in ("r", "rb")
            if locks and writes:
                raise PermissionError(13, "Permission denied")
            return call(first, mode, *more, **named)

        return guarded

    monkeypatch.setattr(Path, "open", guard(Path.open))
    monkeypatch.setattr(os, "replace", guard(os.replace))
    return locks


def test_rows_wait_while_the_table_is_open_in_excel(watch, excel, model, pairs):
    save_run("run", pairs.X[:1])

    def script():
        excel.append("open")
        for shot, name in enumerate(["shot_1.tif", "é_2.tif"], 1):
            save_shot(f"run/{name}", pairs.X[shot])
            yield
            Path("run", name).unlink()  # Only the watch has this shot now.
        assert rows() == 1
        excel.clear()
        yield from until(3)

    result = watch(script())
    assert (result.status, result.err.count("Excel")) == (0, 1)
    assert_allclose(read_results("out.csv")["Jz"], model.predict(pairs.X[:3]))
    assert not Path("out-waiting.csv").exists()


def test_rows_outlast_a_watch_that_ends_with_the_table_open(watch, excel, model, pairs):
    save_run("run", pairs.X[:1])
    watch(until(1))
    excel.append("open")
    for shot in 1, 2:
        save_shot(f"run/shot_{shot}.tif", pairs.X[shot])
        result = watch(iter(range(3)))
        assert result.status == 1
        assert "safe in out-waiting.csv" in result.err
        Path(f"run/shot_{shot}.tif").unlink()
    excel.clear()
    assert watch(until(3)).status == 0
    assert_allclose(read_results("out.csv")["Jz"], model.predict(pairs.X[:3]))


def test_a_full_disk_is_named_and_doubles_no_row(watch, model, pairs, monkeypatch):
    def full(path, mode="r", *more, plain=Path.open, **named):
        if mode != "ab":
            return plain(path, mode, *more, **named)
        with plain(path, mode) as file:
            file.write(b"shot_2.tif,1")
        raise OSError(errno.ENOSPC, "No space left on device")

    save_run("run", pairs.X[:2])
    watch(until(2))
    before = Path("out.csv").read_bytes()
    for shot in 2, 3, 4:
        save_shot(f"run/shot_{shot}.tif", pairs.X[shot])
    with monkeypatch.context() as meanwhile:
        meanwhile.setattr(Path, "open", full)
        assert_one_line_error(watch(until(5)), "Cannot write out.csv: there is no room")
    assert Path("out.csv").read_bytes() == before
    assert watch(until(5)).status == 0
    assert_allclose(read_results("out.csv")["Jz"], model.predict(pairs.X[:5]))


def test_rows_that_are_both_written_and_waiting_count_once(watch, model, pairs):
    save_run("run", pairs.X[:4])
    watch(until(4))
    header, *lines = Path("out.csv").read_bytes().splitlines(keepends=True)
    Path("out.csv").write_bytes(b"".join([header, *lines[:3], lines[3][:20]]))
    Path("out-waiting.csv").write_bytes(b"".join([header, *lines[1:]]))
    watch(iter(range(3)))
    assert_allclose(read_results("out.csv")["Jz"], model.predict(pairs.X[:4]))


def test_a_name_that_is_used_again_gives_a_row_each_time(watch, model, pairs):
    Path("run").mkdir()

    def script(shots):
        for shot in shots:
            save_shot("run/last.tif", pairs.X[shot])
            yield from until(shot + 1)

    assert watch(script([0, 1])).status == 0
    assert watch(script([2, 3])).status == 0
    assert_allclose(read_results("out.csv")["Jz"], model.predict(pairs.X[:4]))


def test_a_second_writer_ends_it(watch, pairs):
    def script():
        with open("out.csv", "a") as table:
            table.write("shot_0.tif,1,2,3,0\n")
        save_run("run", pairs.X[:1])
        yield

    assert_one_line_error(watch(script()), "Another program")


def test_it_warns_at_once_of_mirrored_frames_and_outlives_a_bad_shot(watch, pairs):
    X = pairs.X[:22, ..., ::-1].astype(np.float32)
    X[3, 0, 5, 5] = np.nan
    save_run("run", X)
    result = watch(iter(range(1000)), f"{WATCH} --stop-after 1")
    assert rows() == 21
    assert "Left out shot_3.tif" in result.err
    assert result.err.count("The frames look mirrored") == 1


def test_a_shot_that_repeats_a_much_earlier_one_is_flagged(watch, pairs, monkeypatch):
    monkeypatch.setattr("skcal.cli._watch._SHOTS_COMPARED", 3)
    save_run("run", pairs.X[:8])

    def script():
        save_shot("run/shot_8.tif", pairs.X[0])
        yield from until(9)

    result = watch(script())
    assert read_results("out.csv")["out_of_range"].tolist() == [0] * 8 + [1]
    assert result.err.count("identical to an earlier one: shot shot_8.tif") == 1


def test_a_growing_file_is_followed_and_resumed(watch, model, pairs):
    def script(sizes):
        for size in sizes:
            np.save("run.npy", pairs.X[:size])
            yield from until(size)

    line = "predict m.joblib run.npy --contrast 0.92 -o out.csv --watch"
    assert watch(script([1, 3]), line).status == 0
    assert watch(script([4, 6]), line).status == 0
    assert_allclose(read_results("out.csv")["Jz"], model.predict(pairs.X[:6]))


def test_a_further_shot_keeps_no_array(watch, pairs, monkeypatch):
    monkeypatch.setattr("skcal.cli._watch._SHOTS_COMPARED", 5)
    save_run("run", pairs.X[:10])
    held = []

    def script():
        tracemalloc.start()
        for start in 10, 20:
            for shot in range(start, start + 10):
                save_shot(f"run/shot_{shot}.tif", pairs.X[shot])
            yield from until(start + 10)
            gc.collect()
            arrays = tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)
            traces = tracemalloc.take_snapshot().filter_traces([arrays]).traces
            held.append(sum(trace.size for trace in traces))
        tracemalloc.stop()

    watch(script())
    assert 0 < held[1] < held[0] + 2 * 12 * 16 * 8  # The superpixels of two shots.


def test_no_shot_is_lost_or_doubled_by_a_kill(skcal, model, pairs):
    save_run("run", pairs.X[:60])
    command = [sys.executable, "-m", "skcal", *WATCH.split()]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        deadline = time.monotonic() + 120
        while rows() < 5 and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.03)
        process.kill()
    assert rows() >= 5
    save_shot("run/shot_60.tif", pairs.X[60])
    assert skcal(f"{WATCH} --stop-after 0.6").status == 0
    assert_allclose(read_results("out.csv")["Jz"], model.predict(pairs.X[:61]))
