import pytest

from skcal import NeighborPenalizedAngleRegressor
from skcal.datasets import make_shots
from skcal.report import build_report

DISPLACE, VARY = "Displace and resize the clouds", "Vary the imbalance"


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


def test_an_error_that_the_user_states_is_no_lack_of_leverage():
    stated = {"atom_number": 390_000, "atom_number_error": 40_000}
    assert VARY not in table(60, stated=stated)
