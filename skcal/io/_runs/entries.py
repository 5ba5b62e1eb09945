"""A run's shots as its headers list them, before any pixel is read."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from skcal._frames.stack import Shot


class Exposure(NamedTuple):
    """One frame, and what is known of it without reading it."""

    frame: Shot
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    pages: int = 0  # Frames in its file, if it was picked by its number.


@dataclass
class Entry:
    """One shot of a run: its exposures by the argument that gave them, or a fault."""

    name: str
    exposures: dict[str, list[Exposure]] = field(default_factory=dict)
    fault: str | None = None
    unclear: bool = False  # The fault lies with the arguments, so it cannot be skipped.
    serial: int | None = None  # As its file states it, to pair by.
    time: float | None = None  # As its file states it, to check the order by.
    orphan: bool = False  # A background or dark frame without a shot.
    number: int | None = None  # An orphan's, which it cannot take from a shot.

    def in_order(self) -> list[Exposure]:
        """Return the signal, then any background, then any dark frame."""
        arguments = "frame", "background", "dark"
        return [one for key in arguments for one in self.exposures.get(key, [])]

    def attach(self, other: "Entry") -> None:
        """Add the exposures of ``other``, and its fault if it has one."""
        self.exposures.update(other.exposures)
        if other.fault and not self.fault:
            self.fault, self.unclear = other.fault, other.unclear
