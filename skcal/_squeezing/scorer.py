"""Δθ as a score for scikit-learn's searches."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.metadata_routing import MetadataRequest

from skcal._calibration.failed_shots import failed_finding, find_empty
from skcal._calibration.interface import measure
from skcal._findings import Finding, Message, Option, announce
from skcal._validation import check_contrast, check_number, check_weights
from skcal.exceptions import SwappedRegionsWarning

_NO_ATOMS = Finding(
    "candidate_without_atoms",
    SwappedRegionsWarning,
    "A candidate gives N ≤ 0 and scores −inf. If all do, the search picks none on "
    "merit.",
    Message("Then check ", Option("regions"), ", and drop shots without atoms."),
)


@dataclass(frozen=True)
class DeltaThetaScorer:
    """A class and not a closure, so that a search which holds it can be pickled."""

    contrast: float | Literal["fitted"]
    max_abs_jz: float | None

    def __call__(
        self,
        estimator: Any,
        X: Any,
        y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> float:
        # An exception would become NaN, which not every search ranks last: hence −inf.
        measured = measure(estimator, X)
        if measured.calibration.ellipse:
            return measured.regressor.score(measured.maps, None, sample_weight)
        fitted = measured.calibration.contrast or 1.0
        if np.isnan(fitted):  # The fit has said why.
            return -np.inf
        shots = measured.residuals(y)
        weights = check_weights(sample_weight, len(measured.counts))
        scored = shots.near_balance(self.max_abs_jz) & (weights > 0)
        empty = failed_finding(
            "failed_shots_scored",
            find_empty(measured.counts @ measured.clouds.used) & scored,
            "They swamp this fold's score, so the search cannot be trusted.",
            "Drop them first: NeighborPenalizedAngleRegressor lists them in "
            "outlier_mask_.",
        )
        announce([empty, _NO_ATOMS if shots.without_atoms[scored].any() else None])
        contrast = fitted if self.contrast == "fitted" else self.contrast
        return -shots[scored].resolution(contrast, weights[scored])

    def get_metadata_routing(self) -> MetadataRequest:
        """Ask for ``sample_weight``, where metadata routing is on."""
        request = MetadataRequest(owner=type(self).__name__)
        request.score.add_request(param="sample_weight", alias=True)
        return request

    def _accept_sample_weight(self) -> bool:
        """Without routing, a search asks this of each scorer in a dict."""
        return True


def make_delta_theta_scorer(
    *, contrast: float | Literal["fitted"] = "fitted", max_abs_jz: float | None = None
) -> Callable[..., float]:
    """Return a scorer of −Δθ, in radians, for ``GridSearchCV`` and its kin.

    It is the Δθ of :func:`evaluate` on the assumed slope. Every candidate is scored on
    the same shots, whatever its own cutoff, and one that gives N ≤ 0 scores −inf. With
    more than two clouds it is the noise of the shares, scaled so that projection noise
    alone gives 1/√N. For two ensembles that sweep their ellipse, it is the error of the
    differential phase from one shot.

    A search hands its ``sample_weight`` on to the scorer from scikit-learn 1.7. Before
    that, it does so only with metadata routing switched on.

    Parameters
    ----------
    contrast : float or "fitted", default="fitted"
        The Ramsey contrast C, above 0 and at most 1. ``"fitted"`` takes that of each
        fringe model, and 1 for any other, which does not change the ranking.
    max_abs_jz : float, default=None
        Score only the shots whose reference is closer to 0 than this, as the paper's
        test set does.

    Returns
    -------
    callable
        ``scorer(model, X, y=None, sample_weight=None)``. It can be pickled.
    """
    if max_abs_jz is not None:
        check_number(max_abs_jz, "max_abs_jz", above=0)
    if not (isinstance(contrast, str) and contrast == "fitted"):
        contrast = check_contrast(contrast)
    return DeltaThetaScorer(contrast, max_abs_jz)
