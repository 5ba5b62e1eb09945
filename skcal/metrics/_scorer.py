"""Δθ as a score for scikit-learn's searches."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.metadata_routing import MetadataRequest

from skcal._diagnostics.guards import warn_failed
from skcal._models.inference import reach_regressor
from skcal._numerics.screening import find_empty
from skcal._validation import (
    check_contrast,
    check_number,
    check_reference,
    check_weights,
)
from skcal.exceptions import SwappedRegionsWarning
from skcal.metrics._resolution import angle_errors, near_balance


@dataclass(frozen=True)
class DeltaThetaScorer:
    """A class and not a closure, so that a search which holds it can be pickled."""

    contrast: float
    max_abs_jz: float | None

    def __call__(
        self,
        estimator: Any,
        X: Any,
        y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> float:
        regressor, counts = reach_regressor(estimator, X)
        jz, atom_number = regressor._measure(counts)
        reference = np.column_stack(check_reference(y, len(jz)))
        weights = check_weights(sample_weight, len(jz))
        scored = near_balance(reference[:, 0], self.max_abs_jz) & (weights > 0)
        warn_failed(
            np.flatnonzero(
                find_empty(counts @ (regressor.signs_ != 0).ravel()) & scored
            ),
            len(jz),
            "They swamp this fold's score, so the search cannot be trusted. Drop them "
            "first: NeighborPenalizedAngleRegressor lists them in outlier_mask_.",
        )
        if (atom_number[scored] <= 0).any():
            # An exception would become NaN, which not every search ranks last.
            warnings.warn(
                "A candidate gives N ≤ 0 and scores −inf. If all do, the search picks "
                "none on merit: check regions, and drop shots without atoms.",
                SwappedRegionsWarning,
                stacklevel=2,
            )
            return -np.inf
        angles = angle_errors(
            reference[scored], jz[scored], atom_number[scored], self.contrast
        )
        return -float(np.sqrt(np.cov(angles, aweights=weights[scored])))

    def get_metadata_routing(self) -> MetadataRequest:
        """Ask for ``sample_weight``, which a search passes anyway without routing."""
        request = MetadataRequest(owner=type(self).__name__)
        request.score.add_request(param="sample_weight", alias=True)
        return request


def make_delta_theta_scorer(
    *, contrast: float, max_abs_jz: float | None = None
) -> Callable[..., float]:
    """Return a scorer of −Δθ, in radians, for ``GridSearchCV`` and its kin.

    Every candidate is scored on the same shots, whatever its own cutoff. One that
    gives N ≤ 0 scores −inf. Without ``y``, the score is the spread of the angle itself.

    Parameters
    ----------
    contrast : float
        The Ramsey contrast C, above 0 and at most 1.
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
    return DeltaThetaScorer(check_contrast(contrast), max_abs_jz)
