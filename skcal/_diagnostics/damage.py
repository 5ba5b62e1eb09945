"""Damage that shows in the superpixels: a line of them that has lost or gained counts.

A camera is read out line by line, so that is how lost packets and bad rows look.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from skcal._numerics.clouds import Clouds
from skcal._numerics.grain import Grain, cloud_grains, run_sums
from skcal._numerics.grid import Floats

_LEAST_EXAMPLES = 10  # Fewer shots say too little of the noise.
_FALSE_ALARMS = 1e-3  # The share of clean shots that noise may mark.
# Damage matters from this share of the projection noise, which is about one and a half
# times the noise of a good map.
_LEAST_HARM = 0.7
# The smooth changes describe a moved cloud only so well: to this share of the change,
# and to this share of its second order, which is what counts in the cloud's wings.
_FIRST_ORDER_ERROR, _SECOND_ORDER_ERROR = 0.1, 0.2
# The camera's noise stays as a cloud empties. So its variance is taken to fall no
# further than this, which errs to the side of no alarm in either use.
_FAINTEST_EXAMPLE, _FAINTEST_SHOT = 0.25, 0.5
_VALUES_AT_ONCE = 2**18

_Streak = tuple[Floats, int, int]  # A pattern, and the length and axis of its window.


def find_damaged(
    counts: Floats, examples: Floats, clouds: Clouds, mean: Floats, coef: Floats
) -> NDArray[np.bool_]:
    """Mark the shots with a streak that is beyond the noise, and large enough to harm.

    ``examples`` are clean ``(shots, cells)`` around ``mean``, and ``coef`` is β.
    """
    damaged = np.zeros(len(counts), dtype=bool)
    if len(examples) < _LEAST_EXAMPLES:
        return damaged
    grains, grid = cloud_grains(examples, clouds, mean), clouds.grid
    maps, examples = counts.reshape(-1, *grid), examples.reshape(-1, *grid)
    coefs = [coef.reshape(grid)[grain.box] * grain.inside for grain in grains]
    pairs = list(zip(grains, coefs, strict=True))
    noise = np.sqrt(sum(np.sum(beta**2 * grain.variance) for grain, beta in pairs))
    if not noise > 0:
        return damaged
    n_tests = sum(grain.inside.sum() * len(_streaks(grain)) for grain in grains)
    step = max(_VALUES_AT_ONCE // counts.shape[1], len(examples))
    for grain, beta in pairs:
        limit = -special.stdtrit(len(examples) - 1, _FALSE_ALARMS / (2 * n_tests))
        for start in range(0, len(maps), step):
            damaged[start : start + step] |= _has_streak(
                maps[start : start + step], examples, grain, beta / noise, limit
            )
    return damaged


def _has_streak(
    maps: Floats, examples: Floats, grain: Grain, harm: Floats, limit: float
) -> NDArray[np.bool_]:
    """Judge one cloud. ``harm`` is β over the noise, and ``limit`` is in σ."""
    left, scales = grain.leftover(examples)
    usual = grain.filter(left) / np.sqrt(scales.clip(_FAINTEST_EXAMPLE))

    left, scales = grain.leftover(maps)
    seen = grain.filter(left)
    # More counts may be more gain, with which the variance grows as the square.
    growth = scales.clip(_FAINTEST_SHOT) * scales.clip(1)
    smooth = np.abs(left - seen * grain.variance)
    level = scales.clip(0) * grain.light + smooth + np.sqrt(grain.variance)
    second = _SECOND_ORDER_ERROR * smooth**2 / level / grain.variance
    first = np.sum(smooth**2 / grain.variance, axis=(1, 2), keepdims=True)
    first *= _FIRST_ORDER_ERROR**2 / grain.inside.sum()

    marked = np.zeros(len(maps), dtype=bool)
    for pattern, *window in _streaks(grain):
        precision = grain.precision(pattern, *window)
        found = run_sums(seen * pattern, *window)  # Its depth, times precision.
        variance = growth * np.mean(run_sums(usual * pattern, *window) ** 2, axis=0)
        variance += first * precision + run_sums((second * pattern) ** 2, *window)
        moved = np.abs(found * run_sums(pattern * harm, *window))
        harmful = (found**2 > limit**2 * variance) & (moved > _LEAST_HARM * precision)
        marked |= harmful.any(axis=(1, 2))
    return marked


def _streaks(grain: Grain) -> list[_Streak]:
    """Return the shapes of damage that are looked for, each at every place.

    Lost pixels take the camera's offset, which is even, and the light of the atoms.
    """
    even = np.ones(grain.mean.shape)
    return [(even, 1, -1)] + [
        (pattern, 2**power, axis)
        for pattern in (even, grain.light)
        for axis in (-1, -2)
        for power in range(1, even.shape[axis].bit_length() + 1)
    ]
