"""Logs with gaps, shots left out on request, and frames that went missing."""

import gc
import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from skcal._findings import message_of
from skcal.exceptions import SkippedShotWarning
from skcal.io import join_reference, open_shots, read_reference
from skcal.io._numbering import numbering_gaps, numbers_in_names, shot_numbers
from skcal.io._runs.describe import describe_source
from tests.io import writers
from tests.io.writers import counts, save_each, tagged, tags, truncate

NUMBERS = [998, 999, 1000, 1001, 1002]
LOG = "shot,Jz\n" + "".join(f"{n},{n}.0\n" for n in NUMBERS)
KEYLESS = "Jz\n" + "".join(f"{n}\n" for n in NUMBERS)


@pytest.fixture
def run(tmp_path):
    """Open a run in which each frame, like its Jz, is the shot's number."""
    for role in ("atoms", "bg", "dark"):
        save_each(tmp_path, tagged(*NUMBERS), role + "_{}.npy", NUMBERS)

    def open_run(**options):
        atoms, bg, dark = (f"{tmp_path}/{role}_*" for role in ("atoms", "bg", "dark"))
        return open_shots(atoms, background=bg, dark=dark, **options)[:, 0]

    return open_run


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ("", "no row for atoms_1000.npy"),
        (",7\n", "no row for atoms_1000.npy"),
        ("1000,\n", "line 4: ''"),
        ("1000\n", "line 4: 1 cells for 2"),
        ("1000,nan\n", "line 4: 'nan'"),
        ("1000,-inf\n", "line 4: '-inf'"),
        ("1000,#N/A\n", "line 4: '#N/A'"),
        ("1000,lost lock\n", "line 4: 'lost lock'"),
        ("1000,5,1001,6\n", "line 4: 4 cells for 2"),
        ("1000,5\n1000,6\n", r"different values \(line 4, line 5\)"),
    ],
)
def test_a_shot_without_a_reading_is_refused_or_left_out(run, table, row, reason):
    log = table(LOG.replace("1000,1000.0\n", row))
    with pytest.raises(ValueError, match=f"{reason}.*skip_bad=True"):
        join_reference(run(), log)
    with pytest.warns(SkippedShotWarning, match=reason) as caught:
        shots, y = join_reference(run(), log, skip_bad=True)
    assert tags(shots) == y.tolist() == [998, 999, 1001, 1002]
    [finding] = [warning.message.finding for warning in caught]
    assert (finding.shots, finding.names) == ((2,), ("atoms_1000.npy",))
    assert finding.numbers["reasons"] == shots.skipped
    assert_array_equal(read_reference(log, shots=shots), y)
    with pytest.warns(SkippedShotWarning, match="NaN"):
        whole = read_reference(log, shots=run(), skip_bad=True)
    assert_array_equal(whole, [998, 999, np.nan, 1001, 1002])


def test_the_stack_that_was_joined_keeps_all_its_shots(run, table):
    shots = run()
    with pytest.warns(SkippedShotWarning):
        join_reference(shots, table(KEYLESS.replace("999", "nan")), skip_bad=True)
    assert (len(shots), shots.skipped) == (5, {})


@pytest.mark.parametrize("repeat", ["1002,1002.0\n", "999,999\n"])
def test_identical_rows_count_once(run, read, repeat):
    assert read(LOG + repeat, shots=run()).tolist() == NUMBERS
    assert read(LOG + repeat).tolist() == NUMBERS


@pytest.mark.parametrize("mark", [",", ".", " ", "'"])
def test_shot_numbers_may_have_thousands_separators(run, read, mark):
    rows = "".join(f"{n:,};{n}\n".replace(",", mark) for n in NUMBERS[::-1])
    assert read("shot;Jz\n" + rows, shots=run()).tolist() == NUMBERS


def test_shot_numbers_may_have_three_decimals(read):
    text = "shot,Jz\n2.000,6\n1.000,5\n"
    assert read(text, shots=open_shots(counts(2, 4, 6))).tolist() == [5, 6]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (KEYLESS.replace("1000\n", ""), "4 rows, but the run has 5"),
        (KEYLESS.replace("1000\n", "\n"), "empty rows do not count"),
        ("shot,Jz\n" + "".join(f"{n - 1},1\n" for n in NUMBERS), "another shot"),
        ("shot,Jz\n1,1\n2,2\n1000,3\n", "this run's table"),
        ("shot,Jz\n" + "".join(f"{n},\n" for n in NUMBERS), "No other shot"),
    ],
)
def test_skipping_never_guesses_which_row_is_whose(run, table, text, message):
    with pytest.raises(ValueError, match=message):
        join_reference(run(), table(text), skip_bad=True)


def test_rows_for_one_array_may_lack_a_shot_only_where_the_start_is_known(table):
    shots = open_shots(tagged(0, 1, 2, 3))
    for text, left in ("7,0\n8,1\n10,3\n", [0, 1, 3]), ("0,0\n1,1\n2,2\n", [0, 1, 2]):
        with pytest.warns(SkippedShotWarning):
            kept, y = join_reference(shots, table("shot,Jz\n" + text), skip_bad=True)
        assert tags(kept) == y.tolist() == left
    with pytest.raises(ValueError, match="first and last shot"):
        join_reference(shots, table("shot,Jz\n1,0\n2,1\n3,2\n"), skip_bad=True)


def test_shot_files_without_their_own_reading_are_left_out(tmp_path):
    for number, jz in enumerate([0, np.nan, None, 3]):
        writers.labscript(tmp_path / f"{number}.h5", atoms=tagged(number)[0])
        with h5py.File(tmp_path / f"{number}.h5", "a") as file:
            if jz is not None:
                file.create_group("results/cavity").attrs["Jz"] = jz
    shots = open_shots(tmp_path)
    with pytest.raises(ValueError, match="skip_bad=True to leave out 2 of 4"):
        read_reference(shots)
    with pytest.warns(SkippedShotWarning):
        kept, y = join_reference(shots, shots, skip_bad=True)
    assert tags(kept) == y.tolist() == [0, 3]
    assert "2.h5 has no Jz" in kept.skipped["2.h5"]


def test_a_file_of_many_shots_cannot_borrow_a_row_from_the_next(tmp_path):
    np.savez(tmp_path / "1.npz", frames=tagged(0, 1, 2), Jz=[0, 1])
    np.savez(tmp_path / "2.npz", frames=tagged(3, 4), Jz=[3, 4, 5])
    with pytest.raises(ValueError, match="1.npz has 2 rows for its 3 shots"):
        read_reference(open_shots(tmp_path, shot_axis=0))


@pytest.mark.parametrize(
    "exclude",
    [
        "999-1000,1002",
        " 1002 , 999 - 1000,",
        [999, "1000", np.int64(1002)],
        [range(999, 1001), "1002-2000"],
        ["atoms_999.npy", "atoms_1000", "some/folder/atoms_1002.npy"],
    ],
)
def test_excluded_shots_need_no_sound_file_and_no_row(run, read, tmp_path, exclude):
    truncate(tmp_path / "atoms_999.npy")
    np.save(tmp_path / "atoms_1000.npy", counts(3, 6, 8))
    (tmp_path / "bg_1002.npy").unlink()
    shots = run(exclude=exclude)
    assert tags(shots) == shot_numbers(shots) == [998, 1001]
    assert list(shots.skipped) == [f"atoms_{n}.npy" for n in (999, 1000, 1002)]
    for text in (KEYLESS, "shot,Jz\n1001,1001\n998,998\n"):
        assert read(text, shots=shots).tolist() == [998, 1001]


def test_an_unclear_file_that_is_not_excluded_is_never_skipped(run, tmp_path):
    np.save(tmp_path / "atoms_1000.npy", counts(3, 6, 8))
    with pytest.raises(ValueError, match="holds 3 frames"):
        run(exclude=999, skip_bad=True)


def test_shots_without_numbers_are_excluded_by_position():
    shots = open_shots(tagged(0, 1, 2, 3), exclude=0)
    assert tags(open_shots(shots, exclude="2")) == [1, 3]
    assert list(shots.skipped) == ["shot 0"]


@pytest.mark.parametrize(
    ("exclude", "message"),
    [
        (3, "names 3, which matches no shot.*998 to 1002"),
        ("1003-1010", "matches no shot"),
        ("1001-999", "matches no shot"),
        ("atoms_7.npy", "matches no shot"),
        ("0-5000", "leaves no shot"),
        ([True], "takes shot numbers"),
    ],
)
def test_an_exclusion_that_cannot_be_meant_is_refused(run, exclude, message):
    with pytest.raises(ValueError, match=message):
        run(exclude=exclude)


def test_a_shot_whose_signal_frame_is_missing_is_named(run, read, tmp_path):
    (tmp_path / "atoms_1000.npy").unlink()
    with pytest.warns(SkippedShotWarning, match="1 of 5"):
        shots = run(skip_bad=True)
    assert "signal frame is missing" in shots.skipped["bg_1000.npy"]
    assert numbering_gaps(shots) == [range(1000, 1001)]
    for stack in (shots, run(exclude=1000)):
        for text in (LOG, KEYLESS):
            assert read(text, shots=stack).tolist() == tags(stack)


def test_backgrounds_beyond_the_run_leave_its_positions_alone(run, read, tmp_path):
    (tmp_path / "atoms_998.npy").unlink()
    with pytest.warns(SkippedShotWarning, match="bg_998.npy"):
        shots = run(skip_bad=True)
    assert shots.positions.tolist() == [0, 1, 2, 3]
    assert read(KEYLESS.replace("998\n", ""), shots=shots).tolist() == tags(shots)


@pytest.mark.parametrize(
    ("names", "numbers"),
    [
        (["2026-03-01_s7_cam2.h5"], (7,)),
        (["85_8-49-08.fits", "86_8-49-31.fits"], (85, 86)),
        (["run.h5:shot_3/atoms", "run.h5:shot_5/atoms"], (3, 5)),
        (["left.tif", "right.tif"], None),
        (["run7.npy[0]", "run7.npy[2]"], None),
    ],
)
def test_the_shot_number_is_the_counter_in_the_name(names, numbers):
    assert numbers_in_names(names) == numbers


@pytest.mark.parametrize(
    ("numbers", "gaps"),
    [([1, 2, 5, 6], [3, 4]), ([1, 3, 5, 9], [7]), ([120501, 120517, 120540], [])],
)
def test_gaps_follow_the_step_of_the_counter(tmp_path, numbers, gaps):
    save_each(tmp_path, counts(len(numbers), 4, 6), numbers=numbers)
    assert [n for gap in numbering_gaps(open_shots(tmp_path)) for n in gap] == gaps


def test_a_source_that_makes_no_run_is_still_described(tmp_path):
    for number in (1, 2):
        writers.labscript(tmp_path / f"{number}.h5", a=counts(4, 6), b=counts(2, 4, 6))
    save_each(tmp_path, counts(3, 5, 7), "cam1_bg_{}.npy")
    (tmp_path / "cut.tif").touch()
    holdings, unreadable = describe_source(tmp_path)
    assert [one[:5] for one in holdings] == [
        (str(tmp_path / "*.h5"), "images/side/my probe/a", (4, 6), "uint16", 2),
        (str(tmp_path / "*.h5"), "images/side/my probe/b", (2, 4, 6), "uint16", 2),
        (str(tmp_path / "cam1_bg_*.npy"), "", (5, 7), "uint16", 3),
    ]
    assert list(unreadable) == [str(tmp_path / "cut.tif")]


def test_a_description_names_lost_frames(tmp_path):
    save_each(tmp_path, counts(3, 5, 7), numbers=[1, 2, 5])
    writers.mat5(tmp_path / "a.mat", c=[counts(4, 6), None, *counts(2, 4, 6)], t="note")
    holdings, unreadable = describe_source(tmp_path)
    assert {one.name: one.arrays for one in holdings} == {"": 3, "c/*": 3}
    assert list(unreadable) == [str(tmp_path / "a.mat") + ":c/2"]


def test_errors_keep_their_arguments_for_the_command_to_spell(run, tmp_path):
    (tmp_path / "bg_999.npy").unlink()
    with pytest.raises(ValueError, match="background=") as error:
        run()
    text = message_of(error.value).worded(lambda option: f"<{option.name}>")
    assert "no file in <background>. Pass <skip_bad> to" in text


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.mat", lambda path, a: scipy.io.savemat(path, {"img": a})),
        ("a.npz", np.savez_compressed),
        ("a.h5", lambda path, a: writers.hdf5(path, a, chunks=a.shape, compression=1)),
        ("a.asc", writers.asc),
    ],
)
def test_a_decoded_run_is_kept_as_long_as_its_stack_and_no_longer(
    tmp_path, name, write
):
    frames = counts(10, 96, 128)
    write(tmp_path / name, frames)
    open_shots(tmp_path / name, shot_axis=0)[0]  # Imports would count as memory.
    tracemalloc.start()
    stack = open_shots(tmp_path / name, shot_axis=0)
    stack[0]
    held = tracemalloc.get_traced_memory()[0]
    del stack
    gc.collect()
    left = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert left < frames.nbytes / 4 < frames.nbytes < held


@pytest.mark.parametrize("notation", ["({})", "{}-"])
def test_negatives_in_an_unknown_notation_are_not_skipped(run, tmp_path, notation):
    cells = ["3.5", *(notation.format(n) for n in (1.5, 2.5, 3.5, 4.5))]
    rows = "".join(f"{n},{cell}\n" for n, cell in zip(NUMBERS, cells, strict=True))
    (tmp_path / "log.csv").write_text("shot,Jz\n" + rows)
    with pytest.raises(ValueError, match="line 3.*3 more rows.*plain numbers"):
        join_reference(run(), tmp_path / "log.csv", skip_bad=True)


def test_shot_numbers_are_not_taken_for_the_reference(tmp_path):
    np.savez(tmp_path / "run.npz", atoms=np.ones((30, 20, 20)), run=np.arange(145, 175))
    with pytest.raises(ValueError, match="counts the shots"):
        read_reference(tmp_path / "run.npz")
    assert read_reference(tmp_path / "run.npz", jz="run")[0] == 145
