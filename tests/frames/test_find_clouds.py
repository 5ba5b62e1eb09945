import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skcal._frames.find_clouds import label_clouds
from skcal.datasets import make_shots
from tests.frames.scenes import cloud, fringe, kept, random_scene


def find_clouds(frame, n_clouds=None):
    labels, doubt = label_clouds(frame, n_clouds)
    assert doubt is None
    return labels


def noise(shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def row(peaks, pitch=16, width=2):
    shape = (24, pitch * (len(peaks) - 1) + 24)
    return np.array(
        [h * cloud(shape, (12, 12 + pitch * k), width) for k, h in enumerate(peaks)]
    )


@pytest.mark.parametrize("seed", range(15))
def test_varied_clouds_keep_their_atoms_and_their_order(seed):
    frame, clouds = random_scene(seed)
    labels = find_clouds(frame)
    assert labels.dtype == np.intp
    assert labels.max() + 1 == len(clouds)
    assert kept(labels, clouds).min() > 0.96
    assert_array_equal(find_clouds(frame, len(clouds)), labels)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"grid_shape": (1, 16)},
        {"grid_shape": (6, 8), "skew": 1},
        {"shares": [0.2] * 5},
        {"shares": [1 / 12] * 12, "layout": "grid"},
        {"shares": [0.1, 0.8, 0.1], "layout": "column", "grid_shape": (48, 64)},
    ],
)
def test_simulated_clouds_get_their_true_labels(options):
    run = make_shots(20, random_state=0, **options)
    mean = run.X.mean(axis=0)
    assert mean[find_clouds(mean) == run.labels].sum() > 0.997 * mean.sum()


def test_clouds_of_one_superpixel_are_found_on_a_coarse_grid():
    assert_array_equal(find_clouds([[9, 1, 0.5, 7]]), [[0, 0, 1, 1]])
    assert_array_equal(find_clouds([[3, 4, 3]], 3), [[0, 1, 2]])
    frame = noise((12, 16))
    frame[5, [3, 8, 12]] += [500, 100, 900]
    assert_array_equal(find_clouds(frame)[5, [3, 8, 12]], [0, 1, 2])


def test_as_many_cells_as_are_expected_are_detectors():
    labels, doubt = label_clouds([[5, 6, 4, 4]], expected=4)
    assert (labels.tolist(), doubt) == ([[0, 1, 2, 3]], None)


@pytest.mark.parametrize("tilt", [0, 0.6, 1.0, np.pi / 2])
def test_an_uneven_line_of_clouds_is_numbered_along_it(tilt):
    places = 12 + np.outer([0, 10, 40, 70], [np.sin(tilt), np.cos(tilt)])
    clouds = [cloud((95, 95), at, 1.2) for at in places]
    assert kept(find_clouds(sum(clouds)), clouds).min() > 0.99


def test_a_whole_frame_is_labelled_into_the_tails_and_not_far_beyond():
    down, across = np.ogrid[:271, :363]
    clouds = np.exp([-((down - 135) ** 2 + (across - x) ** 2) / 50 for x in (140, 200)])
    frame = clouds.sum(axis=0) + 0.2 * noise((271, 363))
    frame[50:52, 60:62] = 1000
    labels = find_clouds(frame)
    assert kept(labels, clouds).min() > 0.9999
    assert np.mean(labels == -1) > 0.9


@pytest.mark.parametrize("width", [1, 2, 5])
def test_overlapping_clouds_are_divided_at_the_valley(width):
    shape = (12 * width, 16 * width)
    frame = sum(
        h * cloud(shape, (6 * width, x * width), width) for h, x in [(1, 6), (0.5, 10)]
    )
    line = find_clouds(frame + 0.002 * noise(shape))[6 * width]
    valley = 6 * width + frame[6 * width, 6 * width : 10 * width].argmin()
    assert (line[2 * width : valley] == 0).all()
    assert (line[valley + 1 : 14 * width] == 1).all()


def test_clouds_that_fill_the_frame_are_found():
    clouds = [cloud((24, 32), np.multiply(at, 8) + 3.5, 2.2) for at in np.ndindex(3, 4)]
    assert kept(find_clouds(sum(clouds)), clouds).min() > 0.85


@pytest.mark.parametrize("counts", [(1, 5), (2, 3), (3, 4)])
def test_a_tight_array_of_unequal_clouds_is_not_taken_for_fringes(counts):
    shape, peaks = tuple(8 * n for n in counts), [1, 0.6, 0.55, 0.7, 0.6]
    clouds = [
        peaks[k % 5] * cloud(shape, np.multiply(at, 8) + 3.5, 1.8)
        for k, at in enumerate(np.ndindex(counts))
    ]
    assert kept(find_clouds(sum(clouds) + 0.002 * noise(shape)), clouds).min() > 0.85


@pytest.mark.parametrize("n_clouds", [11, 17])
def test_a_long_row_is_found_on_a_field_that_slopes_below_zero(n_clouds):
    clouds = row(np.hanning(n_clouds + 2)[1:-1] ** 1.1, pitch=9, width=1.3)
    frame = clouds.sum(axis=0) + 0.001 * noise(clouds[0].shape)
    labels = find_clouds(frame - np.linspace(0, 0.02, frame.shape[1]))
    assert kept(labels, clouds).min() > 0.98


def test_the_small_superpixels_at_the_edges_are_no_clouds():
    clouds = row([1, 0.05, 0.6], pitch=9, width=1)
    frame = clouds.sum(axis=0) - 0.3 * np.linspace(0.5, 1, 42)
    frame += 0.002 * noise(frame.shape)
    frame[-1] *= 0.25
    frame[:, -1] *= 0.5
    labels = find_clouds(frame)
    assert labels.max() == 2
    assert kept(labels, clouds).min() > 0.99


@pytest.mark.parametrize("width", [1, 3, 12])
def test_a_noisy_top_is_one_cloud(width):
    shape = (10 * width, 10 * width)
    frame = cloud(shape, (5 * width, 5 * width), width) * (1 + 0.1 * noise(shape))
    assert find_clouds(frame + 0.01 * noise(shape, 1)).max() == 0


def test_a_faint_cloud_is_found_under_a_fringe_nearly_as_high_as_itself():
    clouds = row([1, 0.05, 0.5])
    frame = clouds.sum(axis=0) + 0.035 * fringe((24, 56), 9, 0.5)
    assert kept(find_clouds(frame + 0.002 * noise((24, 56))), clouds).min() > 0.99


def test_hot_and_dead_pixels_change_no_label():
    clouds = row([1, 0.1], pitch=9, width=1)
    frame = clouds.sum(axis=0) + 0.002 * noise((24, 33))
    frame[[3, 3, 14, 20], [5, 6, 13, 30]] += [40, 0.5, 3, -5]
    labels = find_clouds(frame)
    assert labels.max() == 1
    assert kept(labels, clouds).min() > 0.999


def test_a_number_takes_the_most_prominent_and_ignores_the_rest():
    clouds = row([0.6, 0.2, 1])
    labels = find_clouds(clouds.sum(axis=0), 2)
    assert_array_equal(labels[12, [12, 28, 44]], [0, -1, 1])


def test_a_number_settles_what_is_in_doubt():
    frame = sum(h * cloud((70, 100), (35, x), 5) for h, x in [(1, 35), (0.8, 49)])
    with pytest.raises(ValueError, match="between 1 and 2 clouds"):
        find_clouds(frame)
    assert_array_equal(find_clouds(frame, 2)[35, [35, 49]], [0, 1])
    assert (find_clouds(frame, 1)[35, 20:65] == 0).all()


def test_the_sure_clouds_are_taken_and_a_faint_one_is_named():
    frame = row([1, 0.7, 0.005, 0.9]).sum(axis=0)
    labels, doubt = label_clouds(frame)
    assert_array_equal(labels[12, [12, 28, 44, 60]], [0, 1, -1, 2])
    assert doubt.numbers == {"n_clouds": 3, "places": [(12, 44)]}
    labels, doubt = label_clouds(frame, expected=4)
    assert (labels.max(), doubt) == (3, None)


def test_a_peak_that_is_barely_apart_is_named_and_counted_with_its_neighbour():
    peaks = [(1, 35), (0.8, 49), (1, 100)]
    frame = sum(h * cloud((70, 135), (35, x), 5) for h, x in peaks)
    labels, doubt = label_clouds(frame)
    assert_array_equal(labels[35, [35, 49, 100]], [0, 0, 1])
    assert doubt.numbers["places"] == [pytest.approx((35, 48), abs=1)]


@pytest.mark.parametrize(
    ("frame", "n_clouds", "message"),
    [
        (row([1, 1]).sum(axis=0) + 0.02 * noise((24, 40)), 3, "only 2 of the 3"),
        (row([1, 1, 1]).sum(axis=0), 2, "shows 3 clouds, and no 2"),
        (noise((12, 16)), None, "No cloud"),
        (noise((60, 80)) + 5, 2, "No cloud"),
        (np.zeros((12, 16)), None, "No cloud"),
        (np.full((1, 4), 7.0), 2, "No cloud"),
        (3 + fringe((40, 50), 9, 0.4, 0.1) + 0.05 * noise((40, 50)), None, "No cloud"),
        (5 - 3 * row([1, 1]).sum(axis=0) + 0.02 * noise((24, 40)), 2, "No cloud"),
    ],
)
def test_a_frame_without_those_clouds_is_refused(frame, n_clouds, message):
    with pytest.raises(ValueError, match=message):
        find_clouds(frame, n_clouds)


def test_the_ripples_of_a_real_ring_are_not_taken_for_clouds(shared_data):
    series = np.load(shared_data / "ring" / "series.npz")
    atoms, probe, dark = (series[k].mean(axis=0) for k in ("atoms", "probe", "dark"))
    density = np.log((probe - dark) / (atoms - dark))
    density = density.reshape(28, 10, 28, 10).sum(axis=(1, 3))
    with pytest.raises(ValueError, match="between 1 and"):
        find_clouds(density)
    assert density[find_clouds(density, 1) == 0].sum() == pytest.approx(
        density.sum(), rel=0.01
    )
