"""A file that fails its own checksum is refused, and one that passes is read."""

import gzip
import struct

import numpy as np
import pytest
import scipy.io
import tifffile
from astropy.io import fits
from numpy.testing import assert_array_equal

from skcal.exceptions import SkippedShotWarning
from skcal.io import open_shots
from tests.io import writers

FRAME = np.random.default_rng(0).integers(0, 2**16, (75, 81), np.uint16)


def extension(kind, checksum=True):
    units = lambda frame: fits.HDUList([fits.PrimaryHDU(), kind(frame)])  # noqa: E731
    return lambda path, frame: units(frame).writeto(path, checksum=checksum)


WRITERS = {
    "plain.fits": lambda path, a: fits.writeto(path, a, checksum=True),
    "floats.fits": lambda path, a: fits.writeto(path, a.astype("f4"), checksum=True),
    "datasum.fits": extension(fits.ImageHDU, "datasum"),
    "tiled.fits": extension(fits.CompImageHDU),
    "plain.npz": np.savez,
    "packed.npz": np.savez_compressed,
    "plain.png": writers.png,
    "packed.tif": lambda path, a: tifffile.imwrite(path, a, compression="zlib"),
    "summed.h5": lambda path, a: writers.hdf5(path, a, fletcher32=True, chunks=a.shape),
    "packed.mat": lambda path, a: scipy.io.savemat(path, {"a": a}, do_compression=True),
}


def flip(path, place):
    data = bytearray(path.read_bytes())
    data[place] ^= 0x10
    path.write_bytes(data)


@pytest.mark.parametrize("name", WRITERS)
def test_one_flipped_bit_is_refused(tmp_path, name):
    WRITERS[name](path := tmp_path / name, FRAME)
    assert_array_equal(open_shots(path)[0], FRAME)
    flip(path, path.stat().st_size * 2 // 3)
    with pytest.raises(ValueError, match=name):
        open_shots(path)[0]


@pytest.mark.parametrize("zipped", [False, True])
def test_a_damaged_fits_header_costs_only_its_own_shot(tmp_path, zipped):
    paths = [tmp_path / f"{shot}.fits" for shot in range(3)]
    for path in paths:
        fits.writeto(path, FRAME, checksum=True)
    flip(paths[1], paths[1].read_bytes().index(b"array dimensions"))
    for path in paths * zipped:
        path.write_bytes(gzip.compress(path.read_bytes()))
    with pytest.warns(SkippedShotWarning, match="1.fits fails its own checksum"):
        assert open_shots(tmp_path, skip_bad=True).positions.tolist() == [0, 2]


@pytest.mark.parametrize("order", "<>")
def test_the_checksum_of_an_igor_header_is_checked(tmp_path, order):
    writers.ibw(path := tmp_path / "a.ibw", FRAME, order)
    data = bytearray(path.read_bytes())
    total = sum(struct.unpack_from(f"{order}192H", data))
    struct.pack_into(f"{order}H", data, 2, -total % 2**16)
    path.write_bytes(data)
    assert_array_equal(open_shots(path)[0], FRAME)
    flip(path, 132 if order == "<" else 135)
    with pytest.raises(ValueError, match="checksum"):
        open_shots(path)
