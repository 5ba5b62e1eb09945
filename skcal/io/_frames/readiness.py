"""Tell a whole shot from one that can be read, but is still being written."""

import time
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skcal.io._errors import BadFileError
from skcal.io._frames.entries import Entry
from skcal.io._frames.formats.layout import Recent
from skcal.io._frames.shots import JoinedShot, share_recent

# Seconds for which a shot must keep its form before it is believed.
FIRST_PATIENCE = 0.3  # The first has no other to be compared with.
ODD_PATIENCE = 5.0  # Longer than a copy over a busy network stalls.


class UnsettledError(BadFileError):
    """A shot that may pass later, even if its files stay as they are."""


class _Form(NamedTuple):
    """What would change if the writer went on."""

    shape: tuple[int, ...]
    pages: int | None
    blanks: tuple[int, ...]


class Readiness:
    """Read shots, and hold back those that look unfinished beside the earlier ones.

    Most formats show that a file is cut short. Text that ends with a row does not,
    nor does a file that was made full size first and is filled in afterwards.
    """

    def __init__(self, shape: tuple[int, ...] | None) -> None:
        self.settling = False  # Set when a shot lacks nothing but time.
        self._shape = shape
        self._last: _Form | None = None
        self._pages: Counter[int | None] = Counter()
        self._doubted: dict[str, tuple[_Form, float]] = {}

    def read(self, entry: Entry, recent: Recent) -> NDArray[Any]:
        """Return the shot's counts, or raise BadFileError if it is not ready."""
        if entry.fault:
            raise BadFileError(entry.fault)
        exposures = entry.in_order()
        frames, signal = [one.frame for one in exposures], exposures[0]
        share_recent(frames, recent)
        dtype = np.result_type(*(one.dtype for one in exposures))
        shot = JoinedShot(entry.name, 0, frames, signal.shape, dtype)
        before = shot.stamp()
        counts = shot.read()
        if shot.stamp() != before:
            raise UnsettledError(f"{entry.name} is being written.")
        planes = _filled(counts.reshape(-1, *signal.shape))
        if not planes[0].any():
            raise UnsettledError(f"{entry.name} holds only zeros.")
        form = _Form(counts.shape, signal.pages, tuple(map(_blank_end, planes)))
        self._check_size(entry.name, form)
        self._outwait(entry.name, form)
        self._last = form
        self._pages[form.pages] += 1
        return counts

    def _check_size(self, name: str, form: _Form) -> None:
        if self._shape not in (None, form.shape):
            raise BadFileError(f"{name} has the shape {form.shape}, not {self._shape}.")
        # A file that lost one exposure has the later ones on the wrong pages.
        for usual, _ in self._pages.most_common(1):
            if usual and form.pages and form.pages < usual:
                raise BadFileError(
                    f"{name} holds {form.pages} frames, where others hold {usual}."
                )

    def _outwait(self, name: str, form: _Form) -> None:
        last = self._last or form._replace(blanks=(0,) * len(form.blanks))
        blanker = any(map(int.__gt__, form.blanks, last.blanks))
        if blanker or form.shape != last.shape:
            patience = ODD_PATIENCE
        else:
            patience = 0 if self._last else FIRST_PATIENCE
        if self._doubted.get(name, (None,))[0] != form:
            self._doubted[name] = form, time.monotonic()
        if time.monotonic() - self._doubted[name][1] < patience:
            self.settling = True
            sign = "ends in zeros, and " * blanker
            raise UnsettledError(f"{name} {sign}may still be being written.")
        del self._doubted[name]


def _filled(counts: NDArray[Any]) -> NDArray[np.bool_]:
    """Mark the pixels that bytes of zero would not give."""
    filled: NDArray[np.bool_] = counts != 0
    if counts.dtype.kind == "u" and counts.itemsize > 1:
        # FITS stores unsigned counts less half of their range.
        filled &= counts != 1 << (8 * counts.itemsize - 1)
    return filled


def _blank_end(filled: NDArray[np.bool_]) -> int:
    """Count the zeros that end a frame, unless zeros are as common in the rest."""
    if filled[-1, -1]:
        return 0
    zeros = filled.size - int(filled.sum())
    # Files hold a frame row by row or column by column.
    ends = (int(one.ravel()[::-1].argmax()) for one in (filled, filled.T))
    end = zeros if zeros == filled.size else max(ends)
    return end if 2 * end > zeros else 0
