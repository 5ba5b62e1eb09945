import pickle
import subprocess
import sys
import tracemalloc

import h5py
import imagecodecs
import numpy as np
import pytest
import scipy.io
import tifffile
from astropy.io import fits
from igor2 import binarywave
from numpy.testing import assert_array_equal

from skcal._frames.stack import shots_of
from skcal.exceptions import SkippedShotWarning
from skcal.io import open_shots
from skcal.io._runs.formats import layout, npz
from tests.io import writers
from tests.io.writers import FRAME_WRITERS, RUN_WRITERS, counts, truncate

REAL_FILES = [
    ("../ring/Image_2020_11_24_0151.tiff", (1, 512, 512), 1310485825),
    ("bec1-analysis/*.fits", (3, 512, 512), 1324944148),
    ("pims/tiff_stack.tif", (5, 512, 512), 656438033),
    ("pims/spestack_test.spe", (5, 128, 128), 17537608),
    ("spe2py/small_roi.spe", (1, 638, 705), 610495928),
    ("sif_parser/image.sif", (1, 512, 512), 235293252.3),
    ("sif_parser/measurement.sif", (20, 1, 1024), 28521276),
    ("sif_parser/Spooled files_text0001.asc", (1, 200, 200), 557817823),
    ("absorption-image-analyser/newB.asc", (1, 256, 257), 51312964.8),
    ("absorption-image-analyser/bgmask1.mat", (1, 256, 257), 51640),
]


@pytest.mark.parametrize(("name", "shape", "total"), REAL_FILES)
def test_real_files_give_their_known_shape_and_sum(shared_data, name, shape, total):
    frames = np.asarray(open_shots(shared_data / "formats" / name))
    assert frames.shape == shape
    assert frames.sum(dtype=float) == pytest.approx(total, abs=0.06)


def test_real_spe_frame_has_the_right_orientation(shared_data):
    folder = shared_data / "formats" / "pims"
    expected = np.load(folder / "spestack_test_frame0.npy")
    assert_array_equal(open_shots(folder / "spestack_test.spe")[0], expected)


def test_real_absorption_frames_form_a_triple(shared_data):
    ring = shared_data / "ring"
    files = open_shots(ring / "Image*", None, ring / "Probe*", dark=ring / "Back*")
    series = open_shots(ring / "series.npz", "atoms", "probe", dark="dark")
    assert series.shape == (46, 3, 280, 280)
    crop = files[0][:, 215:495, 210:490]
    assert sum(np.array_equal(shot, crop) for shot in series) == 1


@pytest.mark.parametrize("size", [60, 300, 2000, 50_000])
def test_sif_cut_anywhere_is_refused(shared_data, tmp_path, size):
    data = (shared_data / "formats" / "sif_parser" / "measurement.sif").read_bytes()
    (tmp_path / "cut.sif").write_bytes(data[:size])
    with pytest.raises(ValueError, match="cut.sif is truncated"):
        open_shots(tmp_path / "cut.sif")


@pytest.mark.parametrize("name", FRAME_WRITERS)
def test_one_file_a_shot_arrives_as_stored(tmp_path, name):
    frames = counts(3, 12, 16)
    for number, frame in zip((1, 2, 10), frames, strict=True):
        FRAME_WRITERS[name](tmp_path / f"{number}_{name}", frame)
    stack = pickle.loads(pickle.dumps(open_shots(tmp_path)))
    assert_array_equal(stack, frames)
    assert stack[0].dtype == stack.dtype == ("f8" if "asc" in name else "u2")


@pytest.mark.parametrize("name", RUN_WRITERS)
def test_one_file_a_run_reads_in_any_order(tmp_path, name):
    frames = counts(5, 12, 16)
    RUN_WRITERS[name](tmp_path / name, frames)
    stack = pickle.loads(pickle.dumps(open_shots(tmp_path / name)))
    stack[3][:] = 0  # Changing what was read must not reach later reads.
    assert_array_equal(stack[[3, 0, 4, 3]], frames[[3, 0, 4, 3]])
    assert stack.names[4] == f"{name}[4]"


@pytest.mark.parametrize("name", FRAME_WRITERS)
def test_truncated_file_is_named_at_opening_or_skipped(tmp_path, name):
    frames = counts(3, 64, 80)
    for number, frame in enumerate(frames):
        FRAME_WRITERS[name](tmp_path / f"{number}_{name}", frame)
    truncate(tmp_path / f"0_{name}")
    with pytest.raises(ValueError, match=f"0_{name}.*skip_bad"):
        open_shots(tmp_path)
    with pytest.warns(SkippedShotWarning):
        assert_array_equal(open_shots(tmp_path, skip_bad=True), frames[1:])


@pytest.mark.parametrize("name", FRAME_WRITERS)
@pytest.mark.filterwarnings("ignore:File may have been truncated")
def test_half_written_file_gives_the_right_counts_or_an_error(tmp_path, name):
    frame, path = counts(12, 16) // 2 + 10_000, tmp_path / name
    FRAME_WRITERS[name](path, frame)
    data, refused = path.read_bytes(), 0
    for size in {
        *range(0, len(data), len(data) // 12),
        *range(len(data) - 36, len(data), 1 if "asc" in name else 5),
    }:
        path.write_bytes(data[:size])
        try:
            read = open_shots(path)[0]
        except (ValueError, OSError):
            refused += 1
        else:
            # Text that ends with a row is a smaller frame, which no model takes.
            assert_array_equal(read, frame[: len(read)] if "asc" in name else frame)
    assert refused > 5


@pytest.mark.parametrize("keep", [0.3, 0.6, 0.9])
@pytest.mark.parametrize("name", RUN_WRITERS)
def test_truncated_run_never_passes_for_a_shorter_one(tmp_path, name, keep):
    RUN_WRITERS[name](tmp_path / name, counts(7, 64, 80))
    truncate(tmp_path / name, keep)
    with pytest.raises(ValueError, match=name):
        open_shots(tmp_path / name)


@pytest.mark.parametrize("name", FRAME_WRITERS)
@pytest.mark.usefixtures("rewriting")
def test_file_replaced_by_another_shape_is_named_on_reading(tmp_path, name):
    FRAME_WRITERS[name](tmp_path / name, counts(12, 16))
    stack = open_shots(tmp_path / name)
    (tmp_path / name).unlink()
    FRAME_WRITERS[name](tmp_path / name, counts(16, 12))
    with pytest.raises(ValueError, match=f"{name} has changed"):
        stack[0]


@pytest.mark.parametrize("name", RUN_WRITERS)
@pytest.mark.usefixtures("rewriting")
def test_rewritten_run_gives_new_counts_and_a_new_stamp(tmp_path, name):
    RUN_WRITERS[name](tmp_path / name, counts(5, 12, 16))
    shot = shots_of(open_shots(tmp_path / name))[2]
    _, before = shot.read(), shot.stamp()
    (tmp_path / name).unlink()
    RUN_WRITERS[name](tmp_path / name, counts(5, 12, 16, seed=1))
    assert shot.stamp() != before
    assert_array_equal(shot.read(), counts(5, 12, 16, seed=1)[2])


@pytest.mark.parametrize(
    "name",
    [
        "plain.npy",
        "plain.npz",
        "plain.h5",
        "bare.tif",
        "plain.fits",
        "v73.mat",
        "v3.spe",
    ],
)
def test_one_shot_is_read_without_the_rest_of_its_run(tmp_path, name):
    frames = counts(40, 192, 256)
    RUN_WRITERS[name](tmp_path / name, frames)
    open_shots(tmp_path / name)  # Imports would count as memory.
    tracemalloc.start()
    frame = open_shots(tmp_path / name)[20]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_array_equal(frame, frames[20])
    assert peak < frames.nbytes / 4


@pytest.mark.parametrize("name", ["packed.npz", "fortran.npy"])
def test_runs_beyond_the_memory_window_arrive_whole(tmp_path, monkeypatch, name):
    monkeypatch.setattr(npz, "WINDOW_BYTES", 500)
    monkeypatch.setattr(layout, "_PIECE_BYTES", 500)
    RUN_WRITERS[name](tmp_path / name, counts(5, 12, 16))
    assert_array_equal(open_shots(tmp_path / name), counts(5, 12, 16))


def test_twelve_bit_pgm_is_not_stretched(tmp_path):
    frame = counts(4, 6) // 16
    writers.pgm(tmp_path / "a.pgm", frame, maximum=4095)
    (tmp_path / "b.pgm").write_text("P2 6 4 4095\n" + " ".join(map(str, frame.flat)))
    assert_array_equal(open_shots(tmp_path), [frame, frame])


def test_colour_picture_is_refused(tmp_path):
    (tmp_path / "plot.png").write_bytes(imagecodecs.png_encode(counts(4, 6, 3)))
    with pytest.raises(ValueError, match="plot.png is a colour picture"):
        open_shots(tmp_path)[0]


def test_tiff_planes_and_hyperstacks_keep_their_axes(tmp_path):
    pairs = counts(3, 2, 12, 16)
    tifffile.imwrite(tmp_path / "a.tif", pairs, imagej=True)
    writers.pages(tmp_path / "b.tif", pairs, compression="zlib")
    options = {"photometric": "rgb", "planarconfig": "separate"}
    tifffile.imwrite(tmp_path / "c.tif", pairs[:, 0], **options)
    assert_array_equal(open_shots(tmp_path / "a.tif"), pairs)
    assert_array_equal(open_shots(tmp_path / "b.tif"), pairs)
    assert_array_equal(open_shots(tmp_path / "c.tif"), pairs[:, 0])


def test_tiff_page_of_another_size_is_named(tmp_path):
    writers.pages(tmp_path / "run.tif", [counts(4, 6), counts(6, 4), counts(4, 6)])
    with pytest.raises(ValueError, match=r"run.tif has the shape \(6, 4\) on page 1"):
        open_shots(tmp_path / "run.tif")


def test_fits_extensions_are_chosen_by_name_and_scaled_as_the_header_says(tmp_path):
    frame = counts(4, 6).astype("i2") // 4
    scaled = fits.ImageHDU(frame, name="PROBE")
    scaled.header.update(BSCALE=0.5, BZERO=10)
    units = [fits.PrimaryHDU(), fits.ImageHDU(frame, name="ATOMS"), scaled]
    fits.HDUList(units).writeto(tmp_path / "a.fits")
    stack = open_shots(tmp_path, "atoms", "probe")
    assert_array_equal(stack, [[frame, frame / 2 + 10]])


def test_matlab_structs_and_cells_are_reached_by_name(tmp_path):
    frames, cells = counts(11, 4, 6), np.empty(11, object)
    cells[:] = list(frames)
    scipy.io.savemat(tmp_path / "a.mat", {"run": {"images": cells, "dark": frames[0]}})
    stack = open_shots(tmp_path, "images/*", "dark")
    assert_array_equal(stack[:, 0], frames)
    assert_array_equal(stack[10][1], frames[0])


@pytest.mark.parametrize("order", "<>")
def test_igor_wave_agrees_with_the_library_loader(tmp_path, order):
    writers.ibw(tmp_path / "a.ibw", counts(8, 6), order)
    expected = binarywave.load(tmp_path / "a.ibw")["wave"]["wData"]
    assert_array_equal(open_shots(tmp_path)[0], expected)


@pytest.mark.parametrize(
    "text",
    [
        "Model: iXon\n\n1;5,5;6\n2;7;8,25\n",
        "1\t5,5\t6\r\n\r\n2\t7\t8,25\r\n",
        "  5.5e0  6\n  7  8.25\n",
        "5,5 6\n7 8,25\n",
        "1, 5.5, 6,\n2, 7, 8.25,\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_asc_dialects_give_the_same_frame(tmp_path, text, encoding):
    (tmp_path / "a.asc").write_bytes(text.encode(encoding))
    assert_array_equal(open_shots(tmp_path), [[[5.5, 6], [7, 8.25]]])


@pytest.mark.parametrize(("mark", "small"), [(",", 12), (".", 12), (",", 40.5)])
def test_asc_with_thousands_separators_is_refused(tmp_path, mark, small):
    (tmp_path / "a.asc").write_text(f"1\t2{mark}873\t730\n2\t{small}\t1{mark}400\n")
    with pytest.raises(ValueError, match="a.asc has marks that may separate thousands"):
        open_shots(tmp_path)


def test_frames_that_were_never_written_are_not_read_as_zeros(tmp_path):
    with h5py.File(tmp_path / "run.h5", "w") as file:
        file.create_dataset("f", (5, 4, 6), "u2", chunks=(1, 4, 6))[:3] = 7
    with pytest.raises(ValueError, match=r"never written.*run.h5\[3\], run.h5\[4\]"):
        open_shots(tmp_path)


def test_header_that_claims_a_giant_frame_is_refused(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("f", (10**6, 10**6), "u2", chunks=(8, 8))
    (tmp_path / "a.pgm").write_bytes(b"P5 99999 99999 65535\n\0\0")
    for name in ("a.h5", "a.pgm"):
        with pytest.raises(ValueError, match=f"{name}.*beyond the limit"):
            open_shots(tmp_path / name)


class _Tripwire:
    def __reduce__(self):
        return pytest.fail, ("a file was unpickled",)


@pytest.mark.parametrize(("name", "save"), [("a.npy", np.save), ("a.npz", np.savez)])
def test_pickled_arrays_are_refused_unopened(tmp_path, name, save):
    save(tmp_path / name, np.full((3, 3), _Tripwire()))
    with pytest.raises(ValueError, match=f"{name}.*object"):
        open_shots(tmp_path)


def test_core_libraries_suffice_for_npy_and_text(tmp_path):
    np.save(tmp_path / "run.npy", counts(2, 4, 6))
    (tmp_path / "y.csv").write_text("Jz\n1\n2\n")
    (tmp_path / "a.tif").touch()
    script = """
import sys
extras = "h5py tifffile astropy PIL imagecodecs igor2 sif_parser pandas"
sys.modules.update(dict.fromkeys(extras.split()))
from skcal.io import open_shots, read_reference
print(read_reference("y.csv", shots=open_shots("run.npy")))
open_shots("a.tif")
"""
    result = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert result.stdout == "[1. 2.]\n"
    assert "ImportError: Reading TIFF files needs tifffile" in result.stderr
