"""Arrays that a header makes out of the stored ones: scaled, turned or joined."""

from collections.abc import Callable, Sequence
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from skcal.io._errors import FormatError, listing
from skcal.io._runs.formats.layout import Index, Layout, Raw, check_nothing_follows


class Turned(Layout):
    """Frames with rows and columns taken in steps of ±1, and then maybe swapped."""

    def __init__(self, stored: Layout, down: int, across: int, swap: bool) -> None:
        sides = stored.shape[-2:][:: -1 if swap else 1]
        super().__init__(stored.path, stored.shape[:-2] + sides, stored.dtype)
        self.stored, self.axes = stored, stored.axes
        self.down, self.across, self.swap = down, across, swap

    def fault(self, index: Index) -> str | None:
        if not all(isinstance(entry, slice) for entry in index[-2:]):
            return "states an orientation, so its frames lie on its last two axes"
        return self.stored.fault(index)

    def read(self, index: Index, out: Any = None) -> NDArray[Any]:
        frame = self.stored.read(index)[:: self.down, :: self.across]
        return np.ascontiguousarray(frame.T if self.swap else frame)


class Scaled(Layout):
    """Numbers that stand for ``gain * number + offset``."""

    def __init__(self, stored: Layout, gain: float, offset: float) -> None:
        super().__init__(stored.path, stored.shape, np.float64)
        self.stored, self.gain, self.offset = stored, float(gain), float(offset)
        self.axes, self.cacheable, self.time = (
            stored.axes,
            stored.cacheable,
            stored.time,
        )

    def fault(self, index: Index) -> str | None:
        return self.stored.fault(index)

    def read(self, index: Index, out: Any = None) -> NDArray[Any]:
        self.stored.recent = self.recent
        return self.stored.read(index).astype(self.dtype) * self.gain + self.offset


class _Appended(Layout):
    """Arrays of one shape, each with a header of its own, along a new first axis."""

    def __init__(self, parts: Sequence[Layout]) -> None:
        dtype = np.result_type(*{part.dtype for part in parts})
        super().__init__(parts[0].path, (len(parts), *parts[0].shape), dtype)
        self.parts: Any = parts
        self.axes = "Q" * (len(self.shape) - 2) + "YX"

    def fault(self, index: Index) -> str | None:
        if isinstance(index[0], slice):
            return "stores its frames one after another, so its shots lie on axis 0"
        return self.parts[index[0]].fault(index[1:])

    def read(self, index: Index, out: Any = None) -> NDArray[Any]:
        return self.parts[index[0]].read(index[1:], out)


def one_after_another(
    path: str, file: IO[bytes], read_header: Callable[..., Raw], magic: bytes
) -> Layout:
    """Join the arrays that were written to a file in turn, each after ``magic``."""
    parts = [read_header(path, file)]
    while (last := parts[-1]).end < last.size:
        file.seek(last.end)
        ahead = file.read(64)
        if not magic.startswith(ahead.lstrip()[: len(magic)] or ahead):
            check_nothing_follows(last, last.size - last.end)
            break
        file.seek(last.end + ahead.index(magic[:1]))
        parts.append(read_header(path, file))
    # A list of values may well follow the frames.
    parts = [a for a in parts if len(a.shape) > 1 and not a.dtype.hasobject] or parts
    if len(shapes := {part.shape for part in parts}) > 1:
        raise FormatError(
            f"holds {len(parts)} arrays one after another, of the shapes "
            f"{listing(sorted(shapes), 4)}. Save each kind in a file of its own"
        )
    return parts[0] if len(parts) == 1 else _Appended(parts)
