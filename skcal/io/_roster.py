"""The former names of `_numbering`."""

from skcal.io._numbering import Place as Slot
from skcal.io._numbering import (
    is_indexed,
    leave_out,
    number_fields,
    numbers_in_names,
    numbering_gaps,
    shot_numbers,
)
from skcal.io._numbering import places_of as roster_of

__all__ = [
    "Slot",
    "is_indexed",
    "leave_out",
    "number_fields",
    "numbers_in_names",
    "numbering_gaps",
    "roster_of",
    "shot_numbers",
]
