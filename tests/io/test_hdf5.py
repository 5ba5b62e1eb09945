"""Links, gaps and units in HDF5 files."""

import os
import sys
from subprocess import PIPE, Popen, check_output

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skcal.exceptions import SkippedShotWarning
from skcal.io import join_reference, open_shots, read_reference
from tests.io import writers
from tests.io.writers import counts, tagged, tags


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


def skipping(*arguments, **options):
    with pytest.warns(SkippedShotWarning):
        return open_shots(*arguments, skip_bad=True, **options)


def test_links_are_followed_and_one_array_counts_once(path, tmp_path):
    writers.hdf5(tmp_path / "data.h5", tagged(1, 2), "camera/data")
    with h5py.File(path, "w") as file:
        file["entry/detector"] = h5py.ExternalLink("data.h5", "camera")
        file["entry/data"] = h5py.SoftLink("/entry/detector/data")
        file["entry/loop"] = file["entry"]
    for name in (None, "data", "detector/data"):
        assert tags(open_shots(path, name)) == [1, 2]
    stack = open_shots(path)
    (tmp_path / "data.h5").unlink()
    for call in (lambda: stack[0], lambda: open_shots(path, "data")):
        with pytest.raises(ValueError, match="missing"):
            call()


def test_shots_may_share_a_background_and_a_shortcut_is_no_shot(path):
    with h5py.File(path, "w") as file:
        for n in range(3):
            file[f"shot_{n}/atoms"] = tagged(n)[0]
            file[f"shot_{n}/bg"] = file["shot_0/bg"] if n == 1 else tagged(10 + n)[0]
        file["latest"] = h5py.SoftLink("/shot_2")
    assert tags(open_shots(path, "*/atoms", "shot_*/bg")) == [[0, 10], [1, 10], [2, 12]]


def test_a_shot_behind_a_broken_link_is_named(path):
    with h5py.File(path, "w") as file:
        file["shot_0/atoms"], file["shot_2/atoms"] = tagged(0, 2)
        file["shot_1"] = h5py.ExternalLink("moved.h5", "/")
    stack = skipping(path, "shot_*/atoms")
    assert stack.positions.tolist() == tags(stack) == [0, 2]
    assert "moved.h5" in stack.skipped["run.h5:shot_1/atoms"]


def test_patterns_pair_by_their_numbers_past_any_gap(path):
    with h5py.File(path, "w") as file:
        for n in range(6):
            file[f"shot_{n}/atoms"], file[f"shot_{n}/bg"] = tagged(n, n)
        del file["shot_1/atoms"], file["shot_4/bg"]
        file["Jz"] = np.arange(6.0)
    with pytest.raises(ValueError, match="2 of 6"):
        open_shots(path, "*/atoms", "*/bg")
    stack = skipping(path, "*/atoms", "*/bg")
    assert tags(stack) == [[n, n] for n in (0, 2, 3, 5)]
    assert read_reference(stack).tolist() == [0, 2, 3, 5]


def test_a_pattern_with_a_gap_is_not_paired_with_one_array(path):
    with h5py.File(path, "w") as file:
        file["a0"], file["a1"], file["a3"] = file["bg"] = tagged(0, 1, 3)
    with pytest.raises(ValueError, match="gap"):
        open_shots(path, "a*", "bg")


@pytest.mark.parametrize(
    ("shape", "options", "written", "shot_axis"),
    [
        ((3, 2, 6, 8), {"chunks": (1, 1, 6, 8)}, [np.s_[:2], np.s_[2, 0]], None),
        ((6, 8, 3), {"chunks": (6, 8, 1)}, [np.s_[..., :2]], -1),
        ((3, 6, 8), {"chunks": (1, 3, 8)}, [np.s_[:2], np.s_[2, :3]], None),
        ((9, 6, 8), {"chunks": (4, 6, 8)}, [np.s_[:2]], None),
        ((3, 6, 8), {"fillvalue": 9}, [np.s_[:2]], None),
    ],
)
def test_no_part_that_was_never_written_is_read(
    path, shape, options, written, shot_axis
):
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset("frames", shape, "u2", **options)
        for part in written:
            dataset[part] = 7
    stack = skipping(path, shot_axis=shot_axis)
    assert len(stack) == 2
    assert (np.asarray(stack) == 7).all()


@pytest.mark.parametrize("damage", ["gone", "unwritten", "short"])
def test_a_virtual_dataset_has_no_frames_where_its_source_has_none(
    path, tmp_path, damage
):
    layout = h5py.VirtualLayout((5, 6, 8), "u2")
    for n in (0, 1):
        layout[n:4:2] = h5py.VirtualSource(f"{n}.h5", "frames", shape=(2, 6, 8))
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("frames", layout)
    writers.hdf5(tmp_path / "0.h5", tagged(0, 2))
    if damage == "unwritten":
        writers.hdf5(tmp_path / "1.h5", None, shape=(2, 6, 8), dtype="u2")
    elif damage == "short":
        with h5py.File(tmp_path / "1.h5", "w") as file:
            file.create_dataset("frames", (2, 6, 8), "u2", chunks=(1, 6, 8))[0] = 1
    assert tags(skipping(path)) == ([0, 1, 2] if damage == "short" else [0, 2])


def test_numbers_in_a_plain_file_that_was_cut_are_not_zeros(path, tmp_path):
    writers.hdf5(path, tagged(1, 2), external=str(tmp_path / "raw.bin"))
    assert tags(open_shots(path)) == [1, 2]
    writers.truncate(tmp_path / "raw.bin")
    with pytest.raises(ValueError, match="raw.bin, which is missing or truncated"):
        open_shots(path)


def test_axis_labels_and_packing_are_applied(path):
    frames = counts(5, 6, 8)
    with h5py.File(path, "w") as file:
        file["f"] = np.moveaxis(frames, 0, -1)
        file["f"].attrs.update(scale_factor=0.5, add_offset=[-3])
        for axis, label in zip(file["f"].dims, ("y", "x", "shot"), strict=True):
            axis.label = label
    assert_array_equal(open_shots(path), frames / 2 - 3)


@pytest.mark.parametrize(
    ("options", "attributes", "message"),
    [
        ({"scaleoffset": 0}, {}, "lossy"),
        ({"compression": 32004, "allow_unknown_filter": True}, {}, "filter 32004"),
        ({}, {"IMAGE_SUBCLASS": "IMAGE_TRUECOLOR"}, "colour"),
        ({}, {"IMAGE_WHITE_IS_ZERO": 1}, "inverted"),
    ],
)
def test_the_true_obstacle_is_named(path, options, attributes, message):
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset("f", data=counts(3, 6, 8) / 3, **options)
        dataset.attrs.update(attributes)
    with pytest.raises(ValueError, match=message):
        open_shots(path)


def test_readings_that_were_never_written_are_not_zeros(path):
    with h5py.File(path, "w") as file:
        file["frames"] = tagged(*range(1, 7))
        file.create_dataset("Jz", (6,), float, chunks=(2,))[:3] = [1, 2, 3]
    with pytest.warns(SkippedShotWarning):
        stack, y = join_reference(open_shots(path), path, skip_bad=True)
    assert tags(stack) == y.tolist() == [1, 2, 3]


def test_the_unit_of_a_labscript_global_is_applied(path):
    with h5py.File(path, "w") as file:
        values = {"Jz": 5, "freq_offset": 2, "phi": 90, "offset": 7}
        file.create_group("globals").attrs.update(values)
        units = file.create_group("globals/probe/units").attrs
        units.update(freq_offset="kHz", phi="deg", offset="MHz")
    assert_allclose(read_reference(path, detuning=1e9), [[5, 2e-6]])
    assert_allclose(read_reference(path, phase="phi"), [np.pi / 2])
    with h5py.File(path, "a") as file:
        file["globals/probe/units"].attrs["freq_offset"] = "Gamma"
    with pytest.raises(ValueError, match="'globals/freq_offset' in Gamma has a unit"):
        read_reference(path, detuning=1e9)


@pytest.mark.parametrize(("artiq", "hertz"), [(False, 2e3), (True, 2)])
def test_the_unit_of_a_dataset_is_applied_unless_it_is_for_display(path, artiq, hertz):
    with h5py.File(path, "w") as file:
        file["datasets/Jz"], file["datasets/freq_shift"] = [5, 6], [2, 0]
        file["datasets/freq_shift"].attrs["unit"] = "kHz"
        if artiq:
            file["artiq_version"] = "8.0"
    assert_allclose(read_reference(path, detuning=1e9)[:, 1], [hertz / 1e9, 0])


@pytest.mark.parametrize("mark", ["skcal_version", "out_of_range"])
@pytest.mark.parametrize("jz", [None, "Jz"])
def test_results_of_skcal_are_never_the_reference(path, read, mark, jz):
    with h5py.File(path, "w") as file:
        file.create_group("results/routine").attrs.update({"Jz": 1, mark: 0})
    with pytest.raises(ValueError, match="result of skcal itself"):
        read_reference(path, jz=jz)
    with pytest.raises(ValueError, match="result of skcal itself"):
        read("file,Jz,N,angle_rad,out_of_range\na.tif,1,9,0.1,0\n", jz=jz)
    with h5py.File(path, "a") as file:
        file.create_group("results/cavity").attrs["Jz"] = 2
    assert read_reference(path, jz=jz).tolist() == [2]


def test_values_that_are_marked_as_missing_are_no_data(path):
    with h5py.File(path, "w") as file:
        file["frames"], file["Jz"] = tagged(1, 9, 3), [4.0, 5.0, -9999.0]
        file["frames"].attrs["_FillValue"] = 9
        file["Jz"].attrs["missing_value"] = -9999.0
    with pytest.warns(SkippedShotWarning, match="marked as missing"):
        assert tags(open_shots(path, skip_bad=True)) == [1, 3]
    with pytest.raises(ValueError, match="row 2"):
        read_reference(path)


@pytest.mark.parametrize("mode", ["plain", "latest", "swmr"])
def test_a_file_that_another_process_is_writing(path, mode):
    script = f"""
import h5py
file = h5py.File({str(path)!r}, "w", libver={None if mode == "plain" else "latest"!r})
file["frames"] = [[[7] * 8] * 6]
if {mode == "swmr"}:
    file.swmr_mode = True
file.flush()
input("ready\\n")
"""
    with Popen([sys.executable, "-c", script], stdin=PIPE, stdout=PIPE) as writer:
        writer.stdout.readline()
        if mode == "latest":
            with pytest.raises(ValueError, match="open for writing"):
                open_shots(path)
        else:
            assert tags(open_shots(path)) == [7]
        writer.communicate(b"\n")


def test_a_pattern_that_fits_one_background_serves_only_its_own_shot(path):
    for name in ("shot_1/atoms", "shot_2/atoms", "shot_2/bg"):
        writers.hdf5(path, tagged(int(name[5]))[0], name)
    with pytest.warns(SkippedShotWarning, match="shot_1"):
        assert tags(open_shots(path, "*/atoms", "*/bg", skip_bad=True)) == [[2, 2]]


def test_names_and_text_in_a_legacy_code_page_are_read(path):
    with h5py.File(path, "w") as file:
        file.create_group("Kamera_µ".encode("cp1252"))["Zähler"] = tagged(1, 2)
        file["t_µs".encode("cp1252")] = [1.0, 2.0]
        file.attrs["Größe".encode("cp1252")] = np.bytes_("µm".encode("cp1252"))
        file["type"] = np.dtype("u2")
    for name in None, "Zähler", "Kamera_µ/Zähler":
        assert tags(open_shots(path, name)) == [1, 2]


@pytest.mark.parametrize(
    "wrap", [np.bytes_, lambda s: [s], lambda s: np.array([s], "S")]
)
def test_text_attributes_may_be_arrays(path, wrap):
    with h5py.File(path, "w") as file:
        file["frames"] = tagged(1, 2)
        file["frames"].attrs["IMAGE_SUBCLASS"] = wrap("IMAGE_TRUECOLOR")
    with pytest.raises(ValueError, match="colour"):
        open_shots(path)


def test_sources_are_found_wherever_hdf5_finds_them(tmp_path):
    layout = writers.virtual("part.h5")
    (tmp_path / "raw").mkdir()
    writers.hdf5(tmp_path / "raw" / "part.h5", tagged(0, 2))
    with h5py.File(tmp_path / "run.h5", "w") as file:
        file.create_virtual_dataset("virtual", layout)
        file["linked"] = h5py.ExternalLink("part.h5", "frames")
    script = """
from skcal.io import open_shots
print([int(f.max()) for n in ("virtual", "linked") for f in open_shots("run.h5", n)])
"""
    # HDF5 reads these when it starts.
    prefixes = dict.fromkeys(
        ["HDF5_VDS_PREFIX", "HDF5_EXT_PREFIX"], str(tmp_path / "raw")
    )
    command, environment = [sys.executable, "-c", script], os.environ | prefixes
    assert (
        check_output(command, cwd=tmp_path, env=environment).strip() == b"[0, 2, 0, 2]"
    )


@pytest.mark.skipif(os.name == "nt", reason="Links take special rights on Windows.")
def test_hdf5_has_the_last_word_on_whether_a_source_is_there(path, tmp_path):
    layout = writers.virtual("part.h5")
    writers.hdf5(tmp_path / "part.h5", tagged(1, 2))
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("frames", layout)
    (tmp_path / "today").mkdir()
    (tmp_path / "today" / "run.h5").symlink_to(path)
    assert tags(open_shots(tmp_path / "today")) == [1, 2]


def test_a_source_that_hdf5_does_not_find_is_not_zeros(path, tmp_path):
    layout = writers.virtual("raw/part.h5")
    writers.hdf5(tmp_path / "part.h5", tagged(1, 2))
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("frames", layout)
    with pytest.raises(ValueError, match="raw/part.h5.*missing"):
        open_shots(path)


def test_the_end_of_a_path_is_completed_only_where_it_means_one_array(path):
    writers.hdf5(path, tagged(1), "images/side/atoms")
    writers.hdf5(path, [5.0], "results/no_atoms")
    assert tags(open_shots(path, "Atoms")) == [1]
    writers.hdf5(path.with_name("top.h5"), tagged(2), "atoms")
    with h5py.File(path, "a") as file:
        file["images/top"] = h5py.ExternalLink("top.h5", "/")
    with pytest.raises(ValueError, match="several arrays"):
        open_shots(path, "atoms")


@pytest.mark.parametrize("userblock", [0, 512])
def test_plain_numbers_are_read_as_hdf5_reads_them(tmp_path, userblock):
    frames, twelve_bits = counts(3, 4, 6) // 16, h5py.h5t.STD_U16LE.copy()
    twelve_bits.set_precision(12)
    twelve_bits.set_offset(4)
    with h5py.File(tmp_path / "run.h5", "w", userblock_size=userblock) as file:
        file["little"], file["big"] = frames, frames.astype(">f4")
        space = h5py.h5s.create_simple(frames.shape)
        h5py.h5d.create(file.id, b"shifted", twelve_bits, space)
        file["shifted"][...] = frames
    for name in "little", "big", "shifted":
        assert_array_equal(open_shots(tmp_path / "run.h5", name), frames)
