"""Read a run's frames and its reference from the files that a lab saves."""

from skcal._frames.stack import ShotStack
from skcal.io._runs.open import open_shots
from skcal.io._runs.side_by_side import side_by_side
from skcal.io._tables.reference import join_reference, read_reference

__all__ = [
    "ShotStack",
    "join_reference",
    "open_shots",
    "read_reference",
    "side_by_side",
]
