"""How likely a shot is, if two ensembles share a phase φ that nobody knows.

The shares of ↑ are, apart from noise,

    p₁ = m₁ + (C₁/2) cos φ,        p₂ = m₂ + (C₂/2) cos(φ + Δ)

and a shot's likelihood is that of its noise, integrated over φ. All that a real record
may differ in is fitted along with Δ, because each would otherwise bias a thin ellipse:

- Each ensemble's variance is  v = v_end cos² + v_mid sin²  of its own phase. That holds
  projection noise, detection noise, and a jitter of its phase or its contrast.
- The two noises have a correlation ρ, as they may share a detector or a laser.
- They follow Student's t with ν degrees of freedom: from Gaussian to very heavy tails.
- φ follows a von Mises distribution, exp(κ · (cos φ, sin φ)). At κ = 0 it is uniform.
- Some shots have failed, and lie anywhere.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from skcal._statistics import Floats, slabs

# The places in a vector of parameters: m, ln(C/2), Δ, ln v_end, ln v_mid, κ, artanh ρ,
# and the logits of 2/ν and of the share of failed shots.
MIDPOINT, SIZE, PHASE, END, MID, BUNCHING, CORRELATION, TAILS, FAILED = np.split(
    np.arange(14), np.cumsum([2, 2, 1, 2, 2, 2, 1, 1])
)
# Weak priors settle what the shots leave open, such as which ensemble the noise across
# a thin ellipse comes from: the four v are alike, ν is near 40, and 1% of shots fail.
# Below are their inverse variances. The ellipse itself has no prior.
_PRIOR = linalg.block_diag(
    np.zeros((END[0], END[0])), np.eye(4) - 1 / 4, np.eye(2) / 10, 4, np.eye(2) / 4
)
_EXPECTED = np.r_[np.zeros(TAILS[0]), -3, special.logit(1 / 100)]
_LEAST_VARIANCE = 1e-16  # Shares without any noise must not divide by zero.
# Each of these gives four values of φ, and all of them the integral to about 0.1%.
_NODES = np.exp(1j * np.pi * np.arange(0.5, 6) / 6)
# A fit has settled when it is within a twentieth of a standard error of the best.
_SETTLED, _MOST_STEPS = 0.05, 100


class Shots(NamedTuple):
    """The shots to be fitted."""

    shares: Floats  # (shots, 2)
    weights: Floats  # (shots,)
    box: Floats  # (2, 2): the low and the high shares between which most shots lie


class Likelihood(NamedTuple):
    """The likelihood of the shots under one ellipse."""

    parameters: Floats
    log: float  # Of all shots, with the priors.
    gradient: Floats  # Of ``log``.
    information: Floats  # Minus its Hessian, if the noise is as assumed.
    scores: Floats  # (shots, parameters): the gradient of each shot's own term
    sound: Floats  # (shots,): the probability that the shot has not failed
    common_phase: Floats  # (shots,): the likeliest φ


def first_guess(box: Floats, phase: float) -> Floats:
    """Return the ellipse of this Δ that fills the box, with noise of a fifth of it."""
    size = np.ptp(box, axis=0) / 2
    noise = np.tile(2 * np.log(size / 5), 2)
    return np.r_[box.mean(axis=0), np.log(size), phase, noise, _EXPECTED[BUNCHING[0] :]]


def sensitivity(parameters: Floats, common_phase: Floats) -> tuple[Floats, ...]:
    """Return the shares at each φ, and the unit normal there, both as ``(shots, 2)``.

    Then comes how far the ellipse moves along that normal with m, ln C and Δ, as
    ``(shots, 5)``, and the variance of the noise along it.
    """
    size = np.exp(parameters[SIZE])
    angles = common_phase[:, None] + np.r_[0, parameters[PHASE]]
    swing, tangent = size * np.cos(angles), -size * np.sin(angles)
    normal = tangent[:, ::-1] * [1, -1] / np.hypot(*tangent.T)[:, None]
    slopes = np.c_[normal, normal * swing, normal[:, 1] * tangent[:, 1]]
    along = normal * np.sqrt(variance(parameters, np.cos(angles)))
    shared = 2 * np.tanh(parameters[CORRELATION]) * along.prod(axis=1)
    noise = np.sum(along**2, axis=1) + shared
    return parameters[MIDPOINT] + swing, normal, slopes, noise


def likelihood(parameters: Floats, shots: Shots) -> Likelihood:
    """Evaluate the likelihood, in slabs of shots so that memory stays small."""
    rows = slabs((len(shots.shares), 4 * 4 * len(_NODES)))
    parts = [_integrate(parameters, shots.shares[slab]) for slab in rows]
    density, slopes, common_phase = map(np.concatenate, zip(*parts, strict=True))
    failing = special.expit(parameters[FAILED])
    total = (1 - failing) * density + failing / np.ptp(shots.box, axis=0).prod()
    sound = (1 - failing) * density / total
    scores = np.c_[(1 - failing) * slopes / total[:, None], 1 - sound - failing]
    # The priors have heavy tails, so that they let go where the shots clearly differ.
    pull = _PRIOR @ (parameters - _EXPECTED)
    strain = 1 + pull @ (parameters - _EXPECTED) / 10
    log = shots.weights @ np.log(total) - 10 / 2 * np.log(strain)
    gradient = shots.weights @ scores - pull / strain
    # The last term keeps steps and errors finite where the shots settle nothing.
    information = scores.T * shots.weights @ scores + _PRIOR / strain
    information += np.eye(len(parameters)) / 10
    return Likelihood(
        parameters, log, gradient, information, scores, sound, common_phase
    )


def maximise(start: Floats, shots: Shots, *, hold_phase: bool = False) -> Likelihood:
    """Climb to the nearest maximum by Fisher scoring, halving steps that overshoot."""
    free = np.delete(np.arange(len(start)), PHASE if hold_phase else [])
    best, step, reach = likelihood(start, shots), np.zeros(len(start)), 1.0
    extra = np.zeros_like(best.information)  # Curvature that overshoots have revealed.
    for _ in range(_MOST_STEPS):
        information = best.information + extra
        step[free] = np.linalg.solve(information[free][:, free], best.gradient[free])
        # While the shots scatter less than v, their scores understate the curvature.
        scatter = 1 + 2 * best.gradient[np.r_[END, MID]].sum() / shots.weights.sum()
        step[: END[0]] *= np.clip(scatter, 0, 1)
        if reach * step @ best.gradient < _SETTLED**2:
            break
        taken = reach * step / max(1, *abs(step))
        tried = likelihood(best.parameters + taken, shots)
        if tried.log > best.log:
            best, reach, extra = tried, min(2 * reach, 1), extra / 2
            continue
        # Without this the steps zigzag, where the scores understate one curvature.
        surprise, reach = (
            best.gradient - tried.gradient - information @ taken,
            reach / 4,
        )
        if surprise @ taken > 0:
            extra += np.outer(surprise, surprise) / (surprise @ taken)
    return best


def variance(parameters: Floats, cosine: Floats) -> Floats:
    """Return each ensemble's v, for the ``(..., 2)`` cosines of their phases."""
    end, mid = np.exp(parameters[END]), np.exp(parameters[MID])
    return mid + (end - mid) * cosine**2 + _LEAST_VARIANCE


def _nodes(parameters: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """Return the exp(iφ) at which to sum each shot's integral, and their dφ/2π.

    With many atoms the integrand is far narrower than any even grid. But the ensemble
    on the steeper slope tells φ up to a sign, so the nodes crowd around those two
    values, as two wrapped Cauchy distributions. Both results are ``(nodes, shots)``.
    """
    size = np.exp(parameters[SIZE])
    cosine = np.clip((shares - parameters[MIDPOINT]) / size, -1, 1)
    noise = np.sqrt(variance(parameters, cosine)) / size
    blur = noise / np.sqrt(1 - cosine**2 + noise)  # Of φ, as each ensemble tells it.
    steeper = blur.argmin(axis=1)
    own_phase = np.arccos(np.choose(steeper, cosine.T))
    pole = np.exp(1j * own_phase - 3 * blur.min(axis=1))
    # The nodes are the roots z of (z − c)(z − c̄) = w (1 − c z)(1 − c̄ z), with c the
    # pole and w evenly spaced on the unit circle. They come in conjugate pairs.
    even, radius = _NODES[:, None], abs(pole) ** 2
    half, lead = pole.real * (1 - even), 1 - radius * even
    root = np.sqrt(half**2 - lead * (radius - even))
    nodes = np.concatenate([(half + root) / lead, (half - root) / lead])
    gaps = nodes - np.array([pole, pole.conj()])[:, None]
    crowding = np.sum((1 - radius) / (gaps.real**2 + gaps.imag**2), axis=0)
    widths = np.tile(1 / len(nodes) / crowding, (2, 1))
    return np.r_[nodes, nodes.conj()] * np.exp(
        -1j * steeper * parameters[PHASE]
    ), widths


def _integrate(parameters: Floats, shares: Floats) -> tuple[Floats, Floats, Floats]:
    """Return each sound shot's density, its gradient, and the likeliest φ."""
    nodes, widths = _nodes(parameters, shares)
    # From here on, arrays are (ensemble, nodes, shots).
    midpoint, size, end, mid = (
        values[:, None, None]
        for values in (parameters[MIDPOINT], *np.exp(parameters[[SIZE, END, MID]]))
    )
    turned = nodes * np.exp(1j * parameters[PHASE])
    cosine = np.array([nodes.real, turned.real])
    from_end = end * cosine**2
    from_mid = mid * (1 - cosine**2).clip(0)
    noise = from_end + from_mid + _LEAST_VARIANCE
    sigma, rho = np.sqrt(noise), np.tanh(parameters[CORRELATION])
    miss = (shares.T[:, None] - midpoint - size * cosine) / sigma
    own_miss = (miss - rho * miss[::-1]) / (1 - rho**2)
    squares = miss * own_miss

    tails = special.expit(parameters[TAILS]) / 2  # 1/ν
    stretch = tails * squares.sum(axis=0)
    log_stretch, power = np.log1p(stretch), 1 + 1 / (2 * tails)
    kappa, bunching = parameters[BUNCHING], np.hypot(*parameters[BUNCHING])
    along = kappa[0] * nodes.real + kappa[1] * nodes.imag - bunching
    density = np.exp(along - power * log_stretch) / (sigma[0] * sigma[1])
    mass = density * widths / (2 * np.pi * special.i0e(bunching) * np.sqrt(1 - rho**2))

    # The derivatives of ln(density): by the expected share, by v, and by the rest.
    trust = (1 + 2 * tails) / (1 + stretch)
    by_share, by_noise = trust * own_miss / sigma, (trust * squares - 1) / (2 * noise)
    by_cosine = by_share[1] * size[1] + 2 * by_noise[1] * (end - mid)[1] * cosine[1]
    by_tails = (log_stretch - trust * stretch) * (1 / (2 * tails) - 1)
    mean_turn = special.i1e(bunching) / special.i0e(bunching) / (bunching or 1) * kappa
    derivatives = [
        *by_share,
        *by_share * size * cosine,
        -by_cosine * turned.imag,
        *by_noise * from_end,
        *by_noise * from_mid,
        nodes.real - mean_turn[0],
        nodes.imag - mean_turn[1],
        trust * own_miss[0] * own_miss[1] * (1 - rho**2) + rho,
        by_tails,
    ]
    slopes = np.array([np.einsum("ns,ns->s", mass, one) for one in derivatives])
    likeliest = nodes[density.argmax(axis=0), np.arange(len(shares))]
    return mass.sum(axis=0), slopes.T, np.angle(likeliest)
