"""The one rule by which every check decides whether to warn.

An effect is worth a warning if it is both real and harmful: it lies beyond `SIGMAS`
standard errors, and it would move the squeezing by more than `LEAST_COST` dB. The first
keeps a short run quiet, where chance makes large effects. The second keeps a long run
quiet, where the least imperfection becomes significant.
"""

import numpy as np
from scipy import special

# Chance takes one check this far in one run of 2000, so that a few dozen checks
# together stay quiet on well over 95% of healthy runs.
SIGMAS = 3.5
LEAST_COST = 0.2  # In dB. It takes 1000 shots to measure a squeezing so well.
LEAST_SHOTS = 20  # Fewer shots do not tell their own standard error.


def matters(
    effect: float,
    error: float,
    cost: float = np.inf,
    *,
    freedom: float = np.inf,
    tries: float = 1,
) -> bool:
    """Say whether an effect of either sign is worth a warning. NaN never is.

    ``error`` is its standard error, which includes any error that the user stated.
    ``cost`` is in dB: leave it out for a fault that voids the result whatever its size.
    ``freedom`` and ``tries`` are as for `threshold`.

    >>> matters(0.05, 0.01, cost_of_factor(1.05))
    True
    >>> matters(0.05, 0.02, cost_of_factor(1.05))  # It may be chance.
    False
    >>> matters(0.01, 0.001, cost_of_factor(1.01))  # It is real, but harmless.
    False
    """
    return bool(abs(effect) > threshold(freedom, tries) * error and cost > LEAST_COST)


def threshold(freedom: float = np.inf, tries: float = 1) -> float:
    """Return how many standard errors chance exceeds as seldom as it does `SIGMAS`.

    That is more if the error was estimated with few degrees of ``freedom``, or if the
    effect is the largest of several ``tries``.
    """
    return float(-special.stdtrit(min(freedom, 1e9), special.ndtr(-SIGMAS) / tries))


def as_sigmas(chance: float) -> float:
    """Return the standard errors that a Gaussian exceeds, either way, by this chance.

    It brings a χ² or an F test under the rule: ``matters(as_sigmas(p), 1, cost)``.
    """
    return float(-special.ndtri(chance / 2))


def cost_of_factor(factor: float) -> float:
    """Return the dB by which a slope or a Δθ that is off by this factor misleads.

    For a variance or an atom number, give the square root of its factor.
    """
    return np.inf if factor <= 0 else float(abs(20 * np.log10(factor)))


def cost_of_share(share: float) -> float:
    """Return the dB that are lost to a noise which makes up this share of Δθ²."""
    return cost_of_factor((1 - np.clip(share, 0, 1)) ** 0.5)
