"""Damage that shows in the superpixels: a line of them that has lost or gained counts.

A camera is read out line by line, so that is how lost packets and bad rows look.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from skcal._numerics.clouds import Clouds
from skcal._numerics.grain import Grain, cloud_grains, lit_regions, run_sums
from skcal._numerics.grid import Floats

MOST_EXAMPLES = 48  # So many shots give each superpixel's noise to 10%.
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
_STEPS_PER_OCTAVE = 8  # Finer than the examples can tell a variance.

_Streak = tuple[Floats, int, int]  # A pattern, and the length and axis of its window.


class CameraNoise(NamedTuple):
    """What a saved model keeps of its training shots' noise, in place of the shots."""

    terms: Floats  # (lit clouds, 2): each grain's ``dark`` and ``gain``
    # The variance of each streak at each place, over what the grain predicts, as a
    # logarithm in steps. Flat, cloud after cloud.
    excess: NDArray[np.int8]


def measure_noise(examples: Floats, clouds: Clouds, mean: Floats) -> CameraNoise | None:
    """Summarise clean ``(shots, cells)`` that scatter about ``mean``."""
    grains = cloud_grains(examples, clouds, mean)
    if len(examples) < _LEAST_EXAMPLES or not grains:
        return None
    ratios = []
    for grain in grains:
        left, scales = grain.leftover(examples.reshape(-1, *clouds.grid))
        usual = grain.filter(left) / np.sqrt(scales.clip(_FAINTEST_EXAMPLE))
        for pattern, *window in _streaks(grain):
            seen = np.mean(run_sums(usual * pattern, *window) ** 2, axis=0)
            predicted = grain.precision(pattern, *window)
            ratios.append((seen / np.where(predicted > 0, predicted, np.inf)).ravel())
    steps = _STEPS_PER_OCTAVE * np.log2(np.concatenate(ratios).clip(1e-9))
    excess = np.nan_to_num(steps.round()).clip(-127, 127).astype(np.int8)
    return CameraNoise(np.array([(one.dark, one.gain) for one in grains]), excess)


def unpack_noise(
    noise: CameraNoise, clouds: Clouds, mean: Floats
) -> tuple[list[Grain], list[Floats]]:
    """Return each lit cloud's grain, and its excess as ``(streaks, rows, cols)``."""
    pairs = zip(lit_regions(clouds, mean), noise.terms, strict=True)
    grains = [Grain.of(mean.reshape(clouds.grid), one, *terms) for one, terms in pairs]
    ends = np.cumsum([len(_streaks(one)) * one.mean.size for one in grains])
    if ends[-1] != len(noise.excess):
        raise ValueError("noise_excess does not fit the labels")
    parts = np.split(2.0 ** (noise.excess / _STEPS_PER_OCTAVE), ends[:-1])
    return grains, [
        part.reshape(-1, *one.mean.shape)
        for part, one in zip(parts, grains, strict=True)
    ]


def find_damaged(
    counts: Floats,
    camera: CameraNoise,
    n_trained: int,
    clouds: Clouds,
    mean: Floats,
    coef: Floats,
) -> NDArray[np.bool_]:
    """Mark the shots with a streak that is beyond the noise, and large enough to harm.

    ``mean`` is that of the training shots, and ``coef`` is β.
    """
    damaged, grid = np.zeros(len(counts), dtype=bool), clouds.grid
    grains, excesses = unpack_noise(camera, clouds, mean)
    maps = counts.reshape(-1, *grid)
    coefs = [coef.reshape(grid)[grain.box] * grain.inside for grain in grains]
    pairs = list(zip(grains, coefs, strict=True))
    noise = np.sqrt(sum(np.sum(beta**2 * grain.variance) for grain, beta in pairs))
    if not noise > 0:
        return damaged
    n_tests = sum(grain.inside.sum() * len(_streaks(grain)) for grain in grains)
    freedom = min(n_trained, MOST_EXAMPLES) - 1
    limit = -special.stdtrit(freedom, _FALSE_ALARMS / (2 * n_tests))
    step = max(_VALUES_AT_ONCE // counts.shape[1], MOST_EXAMPLES)
    for (grain, beta), excess in zip(pairs, excesses, strict=True):
        for start in range(0, len(maps), step):
            damaged[start : start + step] |= _has_streak(
                maps[start : start + step], excess, grain, beta / noise, limit
            )
    return damaged


def _has_streak(
    maps: Floats, excess: Floats, grain: Grain, harm: Floats, limit: float
) -> NDArray[np.bool_]:
    """Judge one cloud. ``harm`` is β over the noise, and ``limit`` is in σ."""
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
    for (pattern, *window), usual in zip(_streaks(grain), excess, strict=True):
        precision = grain.precision(pattern, *window)
        found = run_sums(seen * pattern, *window)  # Its depth, times precision.
        variance = growth * usual * precision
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
