"""Axes, cells and [] in MATLAB files."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skcal.exceptions import SkippedShotWarning
from skcal.io import join_reference, open_shots, read_reference
from tests.io.writers import counts, mat5, mat73, tagged, tags

pytestmark = pytest.mark.parametrize("save", [mat5, mat73])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.mat"


def clouds(shots, height, width):
    rows, columns = np.ogrid[-3 : 3 : height * 1j, -3 : 3 : width * 1j]
    rng = np.random.default_rng(0)
    atoms = rng.normal(500, 10, (shots, 1, 1))
    return rng.poisson(100 + atoms * np.exp(-(rows**2) - columns**2))


def test_strips_with_their_shots_first_are_not_cut_along_their_width(path, save):
    for run in clouds(24, 16, 96), tagged(*range(24), shape=(16, 96)):
        save(path, img=run)
        with pytest.raises(ValueError, match="shot_axis=0 for 24 shots"):
            open_shots(path)


def test_a_long_run_with_its_shots_last_needs_no_axis(path, save):
    for run in clouds(96, 24, 16), tagged(*range(96), shape=(24, 16)):
        save(path, img=np.moveaxis(run, 0, -1))
        assert_array_equal(open_shots(path), run)


def test_custom_decides_only_for_a_file_that_matlab_wrote(path, save):
    save(path, img=counts(24, 16, 96))
    if save is mat73:
        assert len(open_shots(path)) == 96
    else:
        with pytest.raises(ValueError, match="shot_axis"):
            open_shots(path)


def test_exposures_may_follow_the_shots(path, save):
    pairs = counts(7, 2, 6, 8)
    save(path, img=pairs.transpose(2, 3, 0, 1))
    assert_array_equal(open_shots(path, shot_axis=2), pairs)


@pytest.mark.parametrize("structs", [False, True])
def test_an_empty_cell_keeps_its_place(path, save, structs):
    frames, jz = [*tagged(0, 1, 2, 3, 4)], [0.0, 1.0, 2.0, None, 4.0]
    if structs:
        cells = [{"img": img, "Jz": one} for img, one in zip(frames, jz, strict=True)]
        save(path, c=[cells[0], None, *cells[2:]])
    else:
        save(path, img=[frames[0], None, *frames[2:]], Jz=jz)
    with pytest.warns(SkippedShotWarning, match=r"it is \[\]"):
        stack = open_shots(path, "c/*/img" if structs else "img/*", skip_bad=True)
    with pytest.warns(SkippedShotWarning, match="row 3"):
        stack, y = join_reference(stack, path, skip_bad=True)
    assert tags(stack) == y.tolist() == [0, 2, 4]


def test_an_empty_variable_is_no_reference(path, save):
    save(path, Jz=None)
    with pytest.raises(ValueError, match="has no Jz"):
        read_reference(path)
