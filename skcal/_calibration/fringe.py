"""The estimator that takes a scanned fringe as its reference."""

from dataclasses import astuple
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags

from skcal._calibration.base import CountRegressor
from skcal._calibration.cost import Problem
from skcal._calibration.fringe_model import Fringe
from skcal._calibration.reference import JzReference, PhaseReference, Reference
from skcal._calibration.scan_fit import fit_scan
from skcal._calibration.tuned import Alpha, Learned, SelfTuningRegressor
from skcal._checks.sinusoid import are_phases
from skcal._docs import fill_doc
from skcal._findings import Finding, FindingError
from skcal._statistics import Estimate, Floats
from skcal._validation import check_number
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
    decay_time_: float
    _noise_terms: Floats
    _decaying: Floats | None = None  # The fields of its `Fringe`, if that decays.
    _kind_of_y, _had_reference = PhaseReference, False

    def score(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return R² of Jz against what ``y`` predicts, or −inf without a fringe."""
        self._read_counts(X)
        if np.isnan(self.contrast_):
            return -np.inf
        return super().score(X, y, sample_weight)

    def _reference(self, y: Any, populations: Floats, as_in_fit: bool) -> Reference:
        """Read one column as phases if the shots agree, and else as a reference Jz."""
        as_jz = JzReference.read(y, len(populations))
        if as_jz.y is None or as_jz.y.shape[1:] == (2,):
            return as_jz
        if np.isnan(self.contrast_):
            raise FindingError(_NO_FRINGE)
        x, fringe = as_jz.jz, self._fringe()
        if not (as_in_fit or are_phases(x, populations, fringe, self._in_atoms)):
            return as_jz
        phases = PhaseReference(x, np.zeros_like(x), as_jz.shares, as_jz.noise)
        return phases.on(fringe, self._noise_terms, self.n_shots_)

    def _fringe_figures(self) -> tuple[Estimate | None, float]:
        midpoint = 0.5 if np.isnan(self.contrast_) else self.midpoint_
        return Estimate(self.contrast_, self.contrast_error_), 2 * midpoint - 1

    def _follow_fringe(self, drifts: Floats, error: float) -> None:
        change = complex(1 + drifts[0], -drifts[1])
        self.contrast_ *= abs(change)
        self.contrast_error_ = np.hypot(self.contrast_error_, error * self.contrast_)
        self.phase_offset_ = float(np.angle(change * np.exp(1j * self.phase_offset_)))

    def _fringe(self) -> Fringe:
        if self._decaying is not None:
            return Fringe(*self._decaying.tolist())
        offset, frequency = self.phase_offset_, self.frequency_
        return Fringe.of(self.midpoint_, self.contrast_, offset, frequency)

    def _upgrade(self, version: int) -> None:
        super()._upgrade(version)
        if hasattr(self, "contrast_"):
            self.decay_time_ = np.inf


@fill_doc
class NeighborPenalizedFringeRegressor(FringeMap, SelfTuningRegressor):
    """Learn one weight for each superpixel, and the fringe, from a scan of the phase.

    The share of ↑ should be p_i = A + (C/2) cos(ω φ_i − φ0). Minimises over the map β
    and A, C and φ0, with the mean atom number held fixed::

        Σ_i w_i (n↑_i − p_i N_i)² / (S σ_i)²  +  λ Σ_<a,b> (β_a − β_b)²

    ``y`` is each shot's phase φ in radians, over at least half a fringe.
    S is the spread of p over the scan. σ_i is fitted too, because phase noise is
    largest on the fringe's slopes. This needs no cavity, no balanced shots and no
    contrast taken on trust.

    Parameters
    ----------
    {alpha}
    atom_number : float, default=None
        The mean atom number of the training shots. Without it the model counts in
        camera counts, and no squeezing follows from it until
        :func:`skcal.metrics.projection_noise` has measured N.
    {regions}
    frequency : float or "auto", default=1
        ω, in radians for each unit of ``y``. ``"auto"`` fits it, as a Rabi scan needs,
        where ``y`` is the pulse's length. It also fits an exponential or a Gaussian
        decay, toward any share, if the shots show one.
    gain_ratio : float, default=None
        The counts that an atom gives in ↑ over those in ↓, if that is known. By default
        it is fitted to the sinusoid's bend, or held at 1 if the scan cannot fix it.
        With ``readout="up_total"`` it is that of ↑ over the total, which no scan shows.
    {reject_outliers}
    {readout}
    {grid_shape}

    Attributes
    ----------
    contrast_, contrast_error_ : float
        C as the camera sees it, and its standard error. Of a decaying fringe it is what
        the first oscillation reaches. Atoms that fall across the dividing line lower C,
        and an estimate of that is part of the error. Both are NaN, after a warning, if
        the scan shows no fringe.
    phase_offset_ : float
        φ0, the phase of the fringe's top, between −π and π.
    midpoint_ : float
        A, the share of ↑ halfway up the fringe, or up its first oscillation.
    frequency_ : float
        ω.
    decay_time_ : float
        In the unit of ``y``: the oscillation falls to 1/e in that time. It is infinite
        if the scan shows no decay.
    {map_attributes}
    {tuning_attributes}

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
        gain_ratio: float | None = None,
        reject_outliers: bool = True,
        readout: str = "down_up",
        grid_shape: tuple[int, int] | None = None,
    ) -> None:
        self.alpha = alpha
        self.atom_number = atom_number
        self.regions = regions
        self.frequency = frequency
        self.gain_ratio = gain_ratio
        self.reject_outliers = reject_outliers
        self.readout = readout
        self.grid_shape = grid_shape

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def _solve(self, shots: Problem) -> Learned:
        frequency = ratio = None
        if not (isinstance(self.frequency, str) and self.frequency == "auto"):
            name = "frequency, unless 'auto',"
            frequency = check_number(self.frequency, name, above=0)
        if self.gain_ratio is not None:
            ratio = check_number(self.gain_ratio, "gain_ratio", above=0)
        found = fit_scan(shots, self.alphas_, self.reject_outliers, frequency, ratio)
        fringe, self._noise_terms = found.trace.fringe, found.trace.terms
        self.midpoint_, self.frequency_ = found.midpoint, fringe.frequency
        self.contrast_, self.contrast_error_ = found.contrast, found.contrast_error
        self.phase_offset_, self.alphas_ = fringe.phase_offset, found.alphas
        self.decay_time_ = 1 / fringe.rate if fringe.rate else np.inf
        self._decaying = np.array(astuple(fringe)[:-1]) if fringe.rate else None
        return Learned(found.tuned, found.findings, found.linearise)
