"""What a fit says of an imperfect run, and what --strict makes of it."""

import re
from pathlib import Path

import numpy as np
import pytest

from skcal._findings import Message, Option
from skcal.cli._wording import one_line
from skcal.datasets import make_shots
from tests.cli.helpers import (
    CAVITY,
    FIT,
    PAIRS,
    SHOTS,
    assert_one_line_error,
    printed_delta_theta,
    read_page,
    save_log,
    save_run,
    save_shot,
)


@pytest.mark.parametrize(
    ("option", "shown"),
    [
        (Option("shot_axis", 0), "--shot-axis 0"),
        (Option("skip_bad", True), "--skip-bad"),
        (Option("check_frames", False), "--no-check-frames"),
        (Option("key", False), "--key none"),
        (Option("frame", slice(0, None, 2)), "--frame 0::2"),
        (Option("frame", ("side view", 0)), '--frame "side view[0]"'),
        ("run/ frame=3.tif", "run/ frame=3.tif"),
    ],
)
def test_only_the_options_in_a_message_become_flags(option, shown):
    assert one_line(Message("Give\n ", option, ".")) == f"Give {shown}."


def test_each_shot_left_out_is_named_with_its_reason(skcal, run):
    Path("run/shot_7.tif").unlink()
    Path("run/shot_7.tif").write_bytes(b"II*\0")
    rows = Path("run.csv").read_text().splitlines()
    rows = [row for row in rows if not row.startswith(("shot_11.", "shot_12."))]
    Path("run.csv").write_text("\n".join([*rows, "shot_12.tif,nan,0", rows[5]]))
    assert_one_line_error(skcal(CAVITY), "Pass --skip-bad")

    result = skcal(f"{CAVITY} --skip-bad --strict --exclude 20-22,shot_30.tif")
    assert result.out.startswith(f"{SHOTS - 7} shots")
    assert printed_delta_theta(result.out) < 1.3 * run.floor
    reasons = dict(re.findall(r"Left out shot_(\d+).tif: (.*)", result.out))
    assert sorted(map(int, reasons)) == [7, 11, 12, 20, 21, 22, 30]
    assert "excluded" in reasons["21"]
    assert "nan" in reasons["12"]
    assert all(reason in read_page() for reason in reasons.values())


def test_failed_shots_are_named_by_file_and_pass_strict(skcal):
    run = make_shots(150, frame_shape=(48, 64), failed_fraction=0.02, random_state=0)
    save_run("run", run.X, run.y)
    result = skcal(f"{CAVITY} --strict --exclude 0")
    assert run.failed.any()
    for shot in np.flatnonzero(run.failed):
        assert f"shot_{shot}.tif" in result.err
        assert f"Left out shot_{shot}.tif" in result.out
    assert "outlier_mask_" not in result.err
    assert printed_delta_theta(result.out) < 1.5 * run.floor


def test_a_warning_is_worded_once_in_each_place(skcal, run):
    careless = CAVITY.replace("--background 1", "")
    assert skcal(f"{careless} --strict").status == 1
    assert not list(Path().glob("m.*"))
    result = skcal(careless)
    assert "Read the warnings" in result.out
    for text in result.err, read_page():
        assert text.count("look like background") == 1
        assert re.search("look like background.*--background-level", text)


def test_strict_hears_the_evaluation_too(skcal, run):
    result = skcal(f"{CAVITY} --atom-number 200000 --strict --export m.npz")
    assert result.status == 1
    assert re.search("--strict.*reference.*--atom-number", result.err.splitlines()[-1])
    assert not list(Path().glob("*m.*"))


def test_a_damaged_frame_is_named_once_for_all_folds(skcal, run):
    frames = run.X[40].copy()
    frames[0, 20:24] = 0
    save_shot("run/shot_40.tif", frames)
    err = skcal(f"{CAVITY} --exclude 0-9").err
    assert re.findall("missing in shot (\\S+)", err) == ["shot_40.tif."]
    assert "missing" not in skcal(f"{CAVITY} --no-check-frames").err


def test_the_last_line_of_a_failed_fringe_names_the_short_scan(skcal):
    phase = np.linspace(1.2, 1.9, 30)
    run = make_shots(30, frame_shape=(48, 64), phase=phase, random_state=0)
    save_run("run", run.X)
    save_log("run.csv", phase, "phi")
    result = skcal(f"{FIT} --reference run.csv --phase phi")
    assert re.search("likeliest cause.*too short", result.err.splitlines()[-1])
    assert "cv" not in result.err


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [(lambda y: np.roll(y, 1, axis=0), "shifted by 1"), (lambda y: -y, "--regions")],
)
def test_the_last_line_of_a_failed_fit_names_the_cause(skcal, run, spoil, cause):
    save_log("run.csv", spoil(run.y[:SHOTS]))
    result = skcal(CAVITY)
    assert result.status == 1
    assert re.search(f"likeliest cause.*{cause}", result.err.splitlines()[-1])
    assert result.err.count(cause) == 1
    assert not re.search(r"atom_number|X\[", result.err)


def test_a_slip_is_placed_by_file_with_its_direction(skcal, run):
    late = run.y[:SHOTS].copy()
    late[40:] = run.y[39 : SHOTS - 1]
    save_log("run.csv", late)
    said = skcal(CAVITY).err
    assert re.search(r"about shot shot_(3[5-9]|4[0-5]).tif: from there", said)
    assert "matches row i+1" in said


def test_undefined_pixels_are_named_with_a_remedy_that_works(skcal, model, pairs):
    frames = pairs.X[:12].astype(np.float32)
    frames[[3, 7], 0, 0, 0] = np.nan, np.inf
    save_run("run", frames, pairs.y[:12])
    predict = f"predict m.joblib run {PAIRS}"
    for line in CAVITY, f"{CAVITY} --absorption", predict:
        assert_one_line_error(skcal(line), "in shots shot_3.tif, shot_7.tif. Repair")
    assert "Wrote 10 shots" in skcal(f"{predict} --exclude 3,7").out
    watched = skcal(f"{predict} --watch --stop-after 0.01")
    assert "Left out shot_3.tif: X contains NaN" in watched.err
    # Outside the roi they do no harm, and take no blame.
    outside = skcal(f"{CAVITY} --roi 4 48 0 64 --block-size 64")
    assert_one_line_error(outside, "cannot divide")


def test_a_wrong_number_of_clouds_does_not_pass_in_silence(skcal):
    shares = [0.1, 0.2, 0.4, 0.2, 0.1]
    save_run(
        "run", make_shots(20, shares=shares, frame_shape=(48, 96), random_state=0).X
    )
    assert_one_line_error(skcal(f"{FIT} --clouds 7"), "lower --block-size")
    assert re.search(
        r"(19|20|21)% of the counts lie outside", skcal(f"{FIT} --clouds 3").out
    )
    assert "lie outside" not in skcal(f"{FIT} --clouds 5").out


def test_a_file_that_is_no_model_is_called_so(skcal, run):
    assert_one_line_error(skcal(f"predict run.csv run {PAIRS}"), "that skcal fit wrote")


def test_shares_that_do_not_add_up_are_named_by_file(skcal, run):
    shares = np.full((SHOTS, 2), 0.5)
    shares[20] = 0.7
    save_log("run.csv", shares, "A,B")
    result = skcal(f"{FIT} --reference run.csv --shares A,B --exclude 0-4")
    assert_one_line_error(result, "for shot shot_20.tif.")
