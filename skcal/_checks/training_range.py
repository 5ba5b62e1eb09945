"""These have moved."""

from typing import Any, NamedTuple

from skcal._calibration.failed_shots import empty_shots, stand_out
from skcal._calibration.failed_shots import out_of_range as outside_envelope
from skcal._frames.shapes import displacements, is_picture

__all__ = ["Envelope", "empty_shots", "find_failed", "outside_envelope"]


class Envelope(NamedTuple):
    clouds: Any
    weights: Any
    mean_counts: Any
    count_spread: Any
    n_shots: int
    camera_noise: Any
    noise_terms: Any = None


def find_failed(angles: Any, atom_number: Any, counts: Any, envelope: Any) -> Any:
    clouds = envelope.clouds
    moved = displacements(counts, clouds) * is_picture(envelope.mean_counts, clouds)
    return stand_out(angles, atom_number, moved)
