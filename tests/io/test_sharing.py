"""Reading a shot never stops the program that writes, renames or deletes it."""

import builtins
import ctypes
import io
import mmap
import os
import subprocess
import sys
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skcal.io import _files, open_shots
from skcal.io._runs.formats.hdf5_file import descend, open_hdf5
from tests.io import writers
from tests.io.writers import FRAME_WRITERS, RUN_WRITERS, counts, tagged, tags


@pytest.mark.parametrize("name", FRAME_WRITERS)
def test_files_are_opened_shared_never_mapped_and_closed(tmp_path, monkeypatch, name):
    path, opened, plain = tmp_path / name, [], open
    frames = counts(5, 12, 16) if name in RUN_WRITERS else counts(12, 16)
    FRAME_WRITERS[name](path, frames)
    open_shots(path)[0]  # Libraries may map files of their own as they are imported.

    def noting(file, *arguments, **options):
        stream = plain(file, *arguments, **options)
        if str(file) == str(path):
            assert options.get("opener") is _files._descriptor
            opened.append(stream)
        return stream

    monkeypatch.setattr(builtins, "open", noting)
    monkeypatch.setattr(io, "open", noting)
    monkeypatch.setattr(mmap, "mmap", type("Unusable", (), {}))
    stack = open_shots(path)
    assert_array_equal(np.squeeze(stack), frames)
    assert opened
    assert all(stream.closed for stream in opened)


def test_a_file_that_is_being_read_can_be_rewritten_renamed_and_deleted(tmp_path):
    path = tmp_path / "Schuß ↑.bin"
    with pytest.raises(FileNotFoundError, match="Schuß"):
        _files.open_shared(str(path))
    path.write_bytes(b"old")
    with _files.open_shared(str(path)) as file:
        path.write_bytes(b"new")
        path.rename(tmp_path / "b.bin").unlink()
        assert file.read() == b"new"


def test_on_windows_the_file_is_shared_with_those_who_delete(tmp_path, monkeypatch):
    def create_file(path, access, share, *_):
        asked.append((access.value, share))
        return os.open(path, os.O_RDONLY)

    asked, path = [], tmp_path / "a.bin"
    path.write_bytes(b"counts")
    with monkeypatch.context() as windows:
        windows.setattr(sys, "platform", "win32")
        kernel = SimpleNamespace(CreateFileW=create_file)
        windows.setattr(ctypes, "WinDLL", lambda *_, **__: kernel, raising=False)
        crt = SimpleNamespace(open_osfhandle=lambda handle, _: handle)
        windows.setitem(sys.modules, "msvcrt", crt)
        assert _files.read_bytes(str(path)) == b"counts"
    assert asked == [(0x80000000, 1 | 2 | 4)]  # GENERIC_READ; read, write and delete.


@pytest.fixture
def linked(tmp_path):
    """A file with frames of its own, behind a link, and from a virtual source."""
    layout = writers.virtual("source.h5")
    for name in "source.h5", "linked.h5", "run.h5":
        writers.hdf5(tmp_path / name, tagged(1, 2))
    with h5py.File(tmp_path / "run.h5", "a") as file:
        file["link"] = h5py.ExternalLink("linked.h5", "frames")
        file.create_virtual_dataset("virtual", layout)
    return tmp_path / "run.h5"


def test_another_process_can_write_hdf5_files_while_they_are_read(linked):
    script = "import sys, h5py; [h5py.File(p, 'a').close() for p in sys.argv[1:]]"
    with open_hdf5(str(linked)) as file:
        nodes = [descend(file, name)[-1] for name in ("frames", "link", "virtual")]
        assert [node[1, 0, 0] for node in nodes] == [2, 2, 2]
        paths = linked.parent.glob("*.h5")
        subprocess.run([sys.executable, "-c", script, *paths], check=True)


def test_this_process_can_write_and_move_an_hdf5_file_while_it_is_read(linked):
    with open_hdf5(str(linked)) as file:
        writers.hdf5(linked, [1.0], "Jz")
        linked.rename(linked.with_name("moved.h5"))
        assert descend(file, "frames")[-1][1, 0, 0] == 2


@pytest.mark.parametrize("held", ["run.h5", "linked.h5", "source.h5"])
@pytest.mark.parametrize("mode", ["r", "a"])
def test_hdf5_files_that_the_user_holds_open_are_read_and_stay_open(linked, held, mode):
    with h5py.File(linked.with_name(held), mode) as file:
        frames = file["frames"]
        for name in "frames", "link", "virtual":
            assert tags(open_shots(linked, name)) == [1, 2]
        assert frames[1, 0, 0] == 2


def test_a_dataset_that_outlives_its_file_object_shows_unflushed_writes(linked):
    frames = h5py.File(linked, "a")["frames"]
    stack = open_shots(frames)
    frames[1] = 5
    assert tags(stack) == [1, 5]
