"""The range of cloud shapes that a calibration saw."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from skcal._diagnostics.failed_shots import find_empty
from skcal._diagnostics.streaks import CameraNoise, find_streaks
from skcal._numerics.clouds import Clouds
from skcal._numerics.grid import Floats
from skcal._numerics.robust import median
from skcal._numerics.shapes import leftover

_LEAST_THRESHOLD = 8.0


class Envelope(NamedTuple):
    """What a fitted regressor keeps of its training shots. Arrays are ``(cells,)``."""

    clouds: Clouds
    coef: Floats  # β
    mean: Floats
    spread: Floats  # From `shape_spread`.
    n_shots: int
    # It is worked out on request. Format 1, and a handful of shots, give None.
    camera_noise: Callable[[], CameraNoise | None]


def empty_shots(counts: Floats, envelope: Envelope) -> NDArray[np.bool_]:
    """Mark the shots that hold next to nothing of the training shots' counts."""
    used = envelope.clouds.used
    return find_empty(counts @ used, envelope.mean @ used)


def outside_envelope(counts: Floats, envelope: Envelope) -> NDArray[np.bool_]:
    """Mark the shots that are empty or damaged, or of a shape unknown to training."""
    clouds, _, mean, spread, n_training, _ = envelope
    left, scales = leftover(counts, clouds, mean)
    used = clouds.used
    # The dimmest superpixels show the noise that does not scale with the atoms. The
    # rest grows as N² (jitter), and shrinks no faster than N (shot noise).
    floor = median(spread[used]) ** 2 + (1e-6 * np.abs(mean).max()) ** 2
    scale = clouds.paint(scales).clip(0)
    variance = floor * np.maximum(scale, 1) + spread**2 * np.maximum(scale, scale**2)
    # Spreads from few shots are uncertain, which Student's t allows for.
    student = -special.stdtrit(max(n_training - 1, 1), 1e-4 / used.sum())
    limit = max(_LEAST_THRESHOLD, student) ** 2 * variance
    outside = empty_shots(counts, envelope) | (left**2 > limit)[:, used].any(axis=1)
    if not outside.all():
        outside[~outside] = damaged_shots(counts[~outside], envelope)
    return outside


def damaged_shots(counts: Floats, envelope: Envelope) -> NDArray[np.bool_]:
    """Mark the shots with a harmful streak, if the training shots' noise is known."""
    clouds, coef, mean, _, n_training, camera_noise = envelope
    if not (noise := camera_noise()):
        return np.zeros(len(counts), dtype=bool)
    return find_streaks(counts, noise, n_training, clouds, mean, coef)
