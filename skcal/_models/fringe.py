"""The estimator that takes a scanned fringe as its reference."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skcal._diagnostics.failed_shots import (
    Mask,
    screen_frames,
)
from skcal._diagnostics.sinusoid import Trace, are_phases, check_later_scan
from skcal._estimator import all_or_nothing
from skcal._findings import Finding, FindingError, announce, renumber
from skcal._models.base import CountRegressor, Target, warn_of_column
from skcal._models.scale import TRUSTED
from skcal._models.scan_fit import ScanFit, fit_scan
from skcal._models.tuned import Alpha, SelfTuningRegressor, first_shots
from skcal._numerics.clouds import Clouds
from skcal._numerics.fringe import (
    Fringe,
)
from skcal._numerics.grid import Floats
from skcal._numerics.problem import Problem, merge_repeats, shares_of, two_shares
from skcal._numerics.regions import region_signs
from skcal._validation import as_real_array, check_number, check_per_shot
from skcal.exceptions import FringeWarning

_NO_FRINGE = Finding(
    "no_fringe",
    FringeWarning,
    "The fit did not fix the fringe, so the phases cannot be compared with it.",
    "With cv, y must be the phases of a whole fringe.",
)


class FringeMap(CountRegressor):
    """A map that knows the fringe of its two clouds."""

    contrast_: float
    contrast_error_: float
    phase_offset_: float
    midpoint_: float
    frequency_: float
    _noise_terms: Floats

    def score(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return R² of Jz against what ``y`` predicts, or −inf without a fringe."""
        self._read_counts(X)
        if np.isnan(self.contrast_):
            return -np.inf
        return super().score(X, y, sample_weight)

    def _target(self, y: Any, populations: Floats) -> Target:
        """Read one column as phases if the shots agree, and else as a reference Jz."""
        as_jz = super()._target(y, populations)
        if y is None or np.shape(np.asarray(y))[1:] == (2,):
            return as_jz
        if np.isnan(self.contrast_):
            raise FindingError(_NO_FRINGE)
        x, fringe = as_jz.jz, self._fringe()
        if not are_phases(x, populations, fringe, self._in_atoms):
            return as_jz
        shares = two_shares(2 * fringe.share(x) - 1)
        return Target(np.zeros_like(x), shares, fringe.noise(x, self._noise_terms))

    def _check_y(self, y: Any, counts: Floats, good: Mask) -> Finding | None:
        populations = self._populations(counts)
        if np.size(y) > len(counts) or self._target(y, populations).jz.any():
            return None
        x, shares = np.ravel(y).astype(float), shares_of(populations)[:, 1]
        trace = Trace(x, shares, good, self._fringe(), self._noise_terms)
        return check_later_scan(trace, self.n_shots_)

    def _fringe(self) -> Fringe:
        offset, frequency = self.phase_offset_, self.frequency_
        return Fringe.of(self.midpoint_, self.contrast_, offset, frequency)


class NeighborPenalizedFringeRegressor(FringeMap, SelfTuningRegressor):
    """Learn one weight for each superpixel, and the fringe, from a scan of the phase.

    The share of ↑ should be p_i = A + (C/2) cos(ω φ_i − φ0). Minimises over the map β
    and A, C and φ0, with the mean atom number held fixed::

        Σ_i w_i (n↑_i − p_i N_i)² / (S σ_i)²  +  λ Σ_<a,b> (β_a − β_b)²

    S is the spread of p over the scan. σ_i is fitted too, because phase noise is
    largest on the fringe's slopes. This needs no cavity, no balanced shots and no
    contrast taken on trust.

    Parameters
    ----------
    alpha : "auto", float or sequence of float, default="auto"
        As for :class:`NeighborPenalizedAngleRegressor`.
    atom_number : float, default=None
        The mean atom number of the training shots. Without it the model counts in
        camera counts, and no squeezing follows from it until
        :func:`skcal.metrics.projection_noise` has measured N.
    regions : str or array of shape (rows, cols), default="right"
        As for :class:`NeighborPenalizedDifferenceRegressor`.
    frequency : float or "auto", default=1
        ω, in radians for each unit of ``y``. ``"auto"`` fits it, as a Rabi scan needs,
        where ``y`` is the pulse's length.
    reject_outliers : bool, default=True
        Find failed shots and leave them out, with one warning. It takes 20 shots.
    grid_shape : (int, int), default=None
        Rows and columns of superpixels, needed only for flat input.

    Attributes
    ----------
    contrast_, contrast_error_ : float
        C as the camera sees it, and its standard error. Atoms that fall across the
        dividing line lower C, and an estimate of that is part of the error. Both are
        NaN, after a warning, if the scan does not fix the fringe.
    phase_offset_ : float
        φ0, the phase of the fringe's top, between −π and π.
    midpoint_ : float
        A, the share of ↑ halfway up the fringe. A low contrast fixes it only loosely.
    frequency_ : float
        ω.
    coef_, coef_std_, alpha_, alphas_, loo_curve_, loo_residuals_, outlier_mask_
        As for :class:`NeighborPenalizedAngleRegressor`. The held-out angles are scaled
        to the noise at balance.

    Examples
    --------
    >>> import numpy as np
    >>> from skcal.datasets import make_shots
    >>> run = make_shots(200, phase=np.linspace(0, 6.28, 200), random_state=0)
    >>> round(NeighborPenalizedFringeRegressor().fit(run.X, run.y).contrast_, 2)
    0.92
    """

    def __init__(
        self,
        alpha: Alpha = "auto",
        *,
        atom_number: float | None = None,
        regions: Any = "right",
        frequency: float | str = 1.0,
        reject_outliers: bool = True,
        grid_shape: tuple[int, int] | None = None,
    ) -> None:
        self.alpha = alpha
        self.atom_number = atom_number
        self.regions = regions
        self.frequency = frequency
        self.reject_outliers = reject_outliers
        self.grid_shape = grid_shape

    @all_or_nothing
    def fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Learn the map and the fringe.

        Parameters
        ----------
        X : array-like of shape (shots, rows, cols) or (shots, rows * cols)
            Superpixel counts, with the background subtracted.
        y : array-like of shape (shots,)
            Each shot's phase in radians, over at least half a fringe.
        sample_weight : array-like of shape (shots,), default=None
            A weight of k counts a shot k times.

        Returns
        -------
        self
        """
        self._check_tuning()
        frequency = self._known_frequency()
        frames = self._read_superpixels(X, y, sample_weight)
        phase = _read_phase(y, len(frames.counts))
        clouds = Clouds.from_signs(region_signs(self.regions, frames.mean_map))
        # The phase stands in the place of the reference until there is a fringe.
        counts, shift = frames.within(clouds), np.zeros(len(phase))
        given = Problem.of_jz(counts, clouds, phase, shift, frames.weights)
        given = self._hold_scale(given)
        shots, place = merge_repeats(given)

        screening = screen_frames(shots)
        found = fit_scan(shots, screening, self._tune, frequency)
        self._store_tuned(found.linearise(given), place, found.tuned)
        self._store_scale(TRUSTED)
        self._store_fringe(found)
        announce(self._check_tuned(frames.mean_map, place, found.tuned))
        announce(renumber(fault, first_shots(place)) for fault in found.findings)
        return self

    def _known_frequency(self) -> float | None:
        if isinstance(self.frequency, str) and self.frequency == "auto":
            return None
        return check_number(self.frequency, "frequency, unless 'auto',", above=0)

    def _store_fringe(self, found: ScanFit) -> None:
        fringe, self._noise_terms = found.fringe, found.terms
        self.midpoint_, self.frequency_ = fringe.midpoint, fringe.frequency
        self.phase_offset_ = fringe.phase_offset
        self.contrast_, self.contrast_error_ = found.contrast, found.contrast_error


def _read_phase(y: Any, n_shots: int) -> Floats:
    warn_of_column(y, "the phase")
    phase = as_real_array(y, "y")
    if phase.shape[1:] == (1,):
        phase = phase[:, 0]
    return check_per_shot(phase, "y, the phase,", n_shots)
