import numpy as np
import pytest

from skcal import SuperpixelBinner
from skcal._frames import compiled
from skcal._frames.blocks import Grid, block_sums, compose

TYPES = ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f2", "f4", "f8"]


def python_sums(frame, window, block):
    top, bottom, left, right = window
    exact = frame[top:bottom, left:right].astype(object)
    return np.array(
        [
            [
                exact[r : r + block[0], c : c + block[1]].sum()
                for c in range(0, right - left, block[1])
            ]
            for r in range(0, bottom - top, block[0])
        ],
        dtype=object,
    )


def extreme_frames(dtype, shape):
    rng, dtype = np.random.default_rng(0), np.dtype(dtype)
    if dtype.kind == "f":
        return rng.integers(-2000, 2000, shape).astype(dtype)
    limits = np.iinfo(dtype)
    native = dtype.newbyteorder("=")
    return rng.integers(limits.min, limits.max, shape, native, True).astype(dtype)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("kind", TYPES)
@pytest.mark.parametrize("layout", "CF")
def test_sums_and_differences_are_exact(kind, order, layout):
    pair = extreme_frames(order + kind, (2, 23, 31))
    window, block = (1, 22, 2, 31), (5, 7)
    first, second = (python_sums(frame, window, block) for frame in pair)
    single = block_sums(np.asarray(pair[0], order=layout), Grid(window, block))
    assert np.array_equal(single, first.astype(float))
    binner = SuperpixelBinner(block, roi=window, check_frames=False)
    (difference,) = binner.fit_transform(np.asarray(pair[None], order=layout))
    assert np.array_equal(difference, (first - second).astype(float))


def test_a_small_difference_of_huge_integers_survives():
    pair = np.array([[[2**63 + 1]], [[2**63]]], dtype=np.uint64)
    assert SuperpixelBinner().fit_transform(pair[None]) == 1


@pytest.mark.parametrize("shape", [(70_000, 2), (2, 70_000), (181, 181), (182, 182)])
def test_a_large_block_does_not_overflow(shape):
    frame = np.full(shape, 65535, dtype=np.uint16)
    assert block_sums(frame, Grid.whole(shape, 70_000)) == 65535 * frame.size


def test_single_precision_is_summed_in_double():
    frame = np.array([[2**24, 1], [1, 1]], dtype=np.float32)
    assert block_sums(frame, Grid.whole((2, 2), 2)) == 2**24 + 3


@pytest.mark.parametrize("kind", ["u1", "i2", "u2", "u4", "f4"])
def test_numba_and_numpy_agree_to_the_last_bit(kind, monkeypatch):
    pytest.importorskip("numba")
    frame = extreme_frames(kind, (350, 330))
    if frame.dtype.kind == "f":
        frame = frame / frame.dtype.type(7)
    arguments = frame, Grid((3, 349, 5, 321), (19, 50))
    fast = block_sums(*arguments)
    monkeypatch.setattr(compiled, "_twin", lambda plain: None)
    assert np.array_equal(fast, block_sums(*arguments))


@pytest.mark.parametrize("twin", [compose, compose.__wrapped__], ids=["numba", "numpy"])
def test_a_frame_is_composed_of_its_means_and_its_enlarged_blocks(twin):
    rng, out = np.random.default_rng(0), np.empty((250, 251))
    means, coarse = rng.normal(size=(2, 250, 251)), rng.normal(size=(84, 84))
    twin(means, np.array([2.0, -3.0]), coarse, 3, out)
    enlarged = np.kron(coarse, np.ones((3, 3)))[:250, :251]
    assert np.allclose(out, 2 * means[0] - 3 * means[1] + enlarged)
