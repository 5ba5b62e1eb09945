"""Working through a large matrix in pieces that stay in the processor's cache."""

from collections.abc import Iterator

# With much larger pieces, the allocator fetches fresh pages for every small fit.
_VALUES = 2**15


def slabs(shape: tuple[int, ...]) -> Iterator[slice]:
    """Yield slices of the rows of a matrix of this shape."""
    step = max(1, _VALUES // max(shape[1], 1))
    return (slice(start, start + step) for start in range(0, shape[0], step))
