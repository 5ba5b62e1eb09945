"""``i_sat="auto"`` before regressors whose y is not Jz."""

import numpy as np
import pytest

from skcal import OpticalDensity
from skcal._frames.targets import read_settings
from skcal.datasets import make_absorption_shots, make_shots

RNG = np.random.default_rng(0)
SCAN = RNG.uniform(0, 1, 150)


def sides(run):
    return run.X.reshape(len(run.X), 12, 2, 8).sum(axis=(1, 3))


@pytest.mark.parametrize("n_shots", [20, 150])
@pytest.mark.parametrize(
    "options",
    [{}, {"imbalance": 0.02}, {"imbalance": 0.2}, {"failed_fraction": 0.1}],
    ids=str,
)
def test_a_reference_is_taken_for_jz(n_shots, options):
    for apparatus in range(5):
        run = make_shots(n_shots, apparatus=apparatus, random_state=0, **options)
        for y in run.y, run.y[:, 0], -run.y[:, :1]:
            assert read_settings(y, sides(run)) is None


@pytest.mark.parametrize(
    ("phase", "unit", "contrast"),
    [
        (2 * np.pi * SCAN, 1, 0.9),
        (1.3 + 0.5 * SCAN, 1, 0.9),
        (30 * SCAN, 1, 0.05),
        (np.pi * SCAN, 1e5, 0.9),  # A pulse length in nanoseconds.
        (9 * SCAN, 1e-5, 0.9),
    ],
)
def test_a_scan_in_any_unit_is_not(phase, unit, contrast):
    run = make_shots(150, phase=phase, contrast=contrast, random_state=0)
    assert read_settings(unit * phase, sides(run)) is not None


def test_no_y_stands_for_balance_only_if_the_clouds_are_alike():
    assert read_settings(None, sides(make_shots(30, random_state=0))) is None
    uneven = make_shots(30, shares=[0.3, 0.7], random_state=0)
    assert read_settings(None, sides(uneven)).shape == (30, 0)


@pytest.mark.parametrize("kind", ["phase", "two", "three", "one row", "alike"])
def test_i_sat_is_found_from_a_fringe_or_from_shares(kind):
    y = {
        "phase": 2 * np.pi * SCAN,
        "two": np.column_stack([0.2 + 0.6 * SCAN, 0.8 - 0.6 * SCAN]),
        "three": np.random.default_rng(1).dirichlet([20] * 3, 150),
    }.get(kind, [0.2, 0.5, 0.3])
    state = {"phase" if kind == "phase" else "shares": y}
    run = make_absorption_shots(150, frame_shape=(24, 48), random_state=0, **state)
    density = OpticalDensity("auto", atom_mask=run.atom_mask)
    density.fit(run.X, None if kind == "alike" else y)
    assert density.i_sat_ == pytest.approx(run.i_sat, rel=0.3)
    assert abs(density.tilt_) < 0.3
