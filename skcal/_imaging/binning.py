"""Binning one raw shot, if possible in the same look at its pixels as the checks."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, ClassVar

from numpy.typing import NDArray

from skcal._numerics.blocks import Block, Window, block_sums
from skcal._numerics.grid import Floats
from skcal._numerics.pixels import RowScanner
from skcal._stack.sweep import Reducer


@dataclass(frozen=True)
class BinShot(Reducer):
    """Reduce a shot to its block sums."""

    window: Window
    block: Block
    subtract: bool = False
    first_only: bool = False  # Whether to ignore any further exposures.

    def __call__(
        self, counts: NDArray[Any], name: str, scanner: RowScanner | None = None
    ) -> Floats:
        counts = counts[0] if self.first_only and counts.ndim == 3 else counts
        return block_sums(
            counts, self.window, self.block, subtract=self.subtract, add_rows=scanner
        )


@dataclass(frozen=True, eq=False)
class _BinAndInspect(Reducer):
    parts: tuple[BinShot, Any]
    worth_keeping: ClassVar[bool] = False

    def __call__(self, counts: NDArray[Any], name: str) -> list[Any]:
        scanner = RowScanner()  # The first fills it in, and the second reads it.
        return [part(counts, name, scanner) for part in self.parts]


@dataclass(frozen=True, eq=False)
class _Part(Reducer):
    both: _BinAndInspect
    index: int

    @property
    def key(self) -> Hashable:
        return self.both.parts[self.index]

    @property
    def sources(self) -> list[Reducer]:
        return [self.both]

    def __call__(self, counts: list[Any], name: str) -> Any:
        return counts[0][self.index]


def at_one_look(binning: BinShot, inspect: Reducer) -> list[Reducer]:
    """Return the same two reducers, sharing the memory traffic that sets their speed.

    Both must have the same window.
    """
    both = _BinAndInspect((binning, inspect))
    return [_Part(both, 0), _Part(both, 1)]
