"""One look at a frame's pixels, which bins them and says where a fault may lie."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skcal._frames.blocks import Frame, Window, add_rows
from skcal._frames.compiled import has_compiled_twin

SHORTEST_RUN = 16
# A frame is sampled so sparsely that a line gives about this many pixels.
_SAMPLES_A_LINE = 64
ROWS_SAMPLED, ROWS_ERODED = 16, 50
# White noise zigzags in 5 of 12 places. Smooth profiles and fringes never do.
_NOISY_ZIGZAGS = 0.05
_NO_BANDS = np.empty((0, 0), np.int32)


class Scan(NamedTuple):
    """What the look shows, within its window."""

    peak: float
    cleared: bool  # Whether it is already sure that nothing is amiss.
    peaks: Frame  # Of each row.
    flat_rows: NDArray[np.intp]  # Those that may hold a constant run.
    flat_columns: NDArray[np.intp]
    brightest: tuple[int, int]  # Where the light is, whatever hot pixels read.


class Scanner(list[Scan]):
    """A `blocks.AddRows` that collects the `Scan` of each frame while it is binned."""

    def __call__(
        self, frame: Frame, window: Window, step: int = 128, bands: Frame = _NO_BANDS
    ) -> Any:
        strides = sampling(window[1] - window[0]), sampling(window[3] - window[2])
        self.append(Scan(*bin_and_scan(frame, window, step, bands, strides)))
        return self[-1]


@has_compiled_twin("bBhHiI")
def bin_and_scan(
    frame: Frame, window: Window, step: int, bands: Frame, strides: tuple[int, int]
) -> tuple[Any, ...]:
    """Do `add_rows`, and return the fields of `Scan`. ``strides`` are `sampling`'s."""
    if len(bands):
        add_rows(frame, window, step, bands)
    frame = frame[window[0] : window[1], window[2] : window[3]]
    peaks, flat = (
        frame.max(axis=1),
        map(_lines_with_runs, (frame, frame.T), strides[::-1]),
    )
    return float(peaks.max()), False, peaks, *flat, _brightest(frame, peaks)


def _brightest(frame: Frame, peaks: Frame) -> tuple[int, int]:
    """Return where the least of three pixels is highest, which no hot cluster spans.

    Some rows show how bright that is at least. Only brighter ones are looked at next.
    """
    best, place = frame[0].min(), (0, 0)
    for _ in range(1 + (len(frame) > ROWS_ERODED)):
        (rows,) = (peaks[:-1] > best).nonzero()
        rows = rows[:: 1 + len(rows) // ROWS_ERODED]
        line, below = frame.take(rows, 0).ravel(), frame.take(rows + 1, 0).ravel()
        tops = np.minimum(np.minimum(line[:-3], line[3:]), below[1:-2])
        if tops.size and tops[at := int(tops.argmax())] > best:
            best, place = (
                tops[at],
                (int(rows[at // frame.shape[1]]), at % frame.shape[1]),
            )
    return place


def sampling(length: int) -> int:
    """Return the step between samples. A run of three steps is always found."""
    return min(max(length // _SAMPLES_A_LINE, SHORTEST_RUN // 3), 32)


def _lines_with_runs(frame: Frame, stride: int) -> NDArray[np.intp]:
    """Return the rows that may hold a constant run, from a sample of their pixels."""
    samples = frame[:, ::stride].copy("K")  # Neighbours compare many times quicker.
    equal = samples[:, 1:] == samples[:, :-1]
    equal = equal[:, 1:] & equal[:, :-1]
    if not equal.any():
        return np.arange(0)
    # Searching in the order of the memory is many times quicker.
    order: Any = "C" if equal.flags.c_contiguous else "F"
    rows, columns = np.unravel_index(
        np.flatnonzero(equal.ravel(order)), equal.shape, order
    )
    if len(rows) < equal.size / 2:
        between = np.add.outer([0, 1, 2, 3, 4], [0, stride]).reshape(-1, 1)
        values = frame[rows, columns * stride + between]
        rows = rows[(values == values[0]).all(axis=0)]
    return np.flatnonzero(np.bincount(rows))


def some_rows(frame: Frame, rows: NDArray[np.intp] | None = None) -> Frame:
    """Return a few of the frame's rows, or of these rows, evenly spaced."""
    step = -(-len(frame if rows is None else rows) // ROWS_SAMPLED) or 1
    return frame[::step] if rows is None else frame[rows[::step]]


def is_noisy(lines: Frame) -> bool:
    """Say whether these lines zigzag, where they change at all."""
    up, down = lines[:, 1:] > lines[:, :-1], lines[:, 1:] < lines[:, :-1]
    moves = up | down
    changing = moves[:, :-2] & moves[:, 1:-1] & moves[:, 2:]
    turns = up[:, 1:] ^ up[:, :-1]
    zigzags = np.count_nonzero(changing & turns[:, 1:] & turns[:, :-1])
    return bool(zigzags > max(_NOISY_ZIGZAGS * np.count_nonzero(changing), 1))
