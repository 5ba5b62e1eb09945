"""Arrays that a header makes out of the stored ones: scaled, turned or joined."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skcal.io._errors import FormatError, listing
from skcal.io._frames.formats.layout import Index, Layout


class Turned(Layout):
    """Frames with rows and columns taken in steps of ±1, and then maybe swapped."""

    def __init__(self, stored: Layout, down: int, across: int, swap: bool) -> None:
        shape = stored.shape
        swapped = (*shape[:-2], shape[-1], shape[-2])
        super().__init__(stored.path, swapped if swap else shape, stored.dtype)
        self.stored, self.axes = stored, stored.axes
        self.down, self.across, self.swap = down, across, swap

    def fault(self, index: Index) -> str | None:
        if not all(isinstance(entry, slice) for entry in index[-2:]):
            return "states an orientation, so its frames lie on its last two axes"
        return self.stored.fault(index)

    def read(self, index: Index) -> NDArray[Any]:
        frame = self.stored.read(index)[:: self.down, :: self.across]
        return np.ascontiguousarray(frame.T if self.swap else frame)


class Scaled(Layout):
    """Numbers that stand for ``gain * number + offset``."""

    def __init__(self, stored: Layout, gain: float, offset: float) -> None:
        super().__init__(stored.path, stored.shape, np.float64)
        self.stored, self.gain, self.offset = stored, float(gain), float(offset)
        self.axes, self.cacheable = stored.axes, stored.cacheable

    def fault(self, index: Index) -> str | None:
        return self.stored.fault(index)

    def read(self, index: Index) -> NDArray[Any]:
        self.stored.recent = self.recent
        return self.stored.read(index).astype(self.dtype) * self.gain + self.offset


class _Appended(Layout):
    """Arrays of one shape, each with a header of its own, along a new first axis."""

    def __init__(self, parts: Sequence[Layout]) -> None:
        dtype = np.result_type(*{part.dtype for part in parts})
        super().__init__(parts[0].path, (len(parts), *parts[0].shape), dtype)
        self.parts, self.axes = parts, "Q" * (len(self.shape) - 2) + "YX"

    def fault(self, index: Index) -> str | None:
        if isinstance(index[0], slice):
            return "stores its frames one after another, so its shots lie on axis 0"
        return self.parts[index[0]].fault(index[1:])

    def read(self, index: Index) -> NDArray[Any]:
        assert isinstance(index[0], int)
        return self.parts[index[0]].read(index[1:])


def one_after_another(parts: Sequence[Layout]) -> Layout:
    """Join the arrays that were written to one file in turn."""
    if len(shapes := {part.shape for part in parts}) > 1:
        raise FormatError(
            f"holds {len(parts)} arrays one after another, of the shapes "
            f"{listing(sorted(shapes), 4)}. Save each kind in a file of its own"
        )
    return parts[0] if len(parts) == 1 else _Appended(parts)
