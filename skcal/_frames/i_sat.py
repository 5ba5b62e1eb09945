"""Fitting the saturation intensity of absorption imaging.

Δθ alone is a poor judge of I_sat: too low a value compresses the signal, the reference
then scales N up, and Δθ falls for no good reason. Two things that compression cannot
flatter are used instead. The held-out error of Jz, in atoms, should be least; and the
atom number should not depend on the probe's power (Hueck et al., arXiv:1702.01943).
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize_scalar

from skcal._calibration.cost import merge_repeats
from skcal._calibration.failed_shots import find_empty, fit_good_shots, screen
from skcal._calibration.reference import JzReference
from skcal._calibration.smoothing import AUTO_ALPHAS, choose_alpha
from skcal._findings import Finding, Message, Option, announce
from skcal._frames.clouds import Clouds, region_signs
from skcal._frames.targets import read_settings
from skcal._statistics import Floats, deviations
from skcal.exceptions import SaturationFitWarning

# A share is the weight s/(1 + s) of the second term, with s the mean probe over I_sat.
_SHARES_TRIED, _SHARES = np.linspace(0, 0.98, 12), np.linspace(0, 0.98, 981)
_FIRST_SHARE = 0.5
# A wider 95% interval of the share than this leaves I_sat open.
_LOOSEST_SHARE = 0.3
_LEAST_SHOTS = 20
# Plain counts this many robust σ from their settings are those of a failed shot.
_FAILED_SIGMAS = 6.0
# Before any shot, a tilt of about this size is expected.
_USUAL_TILT = 0.3

_LOOSE = Finding(
    "loose_i_sat",
    SaturationFitWarning,
    "The shots allow any I_sat from {low:.3g} to {high:.3g}, and a wrong one biases N "
    "and Δθ.",
    Message(
        "Vary the probe's power by 10% or more between shots, or give ",
        Option("i_sat"),
        ".",
    ),
)
_NO_CLOUDS = Message(
    Option("i_sat", "auto"),
    " finds no separate clouds. Check that the atoms frame comes first, and give an ",
    Option("atom_mask"),
    " around all clouds; or give ",
    Option("i_sat"),
    " as a number.",
)


@dataclass(frozen=True)
class _Terms:
    """The shots' densities for any I_sat and tilt."""

    sums: Floats  # (4, all shots, cells), which is large and so never copied
    axis: int  # That of the tilt.
    power: float  # The usual one.
    shots: NDArray[np.intp]  # Those in use.
    powers: Floats  # (shots,)

    def density(self, share: float, tilt: float) -> Floats:
        mix = np.array([1 - share, share / self.power, 0, 0])
        mix[2 + self.axis] = share * tilt / self.power
        return np.tensordot(mix, self.sums, axes=1)[self.shots]

    def select(self, shots: NDArray[Any]) -> Self:
        return replace(self, shots=self.shots[shots], powers=self.powers[shots])

    def intensity(self, share: float) -> float:
        return float(self.power * (1 - share) / share) if share else np.inf

    def dependence(self, values: Floats) -> float:
        """Return minus the log likelihood that these do not follow the power."""
        if not (np.ptp(self.powers) and np.ptp(values)):
            return 0.0
        correlation = np.corrcoef(values, self.powers)[0, 1]
        return float(-len(values) / 2 * np.log(max(1 - correlation**2, 1e-12)))


class _ByMap:
    """Judges by the least angle variance, for two clouds of known Jz."""

    def __init__(self, terms: _Terms, clouds: Clouds, y: ArrayLike | None) -> None:
        reference = JzReference.read(y, n_shots := len(terms.powers))
        given = reference.problem(
            terms.density(_FIRST_SHARE, 0), clouds, np.ones(n_shots)
        )
        shots, place = merge_repeats(
            given.with_scale_held(None if reference.jz.any() else 1.0)
        )
        if choose_alpha(shots, AUTO_ALPHAS).solution.scale < 0:  # ↑ is the other one.
            shots = replace(shots, clouds=Clouds.from_signs(-clouds.signs))
        fit = partial(choose_alpha, alphas=AUTO_ALPHAS)
        good = ~fit_good_shots(shots, fit, screen(shots))[1]
        self.shots = shots.select(good)
        self.terms = terms.select(np.unique(place, return_index=True)[1][good])

    def _fit(self, share: float, tilt: float) -> tuple[Floats, Floats]:
        """Return each shot's held-out angle, and its atom number."""
        shots = replace(self.shots, counts=self.terms.density(share, tilt))
        shots = shots.with_scale_held(shots.atom_number)
        choice = choose_alpha(shots, AUTO_ALPHAS)
        atom_number = shots.counts @ choice.solution.gamma / choice.solution.scale
        return 2 * choice.residuals[:, 0] / shots.fixed_total, atom_number

    def cost_of_tilt(self, share: float, tilt: float) -> float:
        return float(self._fit(share, tilt)[0].std())

    def cost_of_share(self, share: float, tilt: float) -> float:
        angles, atom_number = self._fit(share, tilt)
        cost = self.terms.dependence(atom_number)
        if self.shots.free_scale:
            cost += len(angles) * np.log(np.std(angles * atom_number) + 1e-300)
        return cost


class _ByPlainCounts:
    """Judges by the probe's power alone, whatever the shots' settings do to them."""

    def __init__(self, terms: _Terms, clouds: Clouds, settings: Floats) -> None:
        self.clouds, counts = clouds, terms.density(_FIRST_SHARE, 0)
        good = ~find_empty(counts.sum(axis=1))
        self.terms, self.settings = terms.select(good), settings[good]
        good = deviations(self._unexplained(_FIRST_SHARE, 0)[0]) < _FAILED_SIGMAS
        self.terms, self.settings = self.terms.select(good), self.settings[good]

    def _unexplained(self, share: float, tilt: float) -> Floats:
        """Return the imbalance and N, less what the settings explain."""
        down, up = self.clouds.totals(self.terms.density(share, tilt)).T
        totals = down + up
        imbalance = (up - down) / totals
        counted = np.column_stack([imbalance, totals])
        known = np.column_stack([np.ones(len(totals)), self.settings])
        return (counted - known @ np.linalg.lstsq(known, counted, rcond=1e-9)[0]).T

    def cost_of_tilt(self, share: float, tilt: float) -> float:
        imbalance = self._unexplained(share, tilt)[0]
        return self.terms.dependence(imbalance) + (tilt / _USUAL_TILT) ** 2 / 2

    def cost_of_share(self, share: float, tilt: float) -> float:
        return self.terms.dependence(self._unexplained(share, tilt)[1])


def fit_saturation(
    sums: Floats, powers: Floats, y: ArrayLike | None
) -> tuple[float, float, int]:
    """Return the I_sat that suits these shots, its tilt, and the axis of that.

    ``sums`` is ``(4, shots, rows, cols)``: the binned ln(I_probe/I_atoms) and
    I_probe − I_atoms, then the latter times x for each axis. ``powers`` is each shot's
    mean probe count. ``y`` is whatever the regressor that follows takes.
    """
    if len(powers) < _LEAST_SHOTS:
        raise ValueError(
            Message(
                Option("i_sat", "auto"),
                f" needs at least {_LEAST_SHOTS} shots; got {len(powers)}. Give ",
                Option("i_sat"),
                " as a number.",
            )
        )
    signs = _two_sides(sums[0])
    axis, clouds = int(np.ptp(signs[0]) > 0), Clouds.from_signs(signs)
    flat, shots = sums.reshape(4, len(powers), -1), np.arange(len(powers))
    terms = _Terms(flat, axis, float(np.median(powers)), shots, powers)
    settings = read_settings(y, clouds.totals(terms.density(_FIRST_SHARE, 0)))
    judge = (
        _ByMap(terms, clouds, y)
        if settings is None
        else _ByPlainCounts(terms, clouds, settings)
    )

    def best_tilt(share: float) -> float:
        cost = partial(judge.cost_of_tilt, share)
        return float(minimize_scalar(cost, bounds=(-1, 1), options={"xatol": 2e-3}).x)

    tilt = best_tilt(_FIRST_SHARE)
    tried = [judge.cost_of_share(share, tilt) for share in _SHARES_TRIED]
    costs = CubicSpline(_SHARES_TRIED, tried)(_SHARES)
    share, allowed = _SHARES[costs.argmin()], _SHARES[costs < costs.min() + 2]
    if np.ptp(allowed) > _LOOSEST_SHARE:
        low, high = map(terms.intensity, allowed[[-1, 0]])
        announce([replace(_LOOSE, numbers={"low": low, "high": high})])
    tilt = best_tilt(share) if share else 0.0
    return terms.intensity(share), tilt, axis


def _two_sides(logs: Floats) -> Floats:
    """Return ±1 on either side of the deepest valley between the clouds."""
    try:
        return region_signs("auto", np.median(logs, axis=0))
    except ValueError:
        raise ValueError(_NO_CLOUDS) from None
