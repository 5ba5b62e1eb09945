"""The collector names each fault once, in the numbers and names of the whole run."""

import warnings
from dataclasses import replace

import pytest

from skcal._findings import (
    Finding,
    FindingError,
    Findings,
    announce,
    as_warning,
    common_to_folds,
)
from skcal.exceptions import DriftWarning, FailedShotWarning

FAILED = Finding("failed", FailedShotWarning, "Bad: {shots}.", "Drop them.", (0, 2))
DRIFT = Finding("drift", DriftWarning, "It drifts.", "Wait.")
SLIP = replace(FAILED, kind="slipped_reference", shots=(40,))
IN_FOLDS = replace(DRIFT, kind="other", in_folds=True)


def test_warnings_and_errors_of_a_fold_name_the_shots_of_the_run():
    def fit():
        announce([FAILED])
        raise FindingError(FAILED)

    found = Findings()
    with (
        pytest.raises(FindingError, match="Bad: shots b, e"),
        found.listen([1, 3, 4], names="abcde"),
    ):
        fit()
    assert [str(one) for one in found.caught] == ["Bad: shots b, e. Drop them."]
    assert found.caught[0].finding.shots == (1, 4)


@pytest.mark.parametrize(
    ("caught", "kept"),
    [
        ([FAILED, DRIFT, replace(FAILED, shots=(2,))], [0, 1]),
        ([FAILED, replace(FAILED, shots=(2, 5))], [0, 1]),
        ([SLIP, replace(SLIP, shots=(41,))], [0]),
        ([IN_FOLDS, DRIFT], [1]),
        ([IN_FOLDS, FAILED], [0, 1]),
    ],
)
def test_only_what_adds_something_is_kept(caught, kept):
    distinct = Findings(map(as_warning, caught)).distinct()
    assert [warning.finding for warning in distinct] == [caught[k] for k in kept]


def test_a_finding_of_folds_counts_only_if_most_give_it():
    folds = [Findings() for _ in range(3)]
    for fold, said in zip(folds, [[DRIFT, SLIP], [DRIFT], []], strict=True):
        with fold.listen():
            announce(said)
    with folds[2].listen():
        warnings.warn("Overflow.", RuntimeWarning, stacklevel=1)
    assert list(map(str, common_to_folds(folds))) == [
        "In cross-validation: It drifts. Wait.",
        "Overflow.",
    ]
    assert len(common_to_folds(folds, without=DriftWarning)) == 1
