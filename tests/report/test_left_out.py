import numpy as np
import pytest
from sklearn.base import clone
from sklearn.model_selection import KFold

from skcal import NeighborPenalizedAngleRegressor, NeighborPenalizedPopulationRegressor
from skcal.datasets import make_shots
from skcal.exceptions import FailedShotWarning
from skcal.report import build_report

UNLOCKED, NEGATIVE, EMPTY, STRUCK = 5, 20, 41, 77


@pytest.fixture(scope="module")
def spoiled():
    run = make_shots(100, random_state=0)
    noise = np.random.default_rng(0).normal(0, 300, (2, 12, 16))
    run.y[UNLOCKED, 0] += 5000
    run.X[[NEGATIVE, EMPTY]] = noise + np.reshape([-100, 100], (2, 1, 1))
    run.X[STRUCK, 2, 12] += 1e6
    with pytest.warns(FailedShotWarning):
        model = NeighborPenalizedAngleRegressor(atom_number=390_000).fit(run.X, run.y)
    return run, model, build_report(model, run.X, run.y, contrast=0.92, cv=2)


def test_each_failed_shot_is_named_with_its_own_reason(spoiled):
    report = spoiled[2]
    reasons = {shot: reason for _, reason, shot in report.left_out}
    assert list(reasons) == [UNLOCKED, NEGATIVE, EMPTY, STRUCK]
    sigmas = 5000 / (0.92 * 195_000) / report.evaluations["learned map"].delta_theta
    assert float(reasons[UNLOCKED].split()[5]) == pytest.approx(sigmas, rel=0.1)
    assert reasons[NEGATIVE] == reasons[EMPTY]
    assert "few or no atoms" in reasons[EMPTY]
    assert "cosmic ray" in reasons[STRUCK]
    assert f"Left out shot {STRUCK}: {reasons[STRUCK]}" in report.table().splitlines()


def test_noise_with_the_failed_shots_is_held_out_and_survives_negative_n(spoiled):
    run, model, report = spoiled

    def angles(fit, shots):
        half, y = fit.predict_atom_number(run.X[shots]) / 2, run.y[shots]
        return (fit.predict(run.X[shots]) - y[:, 0] - y[:, 1] * half) / (0.92 * half)

    good = np.flatnonzero(~model.outlier_mask_)
    held_out = [
        angles(clone(model).fit(run.X[good[a]], run.y[good[a]]), good[b])
        for a, b in KFold(2).split(good)
    ]
    lit, whole = (
        1e3 * np.concatenate([*held_out, angles(model, shots)]).std(ddof=1)
        for shots in ([UNLOCKED, STRUCK], [UNLOCKED, STRUCK, EMPTY])
    )
    assert (
        f"With the 4 failed shots, Δθ is {whole:.3f} mrad (1 with N ≤ 0 cannot be "
        f"included), or {lit:.3f} mrad with only those that have atoms."
    ) in report.table()


def test_shares_with_a_failed_shot_are_noisier_only_where_it_erred():
    run = make_shots(60, shares=[0.2, 0.5, 0.3], random_state=0)
    run.y[9] = [0.2, 0.45, 0.35]
    with pytest.warns(FailedShotWarning):
        model = NeighborPenalizedPopulationRegressor().fit(run.X, run.y)
    report = build_report(model, run.X, run.y, cv=2, baselines=False)
    assert [one.shot for one in report.left_out] == [9]
    expected = [
        report.evaluations["learned map"]["share 0"].noise,
        *[0.05 / 60**0.5] * 2,
    ]
    assert report.with_them.noise == pytest.approx(expected, rel=0.05)
