"""The rule of significance that all checks share."""

import numpy as np
import pytest

from skcal._checks import rule


@pytest.mark.parametrize(("n_shots", "tries"), [(5, 1), (30, 1), (12, 8)])
def test_chance_alone_passes_the_rule_once_in_two_thousand(n_shots, tries):
    noise = np.random.default_rng(0).normal(size=(100_000, tries, n_shots))
    t = noise.mean(axis=2) / noise.std(axis=2, ddof=1) * n_shots**0.5
    alarms = np.abs(t).max(axis=1) > rule.threshold(n_shots - 1, tries)
    assert 25 < alarms.sum() < 70


def test_an_effect_must_be_both_real_and_harmful():
    assert rule.matters(-4, 1, cost=0.3)
    assert not rule.matters(-3, 1, cost=10)
    assert not rule.matters(100, 1, cost=0.1)
    assert not rule.matters(4, 1, freedom=5)
    assert not rule.matters(4, 1, tries=100)


def test_what_is_unknown_never_matters():
    assert not rule.matters(np.nan, 1)
    assert not rule.matters(9, np.nan)
    assert not rule.matters(9, 1, rule.cost_of_factor(np.nan))
    assert not rule.matters(9, 1, freedom=0)


def test_costs_are_decibels_of_squeezing():
    assert rule.cost_of_factor(0.5) == pytest.approx(6.02, abs=0.01)
    assert rule.cost_of_factor(2) == rule.cost_of_factor(0.5)
    assert rule.cost_of_share(0.5) == pytest.approx(3.01, abs=0.01)
    assert rule.cost_of_share(-0.1) == 0
    assert rule.cost_of_share(1) == rule.cost_of_factor(-1) == np.inf
    assert rule.as_sigmas(0.05) == pytest.approx(1.96, abs=0.001)
