"""Arrays that a header makes out of the stored ones: scaled, turned or joined."""

from collections.abc import Callable, Sequence
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from skcal._findings import listing
from skcal.io._errors import FormatError
from skcal.io._runs.formats.layout import Index, Layout, Raw, check_nothing_follows


class Mapped(Layout):
    """Stored frames as a header wants them shown.

    Each number becomes ``gain * number + offset``, if ``scaling`` gives these two.
    ``turn`` holds the steps of ±1 along rows and columns, and whether they then swap.
    """

    def __init__(self, stored: Layout, scaling: Any = None, turn: Any = None) -> None:
        sides = stored.shape[-2:][:: -1 if turn and turn[2] else 1]
        dtype = np.float64 if scaling else stored.dtype
        super().__init__(stored.path, stored.shape[:-2] + sides, dtype)
        self.stored, self.scaling, self.turn = stored, scaling, turn
        self.axes, self.cacheable = stored.axes, stored.cacheable

    def fault(self, index: Index) -> str | None:
        if self.turn and not all(isinstance(entry, slice) for entry in index[-2:]):
            return "states an orientation, so its frames lie on its last two axes"
        return self.stored.fault(index)

    def read(self, index: Index, out: Any = None) -> NDArray[Any]:
        self.stored.recent, (down, across, swap) = self.recent, self.turn or (1, 1, 0)
        frame = self.stored.read(index)[::down, ::across]
        frame = np.ascontiguousarray(frame.T if swap else frame, self.dtype)
        return frame * self.scaling[0] + self.scaling[1] if self.scaling else frame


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
