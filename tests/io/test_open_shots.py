import pickle

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from skcal._frames.stack import shots_of
from skcal.exceptions import SkippedShotWarning
from skcal.io import open_shots
from tests.io import writers
from tests.io.writers import counts, save_each, truncate

ATOMS, PROBE, DARK = counts(3, 4, 6, 8)
PAIRS = np.stack([ATOMS, PROBE], axis=1)


def test_folder_comes_in_natural_order_without_strays(tmp_path):
    run = tmp_path / "run [2] März"
    for path in save_each(run, ATOMS, "Schuß {}.npy", [1, 2, 10, 100]):
        path.rename(path.with_suffix(".NPY"))
    for stray in ("Thumbs.db", "._Schuß 1.NPY", "notes.txt"):
        (run / stray).write_text("stray")
    for source in (run, str(run / "*"), run.glob("*.NPY")):
        assert_array_equal(open_shots(source), ATOMS)


def test_list_keeps_its_order_and_refuses_doubles(tmp_path):
    paths = save_each(tmp_path, ATOMS)
    assert_array_equal(open_shots(paths[::-1]), ATOMS[::-1])
    with pytest.raises(ValueError, match="twice.*shot_1"):
        open_shots([*paths, paths[0]])


def test_equal_file_names_are_told_apart_by_their_folders(tmp_path):
    for number in (9, 10):
        save_each(tmp_path / str(number), ATOMS[:1], "atoms.npy")
    names = open_shots(tmp_path / "**" / "*.npy").names
    assert names == ["9/atoms.npy", "10/atoms.npy"]


def test_stack_survives_a_change_of_directory(tmp_path, monkeypatch):
    save_each(tmp_path / "run", ATOMS)
    monkeypatch.chdir(tmp_path)
    stack = open_shots("run")
    monkeypatch.chdir("run")
    assert_array_equal(stack, ATOMS)


@pytest.mark.parametrize("name", ["absent", "absent.tif", "*.tif"])
def test_missing_path_is_not_found(tmp_path, name):
    with pytest.raises(FileNotFoundError, match="No file or folder"):
        open_shots(tmp_path / name)


@pytest.mark.parametrize("other", ["dark.npy", "shot_1_bg.npy", "preview.png"])
def test_folder_of_several_kinds_is_refused(tmp_path, other):
    save_each(tmp_path, ATOMS)
    (tmp_path / other).touch()
    with pytest.raises(ValueError, match=f"several kinds.*{other}"):
        open_shots(tmp_path)


def test_background_files_in_the_run_folder_are_not_shots(tmp_path):
    save_each(tmp_path, ATOMS)
    save_each(tmp_path, PROBE, "shot_{}_bg.npy")
    np.save(tmp_path / "dark.npy", DARK[0])
    stack = open_shots(
        tmp_path, None, str(tmp_path / "*bg*"), dark=tmp_path / "dark.npy"
    )
    assert_array_equal(stack[:, :2], PAIRS)
    assert_array_equal(stack[:, 2], [DARK[0]] * 4)


@pytest.mark.parametrize(
    ("atoms", "probe"),
    [
        (("cam1_{}.npy", [1, 2, 3, 4]), ("cam2_{:03}.npy", [1, 2, 3, 4])),
        (("img{}.npy", [1, 3, 5, 7]), ("img{}.npy", [2, 4, 6, 8])),
        (("atoms_{}.npy", "abcd"), ("light_{}.npy", "abcd")),
    ],
)
def test_two_sets_pair_by_their_names(tmp_path, atoms, probe):
    first = save_each(tmp_path / "a", ATOMS, *atoms)
    second = save_each(tmp_path / "b", PROBE, *probe)
    assert_array_equal(open_shots(first, background=second), PAIRS)


def test_sets_that_each_lost_a_file_are_never_paired_in_order(tmp_path):
    first = save_each(tmp_path / "a", ATOMS, "a{}.npy", [1, 2, 3, 5])
    second = save_each(tmp_path / "b", PROBE, "b{}.npy", [1, 3, 4, 5])
    with pytest.raises(ValueError, match="a2.npy has no file in background"):
        open_shots(first, background=second)
    with pytest.warns(SkippedShotWarning):
        stack = open_shots(first, background=second, skip_bad=True)
    assert_array_equal(stack[:, 0], ATOMS[[0, 2, 3]])
    assert_array_equal(stack[:, 1], PROBE[[0, 1, 3]])


def test_files_of_many_shots_pair_by_name_too(tmp_path):
    first = save_each(tmp_path, [ATOMS[:2], ATOMS[2:]], "a{}.npy")
    second = save_each(tmp_path, [PROBE[:2], PROBE[2:]], "b{}.npy")
    assert_array_equal(open_shots(first, None, second[::-1], shot_axis=0), PAIRS)
    second[1] = second[1].rename(tmp_path / "b3.npy")
    with pytest.raises(ValueError, match=r"a2.npy\[0\] has no file"):
        open_shots(first, None, second, shot_axis=0)


def test_unrelated_names_pair_only_when_told(tmp_path):
    first = save_each(tmp_path / "a", ATOMS)
    second = save_each(tmp_path / "b", PROBE, numbers=[11, 12, 13, 14])
    with pytest.raises(ValueError, match=r"background=open_shots\(files\)"):
        open_shots(first, background=second)
    assert_array_equal(open_shots(first, background=open_shots(second)), PAIRS)


def test_background_without_a_shot_is_reported(tmp_path):
    first, second = save_each(tmp_path / "a", ATOMS), save_each(tmp_path / "b", PROBE)
    with pytest.raises(ValueError, match="No shot belongs to shot_4.npy"):
        open_shots(first[:3], background=second)


@pytest.mark.usefixtures("rewriting")
def test_stamp_follows_the_background_file(tmp_path):
    first, second = save_each(tmp_path / "a", ATOMS), save_each(tmp_path / "b", PROBE)
    shots = shots_of(open_shots(first, background=second))
    before = [shot.stamp() for shot in shots]
    np.save(second[1], DARK[0])
    same = [shot.stamp() == stamp for shot, stamp in zip(shots, before, strict=True)]
    assert same == [True, False, True, True]
    assert shots_of(open_shots(first, background=DARK[0]))[0].stamp() is None


@pytest.fixture
def labscript_run(tmp_path):
    for number, (atoms, probe) in enumerate(PAIRS):
        writers.labscript(tmp_path / f"run_{number}.h5", atoms=atoms, probe=probe)
    return tmp_path


def test_datasets_are_found_by_path_or_by_its_end(labscript_run, monkeypatch):
    save_each(labscript_run / "probe", DARK)  # A folder must not outrank a dataset.
    monkeypatch.chdir(labscript_run)
    stack = open_shots(labscript_run, "/images/side/my probe/atoms", "probe")
    assert_array_equal(stack, PAIRS)


@pytest.mark.parametrize("frame", [None, "misspelt"])
@pytest.mark.parametrize("skip_bad", [False, True])
def test_unclear_dataset_lists_what_is_there(labscript_run, frame, skip_bad):
    with pytest.raises(ValueError, match=r"my probe/atoms' \(6, 8\).*my probe/probe'"):
        open_shots(labscript_run, frame, skip_bad=skip_bad)


@pytest.mark.parametrize("frame", ["atoms", "images/side/my probe/atoms"])
def test_failed_shot_is_named(labscript_run, frame):
    writers.labscript(labscript_run / "run_2.h5", failed=True, atoms=ATOMS[0])
    with pytest.raises(ValueError, match="run_2.h5 is marked failed_shot"):
        open_shots(labscript_run, frame)


def test_repeated_exposures_need_a_choice(tmp_path):
    for number, pair in enumerate(PAIRS):
        writers.labscript(tmp_path / f"run_{number}.h5", atoms=pair)
    with pytest.raises(ValueError, match="frame=0.*shot_axis=0"):
        open_shots(tmp_path)
    assert_array_equal(open_shots(tmp_path, ("atoms", 0), 1), PAIRS)
    assert_array_equal(open_shots(tmp_path, shot_axis=0), PAIRS.reshape(8, 6, 8))


def test_file_that_lost_an_exposure_is_named(tmp_path):
    save_each(tmp_path, [ATOMS[:2], ATOMS[:3], ATOMS[:3]])
    with pytest.raises(ValueError, match="shot_1.npy holds 2 frames"):
        open_shots(tmp_path, 0, 1)


def test_alternating_pages_pair_by_slices(tmp_path):
    writers.pages(tmp_path / "run.tif", PAIRS.reshape(8, 6, 8))
    stack = open_shots(tmp_path, slice(0, None, 2), slice(1, None, 2))
    assert_array_equal(stack, PAIRS)
    assert stack.positions.tolist() == [0, 1, 2, 3]


def test_frames_one_above_the_other_pair_by_cropping(tmp_path):
    for number, pair in enumerate(PAIRS):
        writers.ibw(tmp_path / f"{number}.ibw", np.vstack(pair))
    waves = open_shots(tmp_path)
    stack = open_shots(waves[:, :6], background=waves[:, 6:])
    assert_array_equal(stack, PAIRS)
    assert stack.names == waves.names
    assert shots_of(stack)[0].stamp() is not None
    assert_array_equal(open_shots(tmp_path, split=2), PAIRS)


@pytest.mark.parametrize("name", [None, "plain.npy", "packed.hdf5", "little.ibw"])
def test_split_frames_are_counted_from_the_top(tmp_path, name):
    source = run = np.concatenate([DARK, ATOMS, PROBE], axis=1)
    if name:
        writers.RUN_WRITERS[name](source := tmp_path / name, run)
    axis = -1 if name == "little.ibw" else None
    stack = open_shots(source, 1, -1, dark=0, split=3, shot_axis=axis)
    assert_array_equal(stack, np.stack([ATOMS, PROBE, DARK], axis=1))


def test_unclear_matlab_shot_axis_is_asked_for(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"img": ATOMS})
    with pytest.raises(ValueError, match="shot_axis=0 for 4 shots.*-1 for 8"):
        open_shots(tmp_path)
    assert_array_equal(open_shots(tmp_path, shot_axis=0), ATOMS)
    assert_array_equal(open_shots(tmp_path, shot_axis=-1), np.moveaxis(ATOMS, 2, 0))


def test_matlab_pairs_have_exposures_and_shots_last(tmp_path):
    writers.mat73(tmp_path / "a.mat", img=PAIRS.transpose(2, 3, 1, 0))
    assert_array_equal(open_shots(tmp_path), PAIRS)


def test_skipping_warns_once_and_keeps_positions(tmp_path):
    paths = save_each(tmp_path, [ATOMS[0].T, *ATOMS])
    truncate(paths[2])
    with pytest.raises(ValueError, match=r"shot_1.npy has a frame of shape \(8, 6\)"):
        open_shots(tmp_path)
    with pytest.warns(SkippedShotWarning, match="2 of 5") as caught:
        stack = open_shots(tmp_path, skip_bad=True)
    assert [warning.filename for warning in caught] == [__file__]
    assert stack.positions.tolist() == [1, 3, 4]
    assert list(stack.skipped) == ["shot_1.npy", "shot_3.npy"]
    with pytest.raises(ValueError, match="not skipped the same shots"):
        open_shots(stack, background=PROBE[:3])


def test_corrupt_pixels_are_named_on_reading_or_skipped(tmp_path):
    for number in range(3):
        writers.FRAME_WRITERS["grey.png"](tmp_path / f"{number}.png", ATOMS[number])
    data = bytearray((tmp_path / "1.png").read_bytes())
    data[60:70] = bytes(10)
    (tmp_path / "1.png").write_bytes(data)
    with pytest.raises(ValueError, match="1.png is truncated, corrupt"):
        np.asarray(open_shots(tmp_path))
    with pytest.warns(SkippedShotWarning):
        assert_array_equal(open_shots(tmp_path, skip_bad=True), ATOMS[[0, 2]])


def test_file_with_an_unknown_number_of_shots_cannot_be_skipped(tmp_path):
    save_each(tmp_path, [ATOMS, PROBE])[0].write_bytes(b"")
    with pytest.raises(ValueError, match="number of shots in it is unknown"):
        open_shots(tmp_path, shot_axis=0, skip_bad=True)


def test_mixed_types_widen_or_are_refused(tmp_path):
    frames = [
        np.full((3, 4), v, t) for v, t in [(9, "u1"), (65535, "u2"), (-0.5, "f4")]
    ]
    save_each(tmp_path, frames)
    assert np.asarray(open_shots(tmp_path))[:, 0, 0].tolist() == [9, 65535, -0.5]
    np.save(tmp_path / "shot_4.npy", np.full((3, 4), 2**53 + 1))
    with pytest.raises(ValueError, match="shot_4.npy holds .* int64"):
        np.asarray(open_shots(tmp_path))


def test_arrays_pass_through_uncopied_and_uncached():
    stack = open_shots(PAIRS)
    assert np.shares_memory(stack[1], PAIRS)
    assert shots_of(stack)[0].stamp() is None
    assert open_shots(stack) is stack
    assert open_shots(ATOMS[0]).shape == (1, 6, 8)
    assert_array_equal(open_shots(list(ATOMS), background=PROBE), PAIRS)
    assert_array_equal(open_shots(PAIRS, 1, 0), PAIRS[:, ::-1])


@pytest.mark.parametrize(
    "cut", [np.s_[:], np.s_[3:9:2], np.s_[::-1, 5:40, ::-3], np.s_[4], np.s_[:, 7]]
)
def test_sliced_memmap_pickles_without_its_counts(tmp_path, cut):
    frames = counts(10, 64, 80)
    np.save(tmp_path / "run.npy", frames)
    stack = open_shots(np.load(tmp_path / "run.npy", mmap_mode="r")[cut])
    sent = pickle.dumps(stack)
    assert len(sent) < 5000
    assert_array_equal(pickle.loads(sent), frames[cut].reshape(stack.shape))
    assert shots_of(stack)[0].stamp() is not None


@pytest.mark.parametrize("mode", ["r+", "c"])
def test_writable_memmap_is_never_cached(tmp_path, mode):
    np.save(tmp_path / "run.npy", ATOMS)
    mapped = np.load(tmp_path / "run.npy", mmap_mode=mode)
    stack = open_shots(mapped)
    mapped[1] = 5
    assert shots_of(stack)[1].stamp() is None
    assert (stack[1] == 5).all()


def test_h5py_dataset_outlives_its_handle(tmp_path):
    writers.hdf5(tmp_path / "run.h5", PAIRS, "datasets/camera.frames")
    with h5py.File(tmp_path / "run.h5") as file:
        stack = open_shots(file["datasets/camera.frames"])
    assert_array_equal(pickle.loads(pickle.dumps(stack))[[2, 0]], PAIRS[[2, 0]])


def test_writable_h5py_dataset_is_never_cached(tmp_path):
    with h5py.File(tmp_path / "run.h5", "w") as file:
        dataset = file.create_dataset("frames", data=ATOMS, compression="gzip")
        stack = open_shots(dataset)
        assert_array_equal(stack[1], ATOMS[1])
        dataset[1] = 5
        assert shots_of(stack)[1].stamp() is None
        assert (stack[1] == 5).all()


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (ATOMS, {"dark": DARK}, "dark= needs background="),
        (ATOMS, {"background": PROBE[:3]}, "4 shots, but 3 frames"),
        (ATOMS, {"background": PROBE[0].T}, r"\(8, 6\) for background="),
        (ATOMS, {"background": 1}, "the other must pick one too"),
        (ATOMS, {"frame": 1, "background": 1}, "pick the same frames"),
        (ATOMS, {"frame": 4}, "lacks the frame"),
        (ATOMS, {"frame": 1.5}, "frame must be"),
        (ATOMS, {"frame": "atoms"}, "an array has none"),
        (ATOMS, {"split": 4}, "6 rows, which split=4 does not divide"),
        (ATOMS, {"split": 0}, "positive integer"),
        (ATOMS, {"split": 2, "frame": 2}, "lacks the frame for frame=2"),
        (ATOMS, {"shot_axis": 3}, "no shot_axis=3"),
        (PAIRS, {"background": DARK}, "several exposures already"),
        (counts(2, 5, 6, 8), {}, "5 exposures"),
        (ATOMS[:0], {}, "not empty"),
        (ATOMS[0, 0], {}, r"shape \(8,\)"),
        (ATOMS * 1j, {}, "not counts"),
        ([], {}, "empty"),
        (None, {}, "source must be"),
    ],
)
def test_bad_arguments_are_explained(source, options, message):
    with pytest.raises(ValueError, match=message):
        open_shots(source, **options)
