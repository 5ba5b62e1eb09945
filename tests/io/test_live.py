"""A run that is still being recorded gives each shot once, and only when whole."""

import os
import shutil
import time
import tracemalloc

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skcal.io import open_shots
from skcal.io._runs import folder, live, readiness
from skcal.io._runs.formats import hdf5_file
from skcal.io._runs.live import Watcher
from skcal.io._runs.pairing import find_partners
from tests.io import writers
from tests.io.writers import FRAME_WRITERS, counts, save_each, tagged

pytestmark = pytest.mark.usefixtures("rewriting")
FRAME = counts(12, 16) // 2 + 10_000


@pytest.fixture(autouse=True)
def no_wait_for_the_first(monkeypatch):
    monkeypatch.setattr(readiness, "FIRST_PATIENCE", 0)


def new(watcher):
    return {shot.name: shot.counts[..., 0, 0].tolist() for shot in watcher.poll()}


def save(place, pattern, *numbers):
    save_each(place, tagged(*numbers), pattern, numbers)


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


@pytest.mark.parametrize(
    ("atoms", "bg", "options"),
    [
        ("shot_{}/atoms", "shot_{}/bg", ("shot_*/atoms", "shot_*/bg")),
        ("run/{}/side/atoms", "run/{}/side/bg", ("*/side/atoms", "*/side/bg")),
        ("atoms/{}", "bg/{}", ("atoms/*", "bg/*")),
        ("atoms_{}", "bg", ("atoms_*", "bg")),
    ],
)
def test_a_new_group_costs_the_same_however_many_came_before(
    tmp_path, monkeypatch, atoms, bg, options
):
    def add(*shots, mode="a", offset=0):
        with h5py.File(tmp_path / "run.h5", mode) as file:
            for shot in shots:
                file[atoms.format(shot)] = tagged(shot + offset)[0]
                if bg.format(shot) not in file:
                    file[bg.format(shot)] = tagged(shot)[0]
        return [shot.counts[0, 0, 0] for shot in watcher.poll()]

    monkeypatch.setattr(live, "_KEPT_IN_VIEW", 2)
    monkeypatch.setattr(readiness, "ODD_PATIENCE", 0)
    watcher, opened, costs = Watcher(tmp_path / "run.h5", *options), [], []
    member = hdf5_file._member
    monkeypatch.setattr(hdf5_file, "_member", lambda *a: opened.append(0) or member(*a))
    for start, end in (1, 5), (6, 30):
        shots = [shot for shot in range(start, end) if shot != 9]
        assert add(*shots) == shots
        opened.clear()
        assert add(end) == [end]
        costs.append(len(opened))
    assert costs[0] == costs[1]
    assert add(9) == [9]  # A late one is not overlooked.
    anew = add(*range(1, 31), mode="w", offset=100)
    assert anew + [s.counts[0, 0, 0] for s in watcher.poll()] == list(range(101, 131))


def test_a_group_that_is_not_ready_stays_in_view(tmp_path, monkeypatch):
    monkeypatch.setattr(live, "_KEPT_IN_VIEW", 1)
    watcher = Watcher(path := tmp_path / "run.h5", "*/atoms")
    with h5py.File(path, "w") as file:
        for shot, tag in enumerate([0, 1, 0, 3, 4]):  # Zeros are not yet written.
            file[f"shot_{shot}/atoms"] = tagged(tag)[0]
    assert list(new(watcher).values()) == [1, 3, 4]
    with h5py.File(path, "a") as file:
        file["shot_2/atoms"][...] = 2
    assert list(new(watcher).values()) == [2]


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
    assert not new(watcher)
    looked, state = [], folder.state_of
    monkeypatch.setattr(folder, "state_of", lambda p: looked.append(p) or state(p))
    monkeypatch.setattr(folder.Folder, "revive", lambda _: [])  # It keeps its own pace.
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

    monkeypatch.setattr(folder, "files_so_far", files)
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
        places, _ = find_partners(names["a"], names["b"])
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


def write(path, frames, second):
    """Save frames as if so many seconds into the day."""
    np.save(path, frames)
    os.utime(path, (1.7e9 + second,) * 2)


@pytest.mark.parametrize("names", [1, 3, 25])
def test_names_that_are_used_again_give_each_new_frame_once(
    tmp_path, monkeypatch, names
):
    monkeypatch.setattr(folder, "_SHARE_FOR_OLD_FILES", np.inf)
    watcher, shots = Watcher(tmp_path), []
    for n in range(2 * names + 2):
        write(tmp_path / f"{n % names}.npy", FRAME + n, n)
        if names == 1 or n % 2:  # Two at once may come against the order of the names.
            shots += watcher.poll()
    assert [shot.counts[0, 0] - FRAME[0, 0] for shot in shots] == list(range(n + 1))
    assert [shot.number for shot in shots] == list(range(n + 1))
    assert [shot.time - 1.7e9 for shot in shots] == list(range(n + 1))
    assert (shots[names].name, shots[2 * names].name) == ("0.npy#2", "0.npy#3")


@pytest.mark.parametrize("resumed", [False, True])
def test_results_that_are_added_to_old_shots_make_no_new_ones(
    tmp_path, monkeypatch, resumed
):
    monkeypatch.setattr(live, "_KEPT_IN_VIEW", 1)
    monkeypatch.setattr(folder, "_SHARE_FOR_OLD_FILES", np.inf)
    for n in range(3):
        writers.labscript(tmp_path / f"{n}.h5", atoms=FRAME + n)
    done = list(new(watcher := Watcher(tmp_path)))
    watcher = Watcher(tmp_path, done=done) if resumed else watcher
    assert not new(watcher)
    for path in tmp_path.iterdir():
        writers.hdf5(path, [1.0], "results/N")
    assert (len(done), new(watcher), watcher.waiting) == (3, {}, {})


def test_a_later_watcher_counts_on_under_a_name_that_is_used_again(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(live, "_KEPT_IN_VIEW", 1)
    monkeypatch.setattr(folder, "_SHARE_FOR_OLD_FILES", np.inf)
    save(tmp_path, "{}.npy", 1, 2, 3)
    watcher = Watcher(tmp_path, done={"1.npy#2", "1.npy", "2.npy", "3.npy"})
    assert not new(watcher)
    for n in 1, 2, 3:
        write(tmp_path / f"{n}.npy", tagged(10 + n)[0], n)
    assert new(watcher) == {"1.npy#3": 11, "2.npy#2": 12, "3.npy#2": 13}


def test_a_series_that_is_begun_anew_gives_all_its_shots(tmp_path):
    watcher, seen = Watcher(tmp_path / "run.npy"), []
    for second, run in enumerate([(1, 2), (1, 2, 3), (4,), (4, 5), (4, 5, 6, 7)]):
        write(tmp_path / "run.npy", tagged(*run), second)
        seen += new(watcher).items()
    assert [tag for _, tag in seen] == [1, 2, 3, 4, 5, 6, 7]
    assert len(dict(seen)) == 7


def test_a_frame_that_is_half_written_over_the_last_is_not_ready(tmp_path):
    watcher = Watcher(tmp_path)
    for rows, expected in (0, ["a.npy"]), (5, []), (12, ["a.npy#2"]):
        write(tmp_path / "a.npy", np.vstack([FRAME[:rows] + 1, FRAME[rows:]]), rows)
        assert list(new(watcher)) == expected


@pytest.mark.parametrize("background", ["bg1.npy", "bg*"])
@pytest.mark.parametrize("delay", [-3, 0.5, 3])
def test_a_name_that_is_used_again_waits_for_its_own_background(
    tmp_path, background, delay
):
    watcher, seen = Watcher(tmp_path / "a1.npy", background=tmp_path / background), []
    saves = [(5 * n, "a1.npy", n) for n in range(1, 5)]
    for second, name, n in sorted(
        saves + [(s + delay, "bg1.npy", n) for s, _, n in saves]
    ):
        write(tmp_path / name, tagged(n)[0], second)
        seen += new(watcher).values()
    assert seen == [[n, n] for n in range(1, 5)]


def test_a_watch_that_begins_between_two_exposures_does_not_lag_for_good(tmp_path):
    watcher, seen = Watcher(tmp_path / "a.npy", background=tmp_path / "bg.npy"), []
    write(tmp_path / "bg.npy", tagged(1)[0], 5.5)
    for n in range(2, 5):
        for name, second in ("a.npy", 5 * n), ("bg.npy", 5 * n + 0.5):
            write(tmp_path / name, tagged(n)[0], second)
            seen += new(watcher).values()
    assert seen[1:] == [[3, 3], [4, 4]]


@pytest.mark.parametrize("saved", [-100, 4.9])
def test_one_background_serves_a_name_that_is_used_again(tmp_path, saved):
    watcher, seen = Watcher(tmp_path / "a.npy", background=tmp_path / "bg.npy"), []
    write(tmp_path / "bg.npy", tagged(9)[0], saved)
    for n in range(1, 5):
        write(tmp_path / "a.npy", tagged(n)[0], 5 * n)
        seen += new(watcher).values()
    assert seen == [[n, 9] for n in range(1, 5)]


def test_a_rewrite_shows_although_the_disk_keeps_whole_seconds(tmp_path, monkeypatch):
    def coarse(path, stat=os.stat, **options):
        plain, named = stat(path, **options).__reduce__()[1]
        for key in "st_mtime", "st_ctime":
            named[key], named[f"{key}_ns"] = now, now * 10**9
        return os.stat_result(plain, named)

    now, watcher, seen = int(time.time()) - 1, Watcher(tmp_path), []
    monkeypatch.setattr(os, "stat", coarse)
    for n in 1, 2:
        np.save(tmp_path / "a.npy", tagged(n)[0])
        seen += [*new(watcher).values(), *new(watcher).values()]
    assert seen == [1, 2]


@pytest.mark.parametrize("suffix", ["npy", "h5"])
def test_folders_that_are_still_empty_are_waited_for(tmp_path, suffix):
    atoms, bg = tmp_path / "atoms", tmp_path / "bg"
    atoms.mkdir(), bg.mkdir()
    (atoms / "notes.txt").touch()
    watcher = Watcher(str(atoms), background=str(bg))
    for place, tag in (atoms, 1), (bg, 2):
        assert not new(watcher)
        FRAME_WRITERS[f"plain.{suffix}"](place / f"1.{suffix}", tagged(tag)[0])
    assert new(watcher) == {f"1.{suffix}": [1, 2]}


def test_a_stray_copy_is_named_and_is_no_shot(tmp_path, monkeypatch):
    monkeypatch.setattr(live, "_KEPT_IN_VIEW", 1)
    save(tmp_path, "a_{}.npy", 1, 2, 3)
    assert len(new(watcher := Watcher(tmp_path))) + len(new(watcher)) == 3
    for n in 1, 2, 3:
        shutil.copy(tmp_path / f"a_{n}.npy", tmp_path / f"a_{n} - Copy.npy")
    save(tmp_path, "a_{}.npy", 4)
    assert [shot.number for shot in watcher.poll()] == [4]
    assert "copy of a_1.npy" in watcher.waiting["a_1 - Copy.npy"]


def test_files_are_taken_in_turn_as_they_come(tmp_path, monkeypatch):
    monkeypatch.setattr(live, "_KEPT_IN_VIEW", 1)
    watcher, seen = Watcher(tmp_path, slice(1, None, 2), slice(0, None, 2)), []
    for n in sorted({*range(1, 13)} - {5}):
        save(tmp_path, "img{}.npy", n)
        seen += [(shot.number, *shot.counts[:, 0, 0]) for shot in watcher.poll()]
    assert seen == [(n, n + 1, n) for n in (1, 3, 7, 9, 11)]
    assert "no frame in background" in watcher.waiting["img6.npy"]


def test_a_watched_frame_is_split(tmp_path):
    np.save(tmp_path / "1.npy", np.vstack(tagged(1, 2)))
    assert new(Watcher(tmp_path, 1, 0, split=2)) == {"1.npy": [2, 1]}


def test_a_shot_that_is_written_while_it_is_read_is_read_again(tmp_path, monkeypatch):
    def overtaken(shot, read=readiness.JoinedShot.read):
        counts = read(shot)
        write(tmp_path / "1.npy", tagged(2)[0], 1)
        return counts

    write(tmp_path / "1.npy", tagged(1)[0], 0)
    watcher = Watcher(tmp_path)
    with monkeypatch.context() as meanwhile:
        meanwhile.setattr(readiness.JoinedShot, "read", overtaken)
        assert not new(watcher)
    assert new(watcher) == {"1.npy": 2}


def test_a_measured_shot_does_not_miss_its_background(tmp_path):
    save(tmp_path, "a{}.npy", 1)
    save(tmp_path, "b{}.npy", 1)
    watcher = Watcher(tmp_path / "a*", background=tmp_path / "b*")
    assert new(watcher)
    (tmp_path / "b1.npy").unlink()
    assert (new(watcher), watcher.waiting) == ({}, {})


def test_a_background_in_the_same_file_is_waited_for(tmp_path):
    watcher = Watcher(tmp_path / "last.h5", "atoms", "bg")
    for name, shot in [("atoms", 1), ("bg", 1), ("atoms", 2), ("bg", 2)]:
        with h5py.File(tmp_path / "last.h5", "a") as file:
            dataset = file.require_dataset(name, FRAME.shape, FRAME.dtype)
            dataset[...] = FRAME - FRAME[0, 0] + shot
        if (name, shot) != ("atoms", 1):
            assert list(new(watcher).values()) == [[shot, shot]] * (name == "bg")


def test_a_shot_that_is_renamed_gets_no_second_row(tmp_path):
    watcher = Watcher(tmp_path)
    save(tmp_path, "new_{}.npy", 1)
    assert len(new(watcher)) == 1
    (tmp_path / "new_1.npy").rename(tmp_path / "shot_1.npy")
    assert not new(watcher)
