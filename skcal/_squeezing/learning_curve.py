"""Δθ against the number of fitted shots.

A curve is an array ``(3, sizes, folds)``: the number of shots that were really fitted,
their own Δθ, and that of the held-out shots. A size that cannot be fitted has NaN.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skcal._calibration.failed_shots import find_empty
from skcal._findings import Finding, Findings, announce, common_to_folds
from skcal._squeezing.analysis import unchecked_delta_theta
from skcal._squeezing.cross_validation import Refit, read_run
from skcal._squeezing.held_out import HeldOutShots, Indices, Stated
from skcal._statistics import Floats
from skcal.exceptions import FailedShotWarning

_FAILED_SHOTS = Finding(
    "failed_shots_in_curve",
    FailedShotWarning,
    "Some shots look failed, and inflate the validation Δθ.",
    "Drop them first: NeighborPenalizedAngleRegressor lists them in outlier_mask_.",
)
_REPORTED_SIZES = 0.1, 0.25, 0.5


def learning_curve(
    model: Any, X: Any, y: Any, cv: Any, scan: Any, stated: Stated, sizes: ArrayLike
) -> Floats:
    """Fit the whole model on more and more shots. Only the most may warn or raise."""
    X, y, folds = read_run(model, X, y, cv)
    *fewer, most = _count_shots(sizes, min(len(train) for train, _ in folds))

    def refits(size: int) -> list[Refit]:
        return [Refit.of(model, X, y, (_some(a, size), b), scan) for a, b in folds]

    largest = refits(most)
    found = Findings(said for one in largest for said in one.found.caught)
    announce(common_to_folds([found], without=FailedShotWarning))
    measured = largest[0].measured
    empty = find_empty(measured.counts @ measured.clouds.in_total).any()
    if empty or any(isinstance(said, FailedShotWarning) for said in found.caught):
        announce([_FAILED_SHOTS])
    return _curve(refits, fewer, largest, y, stated)


def learning_curve_of(largest: Sequence[Refit], y: Any, stated: Stated) -> Floats:
    """Extend a cross-validation to fewer shots. Only the regressors are refitted."""

    def refits(size: int) -> list[Refit]:
        return [
            one.again(one.measured.regressor, y, _some(one.train, size))
            for one in largest
        ]

    sizes = _count_shots(_REPORTED_SIZES, min(len(one.train) for one in largest))
    return _curve(refits, sizes, largest, y, stated)


def _curve(
    refits: Callable[[int], list[Refit]],
    fewer: list[int],
    largest: Sequence[Refit],
    y: Any,
    stated: Stated,
) -> Floats:
    points = np.full((len(fewer) + 1, len(largest), 3), np.nan)
    points[-1] = [_point(one, y, stated) for one in largest]
    for place, size in enumerate(fewer):
        # That a handful of shots proves little is the curve's point, not a fault.
        with suppress(ValueError):
            points[place] = [_point(one, y, stated) for one in refits(size)]
    return np.moveaxis(points, -1, 0)


def _point(refit: Refit, y: Any, stated: Stated) -> list[float]:
    shots = HeldOutShots.of(refit.measured, y, refit.scan)
    fit = shots.calibration
    used = np.abs(shots.reference.jz[refit.train]) >= fit.cutoff
    used &= True if fit.failed is None else ~fit.failed
    parts = refit.train[used], refit.test
    return [used.sum(), *(unchecked_delta_theta(shots[part], stated) for part in parts)]


def _some(train: Indices, size: int) -> Indices:
    """Take shots from all over the run, which meet the same drift at every size."""
    return train[np.arange(size) * len(train) // size]


def _count_shots(train_sizes: ArrayLike, most: int) -> list[int]:
    given = np.asarray(train_sizes)
    limit = 1 if given.dtype.kind == "f" else most
    if not (
        given.ndim == 1
        and given.size
        and given.dtype.kind in "iuf"
        and ((given > 0) & (given <= limit)).all()
    ):
        raise ValueError(
            "train_sizes must list shares above 0 and up to 1.0, or numbers of shots "
            f"up to the {most} of a training fold; got {train_sizes!r}."
        )
    return np.unique(np.rint(given * (most / limit)).clip(2).astype(int)).tolist()
