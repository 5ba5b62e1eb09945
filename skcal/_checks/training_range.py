"""The range of cloud shapes that a calibration saw."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from skcal._calibration.failed_shots import FAR_MOVE, find_empty, stand_out
from skcal._checks.streaks import CameraNoise, find_streaks
from skcal._frames.clouds import Clouds
from skcal._frames.shapes import displacements, is_picture, leftover
from skcal._statistics import Floats, deviations, median

_LEAST_THRESHOLD = 8.0
_DAMAGED_SIGMAS = 3.0  # A shot this far out has failed, if its frame shows damage too.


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
    in_total = envelope.clouds.in_total
    return find_empty(counts @ in_total, float(envelope.mean @ in_total))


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
    if not (is_picture(mean, clouds) and (noise := camera_noise())):
        return np.zeros(len(counts), dtype=bool)
    return find_streaks(counts, noise, n_training, clouds, mean, coef)


def find_failed(
    angles: Floats, atom_number: Floats, counts: Floats, envelope: Envelope
) -> NDArray[np.bool_]:
    """Mark the evaluated shots that look failed, by their ``(shots, R)`` angles."""
    clouds = envelope.clouds
    moved = displacements(counts, clouds) * is_picture(envelope.mean, clouds)
    failed = stand_out(angles, atom_number, moved)
    # A cloud that moved far has a larger error, and leaves a pattern like a streak.
    limit = _DAMAGED_SIGMAS * (moved / FAR_MOVE).clip(1) ** 2
    if (doubtful := ~failed & (deviations(angles[:, 0]) > limit)).any():
        failed[doubtful] = damaged_shots(counts[doubtful], envelope)
    return failed
