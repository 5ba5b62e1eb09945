import numpy as np
import pytest

from skcal import NeighborPenalizedAngleRegressor
from skcal._calibration.interface import measure
from skcal.datasets import make_shots
from skcal.report import build_report
from skcal.report._advice import movement

DISPLACE, VARY = "Displace and resize them", "Vary the imbalance"


def table(n_shots, held_out=False, stated=(), **options):
    run = shots = make_shots(n_shots, random_state=0, **options)
    model = NeighborPenalizedAngleRegressor().fit(run.X, run.y)
    if held_out:
        shots = make_shots(40, random_state=1)
    return build_report(
        model, shots.X, shots.y, contrast=0.92, baselines=False, **dict(stated)
    ).table()


@pytest.mark.parametrize("held_out", [False, True], ids=["folds", "later shots"])
@pytest.mark.parametrize(
    ("n_shots", "options", "expected"),
    [
        (30, {}, [DISPLACE, VARY]),
        (60, {}, [DISPLACE, VARY]),
        (30, {"imbalance": 0.02}, [DISPLACE]),
        (30, {"displacement": 3}, [VARY]),
        (30, {"displacement": 3, "imbalance": 0.02}, []),
        (150, {}, []),
    ],
)
def test_advice_names_the_leverage_that_lacks(n_shots, options, expected, held_out):
    text = table(n_shots, held_out, **options)
    assert [advice for advice in (DISPLACE, VARY) if advice in text] == expected
    displaced = "displacement" in options and not held_out
    assert ("Shots that move less will do better" in text) == displaced


def test_an_error_that_the_user_states_is_no_lack_of_leverage():
    stated = {"atom_number": 390_000, "atom_number_error": 40_000}
    assert VARY not in table(60, stated=stated)


def test_movement_is_the_displacement_over_the_width():
    rng = np.random.default_rng(0)
    moves = rng.normal(0, 0.2 * 1.5, (2, 2, 200, 1, 1))
    rows, columns = np.indices((12, 24))
    X = sum(
        1e5 * np.exp(-((rows - 5.5 - dy) ** 2 + (columns - x - dx) ** 2) / 2 / 1.5**2)
        for x, (dy, dx) in zip([5.5, 17.5], moves, strict=True)
    )
    X = rng.poisson(X)
    model = NeighborPenalizedAngleRegressor(1e3, atom_number=1e5).fit(X)
    still = rng.poisson(X.mean(axis=0), X.shape)
    for shots in X, still:
        assert movement(measure(model, shots)) == pytest.approx(0.2, rel=0.1)
