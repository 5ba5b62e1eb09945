"""What a TIFF says about its pages is obeyed."""

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image, ImageOps

from skcal.exceptions import SkippedShotWarning
from skcal.io import open_shots
from tests.io import writers
from tests.io.writers import counts, tagged, tags

PAIRS = counts(5, 2, 12, 16)
FRAME = PAIRS[0, 0]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize(
    ("axes", "options"),
    [
        ("TCYX", {"ome": True}),
        ("CTYX", {"ome": True}),
        ("CTYX", {}),
        ("TCYX", {"imagej": True}),
    ],
)
def test_stated_axes_say_which_pages_are_one_shot(path, axes, options, compression):
    stored = PAIRS.transpose(["TCYX".index(axis) for axis in axes])
    tifffile.imwrite(
        path, stored, metadata={"axes": axes}, compression=compression, **options
    )
    assert_array_equal(open_shots(path), PAIRS)
    assert_array_equal(open_shots(path, 1, 0), PAIRS[:, ::-1])


def test_time_may_be_stated_as_the_last_axis(path):
    tifffile.imwrite(path, np.moveaxis(PAIRS[:, 0], 0, -1), metadata={"axes": "YXT"})
    assert_array_equal(open_shots(path), PAIRS[:, 0])


def _ome(path, frames, planes, size_t, size_c=1):
    description = (
        '<?xml version="1.0"?><OME UUID="urn:uuid:1"><Image ID="Image:0"><Pixels '
        f'DimensionOrder="XYCZT" Type="uint16" SizeX="8" SizeY="6" SizeZ="1" '
        f'SizeC="{size_c}" SizeT="{size_t}">{planes}</Pixels></Image></OME>'
    )
    with tifffile.TiffWriter(path) as tiff:
        for frame in frames:
            tiff.write(frame, description=description, metadata=None)
            description = None


def test_ome_planes_come_in_their_stated_order_and_missing_ones_are_named(path):
    planes = "".join(
        f'<TiffData IFD="{n}" FirstT="{t}"/>' for n, t in enumerate([3, 0, 1])
    )
    _ome(path, tagged(3, 0, 1), planes, size_t=4)
    with pytest.warns(SkippedShotWarning, match=r"a.tif\[2\].*description lists"):
        assert tags(open_shots(path, skip_bad=True)) == [0, 1, 3]


def test_one_file_of_a_split_ome_series_keeps_its_channels(path):
    planes = "".join(
        f'<TiffData IFD="{n % 4}" FirstC="{n % 2}" FirstT="{n // 2}"><UUID '
        f'FileName="{"ab"[n // 4]}.tif">urn:uuid:{1 + n // 4}</UUID></TiffData>'
        for n in range(8)
    )
    _ome(path, tagged(0, 1, 2, 3), planes, size_t=4, size_c=2)
    assert tags(open_shots(path)) == [[0, 1], [2, 3]]


@pytest.mark.parametrize("options", [{"ome": True}, {"imagej": True}, {}])
def test_pages_beyond_the_description_are_shots_too(path, options):
    tifffile.imwrite(path, tagged(0, 1), **options)
    tifffile.imwrite(path, tagged(2)[0], append="force", metadata=None)
    assert tags(open_shots(path)) == [0, 1, 2]


def test_every_array_under_one_page_is_read(path):
    run = counts(3, 5, 12, 16)
    writers.pages(path, run, truncate=True)
    assert_array_equal([open_shots(path, n) for n in range(5)], run.swapaxes(0, 1))
    tifffile.imwrite(path, run[0], imagej=True, truncate=True)
    assert_array_equal(open_shots(path), run[0])


@pytest.mark.parametrize(
    ("description", "shape"),
    [("state.configPath=''", (10,)), ("state.acq.numberOfChannelsSave=2", (5, 2))],
)
def test_scanimage_pages_are_grouped_by_channel(path, description, shape):
    frames = PAIRS.reshape(10, 12, 16)
    writers.pages(path, frames, description=description, metadata=None)
    assert_array_equal(open_shots(path), frames.reshape(*shape, 12, 16))


@pytest.mark.parametrize(
    ("preview", "options"),
    [(counts(6, 8), {"subfiletype": 1}), (np.ones((6, 8, 3), "u1"), {})],
)
@pytest.mark.parametrize("metadata", [None, {}])
def test_previews_are_not_shots(path, preview, options, metadata):
    with tifffile.TiffWriter(path) as tiff:
        tiff.write(preview, metadata=metadata, **options)
        tiff.write(FRAME, metadata=metadata)
    assert_array_equal(open_shots(path), [FRAME])


def test_grey_samples_are_frames_but_transparency_is_not(path):
    options = {"photometric": "minisblack", "planarconfig": "contig"}
    tifffile.imwrite(path, np.dstack(PAIRS[0]), **options)
    assert_array_equal(open_shots(path), PAIRS[0])
    tifffile.imwrite(path, np.dstack(PAIRS[0]), extrasamples=["unassalpha"], **options)
    assert_array_equal(open_shots(path), [FRAME])


@pytest.mark.parametrize("metadata", [None, {"axes": "SYX"}])
def test_colour_planes_are_not_shots(path, metadata):
    options = {"photometric": "rgb", "planarconfig": "separate", "metadata": metadata}
    tifffile.imwrite(path, np.stack([FRAME] * 3), **options)
    assert_array_equal(open_shots(path), [FRAME])
    tifffile.imwrite(path, PAIRS[:3, 0], **options)
    with pytest.raises(ValueError, match="colour picture"):
        open_shots(path)[0]


def test_imagej_offset_of_signed_counts_is_applied(path):
    tifffile.imwrite(
        path, FRAME, imagej=True, metadata={"cf": 0, "c0": -32768, "c1": 1}
    )
    assert_array_equal(open_shots(path)[0], FRAME - 32768.0)


RAMP = np.tile(np.arange(256, dtype="u2") * 257, (3, 1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"photometric": "miniswhite"}, "inverted"),
        ({"colormap": RAMP[:, ::-1]}, "lookup table"),
        ({"imagej": True, "metadata": {"cf": 4}}, "not a straight line"),
        ({"compression": "jpeg"}, "JPEG"),
    ],
)
def test_numbers_that_are_not_counts_are_refused(path, options, message):
    tifffile.imwrite(path, FRAME.astype("u1"), **options)
    with pytest.raises(ValueError, match=message):
        open_shots(path)


@pytest.mark.parametrize(
    "options", [{"colormap": RAMP}, {"colormap": RAMP[:, ::-1], "imagej": True}]
)
def test_a_lookup_table_for_display_leaves_the_counts(path, options):
    tifffile.imwrite(path, FRAME.astype("u1"), **options)
    assert_array_equal(open_shots(path)[0], FRAME.astype("u1"))


@pytest.mark.parametrize(
    ("codec", "lossy"),
    [
        ("jpeg2000", {"level": 60, "reversible": False}),
        ("jpeg2000", {"level": 60, "reversible": True}),
        ("jpegxl", {"distance": 1, "lossless": False}),
        ("jpegxr", {"level": 0.9}),
        ("lerc", {"level": 3}),
    ],
)
def test_a_codec_is_read_only_where_it_lost_nothing(path, codec, lossy):
    tifffile.imwrite(path, FRAME, compression=codec)
    assert_array_equal(open_shots(path)[0], FRAME)
    tifffile.imwrite(path, FRAME, compression=codec, compressionargs=lossy)
    assert (tifffile.imread(path) != FRAME).any()
    with pytest.raises(ValueError, match="lossy"):
        open_shots(path)[0]


def test_tiles_that_were_never_written_are_not_zeros(path):
    tiles = iter([counts(16, 16), None])
    tifffile.imwrite(path, tiles, shape=(16, 32), dtype="u2", tile=(16, 16))
    with pytest.raises(ValueError, match="never written"):
        open_shots(path)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_the_stated_orientation_is_applied(path, orientation):
    picture, tag = Image.fromarray(counts(6, 8)), 274
    tifffile.imwrite(path, np.asarray(picture), extratags=[(tag, "H", 1, orientation)])
    picture.getexif()[tag] = orientation
    assert_array_equal(open_shots(path)[0], ImageOps.exif_transpose(picture))


def test_pages_come_in_the_order_of_their_stated_numbers(path):
    with tifffile.TiffWriter(path) as tiff:
        for n in (2, 0, 1):
            tiff.write(tagged(n)[0], metadata=None, extratags=[(297, "H", 2, (n, 3))])
    assert tags(open_shots(path)) == [0, 1, 2]
