import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.path import Path
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skcal import PlainCountRegressor, SuperpixelBinner
from skcal.io import side_by_side
from skcal.plot import SuperpixelDisplay, WeightMapDisplay
from tests.plot.helpers import logged_stack

# Random frames show every pixel's place, but are no clouds.
pytestmark = pytest.mark.filterwarnings("ignore::skcal.exceptions.CalibrationWarning")


@pytest.fixture
def pairs():
    return np.random.default_rng(0).integers(0, 99, (6, 2, 10, 14), dtype=np.uint16)


@pytest.fixture
def axes():
    return Figure().subplots(1, 2)


def counting(*steps, **options):
    return make_pipeline(*steps, PlainCountRegressor(atom_number=1000, **options))


def test_frame_is_signal_less_background_without_wrapping(pairs, axes):
    model = counting(SuperpixelBinner(4, roi=(1, 10, 0, 14))).fit(pairs)
    stack, log = logged_stack(pairs)
    SuperpixelDisplay.from_estimator(model, stack, shot=-2, ax=axes)
    frame = pairs[4, 0].astype(float) - pairs[4, 1]
    assert frame.min() < 0
    assert_array_equal(axes[0].images[0].get_array(), frame)
    mesh = axes[1].collections[0]
    assert mesh.get_array()[2, 3] == frame[9:, 12:].sum()
    assert_array_equal(mesh.get_coordinates()[0, :, 0], [0, 4, 8, 12, 14])
    assert_array_equal(mesh.get_coordinates()[:, 0, 1], [1, 5, 9, 10])
    assert axes[1].get_ylim() == (10, 1)
    assert set(log) == {4}


def test_frame_has_passed_the_steps_before_the_binner(pairs, axes):
    model = counting(
        FunctionTransformer(np.sqrt),
        SuperpixelBinner(2, background=1.5, flatten=True),
        grid_shape=(5, 7),
    ).fit(pairs[:, 0])
    display = SuperpixelDisplay.from_estimator(model, pairs[:, 0], ax=axes)
    assert_allclose(display.frame, np.sqrt(pairs[0, 0]) - 1.5, atol=1e-6)
    assert display.superpixels[0, 0] == pytest.approx(display.frame[:2, :2].sum())


def test_lone_frame_is_one_shot(pairs, axes):
    model = counting(SuperpixelBinner(2)).fit(pairs[:, 0])
    display = SuperpixelDisplay.from_estimator(model, pairs[3, 0], ax=axes)
    assert_array_equal(display.frame, pairs[3, 0])


def test_bare_regressor_shows_superpixels_alone(model, held_out, ax):
    SuperpixelDisplay.from_estimator(model, held_out.X, shot=3, ax=ax)
    assert_array_equal(ax.collections[0].get_array(), held_out.X[3])
    assert ax.get_xlabel() == "Column (superpixels)"


@pytest.mark.parametrize("shot", [80, -81, 1.5])
def test_shot_outside_the_run_is_refused(model, held_out, ax, shot):
    with pytest.raises(ValueError, match="shot must be an integer"):
        SuperpixelDisplay.from_estimator(model, held_out.X, shot=shot, ax=ax)


def test_frame_needs_two_axes(pairs, ax):
    model = counting(SuperpixelBinner(2)).fit(pairs)
    with pytest.raises(ValueError, match="ax must be 2 matplotlib Axes"):
        SuperpixelDisplay.from_estimator(model, pairs, ax=ax)


def test_map_shows_beta_and_fades_where_there_are_no_atoms(model, ax):
    display = WeightMapDisplay.from_estimator(model, ax=ax)
    mesh = ax.collections[0]
    assert_array_equal(mesh.get_array(), model.coef_map_)
    opacity = mesh.get_alpha().reshape(12, 16)
    assert opacity[0, 0] < 0.1
    assert 0.95 <= display.atoms[opacity == 1].sum() / display.atoms.sum() < 0.96
    constrained = model.coef_map_[opacity == 1]
    assert mesh.get_clim() == (constrained.min(), constrained.max())
    arrows = {text.get_text(): text.get_position()[0] for text in ax.texts}
    assert arrows["↓"] < 7.5 < arrows["↑"]


@pytest.mark.parametrize("sign", [1, -1], ids=["upright", "swapped"])
@pytest.mark.parametrize("block", [2, 8, 13])
def test_contours_enclose_the_stated_shares_of_the_atoms(ax, block, sign):
    edges = tuple(np.append(np.arange(0, n, block), n) for n in (96.0, 128.0))
    rows = np.diff(norm.cdf(edges[0], 44, 14))
    columns = np.diff(norm.cdf(edges[1], 34, 11) + norm.cdf(edges[1], 94, 11))
    atoms = sign * np.outer(rows, columns)
    ones = np.ones(atoms.shape)
    WeightMapDisplay(sign * ones, atoms=atoms, signs=ones, edges=edges).plot(ax=ax)

    rng = np.random.default_rng(0)
    cloud = rng.normal([34, 44], [11, 14], (10_000, 2))
    points = np.concatenate([cloud, cloud + np.array([60, 0])])
    for contour, share in zip(ax.collections[1:], [0.68, 0.95], strict=True):
        loops = contour.get_paths()[0].to_polygons()
        inside = np.any([Path(loop).contains_points(points) for loop in loops], axis=0)
        # Blocks as wide as a cloud broaden it, and the contours with it.
        assert inside.mean() == pytest.approx(share, abs=0.01 + 2e-4 * block**2)


def test_ignored_superpixels_are_blank_and_axes_are_in_pixels(pairs, ax):
    model = counting(SuperpixelBinner(2)).fit(pairs[:, 0])
    WeightMapDisplay.from_estimator(model, ax=ax)
    blank = ax.collections[0].get_array().mask
    assert_array_equal(np.flatnonzero(blank.any(axis=0)), [3])
    assert (ax.get_xlabel(), ax.get_xlim()) == ("Column (pixels)", (0, 14))


def test_map_of_one_row_is_drawn(ax):
    atoms, signs = [[1, 9, 1, 1, 9, 1]], [[-1, -1, -1, 1, 1, 1]]
    WeightMapDisplay([range(6)], atoms=atoms, signs=signs).plot(ax=ax)
    ax.figure.draw_without_rendering()
    assert_array_equal(ax.collections[0].get_array(), [range(6)])
    assert len(ax.collections) == 1  # A trace has no contours.


def test_frame_of_one_row_is_drawn_as_a_trace(pairs, axes):
    traces = pairs[:, 0, :1]
    model = counting(SuperpixelBinner((1, 7))).fit(traces)
    SuperpixelDisplay.from_estimator(model, traces, ax=axes)
    assert_array_equal(axes[0].patches[0].get_data().values, traces[0, 0])
    assert not axes[1].yaxis.get_visible()


def test_each_block_of_two_panels_lies_over_its_own_pixels(pairs, axes):
    X = side_by_side(pairs[:, 0], pairs[:, 1])
    binner = SuperpixelBinner(4, roi=(0, 10, 2, 12), background=pairs[0, 0] / 9)
    shown = SuperpixelDisplay.from_estimator(counting(binner).fit(X), X, ax=axes)
    rows, columns = (edge.astype(int) for edge in shown.edges)
    assert_array_equal(columns, [2, 6, 10, 12, 16, 20, 22])
    sums = np.add.reduceat(np.add.reduceat(shown.frame, rows[:-1]), columns, axis=1)
    assert_allclose(sums[:, :-1], shown.superpixels)
