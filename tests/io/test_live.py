"""A run that is still being recorded gives each shot once, and only when whole."""

import tracemalloc

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skcal._stack.stack import file_stamp
from skcal.io import open_shots
from skcal.io._frames import live, readiness
from skcal.io._frames.live import Watcher
from skcal.io._frames.pairing import partners_so_far
from tests.io import writers
from tests.io.writers import FRAME_WRITERS, counts, save_each, tagged

FRAME = counts(12, 16) // 2 + 10_000


@pytest.fixture(autouse=True)
def no_wait_for_the_first(monkeypatch):
    monkeypatch.setattr(readiness, "FIRST_PATIENCE", 0)


def new(watcher):
    return {shot.name: shot.counts[..., 0, 0].tolist() for shot in watcher.poll()}


def save(folder, pattern, *numbers):
    save_each(folder, tagged(*numbers), pattern, numbers)


@pytest.mark.parametrize("name", FRAME_WRITERS)
@pytest.mark.filterwarnings("ignore:File may have been truncated")
def test_a_half_written_file_is_not_ready(tmp_path, name):
    first, second = tmp_path / f"1{name}", tmp_path / f"2{name}"
    FRAME_WRITERS[name](first, FRAME)
    watcher, data = Watcher(tmp_path), first.read_bytes()
    shots = list(watcher.poll())
    row_end = data.find(b"\n", len(data) // 3) + 1
    for size in sorted({0, row_end, len(data) // 4, len(data) - 50, len(data)}):
        second.write_bytes(data[:size])
        shots += watcher.poll()
        assert (second.name in watcher.waiting) == (len(shots) == 1)
    assert [shot.name for shot in shots] == [first.name, second.name]
    assert_array_equal(shots[1].counts, FRAME)


@pytest.mark.parametrize("name", ["plain.npy", "fortran.npy", "plain.fits"])
def test_a_file_made_full_size_first_is_not_ready_until_filled(tmp_path, name):
    path, watcher = tmp_path / name, Watcher(tmp_path)
    FRAME_WRITERS[name](path, FRAME)
    data = path.read_bytes()
    padding = -FRAME.nbytes % 2880 * (name == "plain.fits")
    for blank in np.add(padding, [FRAME.nbytes, 100, 2]):
        path.write_bytes(data[:-blank] + bytes(blank))
        assert not new(watcher)
    path.write_bytes(data)
    assert new(watcher) == {name: FRAME[0, 0]}


def test_zeros_that_stay_are_the_cameras_own(tmp_path, monkeypatch):
    padded, watcher = np.pad(FRAME, [(0, 1), (0, 0)]), Watcher(tmp_path)
    np.save(tmp_path / "1.npy", padded)
    assert not new(watcher)
    with monkeypatch.context() as later:
        later.setattr(readiness, "ODD_PATIENCE", 0)
        assert list(new(watcher)) == ["1.npy"]
    np.save(tmp_path / "2.npy", padded)
    assert list(new(watcher)) == ["2.npy"]


def test_the_first_shot_must_settle_and_is_not_overtaken(tmp_path, monkeypatch):
    monkeypatch.setattr(readiness, "FIRST_PATIENCE", 60)
    save(tmp_path, "{}.npy", 1, 2)
    watcher = Watcher(tmp_path)
    assert not new(watcher)
    assert list(watcher.waiting) == ["1.npy"]
    monkeypatch.setattr(readiness, "FIRST_PATIENCE", 0)
    assert list(new(watcher)) == ["1.npy", "2.npy"]


def test_a_shot_waits_for_its_own_background_and_holds_up_no_other(tmp_path):
    watcher = Watcher(tmp_path / "atoms_*.npy", background=tmp_path / "bg_*.npy")
    assert not new(watcher)
    save(tmp_path, "bg_{}.npy", 4)
    save(tmp_path, "atoms_{}.npy", 5)
    assert not new(watcher)
    save(tmp_path, "atoms_{}.npy", 6)
    save(tmp_path, "bg_{}.npy", 6)
    assert new(watcher) == {"atoms_6.npy": [6, 6]}
    assert "no frame in background" in watcher.waiting["atoms_5.npy"]
    save(tmp_path, "bg_{}.npy", 5)
    assert [(shot.number, shot.name) for shot in watcher.poll()] == [(5, "atoms_5.npy")]
    assert not watcher.waiting


def test_frames_that_take_turns_are_paired_and_one_file_serves_all(tmp_path):
    dark = tmp_path / "dark.npy"
    watcher = Watcher(tmp_path / "a*", background=str(tmp_path / "b*"), dark=dark)
    save(tmp_path, "a{}.npy", 1, 3, 5)
    save(tmp_path, "b{}.npy", 2, 4)
    assert not new(watcher)
    np.save(dark, tagged(9))
    assert new(watcher) == {"a1.npy": [1, 2, 9], "a3.npy": [3, 4, 9]}


def grow_datasets(path, atoms, backgrounds):
    with h5py.File(path, "w") as file:
        file["atoms"], file["bg"] = atoms, backgrounds
    return {"frame": "atoms", "background": "bg"}


def grow_groups(path, atoms, backgrounds):
    with h5py.File(path, "w") as file:
        for name, frames in ("atoms", atoms), ("bg", backgrounds):
            for number, frame in enumerate(frames):
                file[f"shot_{number}/{name}"] = frame
    return {"frame": "*/atoms", "background": "*/bg"}


def grow_pages(path, atoms, backgrounds):
    pages = sorted([*atoms, *backgrounds], key=lambda page: page[0, 0])
    writers.hdf5(path, pages)
    return {"frame": slice(0, None, 2), "background": slice(1, None, 2)}


def grow_files(path, atoms, backgrounds):
    writers.hdf5(path, atoms)
    np.save(path.with_suffix(".npy"), backgrounds)
    return {"background": path.with_suffix(".npy")}


@pytest.mark.parametrize("grow", [grow_datasets, grow_groups, grow_pages, grow_files])
@pytest.mark.parametrize("restart", [False, True])
def test_a_growing_file_gives_each_shot_once(tmp_path, grow, restart):
    path, frames, seen = tmp_path / "run.h5", tagged(*range(1, 7)), {}
    options = grow(tmp_path / "other.h5", frames[:1], frames[:1])
    if grow is grow_files:
        options = {"background": tmp_path / "run.npy"}
    watcher = Watcher(path, **options)
    for count in range(2, 7):
        if restart and count == 5:
            watcher = Watcher(path, done=seen, **options)
        path.unlink(missing_ok=True)
        grow(path, frames[:count:2], frames[1:count:2])
        fresh = new(watcher)
        assert not fresh.keys() & seen.keys()
        seen |= fresh
    assert list(seen.values()) == [[1, 2], [3, 4], [5, 6]]
    assert list(seen)[1:] == open_shots(path, **options).names[1:]


def test_a_shot_that_is_filled_in_late_keeps_its_number(tmp_path):
    watcher, numbers = Watcher(tmp_path / "run7.npy"), []
    for run in tagged(1), tagged(1, 0, 3), tagged(1, 2, 3):
        np.save(tmp_path / "run7.npy", run)
        numbers += [shot.number for shot in watcher.poll()]
    assert numbers == [0, 2, 1]


def test_a_labscript_file_is_ready_once_it_has_all_its_frames(tmp_path):
    watcher = Watcher(tmp_path, "atoms", "bg")
    for frames in {}, {"atoms": FRAME}, {"atoms": FRAME, "bg": FRAME}:
        writers.labscript(tmp_path / "1.h5", **frames)
        assert len(new(watcher)) == (len(frames) == 2)


def test_a_file_with_fewer_pages_than_the_others_is_not_ready(tmp_path):
    np.save(tmp_path / "1.npy", tagged(1, 2, 3))
    np.save(tmp_path / "2.npy", tagged(1, 2))
    assert new(Watcher(tmp_path, 0, -1)) == {"1.npy": [1, 3]}


def test_a_later_watcher_goes_on_where_the_first_stopped(tmp_path):
    for day in "ab":
        save(tmp_path / day, "{}.npy", 1, 2)
    pattern = tmp_path / "*" / "*.npy"
    done = ["a/1.npy", "b/1.npy"]
    assert list(new(Watcher(pattern, done=done))) == ["a/2.npy", "b/2.npy"]


def test_old_files_are_left_alone_and_give_no_shot_again(tmp_path, monkeypatch):
    np.save(tmp_path / "dark.npy", FRAME[:6, :8])
    watcher = Watcher(
        tmp_path / "a*", background=tmp_path / "b*", dark=tmp_path / "dark.npy"
    )
    save(tmp_path, "a{}.npy", *range(1, 61))
    save(tmp_path, "b{}.npy", *range(2, 61))
    assert len(new(watcher)) == 59
    looked = []
    monkeypatch.setattr(live, "file_stamp", lambda p: looked.append(p) or file_stamp(p))
    assert not new(watcher)
    assert 0 < len(set(looked)) < 50
    save(tmp_path, "b{}.npy", 1)
    assert list(new(watcher)) == ["a1.npy"]


def test_only_the_stated_shape_is_ready_and_unclear_arguments_raise(tmp_path):
    np.save(tmp_path / "1.npy", tagged(1, 2))
    assert not new(Watcher(tmp_path, 0, shot_shape=(7, 8)))
    with pytest.raises(ValueError, match="frame=0"):
        new(Watcher(tmp_path))


def test_memory_does_not_grow_as_the_square_of_a_backlog(tmp_path, monkeypatch):
    def files(pattern, _):
        return {f"{pattern}{i}": f"{pattern[-1]}{i}" for i in range(2000)}

    monkeypatch.setattr(live, "files_so_far", files)
    save(tmp_path, "a{}.npy", 0)
    watcher = Watcher(str(tmp_path / "a*"), background=str(tmp_path / "b*.npy"))
    monkeypatch.setattr(watcher, "_look_at", lambda *_: ())
    tracemalloc.start()
    list(watcher.poll())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2000**2 * 8 / 4  # A list of all pairs would take four times this.


@pytest.mark.parametrize(
    ("lost", "paired"),
    [((), 6), ((6,), 2), ((5,), 2), ((6, 7), 2), ((10,), 4)],
)
@pytest.mark.parametrize("order", ["ab", "ba"])
def test_files_that_take_turns_are_not_paired_across_a_loss(order, lost, paired):
    names = {letter: [] for letter in order}
    for number in sorted(set(range(1, 13)) - set(lost)):
        letter = order[(number - 1) % 2]
        names[letter].append(f"{letter}_{number}.npy")
        places = partners_so_far(names["a"], names["b"])
        assert all(place is None or place < paired for place in places)
    assert [place for place in places if place is not None] == list(range(paired))


def test_a_lost_turn_is_explained_and_a_whole_run_with_two_is_refused(tmp_path):
    save(tmp_path, "a_{}.npy", 1, 3, 5, 9, 11)
    save(tmp_path, "b_{}.npy", 2, 4, 8, 10, 12)
    files = {"source": tmp_path / "a_*.npy", "background": tmp_path / "b_*.npy"}
    watcher = Watcher(**files)
    assert [shot.name for shot in watcher.poll()] == ["a_1.npy", "a_3.npy"]
    assert "move its partner away" in watcher.waiting["a_5.npy"]
    with pytest.raises(ValueError, match="do not show which frame"):
        open_shots(**files)


def test_the_first_shot_has_the_number_that_its_name_gives_it(tmp_path):
    save(tmp_path, "run3_shot{}_T20.npy", 7)
    assert [shot.number for shot in Watcher(tmp_path).poll()] == [7]
