"""The estimator that takes a scanned fringe as its reference."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skcal._diagnostics import fringe as guards
from skcal._diagnostics.failed_shots import held_out_residuals, screen_frames
from skcal._estimator import all_or_nothing
from skcal._findings import announce, renumber
from skcal._models.base import CountRegressor, Target, warn_of_column
from skcal._models.scale import TRUSTED
from skcal._models.tuned import Alpha, SelfTuningRegressor, Tuned, first_shots
from skcal._numerics.clouds import JZ, Clouds
from skcal._numerics.fringe import Fringe, fit_noise, fit_plain, linearise
from skcal._numerics.grid import Floats
from skcal._numerics.problem import Problem, merge_repeats, two_shares
from skcal._numerics.regions import region_signs
from skcal._validation import as_real_array, check_number, check_per_shot

_MOST_STEPS = 12
_SETTLED = 0.05  # A step this small against its error ends the descent.


class FringeMap(CountRegressor):
    """A map that knows the fringe of its two clouds."""

    contrast_: float
    contrast_error_: float
    phase_offset_: float
    midpoint_: float
    frequency_: float
    _noise_terms: Floats

    def _target(self, y: Any, populations: Floats) -> Target:
        """Read one column as phases, unless it fits far better as a reference Jz."""
        if y is None or np.shape(np.asarray(y))[1:] == (2,):
            return super()._target(y, populations)
        as_jz = super()._target(y, populations)
        if np.isnan(self.contrast_):
            raise ValueError("The fit did not fix the fringe, so y cannot be compared.")
        fringe = Fringe.of(
            self.midpoint_, self.contrast_, self.phase_offset_, self.frequency_
        )
        phase, jz = as_jz.jz, populations @ JZ
        shares = two_shares(2 * fringe.share(phase) - 1)
        scanned = jz - shares @ JZ * populations.sum(axis=1)
        if 2 * (jz - as_jz.jz).std() < scanned.std():
            return as_jz
        noise = fringe.noise(phase, self._noise_terms)
        return Target(np.zeros_like(phase), shares, noise)


class NeighborPenalizedFringeRegressor(FringeMap, SelfTuningRegressor):
    """Learn one weight for each superpixel, and the fringe, from a scan of the phase.

    The share of ↑ should be p_i = A + (C/2) cos(ω φ_i − φ0). Minimises over the map β
    and A, C and φ0, with the mean atom number held fixed::

        Σ_i w_i (n↑_i − p_i N_i)² / (C σ_i)²  +  λ Σ_<a,b> (β_a − β_b)²

    σ_i is fitted too, because phase noise is largest on the fringe's slopes. This needs
    no cavity, no balanced shots and no contrast taken on trust.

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
        C and its standard error. Both are NaN, after a ``FringeWarning``, if the scan
        does not fix the fringe.
    phase_offset_ : float
        φ0, the phase of the fringe's top, between −π and π.
    midpoint_ : float
        A, the share of ↑ halfway up the fringe.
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
        given = self._hold_scale(
            Problem.of_jz(counts, clouds, phase, shift, frames.weights)
        )
        shots, place = merge_repeats(given)

        plain = fit_plain(shots, ~screen_frames(shots).empty, frequency)
        guards.refuse_other_unit(plain, frequency)
        fringe, tuned = self._descend(shots, plain.fringe, frequency is None)
        error = fringe.contrast_error(tuned.choice.free_errors())
        loose = guards.check_fixed(plain, fringe, error)

        gamma = tuned.choice.solution.gamma
        at_fringe = linearise(
            given, fringe, self._noise_terms, gamma, frequency is None
        )
        self._store_tuned(at_fringe, place, tuned)
        self._store_scale(TRUSTED)
        self.midpoint_, self.frequency_ = fringe.midpoint, fringe.frequency
        self.phase_offset_ = fringe.phase_offset
        self.contrast_ = np.nan if loose else fringe.contrast
        self.contrast_error_ = np.nan if loose else error
        misfit = loose or guards.check_shape(
            shots, fringe, self._noise_terms, *tuned[:2]
        )
        announce([*self._check_tuned(frames.mean_map, place, tuned)])
        announce([misfit and renumber(misfit, first_shots(place))])
        return self

    def _known_frequency(self) -> float | None:
        if isinstance(self.frequency, str) and self.frequency == "auto":
            return None
        return check_number(self.frequency, "frequency, unless 'auto',", above=0)

    def _descend(
        self, shots: Problem, fringe: Fringe, free_frequency: bool
    ) -> tuple[Fringe, Tuned]:
        """Take Gauss–Newton steps from plain counting's fringe and a flat map."""
        assert shots.held_counts is not None
        gamma = np.full(
            len(shots.held_counts), shots.fixed_total / shots.held_counts.sum()
        )
        screening, terms = screen_frames(shots), np.array([1.0, 0.0, 0.0])
        for step in range(_MOST_STEPS):
            self._noise_terms = terms
            linear = linearise(shots, fringe, terms, gamma, free_frequency)
            tuned = self._tune(linear, screening)
            choice, good = tuned.choice, ~tuned.failed
            gamma, change, _ = choice.solution
            moved = fringe.moved(change)
            if not moved.is_possible:
                return replace(fringe, settled=False), tuned
            fringe, errors = moved, np.sqrt(np.abs(choice.free_errors().diagonal()))
            if step > 1 and not (np.abs(change) > _SETTLED * errors).any():
                break
            residuals, slack = held_out_residuals(linear, choice, tuned.failed)
            sizes = (residuals * np.sqrt(slack))[:, 0] * fringe.noise(
                shots.reference, terms
            )
            terms = fit_noise(
                fringe, shots.reference[good], sizes[good], shots.weights[good]
            )
        return fringe, tuned


def _read_phase(y: Any, n_shots: int) -> Floats:
    warn_of_column(y, "the phase")
    phase = as_real_array(y, "y")
    if phase.shape[1:] == (1,):
        phase = phase[:, 0]
    return check_per_shot(phase, "y, the phase,", n_shots)
