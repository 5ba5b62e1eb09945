"""All that a fit has learned, as one record that never changes.

A regressor holds one `Calibration`, and its fitted attributes read from it. A pickle
and an export store its fields, and a recalibration replaces some of them. So a model
behaves the same however it has travelled.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from skcal._calibration.cost import Problem, Solution
from skcal._calibration.ellipse_fit import EllipseFit
from skcal._frames.clouds import JZ, READOUTS, Clouds
from skcal._frames.shapes import cloud_moments, noise_terms, shape_spread
from skcal._statistics import Estimate, Floats, Mask


@dataclass(frozen=True, eq=False)
class Calibration:
    """The map β, and what is known of it. A field that does not apply is None."""

    # The map.
    weights: Floats  # β, (cells,), in atoms per count
    labels: NDArray[np.intp]  # (rows, cols): each superpixel's cloud
    up_total: bool = False  # The readout is ↑ and then all atoms, and not ↓ and ↑.
    panels: int = 1  # Images side by side.
    ensembles: NDArray[np.intp] | None = None  # (2, 2): each one's clouds as (↓, ↑)
    intercept: float = 0.0  # β0, in atoms
    mean_position: Floats | None = None  # (4,), of the mean-position correction
    position_coef: Floats | None = None  # (4,)
    takes: str = "jz"  # What y means: "jz", "phase", "shares" or "ellipse".
    takes_flat: bool = False  # X may come as (shots, cells).
    found_clouds: bool = False  # The fit found the labels, and was not given them.

    # Its atom number.
    in_atoms: bool = True  # Or else in camera counts.
    atom_number_given: float | None = None  # The N that the user gave to the fit.
    response: float = 1.0  # The map's N over the true N, as far as the fit can tell.
    response_error: float = np.inf

    # The training shots.
    mean_counts: Floats = field(kw_only=True)  # (cells,)
    count_spread: Floats = field(kw_only=True)  # (cells,), at equal atom number
    n_shots: int = field(kw_only=True)
    noise_terms: Floats | None = None  # (K, 2): dark variance, and counts per atom
    cutoff: float = 0.0  # Only shots with a larger |Jz| were fitted,
    n_shots_fitted: int | None = None  # and there were so many.
    failed: Mask | None = None  # (shots,): those that were left out
    fingerprints: Floats | None = None  # (shots,), NaN for a shot of no weight

    # The choice of the smoothing, by leave-one-out. Angles are at contrast 1.
    alpha: float | None = None
    alphas: Floats | None = None  # The candidates,
    loo_curve: Floats | None = None  # and the held-out angle noise of each.
    loo_residuals: Floats | None = None  # (shots,) or (shots, K − 1)
    weight_errors: Floats | None = None  # (cells,)
    map_noise: float | None = None  # The share by which those errors raise Δθ.

    # What a recalibration starts from.
    floor: float = np.nan  # The noise of Jz under a perfect map, over √N.
    had_reference: bool = True  # A reference Jz took the atoms' own noise out of that.
    unresolved: float = 0.0  # What is still unknown of the last change, as 1/alpha.
    earlier_fingerprints: Floats | None = None  # The shots of all earlier fits.
    previous: "Calibration | None" = None  # The one that this was recalibrated from.

    # The fringe p = A + (C/2) cos(ω φ − φ0). C is NaN if the scan showed none.
    contrast: float | None = None  # C
    contrast_error: float | None = None
    midpoint: float | None = None  # A
    phase_offset: float | None = None  # φ0
    frequency: float | None = None  # ω
    frequency_error: float | None = None
    decay_time: float | None = None
    fringe_decay: Floats | None = None  # The fields of its `Fringe`, if that decays.
    fringe_noise: Floats | None = None  # (3,): camera, projection and phase noise
    gain_ratio: float | None = None  # If the user gave it.

    # The ellipse of two ensembles, as the fields of an `EllipseFit`.
    ellipse_fields: dict[str, Any] | None = None

    @classmethod
    def of_fit(cls, shots: Problem, solution: Solution, **fields: Any) -> Self:
        """Return the map β = γ/u, with the range of the shots that gave it."""
        scale, clouds = solution.scale or np.inf, shots.clouds  # N = 0 then warns.
        mean = shots.weights @ shots.counts / shots.weights.sum()
        learned = {
            "weights": np.where(clouds.used, solution.gamma / scale, 0),
            "labels": clouds.labels,
            "up_total": clouds.readout == "up_total",
            "panels": clouds.panels,
            "ensembles": clouds.ensembles,
            "mean_counts": mean,
            "count_spread": shape_spread(shots.counts, clouds, mean, shots.weights),
            "noise_terms": noise_terms(shots.counts, clouds),
            "n_shots": len(shots),
        }
        return cls(**learned | fields)

    def populations(self, counts: Floats) -> Floats:
        """Return the atoms in each cloud, ``(shots, K)``, from ``(shots, cells)``."""
        clouds = self.clouds
        populations = counts @ (clouds.table * self.weights).T
        populations[:, :2] += 2 * self.intercept * JZ
        if self.mean_position is not None and self.position_coef is not None:
            extra = displaced_counts(counts, clouds, self.mean_position)
            as_up = clouds.table[:, clouds.members[1].argmax()]
            populations += np.outer(extra @ self.position_coef, as_up)
        return populations

    @cached_property
    def clouds(self) -> Clouds:
        """Which superpixels count toward which population."""
        return Clouds(self.labels, READOUTS[self.up_total], self.panels, self.ensembles)

    @cached_property
    def ellipse(self) -> EllipseFit | None:
        """The ellipse of the training shots, if there are two ensembles."""
        return EllipseFit(**self.ellipse_fields) if self.ellipse_fields else None

    @property
    def atom_number(self) -> float:
        """The mean N of the training shots, as the map counts it."""
        return float(self.mean_counts * self.clouds.in_total @ self.weights)

    @property
    def scale(self) -> Estimate:
        """`response`, with its error."""
        return Estimate(self.response, self.response_error)

    @property
    def has_fringe(self) -> bool:
        """Whether a scan has fixed the fringe."""
        return self.contrast is not None and not np.isnan(self.contrast)

    @property
    def mid_fringe(self) -> float:
        """The imbalance z = (n↑ − n↓)/N halfway up the fringe."""
        return 2 * self.midpoint - 1 if self.has_fringe and self.midpoint else 0.0

    def noise_floor(self) -> float:
        """Work out `floor`: the held-out noise, less what the map's errors add."""
        held_out = np.extract(self.alphas == self.alpha, np.asarray(self.loo_curve))[0]
        angle = held_out / (1 + (self.map_noise or 0))
        return float(angle * np.sqrt(abs(self.atom_number)) / 2)


def displaced_counts(counts: Floats, clouds: Clouds, mean_position: Floats) -> Floats:
    """Return the ↑ counts times each centroid's displacement, as ``(shots, 4)``."""
    totals, centres, _ = cloud_moments(counts, clouds)
    moved = centres[:, ::-1].reshape(-1, 4) - mean_position
    return totals[:, 1:] * np.nan_to_num(moved)
