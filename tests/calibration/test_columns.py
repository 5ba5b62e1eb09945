"""What the user calls a phase, a Jz or shares is read as that, or is refused."""

import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV, train_test_split

import skcal
from skcal import as_jz, as_phase, as_shares
from skcal.datasets import make_shots
from skcal.metrics import evaluate, make_delta_theta_scorer, population_noise

PHASE = np.linspace(0, 2 * np.pi, 120)
SCORER = make_delta_theta_scorer(contrast=0.92)
USES = {
    "fit": lambda model, X, y: model.fit(X, y),
    "search": lambda model, X, y: GridSearchCV(
        model, {"alpha": [20]}, scoring=SCORER, cv=2, error_score="raise"
    ).fit(X, y),
    "score": lambda model, X, y: model.score(X, y),
    "evaluate": lambda model, X, y: evaluate(model, X, y, contrast=0.92),
    "folds": lambda model, X, y: evaluate(model, X, y, contrast=0.92, cv=3),
    "noise": population_noise,
    "recalibrate": skcal.recalibrate,
}


@pytest.fixture(scope="module")
def fringe():
    scan = make_shots(120, phase=PHASE, random_state=0)
    model = skcal.NeighborPenalizedFringeRegressor(atom_number=390_000)
    return model.fit(scan.X, as_phase(PHASE))


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(
    ("kind", "y", "words"),
    [
        ("Angle", as_phase(np.linspace(0, 0.05, 60)), "holds the phases.*takes Jz"),
        ("Difference", as_shares([[0.95, 0.05]] * 60), "holds the share.*takes Jz"),
        ("Population", as_jz([[0.95, 0.05]] * 60), "holds Jz.*takes the share"),
    ],
)
def test_a_column_of_another_meaning_is_refused(train, unseen, use, kind, y, words):
    model = getattr(skcal, f"NeighborPenalized{kind}Regressor")()
    model.fit(train.X, None if kind == "Population" else as_jz(train.y))
    with pytest.raises(ValueError, match=words):
        USES[use](model, unseen.X[:60], y)


def test_a_fringe_model_recalibrates_on_a_jz_that_is_called_one(fringe):
    run = make_shots(40, jz_spread=3, random_state=1)
    jz = run.y[:, 0] + run.y[:, 1] * run.populations.sum(axis=1) / 2
    new = skcal.recalibrate(fringe, run.X, as_jz(jz))
    assert np.std(new.predict(run.X) - jz) < 0.3 * jz.std()
    assert new.contrast_ == fringe.contrast_


@pytest.mark.filterwarnings("ignore::skcal.exceptions.CalibrationWarning")
def test_a_marked_column_is_never_guessed_at(fringe):
    scan = make_shots(120, phase=PHASE, random_state=2)
    guessed, stated, as_atoms = (
        fringe.score(scan.X, y) for y in (PHASE, as_phase(PHASE), as_jz(PHASE))
    )
    assert guessed == stated > 0.99
    assert as_atoms < 0
    with pytest.raises(ValueError, match="holds the share.*takes the phases"):
        fringe.score(scan.X, as_shares(np.full((120, 2), 0.5)))


def test_slices_keep_the_mark_and_arithmetic_drops_it():
    phase = as_phase(PHASE)
    assert {type(part) for part in train_test_split(phase)} == {type(phase)}
    assert type(1e5 * np.sin(phase)) is np.ndarray
    assert phase.max() == PHASE.max()
    assert isinstance(phase.mean(), float)
