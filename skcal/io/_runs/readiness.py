"""Tell a whole shot from one that can be read, but is still being written."""

import time
import zlib
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skcal.io._errors import BadFileError
from skcal.io._runs.entries import Entry
from skcal.io._runs.folder import state_of
from skcal.io._runs.formats.layout import Recent
from skcal.io._runs.shots import JoinedShot

# Seconds for which a shot must keep its form before it is believed.
FIRST_PATIENCE = 0.3  # The first has no other to be compared with.
ODD_PATIENCE = 5.0  # Longer than a copy over a busy network stalls.


class UnsettledError(BadFileError):
    """A shot that may pass later, even if its files stay as they are."""


class Signature(NamedTuple):
    """What is kept of a shot, to tell it from a later one under the same name."""

    lap: int = 1  # How often the name has been used.
    checksum: int | None = None  # Of the signal frame. None if it was never read.
    last_row: int = 0  # Likewise, or 0 for a flat row, which any frame may have.
    times: tuple[float, ...] = ()  # Of the signal's file, and then of its partners.
    background: int | None = None  # Its checksum, if the shot has one.
    shares_background: bool = False  # With the shot before it.

    def ages(self, before: "Signature") -> list[int]:
        """Say of each partner when it was written, given the shot before this one.

        That is 0 for this shot, 1 for the one before, and 2 if it is older than that.
        """
        then, *partners = before.times or (0,)
        cycle = self.times[0] - then
        return [
            (now == used or now < then + cycle / 4) + (now == used < then - cycle / 2)
            for used, now in zip(partners, self.times[1:], strict=False)
        ]


def read_whole(entry: Entry, recent: Recent) -> tuple[NDArray[Any], Signature]:
    """Return a shot's counts, or raise BadFileError if it cannot be read in peace."""
    if entry.fault:
        raise BadFileError(entry.fault)
    dtype = np.result_type(*(one.dtype for one in entry.in_order()))
    shot = JoinedShot(entry, 0, dtype, recent)
    before = list(map(state_of, shot.files()))
    counts = shot.read()
    if list(map(state_of, shot.files())) != before:
        raise UnsettledError(f"{entry.name} is being written.")
    signal = np.ascontiguousarray(counts[0] if counts.ndim > 2 else counts)
    last_row = zlib.crc32(signal[-1].data) * bool((signal[-1] != signal[-1, 0]).any())
    background = zlib.crc32(counts[1].tobytes()) if counts.ndim > 2 else None
    return counts, Signature(
        1, zlib.crc32(signal.data), last_row, background=background
    )


class _Form(NamedTuple):
    """What would change if the writer went on."""

    shape: tuple[int, ...]
    pages: int
    blanks: tuple[int, ...]


class Readiness:
    """Hold back the shots that look unfinished beside the earlier ones.

    Most formats show that a file is cut short. Text that ends with a row does not,
    nor does a file that was made full size first and is filled in afterwards.
    """

    def __init__(self, shape: tuple[int, ...] | None) -> None:
        self.settling = False  # Set when a shot lacks nothing but time.
        self._shape = shape
        self._last: _Form | None = None
        self._pages: Counter[int] = Counter()
        self._doubted: dict[tuple[str, _Form], float] = {}  # Since when.

    def check(self, entry: Entry, counts: NDArray[Any], doubt: str) -> None:
        """Raise BadFileError if the shot is not ready. ``doubt`` makes it wait."""
        name, planes = entry.name, _filled(counts.reshape(-1, *counts.shape[-2:]))
        if not planes[0].any():
            raise UnsettledError(
                f"{name} holds only zeros: it is not written yet, or the camera gave "
                "nothing else."
            )
        pages = entry.in_order()[0].pages
        form = _Form(counts.shape, pages, tuple(map(_blank_end, planes)))
        if self._shape not in (None, form.shape):
            raise BadFileError(f"{name} has the shape {form.shape}, not {self._shape}.")
        # A file that lost one exposure has the later ones on the wrong pages.
        if (
            0
            < pages
            < (usual := max(self._pages, key=self._pages.__getitem__, default=0))
        ):
            raise BadFileError(
                f"{name} holds {pages} frames, where others hold {usual}."
            )
        last = self._last or form._replace(blanks=(0,) * len(form.blanks))
        if any(map(int.__gt__, form.blanks, last.blanks)):
            doubt = "ends in zeros, and "
        usual_wait = 0 if self._last else FIRST_PATIENCE
        patience = ODD_PATIENCE if doubt or form.shape != last.shape else usual_wait
        since = self._doubted.setdefault((name, form), time.monotonic())
        if time.monotonic() - since < patience:
            self.settling = True
            raise UnsettledError(f"{name} {doubt}may still be being written.")
        del self._doubted[name, form]
        self._last = form
        self._pages[pages] += 1


def _filled(counts: NDArray[Any]) -> NDArray[np.bool_]:
    """Mark the pixels that bytes of zero would not give."""
    # FITS stores unsigned counts less half of their range.
    shifted = counts.dtype.kind == "u" and counts.itemsize > 1
    return (counts != 0) & (
        counts != (1 << (8 * counts.itemsize - 1) if shifted else 0)
    )


def _blank_end(filled: NDArray[np.bool_]) -> int:
    """Count the zeros that end a frame, unless zeros are as common in the rest."""
    zeros = filled.size - int(np.count_nonzero(filled))
    # Files hold a frame row by row or column by column.
    ends = (int(one.ravel()[::-1].argmax()) for one in (filled, filled.T))
    end = zeros if zeros in (0, filled.size) else max(ends)
    return end if 2 * end > zeros else 0
