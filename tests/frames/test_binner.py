import tracemalloc

import numpy as np
import pytest
import sklearn
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from numpy.testing import assert_array_equal
from sklearn.pipeline import make_pipeline

from skcal import SuperpixelBinner
from skcal.exceptions import SaturationWarning


@st.composite
def scenes(draw):
    """Draw pairs of frames of any integer type and layout, a block and a roi."""
    height, width = draw(st.integers(1, 12)), draw(st.integers(1, 12))
    kind = draw(st.sampled_from(["u1", "i2", "<u2", ">u2", "i4", "u4"]))
    pairs = draw(hnp.arrays(kind, (2, 2, height, width)))
    roi = []
    for length in height, width:
        roi += [start := draw(st.integers(0, length - 1))]
        roi += [draw(st.integers(start + 1, length))]
    block = draw(st.tuples(st.integers(1, 14), st.integers(1, 14)))
    return np.asarray(pairs, order=draw(st.sampled_from("CF"))), block, tuple(roi)


def bin_pairs(pairs, block, roi=None):
    return SuperpixelBinner(block, roi=roi, check_frames=False).fit_transform(pairs)


@given(scenes())
def test_each_pixel_in_the_roi_is_counted_once_in_its_own_block(scene):
    pairs, block, (top, bottom, left, right) = scene
    signal = (pairs[:, 0].astype(int) - pairs[:, 1])[:, top:bottom, left:right]
    expected = np.zeros((2, *-(-np.array(signal.shape[1:]) // block)))
    for (shot, row, column), counts in np.ndenumerate(signal):
        expected[shot, row // block[0], column // block[1]] += counts
    assert_array_equal(bin_pairs(*scene), expected, strict=True)


@given(scenes(), st.integers(1, 3), st.integers(1, 3))
def test_binning_twice_is_binning_once_in_larger_blocks(scene, down, across):
    pairs, (height, width), roi = scene
    twice = bin_pairs(bin_pairs(*scene), (down, across))
    assert_array_equal(twice, bin_pairs(pairs, (height * down, width * across), roi))


@given(scenes())
def test_turning_the_frames_turns_the_grid(scene):
    pairs, block, roi = scene
    turned = bin_pairs(pairs.swapaxes(2, 3), block[::-1], roi[2:] + roi[:2])
    assert_array_equal(turned.swapaxes(1, 2), bin_pairs(*scene))


def test_unsigned_counts_never_wrap():
    pair = np.array([[[[99]], [[100]]]], dtype=np.uint16)
    assert SuperpixelBinner().fit_transform(pair) == -1
    assert SuperpixelBinner(background=pair[0, 1]).fit_transform(pair[:, 0]) == -1
    assert (
        SuperpixelBinner().fit_transform(np.full((1, 1, 2), 40000, np.uint16)) == 80000
    )


def test_a_constant_background_follows_the_area_of_edge_blocks():
    sums = SuperpixelBinner(2, background=1.5).fit_transform(np.full((1, 3, 3), 2))
    assert sums.tolist() == [[[2, 1], [1, 0.5]]]


@pytest.mark.parametrize("roi", [(1, 5, 2, 8), ((1, 5), (2, 8)), np.s_[1:-1, 2:]])
def test_roi_is_a_crop_of_frames_and_background(roi):
    frames = np.random.default_rng(0).integers(100, size=(3, 6, 8))
    sums = SuperpixelBinner(3, roi=roi, background=frames[0]).fit_transform(frames)
    cropped = (frames - frames[0])[:, 1:5, 2:8]
    assert_array_equal(sums, SuperpixelBinner(3).fit_transform(cropped))


def test_no_copy_of_the_stack_is_made():
    frames = np.ones((200, 2, 100, 100), dtype=">u2")
    tracemalloc.start()
    SuperpixelBinner(50).fit_transform(frames)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < frames.nbytes / 10


def test_one_frame_or_pair_is_one_shot(pairs):
    for frames in pairs.X[:3], pairs.X[:3, 0]:
        binner = SuperpixelBinner(4).fit(frames)
        assert_array_equal(binner.transform(frames[1]), binner.transform(frames)[1:2])


@pytest.mark.parametrize(
    "shape", [(3, 64, 48), (64, 48), (3, 48, 63), (3, 2, 48, 64), (3, 3072)]
)
def test_other_frames_are_refused(pairs, shape):
    with pytest.raises(ValueError, match=r"fitted on shots of shape \(48, 64\)"):
        SuperpixelBinner(4).fit(pairs.X[:, 0]).transform(np.ones(shape))


def test_a_model_of_pairs_refuses_frames_without_their_background(pairs):
    with pytest.raises(ValueError, match="background frame"):
        SuperpixelBinner(4).fit(pairs.X).transform(pairs.X[:5, 0])


def test_keep_pairs_bins_each_exposure(pairs):
    binner = SuperpixelBinner(4, keep_pairs=True).fit(pairs.X)
    both = binner.transform(pairs.X)
    assert_array_equal(both[:, 0], binner.transform(pairs.X[:, 0]))
    assert_array_equal(
        both[:, 0] - both[:, 1], SuperpixelBinner(4).fit_transform(pairs.X)
    )


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_a_bad_pixel_names_its_shot(value):
    frames = np.ones((5, 2, 4, 4))
    frames[3, :, 1, 1] = value
    with pytest.raises(ValueError, match="NaN or infinity in shot 3"):
        SuperpixelBinner(2).fit_transform(frames)


def test_a_frame_of_another_shape_names_its_shot():
    with pytest.raises(ValueError, match=r"Shot 2 of X has shape \(4, 5\)"):
        SuperpixelBinner().fit([np.ones((4, 4)), np.ones((4, 4)), np.ones((4, 5))])


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("block_size", 0),
        ("block_size", 2.5),
        ("block_size", (1, 2, 3)),
        ("roi", (0, 9, 0, 4)),
        ("roi", (2, 2, 0, 4)),
        ("roi", (0, 4.0, 0, 4)),
        ("roi", "all"),
        ("background", np.ones(4)),
        ("background", np.nan),
        ("flatten", "yes"),
        ("saturation_level", "high"),
    ],
)
def test_a_bad_parameter_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        SuperpixelBinner(**{name: value}).fit(np.ones((3, 4, 4)))


def test_background_is_not_subtracted_twice(pairs):
    with pytest.raises(ValueError, match="twice"):
        SuperpixelBinner(background=100).fit(pairs.X)


def test_saturation_is_seen_in_raw_pixels_within_the_roi():
    frames = np.ones((4, 2, 4, 4), dtype=np.uint16)
    frames[1, :, 0, 0] = frames[2, 0, 3, 3] = 4095
    with pytest.warns(SaturationWarning, match=r"in shot 1\."):
        SuperpixelBinner(2, roi=(0, 2, 0, 4), saturation_level=4095).fit_transform(
            frames
        )
    SuperpixelBinner(2, saturation_level=4096).fit_transform(frames)


def test_pandas_output_applies_to_flat_output_alone():
    pytest.importorskip("pandas")
    frames = np.ones((2, 2, 4))
    with sklearn.config_context(transform_output="pandas"):
        assert SuperpixelBinner(2).fit_transform(frames).shape == (2, 1, 2)
    make_pipeline(SuperpixelBinner(2)).set_output(transform="pandas").fit_transform(
        frames
    )
    flat = SuperpixelBinner(2, flatten=True).set_output(transform="pandas")
    assert list(flat.fit_transform(frames)) == ["row0_col0", "row0_col1"]
