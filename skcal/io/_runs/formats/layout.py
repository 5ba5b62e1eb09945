"""Where an array lies in a file, and how to fetch one frame of it."""

import math
import os
import threading
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from skcal._frames.stack import file_stamp
from skcal.io._errors import FormatError
from skcal.io._files import open_shared

Index = tuple[int | slice, ...]
"""One entry for each axis: ``slice(None)`` on the frame's two, integers elsewhere."""

MAX_PIXELS = 16_384**2
# Nearly six days at one shot a second. Listing this many takes about 0.6 GB.
MAX_SHOTS = 500_000
WINDOW_BYTES = 32 * 2**20
# Scattered pixels are read in pieces that fit the processor's cache, and a gap between
# rows is stepped over once that costs less than reading it.
_PIECE_BYTES, _GAP_BYTES = 2**20, 2**15

COLOUR = (
    "is a colour picture, whose values are not counts. Save the camera's raw frames in "
    "greyscale"
)
LOSSY = (
    "is compressed with a lossy codec, and nothing shows that its counts are intact. "
    "Save the frames uncompressed, or with Deflate (gzip)"
)
HOLE = (
    "has a frame of only zeros, which takes no room on the disk. Either it was never "
    "written, or it holds true zeros that the disk left out: the two look alike. If "
    "they are true, open the frames as an array, or copy the file without holes"
)
CORRUPT = (
    "fails its own checksum, so it was damaged or altered after it was written. Copy "
    "it again from where it was recorded"
)

_T = TypeVar("_T")


class Recent:
    """The last few arrays that one stack had to decode whole. They go when it goes.

    Without this, a run that can only be decoded whole would be decoded once for
    each shot.
    """

    def __init__(self) -> None:
        self._held: dict[Hashable, Any] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Recent, ()

    def get(self, key: Hashable, load: Callable[[], _T]) -> _T:
        """Return what is held under ``key``, after loading it if need be."""
        with self._lock:
            if key not in self._held:
                # Three are kept: one each for atoms, probe and dark.
                self._held = dict(list(self._held.items())[-2:])
                self._held[key] = load()
            self._held[key] = self._held.pop(key)
            return self._held[key]


class Layout:
    """An array in a file, as its header describes it. It holds no open handle.

    Each format's subclass reads it. ``obstacle`` says why the file cannot give frames
    that it has a place for.
    """

    shots_last = False  # MATLAB and Igor users stack frames on the last axis.
    from_python = False  # Python wrote the file, so that custom may not hold.
    axes = ""  # As the file names them: Y and X for a frame, T time, C channels.
    rank: int | None = None  # Its place among the file's arrays, if they have an order.
    serial: int | None = None  # A number that it shares with the rest of its shot.
    time: float | None = None  # When the file says that it was taken, in seconds.
    original: str | None = None  # The name under which the same data was listed first.
    shortcut = False  # Whether its name only points to the original.
    cacheable = True  # False if the data can change while the file's stamp stays.
    # Compares the data with the file's own checksum, if no library does that.
    is_intact: Callable[[], bool] | None = None
    recent: Recent | None = None  # Set by the stack that the array becomes part of.

    def __init__(
        self,
        path: str,
        shape: Sequence[int],
        dtype: DTypeLike = "u1",
        obstacle: str | None = None,
    ) -> None:
        self.path, self.shape = path, tuple(int(length) for length in shape)
        self.dtype, self.obstacle = np.dtype(dtype).newbyteorder("="), obstacle

    def read(self, index: Index, out: Any = None) -> NDArray[Any]:
        """Return one frame, as an array that the caller may change.

        ``out`` is a contiguous array that the format may use, to spare a copy.
        """
        raise FormatError(self.obstacle)

    def fault(self, index: Index) -> str | None:
        """Say what the header alone shows to be wrong with one frame."""
        return self.obstacle

    def verify(self) -> None:
        """Refuse data that fail their checksum, which is taken only once."""
        if (is_intact := self.is_intact) and not is_intact():
            self.obstacle = CORRUPT
        self.is_intact = None
        if self.obstacle:
            raise FormatError(self.obstacle)

    def hold(self, part: Hashable, load: Callable[[], _T]) -> _T:
        """Return ``load()``, remembered while the stack lasts and the file stays."""
        key = self.path, part, file_stamp(self.path)
        return (self.recent or Recent()).get(key, load)


class Decoded(Layout):
    """An array that can only be decoded whole, which ``decode()`` does."""

    def __init__(
        self,
        path: str,
        shape: Sequence[int],
        dtype: DTypeLike,
        decode: Callable[[], Any],
    ) -> None:
        super().__init__(path, shape, dtype)
        self.decode = decode

    def read(self, index: Index, out: Any = None) -> NDArray[Any]:
        many = len(index) > 2
        whole = self.hold("", self.decode) if many else self.decode()
        return whole[index].astype(self.dtype, copy=many)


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
        self.stored, self.offset, status = np.dtype(dtype), int(offset), os.stat(path)
        self.size = status.st_size
        # Only a file that takes fewer blocks of 512 bytes than it is long has holes.
        blocks = getattr(status, "st_blocks", math.inf)
        self.sparse = len(self.shape) > 2 and 512 * blocks < self.size
        self.strides = tuple(
            strides
            or (
                self.stored.itemsize
                * math.prod(self.shape[:axis] if fortran else self.shape[axis + 1 :])
                for axis in range(len(self.shape))
            )
        )
        # Just past the last number, where the numbers follow each other.
        self.end = self.offset + math.prod(self.shape) * self.stored.itemsize

    def fault(self, index: Index) -> str | None:
        start, shape, strides = self._locate(index)
        length = self._span(shape, strides)[1]
        if (end := start + length) > self.size:
            return f"is truncated: it has {self.size} bytes, and a frame ends at {end}"
        together = length == math.prod(shape) * self.stored.itemsize
        hole = self.sparse and together and _is_hole(self.path, start, length)
        return HOLE if hole else None

    def read(self, index: Index, out: Any = None) -> NDArray[Any]:
        with open_shared(self.path) as file:
            return self.gather(file, index, out)

    def gather(self, file: Any, index: Index, out: Any = None) -> NDArray[Any]:
        """Collect a frame whose pixels may be spread all over ``file``."""
        start, shape, strides = self._locate(index)
        by_columns = abs(strides[1]) > abs(strides[0])
        if out is None or (out.shape, out.dtype) != (shape, self.dtype):
            out = np.empty(shape, self.dtype, order="F" if by_columns else "C")
        lines, strides = (out.T, strides[::-1]) if by_columns else (out, strides)
        if lines.flags.c_contiguous and (self.stored, strides) == (
            lines.dtype,
            lines.strides,
        ):
            _fill(lines, file, start)
            return out
        apart = abs(strides[0]) - abs(strides[1]) * lines.shape[1] > _GAP_BYTES
        step = 1 if apart else 1 + _PIECE_BYTES // max(1, abs(strides[0]))
        for first in range(0, len(lines), step):
            part = lines[first : first + step]
            low, high = self._span(part.shape, strides)
            piece = np.empty(high - low, np.uint8)
            _fill(piece, file, start + first * strides[0] + low)
            part[:] = np.ndarray(part.shape, self.stored, piece, -low, strides)
        return out

    def _locate(self, index: Index) -> tuple[int, tuple[int, ...], tuple[int, ...]]:
        """Return the first pixel's offset, and the frame's shape and strides."""
        steps = zip(index, self.strides, strict=True)
        start = self.offset + sum(
            at * step for at, step in steps if isinstance(at, int)
        )
        return start, of_frame(self.shape, index), of_frame(self.strides, index)

    def _span(self, shape: Sequence[int], strides: Sequence[int]) -> tuple[int, int]:
        """Return the range of bytes that a block covers, from its first pixel."""
        reach = [(n - 1) * stride for n, stride in zip(shape, strides, strict=True)]
        low, high = sum(r for r in reach if r < 0), sum(r for r in reach if r > 0)
        return low, high + self.stored.itemsize


def of_frame(values: Sequence[int], index: Index) -> tuple[int, ...]:
    """Of one value for each axis, return those of the frame's two."""
    pairs = zip(values, index, strict=True)
    return tuple(value for value, at in pairs if isinstance(at, slice))


def _fill(out: NDArray[Any], file: Any, start: int) -> None:
    """Fill a contiguous array with the file's bytes from ``start`` on."""
    file.seek(start)
    if file.readinto(out.reshape(-1).view(np.uint8).data) != out.nbytes:
        raise FormatError("is truncated")


def _is_hole(path: str, start: int, length: int) -> bool:
    """Tell whether these bytes take no room on the disk. Not every disk can say."""
    with open_shared(path) as file, suppress(OSError, AttributeError, ValueError):
        if file.raw.seek(start, os.SEEK_HOLE) < start + length:
            # Holes are whole blocks, so the bytes at either end may lie outside.
            file.seek(start)
            return not file.read(length).strip(b"\0")
    return False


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


def parse_time(text: Any) -> float | None:
    """Return the seconds since 1970 of a date in ISO form, or None for other text."""
    with suppress(ValueError):
        time = datetime.fromisoformat(str(text).strip())
        return time.replace(tzinfo=time.tzinfo or UTC).timestamp()
    return None
