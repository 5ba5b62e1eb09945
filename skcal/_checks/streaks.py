"""Damage that shows in the superpixels: a line of them that has lost or gained counts.

A camera is read out line by line, so that is how lost packets and bad rows look.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from skcal._checks.cloud_noise import (
    CloudNoise,
    fit_cloud_noise,
    line_sums,
    lit_regions,
)
from skcal._frames.clouds import Clouds
from skcal._statistics import Floats, slabs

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
_STEPS_PER_OCTAVE = 8  # Finer than the examples can tell a variance.

_Streak = tuple[Floats, int, int]  # A pattern, and the length and axis of its window.


class CameraNoise(NamedTuple):
    """What a saved model keeps of its training shots' noise, in place of the shots."""

    terms: Floats  # (lit clouds, 2): each one's ``dark`` and ``gain``
    # The variance of each streak at each place, over what those predict, as a
    # logarithm in steps. Flat, cloud after cloud.
    excess: NDArray[np.int8]


def measure_noise(examples: Floats, clouds: Clouds, mean: Floats) -> CameraNoise | None:
    """Summarise clean ``(shots, cells)`` that scatter about ``mean``."""
    noises = fit_cloud_noise(examples, clouds, mean)
    if len(examples) < _LEAST_EXAMPLES or not noises:
        return None
    ratios = []
    for cloud in noises:
        left, scales = cloud.leftover(examples.reshape(-1, *clouds.grid))
        usual = cloud.filter(left) / np.sqrt(scales.clip(_FAINTEST_EXAMPLE))
        for pattern, *window in _streaks(cloud):
            seen = np.mean(line_sums(usual * pattern, *window) ** 2, axis=0)
            predicted = cloud.precision(pattern, *window)
            ratios.append((seen / np.where(predicted > 0, predicted, np.inf)).ravel())
    steps = _STEPS_PER_OCTAVE * np.log2(np.concatenate(ratios).clip(1e-9))
    excess = np.nan_to_num(steps.round()).clip(-127, 127).astype(np.int8)
    return CameraNoise(np.array([(one.dark, one.gain) for one in noises]), excess)


def unpack_noise(
    noise: CameraNoise, clouds: Clouds, mean: Floats
) -> tuple[list[CloudNoise], list[Floats]]:
    """Return each lit cloud's noise, and its excess as ``(streaks, rows, cols)``."""
    pairs = zip(lit_regions(clouds, mean), noise.terms, strict=True)
    noises = [
        CloudNoise.of(mean.reshape(clouds.grid), one, *terms) for one, terms in pairs
    ]
    ends = np.cumsum([len(_streaks(one)) * one.mean.size for one in noises])
    if ends[-1] != len(noise.excess):
        raise ValueError("noise_excess does not fit the labels")
    parts = np.split(2.0 ** (noise.excess / _STEPS_PER_OCTAVE), ends[:-1])
    return noises, [
        part.reshape(-1, *one.mean.shape)
        for part, one in zip(parts, noises, strict=True)
    ]


def find_streaks(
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
    noises, excesses = unpack_noise(camera, clouds, mean)
    maps, damaged = counts.reshape(-1, *clouds.grid), np.zeros(len(counts), dtype=bool)
    betas = [coef.reshape(clouds.grid)[cloud.box] * cloud.inside for cloud in noises]
    each = list(zip(noises, betas, excesses, strict=True))
    noise = sum(np.sum(beta**2 * cloud.variance) for cloud, beta, _ in each) ** 0.5
    n_tests = sum(cloud.inside.sum() * len(_streaks(cloud)) for cloud in noises)
    freedom = min(n_trained, MOST_EXAMPLES) - 1
    limit = -special.stdtrit(freedom, _FALSE_ALARMS / (2 * n_tests))
    # Each piece works the filters out again, so it takes dozens of shots on any grid.
    pieces = slabs((len(counts), min(len(coef), 512)))
    for (cloud, beta, excess), rows in product(each, pieces):
        harm = beta / (noise or np.inf)
        damaged[rows] |= _has_streak(maps[rows], excess, cloud, harm, limit)
    return damaged


def _has_streak(
    maps: Floats, excess: Floats, cloud: CloudNoise, harm: Floats, limit: float
) -> NDArray[np.bool_]:
    """Judge one cloud. ``harm`` is β over the noise, and ``limit`` is in σ."""
    left, scales = cloud.leftover(maps)
    seen = cloud.filter(left)
    # More counts may be more gain, with which the variance grows as the square.
    growth = scales.clip(_FAINTEST_SHOT) * scales.clip(1)
    smooth = np.abs(left - seen * cloud.variance)
    level = scales.clip(0) * cloud.light + smooth + np.sqrt(cloud.variance)
    second = _SECOND_ORDER_ERROR * smooth**2 / level / cloud.variance
    first = np.sum(smooth**2 / cloud.variance, axis=(1, 2), keepdims=True)
    first *= _FIRST_ORDER_ERROR**2 / cloud.inside.sum()

    marked = np.zeros(len(maps), dtype=bool)
    for (pattern, *window), usual in zip(_streaks(cloud), excess, strict=True):
        precision = cloud.precision(pattern, *window)
        found = line_sums(seen * pattern, *window)  # Its depth, times precision.
        variance = (growth * usual + first) * precision
        variance += line_sums((second * pattern) ** 2, *window)
        moved = np.abs(found * line_sums(pattern * harm, *window))
        harmful = (found**2 > limit**2 * variance) & (moved > _LEAST_HARM * precision)
        marked |= harmful.any(axis=(1, 2))
    return marked


def _streaks(cloud: CloudNoise) -> list[_Streak]:
    """Return the shapes of damage that are looked for, each at every place.

    Lost pixels take the camera's offset, which is even, and the light of the atoms.
    """
    even = np.ones(cloud.mean.shape)
    return [(even, 1, -1)] + [
        (pattern, 2**power, axis)
        for pattern in (even, cloud.light)
        for axis in (-1, -2)
        for power in range(1, even.shape[axis].bit_length() + 1)
    ]
