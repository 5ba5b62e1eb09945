import tracemalloc

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_array_equal
from sklearn.pipeline import make_pipeline

from skcal import SuperpixelBinner
from skcal.exceptions import SaturationWarning


@pytest.mark.parametrize("seed", range(10))
def test_counts_are_conserved(seed):
    rng = np.random.default_rng(seed)
    frames = rng.integers(0, 65536, (3, *rng.integers(1, 60, 2)), dtype=np.uint16)
    block = tuple(rng.integers(1, 70, 2))
    sums = SuperpixelBinner(block).fit_transform(frames)
    assert sums.dtype == np.float64
    assert sums.shape[1:] == tuple(np.ceil(np.divide(frames.shape[1:], block)))
    assert_array_equal(sums.sum(axis=(1, 2)), frames.sum(axis=(1, 2)))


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
