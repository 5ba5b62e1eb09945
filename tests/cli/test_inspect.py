import re
from pathlib import Path

import h5py
import numpy as np
import pytest

from skcal import load_model
from skcal.datasets import make_absorption_shots, make_shots
from tests.cli.helpers import SHOTS, printed_delta_theta, save_run, save_shot


@pytest.fixture
def undrawn(monkeypatch):
    monkeypatch.setattr("skcal.cli._inspect.draw_mean_frame", lambda *_: None)


def suggested(result):
    assert result.status == 0, result.err
    line = result.out.splitlines()[-1].removeprefix("skcal ")
    return line.replace("CONTRAST", "0.92") + " --folds 2"


def test_it_lists_gaps_and_clipping_and_its_line_runs(skcal, run):
    Path("run/shot_7.tif").unlink()
    level = np.sort(run.X[9], axis=None)[-12]
    save_shot("run/shot_9.tif", run.X[9].clip(max=level))
    result = skcal("inspect run")
    peak = np.delete(run.X[:SHOTS], [7, 9], axis=0).max()
    for text in [
        f"run/shot_*.tif: {SHOTS - 1} files, shape (2, 48, 64), {run.X.dtype}",
        "Gaps in the numbers: 7\n",
        f"Peak: {peak} counts",
        f"Clipped pixels: {(run.X[9] >= level).sum()}, in 1 shot",
        "12 × 16 superpixels: 2\n",
    ]:
        assert text in result.out
    assert "shot_9.tif" in result.err
    assert Path("skcal-inspect.png").read_bytes()[1:4] == b"PNG"
    assert printed_delta_theta(skcal(suggested(result)).out) < 1.3 * run.floor
    assert skcal("inspect run --roi 4 44 0 64 --exclude 20-79").status == 0


@pytest.mark.usefixtures("undrawn")
def test_background_files_and_three_clouds_need_no_reference(skcal):
    run = make_shots(30, frame_shape=(48, 64), shares=[0.2, 0.5, 0.3], random_state=0)
    for shot, (atoms, background) in enumerate(run.X):
        save_shot(f"atoms_{shot}.tif", atoms)
        save_shot(f"bg_{shot}.tif", background)
    Path("bg_4.tif").unlink()
    result = skcal("inspect .")
    assert "skcal-inspect.pdf" in result.out  # A PNG here would pass for a frame.
    assert "Left out atoms_4.tif" in result.err
    assert skcal(suggested(result)).status == 0
    binner, regressor = load_model("model.joblib")
    assert (binner.shot_shape_, regressor.n_clouds_) == ((2, 48, 64), 3)


@pytest.mark.usefixtures("undrawn")
def test_datasets_of_absorption_shots_are_recognised(skcal):
    run = make_absorption_shots(6, random_state=0)
    for shot, frames in enumerate(run.X):
        with h5py.File(f"shot_{shot}.h5", "w") as file:
            for name, frame in zip(["atoms", "probe", "dark"], frames, strict=True):
                file[f"images/{name}"] = frame.T
            file.attrs["Jz"] = run.jz[shot]
    result = skcal("inspect .")
    assert "6 files, 'images/probe', shape" in result.out
    for text in [
        "--frame images/atoms --background images/probe --dark images/dark",
        "--absorption",
        "--reference shots",
        "--regions bottom",
    ]:
        assert text in suggested(result)


@pytest.mark.usefixtures("undrawn")
def test_a_pedestal_under_single_frames_is_pointed_out(skcal, pairs):
    save_run("run", pairs.X[:5, 0])
    assert "--background-level" in suggested(skcal("inspect run"))
    save_run("clean", pairs.X[:5, 0] - pairs.X[:5, 1].astype(float))
    assert "--background-level" not in suggested(skcal("inspect clean"))


@pytest.mark.usefixtures("undrawn")
def test_exposures_that_take_turns_in_one_file_are_told_apart(skcal, pairs):
    save_shot("turns.tif", pairs.X[:8].reshape(16, 48, 64))
    assert "--frame 0::2 --background 1::2" in suggested(skcal("inspect turns.tif"))
    save_shot("alike.tif", pairs.X[:16, 0])
    assert "--frame" not in suggested(skcal("inspect alike.tif"))


@pytest.mark.usefixtures("undrawn")
def test_a_real_cameras_background_file_is_its_dark_frame(skcal, shared_data):
    line = suggested(skcal(f"inspect '{shared_data}/ring/*.tiff'"))
    assert re.search("--background .*Probe_.* --dark .*Background_.*--absorption", line)


@pytest.mark.usefixtures("undrawn")
def test_an_array_for_each_shot_and_an_undefined_pixel_are_understood(skcal, pairs):
    frames = pairs.X[:4, 0].astype(float)
    frames[1, 0, 0] = np.nan
    np.savez("run.npz", *frames)
    out = skcal("inspect run.npz").out
    assert '--frame "arr_*"' in out
    assert f"Peak: {frames[[0, 2, 3]].max():g} counts" in out
    assert re.search("NaN or infinite pixels.*arr_1", out)


@pytest.mark.usefixtures("undrawn")
@pytest.mark.parametrize("name", ["img_{counter:03}.npy", "s{shot}_{turn}.npy"])
def test_exposures_that_take_turns_in_files_are_told_apart(skcal, pairs, name):
    Path("run").mkdir()
    for counter, frame in enumerate(pairs.X[:7].reshape(14, 48, 64)):
        shot, turn = divmod(counter, 2)
        np.save("run/" + name.format(counter=counter + 1, shot=shot, turn=turn), frame)
    assert "7 shots, numbered" in (out := skcal("inspect run").out)
    assert "--frame 0::2 --background 1::2" in out
    assert "--absorption" not in out


@pytest.mark.usefixtures("undrawn")
def test_exposures_on_the_last_axis_are_found(skcal, pairs):
    for shot in range(3):
        np.save(f"s{shot}.npy", np.moveaxis(pairs.X[shot], 0, -1))
    assert "each 2 × 48 × 64 pixels" in skcal("inspect .").out


@pytest.mark.usefixtures("undrawn")
@pytest.mark.parametrize(
    ("layout", "options"),
    [
        (lambda X: X, "--frame 0 --background 1 --dark 2"),
        (lambda X: map(np.vstack, X), "--background 1 --dark 2 --split 3"),
        (lambda X: map(np.vstack, X[:, :2]), "--frame 0 --background 1 --split 2"),
        (np.concatenate, "--frame 0::3 --background 1::3 --dark 2::3"),
        (lambda X: np.concatenate(X[:, :2]), "--frame 0::2 --background 1::2"),
    ],
)
def test_clouds_are_sought_in_the_shadow_and_not_the_beam(skcal, layout, options):
    rng, (y, x) = np.random.default_rng(0), np.mgrid[-30:30, -40:40]
    beam = 3000 * np.exp(-((x / 35) ** 2) - (y / 18) ** 2)
    density = sum(0.2 * np.exp(-((x - at) ** 2 + y**2) / 12) for at in (-16, 0, 16))
    flicker = rng.normal(
        [[[1.25]], [[1]], [[0]]], [[[0.1]], [[0.1]], [[0]]], (12, 3, 1, 1)
    )
    X = rng.poisson(100 + flicker * [beam * np.exp(-density), beam, beam])
    for counter, frame in enumerate(layout(X)):
        np.save(f"img_{counter}.npy", frame)
    line = suggested(skcal("inspect ."))
    assert re.search(f"{options} .*--clouds 3 .*--absorption", line)


@pytest.mark.usefixtures("undrawn")
def test_the_sure_clouds_are_taken_and_a_doubtful_one_is_named(skcal):
    shares = [0.5, 0.002, 0.498]
    save_run(
        "faint", make_shots(9, frame_shape=(48, 64), shares=shares, random_state=0).X
    )
    result = skcal("inspect faint")
    assert "2 clouds are counted. There may be more at" in result.err
    assert "--clouds 2" in suggested(result)


@pytest.mark.usefixtures("undrawn")
def test_counts_that_wrapped_round_are_named(skcal):
    X = make_shots(6, frame_shape=(96, 128), random_state=0).X
    save_run("run", (X * (2**16 / (0.8 * X.max()))).astype(int).astype(np.uint16))
    assert "wrap" in skcal("inspect run").err


@pytest.mark.usefixtures("undrawn")
def test_labscripts_repeats_belong_to_the_run(skcal, pairs):
    for shot, (atoms, background) in enumerate(pairs.X[:6]):
        repeat = f"_rep{shot // 2:05}" * (shot > 1)
        with h5py.File(f"ramsey_{shot % 2}{repeat}.h5", "w") as file:
            file["atoms"], file["background"] = atoms, background
    result = skcal("inspect .")
    assert "6 shots" in result.out
    assert '"ramsey_*.h5" --frame atoms --background background' in suggested(result)


@pytest.mark.usefixtures("undrawn")
def test_clouds_that_fill_the_beam_leave_no_ghost_beside_it(skcal):
    np.save("run.npy", np.concatenate(make_absorption_shots(40, random_state=0).X))
    assert re.search("--dark 2::3 --clouds 2 ", suggested(skcal("inspect run.npy")))


def one_cloud(peak, seed, n_shots=30):
    profile = np.exp(-0.5 * ((np.arange(32) - 15.5) / 3.5) ** 2)
    mean = 200 + peak * np.outer(profile, profile)
    return np.random.default_rng(seed).poisson(mean, (n_shots, 32, 32))


@pytest.mark.usefixtures("undrawn")
def test_a_clocks_states_are_both_taken_each_with_its_background(skcal):
    peaks = {"excited": 3000, "excited_bg": 0, "ground": 1000, "ground_bg": 0}
    np.savez("run.npz", **{n: one_cloud(peaks[n], k) for k, n in enumerate(peaks)})
    line = suggested(skcal("inspect run.npz"))
    assert "--frame ground --background ground_bg --next-frame excited " in line
    assert "--next-background excited_bg" in line
    assert skcal(line).status == 0
    assert load_model("model.joblib")[-1].n_clouds_ == 2


@pytest.mark.usefixtures("undrawn")
def test_states_in_files_of_their_own_are_both_taken(skcal):
    for seed, (name, peak) in enumerate({"up": 900, "down": 3000, "bg": 0}.items()):
        for shot, frame in enumerate(one_cloud(peak, seed, 12)):
            np.save(f"{name}_{shot}.npy", frame)
    line = suggested(skcal("inspect ."))
    assert '"down_*.npy" --background "bg_*.npy" --next-frame "up_*.npy" --c' in line


@pytest.mark.usefixtures("undrawn")
def test_a_picture_that_the_line_leaves_out_is_named(skcal):
    np.savez("run.npz", a=one_cloud(900, 0), b=one_cloud(900, 1), bg=one_cloud(0, 2))
    out = skcal("inspect run.npz").out
    assert re.search("not used: b. .*--next-frame", out)
    assert "will not work yet" in out


@pytest.mark.usefixtures("undrawn")
def test_pages_that_hold_two_states_point_to_next_frame(skcal):
    pages = [one_cloud(peak, k) for k, peak in enumerate([1000, 3000, 0])]
    save_run("run", np.stack(pages, axis=1).astype(np.uint16))
    assert "--next-frame" in skcal("inspect run").out


@pytest.mark.parametrize("shape", [(1, 2), (2, 1), (1, 3), (1, 4)])
def test_detectors_are_taken_as_fit_takes_them(skcal, shape):
    rng = np.random.default_rng(0)
    np.save("ports.npy", rng.poisson(5000, (40, *shape)))
    line = suggested(skcal("inspect ports.npy"))
    assert f"--clouds {max(shape)} " in line
    assert skcal(line).status == 0


@pytest.mark.usefixtures("undrawn")
def test_two_detectors_find_their_log(skcal):
    phase = np.linspace(0, 6, 40)
    np.save("ports.npy", np.c_[1 - np.cos(phase), 1 + np.cos(phase)][:, None])
    np.savetxt("log.csv", phase, header="phase", comments="")
    line = suggested(skcal("inspect ports.npy"))
    assert "--reference log.csv --phase phase --regions right" in line


@pytest.mark.usefixtures("undrawn")
def test_lost_files_of_several_shots_each_are_gaps(skcal, pairs):
    for number in 10, 11, 14, 15, 17:
        np.save(f"camera_{number}.npy", pairs.X[:5, 0])
    assert "Gaps in the numbers of the files: 12-13, 16\n" in skcal("inspect .").out
