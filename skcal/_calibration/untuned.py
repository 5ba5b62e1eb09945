"""The base of the paper's three methods, which fit every shot that they are given."""

from typing import ClassVar

import numpy as np

from skcal._calibration.base import CountRegressor, require_scale
from skcal._calibration.cost import Problem
from skcal._calibration.failed_shots import failed_finding, screen
from skcal._calibration.scale import UNCHECKED, scale_from_plain_counts
from skcal._checks.reference import check_reference_fit
from skcal._findings import Finding
from skcal._statistics import Estimate


class UntunedRegressor(CountRegressor):
    """Solves once against a reference Jz, and only names the shots that look failed."""

    _unmeasured_scale: ClassVar[Estimate] = UNCHECKED

    def _fit_shots(self, shots: Problem) -> None:
        """Find the map, and `_store` it."""
        raise NotImplementedError

    def _learn_map(self, given: Problem) -> list[Finding | None]:
        require_scale(given, self.atom_number)
        shots = given.select(given.weights > 0)
        self._fit_shots(shots)
        screening, atom_number = screen(shots), self._mean_atom_number
        self.response_, self.response_error_ = scale_from_plain_counts(
            screening.pairing, shots, atom_number, self._unmeasured_scale
        )
        order, suspect = np.flatnonzero(given.weights), np.zeros(len(given), dtype=bool)
        suspect[order] = screening.suspect
        failed = failed_finding(
            "failed_shots_kept",
            suspect,
            "They were kept, and can ruin the map.",
            "Drop them, or use NeighborPenalizedAngleRegressor, which leaves them out.",
        )
        return [failed, check_reference_fit(screening, order, atom_number)]

    def _scale_of_format_1(self) -> Estimate:
        return self._unmeasured_scale
