"""Which files make a run and in what order: repeats, times, copies and turns."""

import re
import shutil
from datetime import datetime, timedelta

import h5py
import numpy as np
import pytest
import tifffile
from astropy.io import fits

from skcal.exceptions import DriftWarning, SkippedShotWarning
from skcal.io import open_shots, read_reference, side_by_side
from skcal.io._numbering import shot_numbers
from skcal.io._runs import readiness
from skcal.io._runs.live import Watcher
from tests.io import writers
from tests.io.writers import save_each, tagged, tags

NOON = datetime(2026, 3, 2, 12)
THIRDS = {"frame": slice(0, None, 3), "background": slice(1, None, 3)}


def labscript_run(folder, shots, seconds):
    """Save (sequence, shot, repeat) in this order, each filled with its place."""
    for place, ((sequence, shot, repeat), second) in enumerate(
        zip(shots, seconds, strict=True), 1
    ):
        name = f"2026-03-02_{sequence:04}_ramsey_{shot}" + f"_rep{repeat:05}" * (
            repeat > 0
        )
        writers.labscript(folder / f"{name}.h5", atoms=tagged(place)[0])
        with h5py.File(folder / f"{name}.h5", "a") as file:
            file.attrs["Jz"] = place
            if second is not None:
                time = NOON + timedelta(seconds=second)
                file.attrs["run time"] = f"{time:%Y%m%dT%H%M%S.%f}"


REPEAT_ALL = [(q, s, r) for q in (4, 5) for r in range(3) for s in (0, 1)]
REPEAT_LAST = [(4, 0, 0), (4, 0, 1), (4, 0, 2), (4, 1, 0), (4, 1, 1), (4, 2, 0)]


@pytest.mark.parametrize(
    ("shots", "seconds"),
    [
        (REPEAT_ALL, range(12)),
        (REPEAT_ALL, [None] * 12),
        (REPEAT_ALL[:6], [0, 1, None, 3, 4, 5]),
        (REPEAT_LAST, range(6)),
    ],
)
def test_labscript_repeats_come_in_the_order_of_time(
    tmp_path, monkeypatch, shots, seconds
):
    monkeypatch.setattr(readiness, "FIRST_PATIENCE", 0)
    labscript_run(tmp_path, shots, seconds)
    stack, order = open_shots(tmp_path), list(range(1, len(shots) + 1))
    assert tags(stack) == read_reference(tmp_path / "*.h5").tolist() == order
    assert shot_numbers(stack) == list(range(len(shots)))
    assert [shot.counts[0, 0] for shot in Watcher(tmp_path).poll()] == order


def test_a_clock_that_is_set_back_does_not_shuffle_the_repeats(tmp_path):
    labscript_run(tmp_path, REPEAT_ALL[:6], [3000, 3300, 0, 300, 600, 900])
    with pytest.warns(DriftWarning, match="clock was set back"):
        assert tags(open_shots(tmp_path)) == [1, 2, 3, 4, 5, 6]


def stamped_hdf5(path, frame, time):
    with h5py.File(path, "w") as file:
        file["frame"], file.attrs["run time"] = (
            frame,
            [f"{time:%Y%m%dT%H%M%S}".encode()],
        )


def stamped_artiq(path, frame, time):
    with h5py.File(path, "w") as file:
        file["datasets/frame"], file["artiq_version"] = frame, "8.0"
        file["start_time"] = time.timestamp()


STAMPED = {
    "h5": stamped_hdf5,
    "hdf5": stamped_artiq,
    "tif": lambda path, a, time: tifffile.imwrite(path, a, datetime=time),
    "fits": lambda path, a, time: fits.writeto(
        path, a, fits.Header({"DATE-OBS": time.isoformat()})
    ),
    "fit": lambda path, a, time: fits.writeto(
        path, a, fits.Header({"DATE-OBS": f"{time:%Y-%m-%d}", "TIME-OBS": f"{time:%X}"})
    ),
    "png": lambda path, a, time: writers.png(
        path, a, tEXt=f"Creation Time\0{time}".encode()
    ),
    "ibw": lambda path, a, time: writers.ibw(path, a, seconds=3e9 + time.second),
}


@pytest.mark.parametrize("suffix", STAMPED)
def test_recorded_times_check_the_order_of_the_names(tmp_path, suffix):
    paths = [tmp_path / f"{name}.{suffix}" for name in ("31_jan", "1_feb", "2_feb")]
    for second, path in enumerate(paths):
        STAMPED[suffix](path, tagged(second)[0], NOON + timedelta(seconds=5 * second))
    with pytest.warns(DriftWarning, match="31_jan.* after 2_feb.* 10 s earlier"):
        assert tags(open_shots(tmp_path)) == [1, 2, 0]
    assert tags(open_shots(paths[::-1])) == [2, 1, 0]  # The user's order stands.
    assert tags(open_shots(tmp_path / "*feb*")) == [1, 2]


def test_times_check_the_order_of_groups_too(tmp_path):
    with h5py.File(tmp_path / "run.h5", "w") as file:
        for name, second in ("a", 2), ("b", 1):
            file[f"{name}/atoms"] = tagged(1)[0]
            file[name].attrs["timestamp"] = 1.7e9 + second
    with pytest.warns(DriftWarning, match="run.h5:b/atoms comes after"):
        open_shots(tmp_path, "*/atoms")


@pytest.mark.parametrize(
    "copy",
    [
        "{} - Copy",
        "{} - Copy (2)",
        "{} - Kopie",
        "{} (1)",
        "{}(2)",
        "{} copy 2",
        "{} (another copy)",
        "Copy of {}",
        "{} (Ada's conflicted copy 2026-03-02)",
    ],
)
def test_a_stray_copy_is_named_and_changes_nothing(tmp_path, copy):
    for role in "atoms", "bg":
        paths = save_each(tmp_path, tagged(7, 8, 9), role + "_{}.npy", [7, 8, 9])
        shutil.copy(paths[1], tmp_path / f"{copy.format(paths[1].stem)}.npy")
    names = [f"{copy.format(role + '_8')}.npy" for role in ("atoms", "bg")]
    files = {"source": tmp_path / "*atoms*", "background": tmp_path / "*bg*"}
    with pytest.warns(SkippedShotWarning, match="stray copies") as caught:
        stack = open_shots(**files)
    assert list(caught[0].message.finding.names) == list(stack.skipped) == names
    assert (
        tags(stack) == [[n, n] for n in shot_numbers(stack)] == [[7, 7], [8, 8], [9, 9]]
    )
    assert stack.positions.tolist() == [0, 1, 2]
    assert len(open_shots(**files, exclude=names)) == 3


@pytest.mark.parametrize(
    ("name", "copy"),
    [
        ("a_{}", "a_2_old"),
        ("a_{}", "a_2-LAPTOP"),
        ("a_{}", "a_2 2"),
        ("a ({})", "a (2) (1)"),
        ("shot_{}/a", "shot_2 - Copy/a"),
    ],
)
def test_a_copy_under_any_other_name_is_left_out_too(tmp_path, name, copy):
    for one in *map(name.format, range(1, 5)), copy:
        (tmp_path / one).parent.mkdir(exist_ok=True)
        np.save(tmp_path / f"{one}.npy", np.ones((3, 4)))
    with pytest.warns(SkippedShotWarning, match=re.escape(copy)):
        assert len(open_shots(tmp_path / "**" / "*.npy")) == 4


@pytest.mark.parametrize("odd", ["2_retake", "2 (1)", "2 - Copy"])
def test_files_that_are_given_by_name_are_all_opened(tmp_path, odd):
    paths = save_each(tmp_path, tagged(*range(4)), "a_{}.npy", [1, 2, odd, 3])
    assert tags(open_shots(paths)) == tags(open_shots(set(paths))) == [0, 1, 2, 3]
    shutil.copy(paths[1], paths[2])
    assert tags(open_shots(paths)) == [0, 1, 1, 3]
    with pytest.warns(SkippedShotWarning, match="stray copies"):
        assert tags(open_shots(tmp_path.glob("*.npy"))) == [0, 1, 3]


def test_a_value_that_adds_digits_to_another_is_no_copy(tmp_path):
    save_each(tmp_path, tagged(*range(5)), "a_{}.npy", [1, 1.5, 2, 3, 4])
    assert len(open_shots(tmp_path)) == 5


def test_a_copy_without_its_original_does_not_renumber_the_run(tmp_path):
    save_each(tmp_path, tagged(7, 8, 9), "a_{}.npy", [7, "8 (1)", 9])
    with pytest.warns(SkippedShotWarning, match=r"a_8 \(1\)"):
        assert shot_numbers(open_shots(tmp_path)) == [7, 9]


@pytest.mark.parametrize(
    "names",
    [
        ["a", "a (1)", "a (2)"],
        ["a (1)", "a (2)", "a (10)"],
        ["1 copy", "2 copy", "3 copy"],
    ],
)
def test_names_that_all_look_like_copies_are_a_run(tmp_path, names):
    save_each(tmp_path, tagged(1, 2, 3), "{}.npy", names)
    assert tags(open_shots(tmp_path)) == [1, 2, 3]


COUNTER = list(range(100, 112))
ROLES = [f"{shot}_{exposure}" for shot in range(4) for exposure in range(3)]
CLOCK = [120000 + 10 * shot + exposure for shot in range(4) for exposure in range(3)]


@pytest.mark.parametrize("names", [COUNTER, ROLES, CLOCK])
def test_files_of_one_frame_are_taken_in_turn(tmp_path, read, names):
    save_each(tmp_path, tagged(*range(12)), numbers=names)
    stack = open_shots(tmp_path, **THIRDS, dark=slice(2, None, 3))
    assert tags(stack) == np.arange(12).reshape(4, 3).tolist()
    assert read("Jz\n5\n-6\n7\n1\n", shots=stack).tolist() == [5, -6, 7, 1]
    assert tags(open_shots(tmp_path, slice(2, None, 3))) == [2, 5, 8, 11]


@pytest.mark.parametrize("names", [COUNTER, ROLES])
@pytest.mark.parametrize("lost", [[3], [4], [4, 5, 6]])
def test_a_lost_file_does_not_shift_the_turns(tmp_path, names, lost):
    paths = save_each(tmp_path, tagged(*range(12)), numbers=names)
    for n in lost if names is COUNTER else lost[:1]:
        paths[n].unlink()
    with pytest.raises(ValueError, match="lacks its partner file for"):
        open_shots(tmp_path, **THIRDS)
    with pytest.warns(SkippedShotWarning):
        stack = open_shots(tmp_path, **THIRDS, skip_bad=True)
    assert tags(stack) == [[3 * n, 3 * n + 1] for n in stack.positions]
    assert len(stack) >= 2


def test_states_that_lost_different_shots_stay_aligned(tmp_path):
    numbers = sorted({*range(10)} - {2, 5})
    save_each(tmp_path, tagged(*numbers), numbers=numbers)
    with pytest.warns(SkippedShotWarning):
        states = [
            open_shots(tmp_path, slice(n, None, 2), skip_bad=True) for n in (0, 1)
        ]
    assert np.asarray(side_by_side(*states))[:, 0, ::8].tolist() == [
        [0, 1],
        [6, 7],
        [8, 9],
    ]


def test_files_that_make_no_whole_shots_are_refused(tmp_path):
    save_each(tmp_path, tagged(*range(8)))
    with pytest.raises(ValueError, match="end the slices at 6"):
        open_shots(tmp_path, **THIRDS, skip_bad=True)
    assert tags(open_shots(tmp_path, slice(0, 6, 3), slice(1, 6, 3))) == [
        [0, 1],
        [3, 4],
    ]


def test_slices_count_pages_where_files_have_several(tmp_path):
    save_each(tmp_path, [tagged(0, 1, 2), tagged(3, 4, 5)])
    assert tags(open_shots(tmp_path, **THIRDS)) == [[0, 1], [3, 4]]
