import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import lambertw

from skcal import SuperpixelBinner
from skcal.datasets import make_absorption_shots, make_shots
from skcal.datasets._absorption import propagate


def test_defaults_give_the_papers_floor_and_share_beyond_the_cutoff():
    run = make_shots(3000, random_state=0)
    assert run.floor == pytest.approx(690e-6, rel=0.04)
    assert np.mean(np.abs(run.y[:, 0]) >= 200) == pytest.approx(120 / 500, abs=0.03)


def test_the_floor_scales_like_the_papers_second_row():
    run = make_shots(2000, atom_number=240_000, angle=0.025, random_state=0)
    assert run.floor == pytest.approx(880e-6, rel=0.05)
    assert np.mean(run.jz / run.atom_number) * 2 / 0.92 == pytest.approx(
        0.025, abs=1e-4
    )


@pytest.mark.parametrize("make", [make_shots, make_absorption_shots])
def test_a_seed_repeats_the_shots(make):
    assert_array_equal(make(3, random_state=1).X, make(3, random_state=1).X)
    assert (make(3, random_state=1).X != make(3, random_state=2).X).any()


def test_the_apparatus_outlasts_the_day():
    today, tomorrow = (
        make_shots(2, random_state=0),
        make_shots(2, atom_number=1e4, random_state=1),
    )
    assert_array_equal(today.efficiency, tomorrow.efficiency)
    assert not np.allclose(
        today.efficiency, make_shots(2, apparatus=1).efficiency, rtol=0.01
    )


@pytest.mark.parametrize("block", [1, 8, 24])
def test_every_resolution_shows_the_same_scene(block):
    coarse = make_shots(2, random_state=0)
    fine = make_shots(2, frame_shape=(12 * block, 16 * block), random_state=0)
    assert fine.X.dtype == (np.uint32 if block == 1 else np.uint16)
    counts = SuperpixelBinner(block).fit_transform(fine.X)
    assert_allclose(counts, coarse.X, atol=0.05 * coarse.X.max())
    atoms = ((fine.X[:, 0] - fine.X[:, 1].astype(float)) / fine.efficiency).sum(
        axis=(1, 2)
    )
    assert_allclose(atoms, fine.atom_number, rtol=3e-3)


def test_unsqueezed_atoms_have_projection_noise():
    assert make_shots(2000, jz_spread=1, random_state=0).jz.std() == pytest.approx(
        390_000**0.5 / 2, rel=0.05
    )


def test_propagation_matches_the_closed_form():
    level, depth = np.meshgrid([0.01, 1, 10], [0, 0.5, 4])
    exact = lambertw(level * np.exp(level - depth)).real
    assert_allclose(propagate(level, depth, np.ones(())), exact, rtol=2e-3)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("n_shots", 0),
        ("atom_number", -1),
        ("frame_shape", (4,)),
        ("failed_fraction", 3),
        ("apparatus", -1),
    ],
)
def test_a_bad_argument_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        make_shots(**{name: value})
