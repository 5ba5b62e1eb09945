"""The shots that :func:`open_shots` puts in a stack."""

import os
import uuid
from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skcal._frames.stack import Shot, file_stamp
from skcal.io._errors import BadFileError, FormatError, blame
from skcal.io._runs.entries import Entry
from skcal.io._runs.formats import list_arrays
from skcal.io._runs.formats.layout import Index, Layout, Recent


class FileArray:
    """An array in a file, whose header is read again if the file changes.

    ``seen`` is the file's stamp from before ``layout`` was read, or None for an
    array that no header describes.
    """

    def __init__(self, layout: Layout, label: str, seen: Hashable | None) -> None:
        self.layout, self.label, self.seen = layout, label, seen
        self.path, self.shape, self.dtype = layout.path, layout.shape, layout.dtype

    def __getstate__(self) -> dict[str, Any]:
        # Pipeline(memory=) knows a stack by its pickle, so that must follow the data.
        known = self.layout.cacheable and os.path.exists(self.path)
        return vars(self) | {"stamp": file_stamp(self.path) if known else uuid.uuid4()}

    def read(self, index: Index, out: NDArray[Any] | None = None) -> NDArray[Any]:
        """Return one frame: maybe in ``out``, which spares a copy."""
        with blame(self.path):
            if self.seen is not None and (now := file_stamp(self.path)) != self.seen:
                self.layout, self.seen = self._find_again(), now
            if fault := self.layout.fault(index):
                raise FormatError(fault)
            self.layout.verify()
            return self.layout.read(index, out)

    def _find_again(self) -> Layout:
        layout = list_arrays(self.path, self.label or None).get(self.label)
        # A run that is still being recorded grows along its first axis.
        shape = layout.shape if layout else ()
        grown = len(self.shape) > 2 and shape[:1] > self.shape[:1]
        same = shape[grown:] == self.shape[grown:]
        if layout and same and np.can_cast(layout.dtype, self.dtype):
            layout.recent = self.layout.recent
            return layout
        now = "gone" if layout is None else f"{layout.shape} {layout.dtype}"
        raise FormatError(
            f"has changed since it was opened: its {self.shape} {self.dtype} array "
            f"is now {now}. Call open_shots again"
        )


class FileFrame(Shot):
    """One frame of an array in a file, or some rows of it."""

    def __init__(self, array: FileArray, index: Index, rows: slice) -> None:
        self.array, self.index, self.rows, self.path = array, index, rows, array.path

    def read(self, out: NDArray[Any] | None = None) -> NDArray[Any]:
        return self.array.read(self.index, out)[self.rows]

    def stamp(self) -> Hashable | None:
        return file_stamp(self.array.path) if self.array.layout.cacheable else None


class JoinedShot(Shot):
    """The exposures of one shot, in the shape and type that the stack promises.

    They keep in ``recent`` what their files must decode whole.
    """

    def __init__(
        self, entry: Entry, position: int, dtype: np.dtype[Any], recent: Recent
    ) -> None:
        self.frames = [exposure.frame for exposure in entry.in_order()]
        self.name, self.position, self.path = entry.name, position, self.frames[0].path
        self.frame_shape, self.dtype = entry.in_order()[0].shape, dtype
        self.shape = (len(self.frames), *self.frame_shape)[len(self.frames) == 1 :]
        # Exposures from one file share its stamp, so that one look serves them all.
        origins: dict[Hashable, Shot] = {}
        for frame in self.frames:
            if layout := isinstance(frame, FileFrame) and frame.array.layout:
                layout.recent = recent
            origins[(frame.path, layout.cacheable) if layout else id(frame)] = frame
        self.parts = list(origins.values())

    def read(self) -> NDArray[Any]:
        if len(self.frames) == 1:
            return self.read_exposure(0)
        counts = np.empty(self.shape, self.dtype)
        for index, exposure in enumerate(counts):
            # If the frame was read in place, numpy does not copy it onto itself.
            exposure[...] = self.read_exposure(index, exposure)
        return counts

    def read_exposure(self, index: int, out: Any = None) -> NDArray[Any]:
        frame = self.frames[index]
        counts = frame.read(out) if isinstance(frame, FileFrame) else frame.read()
        # numpy calls the cast from 64-bit integers to float64 safe, yet it rounds.
        rounds = (
            counts.dtype.kind in "iu"
            and counts.dtype.itemsize == 8
            and self.dtype.kind == "f"
            and max(int(counts.max()), -int(counts.min())) > 2**53
        )
        if (
            rounds
            or counts.shape != self.frame_shape
            or not np.can_cast(counts.dtype, self.dtype)
        ):
            raise BadFileError(
                f"{frame.path or self.name} holds {counts.shape} {counts.dtype} counts "
                f"that the run's {self.frame_shape} {self.dtype} frames cannot "
                "represent. Save all frames in one size and type."
            )
        return counts.astype(self.dtype, copy=False)
