"""What the headers of FITS, PNG, PGM, npy and SPE files say is obeyed."""

import gzip
import os

import h5py
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from numpy.testing import assert_array_equal
from scipy.sparse import csc_matrix

from skcal.exceptions import SkippedShotWarning
from skcal.io import open_shots, read_reference
from tests.io import writers
from tests.io.writers import RUN_WRITERS, counts, tagged, tags

FRAME = counts(12, 16)


@pytest.fixture
def appended(tmp_path):
    for frame in tagged(*range(12)):
        fits.append(tmp_path / "a.fits", frame)
    return tmp_path / "a.fits"


def test_fits_extensions_come_in_the_order_of_the_file(appended, read):
    stack = open_shots(appended, "*")
    assert tags(stack) == list(range(12))
    rows = "".join(f"{n + 1},{n}\n" for n in reversed(range(12)))
    assert read("shot,Jz\n" + rows, shots=stack).tolist() == tags(stack)


@pytest.mark.parametrize("kept", [3, 80, 2000])
def test_fits_cut_within_a_later_header_is_not_a_shorter_run(appended, kept):
    appended.write_bytes(appended.read_bytes()[: 4 * 2880 + kept])
    with pytest.raises(ValueError, match="truncated after its unit 1"):
        open_shots(appended, "*")


def test_fits_extensions_pair_by_their_version(tmp_path):
    units = [("SCI", 1), ("SCI", 2), ("SCI", 3), ("BG", 1), ("BG", 3), ("BG", 4)]
    images = [fits.ImageHDU(tagged(n)[0], name=name, ver=n) for name, n in units]
    fits.HDUList([fits.PrimaryHDU(), *images]).writeto(tmp_path / "a.fits")
    with pytest.warns(SkippedShotWarning):
        stack = open_shots(tmp_path, "SCI*", "BG*", skip_bad=True)
    assert tags(stack) == [[1, 1], [3, 3]]


@pytest.mark.parametrize(
    ("unit", "message"),
    [
        (fits.CompImageHDU(FRAME.astype("f4")), "lossy"),
        (
            fits.CompImageHDU(FRAME, compression_type="HCOMPRESS_1", hcomp_scale=4),
            "lossy",
        ),
        (fits.ImageHDU(counts(3, 6, 8), fits.Header({"CTYPE3": "RGB"})), "colour"),
        (fits.ImageHDU(tagged(0)[0], fits.Header({"BLANK": -32768})), "undefined"),
    ],
)
def test_fits_numbers_that_are_not_counts_are_refused(tmp_path, unit, message):
    fits.HDUList([fits.PrimaryHDU(), unit]).writeto(tmp_path / "a.fits")
    with pytest.raises(ValueError, match=message):
        open_shots(tmp_path)[0]


def test_fits_floats_compressed_without_rounding_are_read(tmp_path):
    unit = fits.CompImageHDU(FRAME / 3, compression_type="GZIP_2", quantize_level=0)
    unit.writeto(tmp_path / "a.fits")
    assert_array_equal(open_shots(tmp_path)[0], FRAME / 3)


def test_a_zipped_copy_is_not_another_shot(tmp_path):
    fits.writeto(tmp_path / "1.fits", FRAME)
    for name in ("1.fits.gz", "2.fits.gz"):
        (tmp_path / name).write_bytes(gzip.compress((tmp_path / "1.fits").read_bytes()))
    assert open_shots(tmp_path).names == ["1.fits", "2.fits.gz"]


@pytest.mark.parametrize("name", ["plain.npy", "plain.fits", "v2.spe"])
def test_frames_beyond_those_in_the_header_do_not_vanish(tmp_path, name):
    RUN_WRITERS[name](tmp_path / name, counts(2, 48, 64))
    with open(tmp_path / name, "ab") as file:
        file.write(counts(48, 64).tobytes())
    with pytest.raises(ValueError, match="bytes beyond the"):
        open_shots(tmp_path)


@pytest.mark.parametrize(
    ("name", "write"), [("a.npy", np.save), ("a.pgm", writers.pgm)]
)
def test_frames_written_one_after_another_are_a_run(tmp_path, name, write):
    data = b""
    for frame in [*counts(3, 6, 8), FRAME]:
        write(tmp_path / name, frame)
        run, data = data, data + (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(run)
    assert_array_equal(open_shots(tmp_path), counts(3, 6, 8))
    for damaged, message in (data, "of the shapes"), (run[:-9], "truncated"):
        (tmp_path / name).write_bytes(damaged)
        with pytest.raises(ValueError, match=message):
            open_shots(tmp_path)


def test_readings_saved_one_after_another_are_rows(tmp_path):
    with open(tmp_path / "y.npy", "wb") as file:
        for jz in (4.0, 5.0, 6.0):
            np.save(file, jz)
    assert read_reference(tmp_path / "y.npy").tolist() == [4, 5, 6]


def test_the_ratio_keeps_its_name_among_variables(tmp_path):
    np.savez(tmp_path / "y.npz", **{"Jz": [1, 2], "δ/Δ": [1e-4, 0]})
    assert read_reference(tmp_path / "y.npz").tolist() == [[1, 1e-4], [2, 0]]


def test_a_colour_array_is_not_a_run_of_narrow_frames(tmp_path):
    np.save(tmp_path / "a.npy", counts(24, 32, 3))
    with pytest.raises(ValueError, match="colours"):
        open_shots(tmp_path)


@pytest.mark.parametrize("bits", [9, 11, 12])
@pytest.mark.parametrize("filling", ["zeros", "repeated", "not stretched"])
def test_png_counts_have_the_depth_that_the_file_states(tmp_path, bits, filling):
    frame = FRAME >> (16 - bits)
    stored = frame if filling == "not stretched" else frame << (16 - bits)
    if filling == "repeated":
        stored |= frame >> (2 * bits - 16)
    writers.png(tmp_path / "a.png", stored, sBIT=bytes([bits]))
    assert_array_equal(open_shots(tmp_path)[0], frame)


def test_png_with_a_calibration_of_its_numbers_is_refused(tmp_path):
    writers.png(tmp_path / "a.png", FRAME, pCAL=b"gain\0")
    with pytest.raises(ValueError, match="pCAL"):
        open_shots(tmp_path)


def test_pgm_counts_beyond_the_stated_maximum_are_refused(tmp_path):
    writers.pgm(tmp_path / "a.pgm", (FRAME >> 4).byteswap(), maximum=4095)
    with pytest.raises(ValueError, match="wrong order"):
        open_shots(tmp_path)[0]


@pytest.mark.parametrize(("kind", "dtype"), [(5, "<f8"), (6, "u1"), (8, "<u4")])
def test_every_number_type_of_spe_is_read(tmp_path, kind, dtype):
    writers.spe(tmp_path / "a.spe", FRAME.astype(dtype), kind=kind)
    assert_array_equal(open_shots(tmp_path)[0], FRAME.astype(dtype))


@pytest.mark.parametrize("name", ["a.npy", "a.tif", "a.h5"])
def test_room_that_was_reserved_for_frames_is_not_frames(tmp_path, monkeypatch, name):
    path, shape = tmp_path / name, (6, 128, 128)
    with h5py.File(path if name == "a.h5" else tmp_path / "b.h5", "w") as file:
        run = {
            "a.npy": lambda: np.lib.format.open_memmap(path, "w+", "u2", shape),
            "a.tif": lambda: tifffile.memmap(path, shape=shape, dtype="u2"),
            "a.h5": lambda: file.create_dataset("x", shape, "u2"),
        }[name]()
        run[:2] = tagged(7, 0, shape=shape[1:])
    if getattr(path.stat(), "st_blocks", np.inf) * 512 >= path.stat().st_size:
        pytest.skip("This file system does not remember what was never written.")
    with pytest.warns(
        SkippedShotWarning, match="never written, or it holds true zeros"
    ):
        assert tags(open_shots(path, skip_bad=True)) == [7, 0]
    monkeypatch.setattr(os, "SEEK_HOLE", 99)  # As on a disk that cannot seek holes.
    assert tags(open_shots(path)) == [7, 0, 0, 0, 0, 0]


def test_a_fits_preview_is_no_shot(appended):
    fits.append(appended, counts(3, 4), fits.Header({"EXTNAME": "PREVIEW"}))
    assert tags(open_shots(appended, "*")) == list(range(12))


def table_of_frames(path):
    fits.BinTableHDU.from_columns([fits.Column("x", "I", array=[1])]).writeto(path)


@pytest.mark.parametrize(
    ("name", "write", "obstacle"),
    [
        ("a.fits", table_of_frames, "only tables"),
        ("a.mat", lambda p: p.write_text("# Created by Octave 8" * 9), "-v7"),
        ("a.mat", lambda p: writers.mat5(p, a=csc_matrix(FRAME / 1)), "sparse"),
        ("a.npy", lambda p: np.save(p, counts(2, 2, 2, 6, 8)), "2 to 4 axes"),
        ("a.npy", lambda p: np.save(p, FRAME * 1j), "real numbers"),
    ],
)
def test_a_sound_file_without_frames_is_told_why(tmp_path, name, write, obstacle):
    write(tmp_path / name)
    with pytest.raises(ValueError, match=obstacle):
        open_shots(tmp_path)
