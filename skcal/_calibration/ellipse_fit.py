"""The differential phase of two ensembles, from the ellipse that their shares trace."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from skcal._calibration.ellipse_likelihood import (
    BUNCHING,
    END,
    MID,
    MIDPOINT,
    PHASE,
    SIZE,
    Likelihood,
    Shots,
    first_guess,
    likelihood,
    maximise,
    sensitivity,
)
from skcal._checks.rule import LEAST_SHOTS
from skcal._statistics import Floats, Mask, student_factor
from skcal._validation import check_number

# Noise this large, over the fringe's amplitude, fills in the ellipse. Two ensembles
# with unrelated phases are fitted with 0.36 or more.
_MOST_NOISE = 1 / 3
# The two sides of an ellipse blur together within so many noises of its long axis.
_BLURRED = 2.0
# Twice the log likelihood by which an ellipse must beat a line: to be given as open,
# and to have the usual error. A true line reaches the second in one run of fifty.
_OPEN, _CLEARLY_OPEN = 1.0, 7.0
_MOST_BEND = 1 / 10  # Radians. Gains that differ by 20% bend a line this far.
_WIDE_GAP = 1.2  # Radians of φ. Twenty shots of random phase seldom leave such a gap.


@dataclass(frozen=True, eq=False)
class EllipseFit:
    """The result of :func:`fit_ellipse`. Angles are in radians.

    Attributes
    ----------
    phase, phase_error : float
        The differential phase Δ, from 0 to π, and its standard error. The error takes
        the shots as independent. The Allan deviation of ``phases`` shows if they are.
    contrast, contrast_error : ndarray of shape (2,)
        Each ensemble's contrast, from the bottom of its fringe to the top, and its
        standard error.
    midpoint : ndarray of shape (2,)
        Each ensemble's share of ↑ halfway up its fringe.
    resolution : float
        The error of Δ from one shot: ``phase_error`` times the root of their number.
    qpn_limit : float
        The least ``resolution`` that uncorrelated atoms allow, at this phase and these
        contrasts. NaN without ``atom_number``, and if the ellipse has closed.
    phases : ndarray of shape (shots,)
        What each shot says of Δ, for :func:`allan_deviation`. Their mean is ``phase``.
        A failed shot says nothing, and is given that mean.
    failed : ndarray of shape (shots,)
        True for the shots that lie far off the ellipse, or are NaN.
    """

    phase: float
    phase_error: float
    contrast: Floats
    contrast_error: Floats
    midpoint: Floats
    resolution: float
    qpn_limit: float
    phases: Floats = field(repr=False)
    failed: Mask = field(repr=False)

    def __str__(self) -> str:
        limit = f" (projection noise: {1e3 * self.qpn_limit:.2f} mrad)"
        return (
            f"Differential phase: {self.phase:.5f} ± {self.phase_error:.5f} rad, from "
            f"{np.sum(~self.failed)} shots\n"
            f"Error from one shot: {1e3 * self.resolution:.2f} mrad"
            f"{limit if self.qpn_limit > 0 else ''}\n"
            f"Contrasts: {self.contrast[0]:.4f} ± {self.contrast_error[0]:.4f} and "
            f"{self.contrast[1]:.4f} ± {self.contrast_error[1]:.4f}"
        )


def resolution_of(shares: Floats, weights: Floats) -> float:
    """Return the error of Δ from one of these shots."""
    shots = read_shots(shares, weights)
    return describe(find_ellipse(shots), shots, read_atom_numbers(None)).resolution


def read_atom_numbers(atom_number: Any) -> Floats:
    """Return the atoms in each of the two ensembles, or NaN if they are not given."""
    if atom_number is None:
        return np.full(2, np.nan)
    both = atom_number if np.shape(atom_number) == (2,) else [atom_number] * 2
    name = "atom_number, for both ensembles or for each,"
    return np.array([check_number(one, name, above=0) for one in both])


def read_shots(shares: Floats, weights: Floats) -> Shots:
    """Refuse shares that cannot trace an ellipse, and give no weight to NaN."""
    weights = weights * np.isfinite(shares).all(axis=1)
    if (n_shots := np.count_nonzero(weights)) < LEAST_SHOTS:
        raise ValueError(
            f"Too few shots: an ellipse needs at least {LEAST_SHOTS}, but {n_shots} "
            "sample(s) can be used."
        )
    low, high = box = np.quantile(shares[weights > 0], [0.05, 0.95], axis=0)
    if abs(box - 0.5).max() > 3 / 4 or (low == high).any():
        raise ValueError(
            "These shots trace no ellipse: each ensemble's share of atoms in ↑ must "
            f"vary, between 0 and 1, but most run from {low[0]:.3g} to {high[0]:.3g} "
            f"and from {low[1]:.3g} to {high[1]:.3g}. A share is N↑ / (N↑ + N↓)."
        )
    # Beyond these limits a shot has failed in any case, and its square could overflow.
    return Shots(np.nan_to_num(shares).clip(-10, 10), weights, box)


def find_ellipse(shots: Shots, *, for_map: bool = False) -> Likelihood:
    """Return the likeliest ellipse, or refuse shots that do not fix one.

    With ``for_map``, what may be a line is given as one. A map would otherwise learn
    to split its noise into two sides, or keep the unequal gains that bend it.
    """
    # A thousand shots find the right maximum, and all of them then only refine it.
    used = np.flatnonzero(shots.weights)
    some = np.random.default_rng(0).permutation(used)[:1000]
    few = Shots(shots.shares[some], shots.weights[some], shots.box)
    correlation = np.corrcoef(few.shares.clip(*shots.box).T)[0, 1]
    # The second start reaches a turning point that few shots visit.
    whole = np.quantile(few.shares, [0.005, 0.995], axis=0)
    starts = [
        first_guess(shots.box, np.arccos(0.98 * correlation)),
        first_guess(whole, np.arccos(0.9 * correlation)),
    ]
    rough = max((maximise(start, few) for start in starts), key=lambda fit: fit.log)
    if _opening(rough.parameters) < _BLURRED:
        # A thin ellipse can be stuck at a line, which takes its opening for noise.
        rough = max(rough, _reopened(rough, few), key=lambda fit: fit.log)
    fit = maximise(rough.parameters, shots)

    sound = fit.sound[used] > 0.5
    noise = np.sqrt(np.mean(_noise(fit.parameters) ** 2))
    # Few shots can be fitted closely by chance, which the second factor allows for.
    if not noise * (1 + 10 / len(used)) < _MOST_NOISE or sound.mean() < 2 / 3:
        raise ValueError(
            f"These shots trace no ellipse: they scatter about the best one by "
            f"{noise:.0%} of its radius, and {1 - sound.mean():.0%} lie far off it. "
            "Check that both columns come from the same shots, and that the common "
            "phase sweeps the fringe. Shots held at mid-fringe are for evaluate."
        )
    short = _too_short(fit.parameters, fit.common_phase[used][sound])
    bent = short and abs(np.sin(fit.parameters[PHASE])) < _MOST_BEND
    blurred = _opening(fit.parameters) < _BLURRED and not (
        short or _bunched(fit.parameters)
    )
    if for_map and (bent or blurred):
        return _closed(fit, shots)
    if short:
        raise ValueError(
            "These shots cover too short an arc of the ellipse to fix its shape. Scan "
            "the common phase, or let it wander, over more than half a fringe. Shots "
            "held at mid-fringe are for evaluate."
        )
    return fit


def _closed(fit: Likelihood, shots: Shots) -> Likelihood:
    """Fit the line, with Δ of 0 or π, to which this ellipse would close."""
    start = fit.parameters.copy()
    start[MID] = np.log(
        np.exp(start[MID]) + (np.exp(start[SIZE]) * np.sin(start[PHASE])) ** 2
    )
    start[PHASE] = np.pi * np.round(start[PHASE] / np.pi)
    return maximise(start, shots, hold_phase=True)


def _reopened(fit: Likelihood, shots: Shots) -> Likelihood:
    """Fit again from the ellipse whose opening explains nearly all of this width."""
    start, width = fit.parameters.copy(), np.hypot(*_noise(fit.parameters)[1])
    start[PHASE] = np.arccos(np.cos(start[PHASE]) * np.cos(width))
    start[np.r_[END, MID]] = np.tile(2 * (start[SIZE] + np.log(width / 4)), 2)
    return maximise(start, shots)


def _noise(parameters: Floats) -> Floats:
    """Return σ over C/2: at the fringe's ends and in its middle, for each ensemble."""
    return np.exp(parameters[[END, MID]] / 2 - parameters[SIZE])


def _opening(parameters: Floats) -> float:
    """Return how many noises each side of the ellipse lies from its long axis."""
    return abs(np.sin(parameters[PHASE[0]])) / np.hypot(*_noise(parameters)[1])


def _bunched(parameters: Floats, least: float = 1.0) -> bool:
    """Say whether the shots crowd on one side. A spread of 1 rad has |κ| of 1.5."""
    return bool(np.hypot(*parameters[BUNCHING]) > least)


def _too_short(parameters: Floats, common_phase: Floats) -> bool:
    """Say whether the shots may leave more than half of the true ellipse empty.

    A noisy arc passes for one side of a small, thin ellipse. Only its size can then
    show that it is no part of a much larger one, since no contrast exceeds 1.
    """
    if _opening(parameters) < _BLURRED:  # Each shot may belong to either side.
        if _bunched(parameters, max(1, 3 * 2 * np.exp(parameters[SIZE]).min())):
            return True
        common_phase = np.r_[common_phase, -common_phase]
    ordered = np.sort(common_phase)
    gaps = np.diff(ordered, append=ordered[0] + 2 * np.pi)
    # Noise carries some shots around each end of an arc, further if it is slim.
    overshoot = 3 / max(_opening(parameters), 2 * _BLURRED) * _bunched(parameters)
    return bool(gaps[gaps > _WIDE_GAP].sum() > np.pi - 2 * overshoot)


def describe(
    fit: Likelihood, shots: Shots, atom_number: Floats, widening: float = 1.0
) -> EllipseFit:
    """Work out the errors of a fit, and what each shot says of the phase."""
    weights, parameters = shots.weights, fit.parameters
    # The sandwich form: the scatter of the shots' own influences gives the errors, so
    # they hold where the noise is not as the likelihood assumes.
    influence = widening * _influence(fit, shots)
    errors = np.sqrt(weights @ influence**2)
    turn, error = np.exp(1j * parameters[PHASE[0]]), errors[PHASE[0]]
    pulls = influence[:, PHASE[0]] / error * np.copysign(weights > 0, turn.imag)
    phase = abs(np.angle(turn))
    if _opening(parameters) < _BLURRED * (1 + LEAST_SHOTS / weights.sum()):
        phase, error = _near_a_line(fit, shots, phase, error)
    contrast = 2 * np.exp(parameters[SIZE])
    has_limit = 0 < phase < np.pi and np.isfinite(atom_number).all()
    return EllipseFit(
        phase=float(phase),
        phase_error=float(error),
        contrast=contrast,
        contrast_error=contrast * errors[SIZE],
        midpoint=parameters[MIDPOINT],
        resolution=float(error * np.sqrt(weights @ fit.sound)),
        qpn_limit=_qpn_limit(fit, shots, atom_number) if has_limit else np.nan,
        phases=phase + weights.sum() * error * pulls,
        failed=(fit.sound < 1 / 1000) | (weights == 0),
    )


def _near_a_line(
    fit: Likelihood, shots: Shots, phase: float, error: float
) -> tuple[float, float]:
    """Return Δ and its error for a thin ellipse, which may be a line with more noise.

    The likelihood is then no parabola, but has a shelf that reaches to 0 or π.
    """
    line = np.pi * (phase > np.pi / 2)
    evidence = 2 * (fit.log - _closed(fit, shots).log)
    # Narrower than its noise, an opening shows only in the shape of that noise.
    # If the shots crowd on one side, it must be twice as wide to differ from a bend.
    least_opening = _BLURRED if _bunched(fit.parameters, 1 / 2) else 1
    if evidence > _CLEARLY_OPEN and _opening(fit.parameters) > least_opening:
        return phase, max(
            error, abs(phase - line) / 2 * (_CLEARLY_OPEN / evidence) ** 2
        )
    # Two errors then span all from no opening to one that explains the whole width.
    width = np.linalg.norm([phase - line, *_noise(fit.parameters)[1]])
    return phase if evidence > _OPEN else line, float(width / 2)


def _influence(fit: Likelihood, shots: Shots) -> Floats:
    """Return how far each shot moves the parameters, as ``(shots, parameters)``."""
    # Each of these axes is a step of one standard error, if the noise is as assumed.
    axes = np.linalg.cholesky(np.linalg.inv(fit.information))
    scores, good = fit.scores @ axes, shots.weights * fit.sound
    slopes = [likelihood(fit.parameters + axis / 10, shots).gradient for axis in axes.T]
    hessian = 10 * (fit.gradient - np.array(slopes)) @ axes
    # Its curvatures are then 1. One near or below 0 belongs to the noise of a distorted
    # ellipse, where the likelihood is no parabola, and would blow up every error.
    curvatures, turn = np.linalg.eigh((hessian + hessian.T) / 2)
    influence = scores @ (turn / abs(curvatures).clip(1 / 3)) @ turn.T @ axes.T
    # A shot draws the fit toward itself, and so hides a part of its own influence.
    leverage = np.sum(scores**2, axis=1)
    influence /= np.sqrt(1 - leverage.clip(max=3 / 4))[:, None]
    influence -= np.outer(fit.sound, shots.weights @ influence / good.sum())
    return influence * student_factor(int(np.count_nonzero(good)) - 10)


def _qpn_limit(fit: Likelihood, shots: Shots, atom_number: Floats) -> float:
    """Return the Cramér–Rao bound on Δ for one shot, with binomial noise alone."""
    shares, normal, slopes, _ = sensitivity(fit.parameters, fit.common_phase)
    binomial = (shares * (1 - shares)).clip(1 / atom_number) / atom_number
    good = shots.weights * fit.sound
    information = slopes.T * (good / np.sum(normal**2 * binomial, axis=1)) @ slopes
    return float(np.sqrt(good.sum() * np.linalg.inv(information)[-1, -1]))
