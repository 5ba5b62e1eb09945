"""The shots that :func:`open_shots` puts in a stack."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skcal._stack.stack import Shot, file_stamp
from skcal.io._errors import BadFileError, FormatError, blame
from skcal.io._frames.formats import list_arrays
from skcal.io._frames.formats.layout import Index, Layout, Recent


class FileArray:
    """An array in a file, whose header is read again if the file changes.

    ``seen`` is the file's stamp from before ``layout`` was read, or None for an
    array that no header describes.
    """

    def __init__(self, layout: Layout, label: str, seen: Hashable | None) -> None:
        self.layout, self.label, self.seen = layout, label, seen
        self.path, self.shape, self.dtype = layout.path, layout.shape, layout.dtype
        self.cacheable = layout.cacheable

    def read(self, index: Index, out: NDArray[Any] | None = None) -> NDArray[Any]:
        """Return one frame: maybe in ``out``, which spares a copy."""
        with blame(self.path):
            if self.seen is not None and (now := file_stamp(self.path)) != self.seen:
                layout = self._find_again()
                layout.recent = self.layout.recent
                self.layout, self.seen = layout, now
            if fault := self.layout.fault(index):
                raise FormatError(fault)
            return self.layout.read(index, out)

    def _find_again(self) -> Layout:
        layout = list_arrays(self.path, self.label or None).get(self.label)
        # A run that is still being recorded grows along its first axis.
        if layout is not None and len(layout.shape) == len(self.shape):
            grown = len(self.shape) > 2 and layout.shape[0] > self.shape[0]
            same = layout.shape[grown:] == self.shape[grown:]
            if same and np.can_cast(layout.dtype, self.dtype):
                return layout
        now = "gone" if layout is None else f"{layout.shape} {layout.dtype}"
        raise FormatError(
            f"has changed since it was opened: its {self.shape} {self.dtype} array "
            f"is now {now}. Call open_shots again"
        )


class FileFrame(Shot):
    """One frame of an array in a file."""

    def __init__(self, array: FileArray, index: Index) -> None:
        self.array, self.index, self.path = array, index, array.path

    def read(self) -> NDArray[Any]:
        return self.array.read(self.index)

    def stamp(self) -> Hashable | None:
        return file_stamp(self.array.path) if self.array.cacheable else None


class JoinedShot(Shot):
    """The exposures of one shot, in the shape and type that the stack promises."""

    def __init__(
        self,
        name: str,
        position: int,
        frames: Sequence[Shot],
        frame_shape: tuple[int, ...],
        dtype: np.dtype[Any],
    ) -> None:
        self.name, self.position, self.path = name, position, frames[0].path
        self.frames, self.frame_shape, self.dtype = frames, frame_shape, dtype
        # Exposures from one file share its stamp, so that one look serves them all.
        self.stamped = list({_origin(frame): frame for frame in frames}.values())

    def read(self) -> NDArray[Any]:
        if len(self.frames) == 1:
            return self._read(self.frames[0]).astype(self.dtype, copy=False)
        counts = np.empty((len(self.frames), *self.frame_shape), self.dtype)
        for exposure, frame in zip(counts, self.frames, strict=True):
            if (read := self._read(frame, exposure)) is not exposure:
                exposure[...] = read
        return counts

    def read_exposure(self, index: int) -> NDArray[Any]:
        return self._read(self.frames[index]).astype(self.dtype, copy=False)

    def files(self) -> list[str]:
        return [path for frame in self.frames for path in frame.files()]

    def stamp(self) -> Hashable | None:
        if len(self.stamped) == 1:  # The usual case, and a search asks very often.
            return self.stamped[0].stamp()
        stamps = tuple(frame.stamp() for frame in self.stamped)
        return None if None in stamps else stamps

    def _read(self, frame: Shot, out: NDArray[Any] | None = None) -> NDArray[Any]:
        if isinstance(frame, FileFrame):
            counts = frame.array.read(frame.index, out)
        else:
            counts = frame.read()
        where = frame.path or self.name
        if counts.shape != self.frame_shape:
            raise BadFileError(
                f"{where} gave a frame of shape {counts.shape}, not {self.frame_shape}."
            )
        # numpy calls the cast from 64-bit integers to float64 safe, yet it rounds.
        rounds = (
            counts.dtype.kind in "iu"
            and counts.dtype.itemsize == 8
            and self.dtype.kind == "f"
            and max(int(counts.max()), -int(counts.min())) > 2**53
        )
        if rounds or not np.can_cast(counts.dtype, self.dtype):
            raise BadFileError(
                f"{where} holds {counts.dtype} counts that the run's {self.dtype} "
                "cannot represent. Save all frames in one type."
            )
        return counts


def share_recent(frames: Sequence[Shot], recent: Recent) -> None:
    """Let these frames keep in ``recent`` what their files must decode whole."""
    for frame in frames:
        if isinstance(frame, FileFrame):
            frame.array.layout.recent = recent


def _origin(frame: Shot) -> Hashable:
    if isinstance(frame, FileFrame):
        return frame.path, frame.array.cacheable
    return id(frame)
