import gc
import io
import os
import pickle
import sys
import time
import weakref

import joblib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline

from skcal import SuperpixelBinner
from skcal._frames import sweep as _sweep
from skcal._frames.stack import cache_of, stack_array
from skcal.io import ShotStack, open_shots
from skcal.io._runs.shots import FileArray
from tests.calibration.test_search import make_search

FOR_THE_CAMERA = 8  # So many frames are read once more, to learn its bad pixels.


@pytest.fixture
def stack(pairs, tmp_path):
    for shot, pair in enumerate(pairs.X):
        np.save(tmp_path / f"shot_{shot}.npy", pair[0].astype(np.int32) - pair[1])
    return open_shots(tmp_path)


@pytest.fixture
def reads(monkeypatch):
    paths, read = [], FileArray.read
    monkeypatch.setattr(
        FileArray,
        "read",
        lambda self, *index: paths.append(self.path) or read(self, *index),
    )
    return paths


@pytest.mark.parametrize(
    "key",
    [
        np.s_[3:9],
        [5, 2, 2],
        np.arange(200) < 4,
        np.s_[[4, 1], ...],
        np.s_[:3, 5:, ::2],
        np.s_[..., :9],
        np.s_[:, np.int64(1)],
    ],
    ids=str,
)
def test_indexing_is_lazy_and_equals_numpy(stack, reads, key):
    view = stack[key]
    assert isinstance(view, ShotStack)
    assert not reads
    expected = np.asarray(stack)[key]
    assert view.shape == expected.shape
    assert_array_equal(np.asarray(pickle.loads(pickle.dumps(view))), expected)


@given(st.data())
def test_any_chain_of_indices_equals_numpy(data):
    expected = np.arange(6 * 2 * 3 * 4).reshape(6, 2, 3, 4)
    view, positions = stack_array(expected), np.arange(6)
    for _ in range(data.draw(st.integers(1, 3))):
        n = len(expected)
        shots = data.draw(
            st.slices(n)
            | hnp.arrays(bool, n)
            | st.lists(st.integers(-n, max(n - 1, 0)), max_size=min(n, 4))
        )
        within = data.draw(
            st.just(()) | hnp.basic_indices(expected.shape[1:], min_dims=1)
        )
        within = within if isinstance(within, tuple) else (within,)
        view, positions = view[(shots, *within)], positions[shots]
        expected = expected[shots][(slice(None), *within)]
        assert isinstance(view, ShotStack)
        assert_array_equal(np.asarray(view), expected, strict=True)
        assert_array_equal(view.positions, positions)
    for shot in range(-len(view), len(view)):
        assert_array_equal(view[shot], expected[shot])


def test_train_test_split_stays_lazy_and_aligned(stack, reads):
    _, test, _, numbers = train_test_split(stack, np.arange(200), random_state=0)
    assert not reads
    assert test.names == [f"shot_{number}.npy" for number in numbers]


def test_a_search_reads_each_file_once_and_saves_no_sums(stack, pairs, reads):
    search = make_search().fit(stack, pairs.y)
    assert len(reads) - FOR_THE_CAMERA == len(set(reads)) == 200
    assert len(pickle.dumps(search.best_estimator_)) < 15_000
    in_memory = make_search().fit(pairs.X, pairs.y)
    assert_allclose(search.predict(stack), in_memory.predict(pairs.X))


def test_a_worker_keeps_its_sums_between_tasks(stack, reads):
    sent = pickle.dumps(stack)
    for _ in range(3):
        SuperpixelBinner(4).fit_transform(pickle.loads(sent))
    assert len(reads) == 200 + FOR_THE_CAMERA


@pytest.mark.skipif(sys.platform == "win32", reason="There os.stat has no change time.")
def test_a_changed_file_is_read_again_even_with_its_old_time(stack, reads, tmp_path):
    binner = SuperpixelBinner(4, check_frames=False).fit(stack)
    path = tmp_path / "shot_7.npy"
    binner.transform(stack)
    status = path.stat()
    for value in 1, 2, 3:
        np.save(path, np.full((48, 64), value, np.int32))
        os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
        assert (binner.transform(stack)[7] == 16 * value).all()
    assert len(reads) == 203


@pytest.mark.parametrize("clock_error", [0, -600, 600])
def test_coarse_file_times_give_no_stale_sums(
    tmp_path, reads, monkeypatch, clock_error
):
    path, frames, stat = tmp_path / "run.npy", np.ones((1, 4, 4)), os.stat
    tick = (int(time.time()) + clock_error) * 10**9

    def within_one_tick(*arguments, **options):
        plain, named = stat(*arguments, **options).__reduce__()[1]
        return os.stat_result(plain, named | {"st_mtime_ns": tick, "st_ctime_ns": tick})

    monkeypatch.setattr(os, "stat", within_one_tick)
    np.save(path, frames)
    shots = open_shots(path, shot_axis=0)
    binner = SuperpixelBinner(check_frames=False).fit(frames)
    for factor in 2, 3:
        np.save(path, factor * frames)
        assert binner.transform(shots) == 16 * factor
    monkeypatch.setattr("skcal._frames.stack._COARSE_TICK_NS", -1)  # The tick is over.
    reads.clear()
    assert binner.transform(shots) == binner.transform(shots)
    assert len(reads) == 1


@pytest.mark.parametrize("mapped", [False, True])
def test_a_pipelines_memory_does_not_outlast_the_frames(tmp_path, mapped):
    path, frames = tmp_path / "run.npy", np.ones((3, 4, 4))
    np.save(path, frames)
    source = np.load(path, mmap_mode="r+") if mapped else path
    shots = open_shots(source, shot_axis=0)
    model = make_pipeline(SuperpixelBinner(4), "passthrough", memory=str(tmp_path))
    for _ in range(3):
        assert (model.fit_transform(shots) == 16).all()
    if mapped:
        source *= 2
    else:
        np.save(path, 2 * frames)
    assert (model.fit_transform(shots) == 32).all()


def test_bulky_results_do_not_crowd_out_the_sums(stack, reads, monkeypatch):
    class Copy(_sweep.Reducer):
        def __call__(self, counts, name):
            return counts

    monkeypatch.setattr("skcal._frames.cache._ROOM", 100 * (stack[0].nbytes + 100))
    copy = Copy()
    for expected in 200, 100:
        reads.clear()
        list(_sweep.reduce_shots(stack, [copy]))
        assert len(reads) == expected
    sums = SuperpixelBinner(4).fit_transform(stack)
    reads.clear()
    assert_array_equal(SuperpixelBinner(4).fit_transform(stack), sums)
    assert not reads


def test_the_sums_go_with_the_stack(stack, tmp_path):
    binner = SuperpixelBinner(4).fit(shots := open_shots(tmp_path))
    binner.transform(shots[:5])
    cache = weakref.ref(cache_of(shots))
    del shots
    gc.collect()
    assert cache() is None


def test_an_array_changed_in_place_is_binned_again():
    frames = np.ones((3, 4, 4))
    stack, binner = open_shots(frames), SuperpixelBinner(4).fit(frames)
    binner.transform(stack)
    frames[1, 2, 3] = 5
    assert binner.transform(stack).ravel().tolist() == [16, 20, 16]


def test_other_settings_do_not_share_sums(stack):
    frames = np.asarray(stack)
    for options in {}, {"roi": (4, 48, 0, 64)}, {"block_size": 8}, {"background": 3}:
        binner = SuperpixelBinner(4).set_params(**options).fit(stack)
        assert_array_equal(binner.transform(stack), binner.transform(frames))


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_parallel_reading_gives_the_same_sums(stack, pairs, backend):
    with joblib.parallel_config(backend=backend):
        sums = SuperpixelBinner(4, n_jobs=2).fit_transform(stack)
    assert_array_equal(sums, SuperpixelBinner(4).fit_transform(pairs.X))


def test_dask_workers_read_the_files_themselves(stack, pairs, reads):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, distributed.Client(cluster), joblib.parallel_config(backend="dask"):
        sums = SuperpixelBinner(4, n_jobs=-1).fit_transform(stack)
    assert len(set(reads)) == 8  # Those from which the camera is learned.
    assert_array_equal(sums, SuperpixelBinner(4).fit_transform(pairs.X))


@pytest.mark.parametrize("terminal", [False, True])
def test_a_progress_bar_is_for_terminals_only(monkeypatch, terminal):
    tqdm = pytest.importorskip("tqdm")
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    items = _sweep.with_progress(range(3), 3, "Binning")
    assert isinstance(items, tqdm.tqdm) == terminal
    assert list(items) == [0, 1, 2]
