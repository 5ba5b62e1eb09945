"""Where an array lies in a file, and how to fetch one frame of it."""

import math
import os
import threading
from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from io import BufferedReader
from typing import IO, Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from skcal._stack.stack import file_stamp
from skcal.io._errors import FormatError
from skcal.io._frames.formats.holes import is_hole, is_sparse

Index = tuple[int | slice, ...]
"""One entry for each axis: ``slice(None)`` on the frame's two, integers elsewhere."""

MAX_PIXELS = 16_384**2
# Nearly six days at one shot a second. Listing this many takes about 0.6 GB.
MAX_SHOTS = 500_000
WINDOW_BYTES = 32 * 2**20

COLOUR = (
    "is a colour picture, whose values are not counts. Save the camera's raw frames in "
    "greyscale"
)
LOSSY = (
    "is compressed with a lossy codec, and nothing shows that its counts are intact. "
    "Save the frames uncompressed, or with Deflate (gzip)"
)

_T = TypeVar("_T")


class Recent:
    """The last few arrays that one stack had to decode whole. They go when it goes.

    Without this, a run that can only be decoded whole would be decoded once for
    each shot.
    """

    _MOST = 3  # One each for atoms, probe and dark.

    def __init__(self) -> None:
        self._held: OrderedDict[Hashable, Any] = OrderedDict()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Recent, ()

    def get(self, key: Hashable, load: Callable[[], _T]) -> _T:
        """Return what is held under ``key``, after loading it if need be."""
        with self._lock:
            if key not in self._held:
                while len(self._held) >= self._MOST:
                    self._held.popitem(last=False)
                self._held[key] = load()
            self._held.move_to_end(key)
            return self._held[key]


class Layout(ABC):
    """An array in a file, as its header describes it. It holds no open handle."""

    shots_last = False  # MATLAB and Igor users stack frames on the last axis.
    from_python = False  # Python wrote the file, so that custom may not hold.
    axes = ""  # As the file names them: Y and X for a frame, T time, C channels.
    rank: int | None = None  # Its place among the file's arrays, if they have an order.
    serial: int | None = None  # A number that it shares with the rest of its shot.
    original: str | None = None  # The name under which the same data was listed first.
    shortcut = False  # Whether its name only points to the original.
    cacheable = True  # False if the data can change while the file's stamp stays.
    recent: Recent | None = None  # Set by the stack that the array becomes part of.

    def __init__(self, path: str, shape: Sequence[int], dtype: DTypeLike) -> None:
        self.path = path
        self.shape = tuple(int(length) for length in shape)
        self.dtype = np.dtype(dtype).newbyteorder("=")

    @abstractmethod
    def read(self, index: Index) -> NDArray[Any]:
        """Return one frame, as an array that the caller may change."""

    def read_into(self, index: Index, out: NDArray[Any]) -> None:
        """Put one frame in a contiguous array of its shape and type."""
        out[...] = self.read(index)

    def fault(self, index: Index) -> str | None:
        """Say what the header alone shows to be wrong with one frame."""
        return None

    def hold(self, part: Hashable, load: Callable[[], _T]) -> _T:
        """Return ``load()``, remembered while the stack lasts and the file stays."""
        if self.recent is None:
            return load()
        return self.recent.get((self.path, part, file_stamp(self.path)), load)


class Raw(Layout):
    """Uncompressed numbers at a known place in the file."""

    def __init__(
        self,
        path: str,
        shape: Sequence[int],
        dtype: DTypeLike,
        offset: int,
        strides: Sequence[int] | None = None,
        *,
        fortran: bool = False,
    ) -> None:
        super().__init__(path, shape, dtype)
        self.stored = np.dtype(dtype)
        self.offset = int(offset)
        self.size = os.path.getsize(path)
        self.sparse = len(self.shape) > 2 and is_sparse(path)
        self.strides = tuple(
            strides
            or (
                self.stored.itemsize
                * math.prod(self.shape[:axis] if fortran else self.shape[axis + 1 :])
                for axis in range(len(self.shape))
            )
        )

    @property
    def end(self) -> int:
        """The offset just past the last number."""
        if 0 in self.shape:
            return self.offset
        return self.offset + self._span(self.shape, self.strides)[1]

    def fault(self, index: Index) -> str | None:
        start, shape, strides = self._locate(index)
        end = start + self._span(shape, strides)[1]
        if end > self.size:
            return f"is truncated: it has {self.size} bytes, and a frame ends at {end}"
        return "lacks a frame that was never written" if self.is_hole(index) else None

    def is_hole(self, index: Index) -> bool:
        """Tell whether room was made for a frame, and nothing was put there."""
        start, shape, strides = self._locate(index)
        length = math.prod(shape) * self.stored.itemsize
        together = self._span(shape, strides) == (0, length)
        return self.sparse and together and is_hole(self.path, start, length)

    def read(self, index: Index) -> NDArray[Any]:
        start, (height, width), strides = self._locate(index)
        item = self.stored.itemsize
        with open(self.path, "rb") as file:
            if strides not in [(width * item, item), (item, height * item)]:
                return self.gather(file, index)
            flat = np.empty(height * width, self.stored)
            _fill(flat, file, start)
        if not self.stored.isnative:
            # numpy's casts are vectorised, and its byteswap is not.
            flat = flat.astype(self.dtype)
        return flat.reshape(height, width, order="C" if strides[1] == item else "F")

    def read_into(self, index: Index, out: NDArray[Any]) -> None:
        start, _, strides = self._locate(index)
        # A subclass may change the numbers that it reads.
        if type(self) is not Raw or (self.stored, strides) != (out.dtype, out.strides):
            return super().read_into(index, out)
        with open(self.path, "rb") as file:
            _fill(out, file, start)

    def gather(self, file: IO[bytes], index: Index) -> NDArray[Any]:
        """Collect a frame whose pixels may be spread all over ``file``.

        Mapped pages count as memory in use, so one window is mapped at a time.
        """
        start, shape, strides = self._locate(index)
        frame = target = np.empty(shape, self.dtype)
        if abs(strides[1]) > abs(strides[0]):
            target, strides = frame.T, strides[::-1]
        step = max(1, WINDOW_BYTES // max(1, abs(strides[0])))
        for row in range(0, len(target), step):
            rows = target[row : row + step]
            low, high = self._span(rows.shape, strides)
            first = start + row * strides[0] + low
            window = np.memmap(file, np.uint8, "r", first, (high - low,))
            rows[:] = np.ndarray(rows.shape, self.stored, window, -low, strides)
        return frame

    def _locate(self, index: Index) -> tuple[int, tuple[int, ...], tuple[int, ...]]:
        """Return the first pixel's offset, and the frame's shape and strides."""
        start, shape, strides = self.offset, [], []
        for entry, length, stride in zip(index, self.shape, self.strides, strict=True):
            if isinstance(entry, slice):
                shape.append(length)
                strides.append(stride)
            else:
                start += entry * stride
        return start, tuple(shape), tuple(strides)

    def _span(self, shape: Sequence[int], strides: Sequence[int]) -> tuple[int, int]:
        """Return the range of bytes that a block covers, from its first pixel."""
        reach = [(n - 1) * stride for n, stride in zip(shape, strides, strict=True)]
        low, high = sum(r for r in reach if r < 0), sum(r for r in reach if r > 0)
        return low, high + self.stored.itemsize


def _fill(out: NDArray[Any], file: BufferedReader, start: int) -> None:
    """Fill a contiguous array with the file's bytes from ``start`` on."""
    file.seek(start)
    if file.readinto(out.view(np.uint8).data) != out.nbytes:
        raise FormatError("is truncated")


class Unreadable(Layout):
    """Frames that the file has a place for, but cannot give."""

    def __init__(self, path: str, shape: Sequence[int], reason: str) -> None:
        super().__init__(path, shape, np.uint8)
        self.reason = reason

    def fault(self, index: Index) -> str | None:
        return self.reason

    def read(self, index: Index) -> NDArray[Any]:
        raise FormatError(self.reason)


def check_nothing_follows(array: Layout, spare_bytes: int) -> None:
    """Refuse a file with room for another frame after those that its header lists."""
    if spare_bytes >= max(1, math.prod(array.shape[-2:]) * array.dtype.itemsize):
        raise FormatError(
            f"has {spare_bytes} bytes beyond the {array.shape} array that its header "
            "describes. If the recording was cut off before the header was updated, "
            "correct the number of frames there"
        )


def grey(pixels: NDArray[Any]) -> NDArray[Any]:
    """Return the counts of a monochrome picture, even one saved with channels."""
    if pixels.ndim == 2:
        return pixels
    if pixels.shape[2] > 2 and (pixels[..., 1:3] != pixels[..., :1]).any():
        raise FormatError(COLOUR)
    return pixels[..., 0]
