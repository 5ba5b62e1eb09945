"""The estimator that takes a scanned fringe as its reference."""

from typing import Any

from skcal._calibration.cost import Problem
from skcal._calibration.scan_fit import fit_scan
from skcal._calibration.tuned import Alpha, Learned, SelfTuningRegressor
from skcal._docs import fill_doc
from skcal._statistics import Floats
from skcal._validation import check_number


@fill_doc
class NeighborPenalizedFringeRegressor(SelfTuningRegressor):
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
    frequency_, frequency_error_ : float
        ω and its standard error, which is 0 if ω was given. For a decaying flop the
        error includes how far ω moves with the shape of the decay, and how far it
        changes while the flop dies.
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

    _takes = "phase"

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

    def _solve(self, shots: Problem, alphas: Floats) -> Learned:
        frequency = ratio = None
        if not (isinstance(self.frequency, str) and self.frequency == "auto"):
            name = "frequency, unless 'auto',"
            frequency = check_number(self.frequency, name, above=0)
        if self.gain_ratio is not None:
            ratio = check_number(self.gain_ratio, "gain_ratio", above=0)
        return fit_scan(shots, alphas, self.reject_outliers, frequency, ratio)
