"""The compiled twins of the loops in blocks.py. They give sums and maxima alone."""

import numpy as np

from skcal._frames.blocks import Frame, Window
from skcal._frames.compiled import jit


@jit
def add_rows(
    frames: Frame,
    window: Window,
    heights: tuple[int, int],
    shortest_run: int,
    bands: Frame,
    peaks: Frame,
    runs: Frame,
) -> None:
    (top, bottom, left, right), (step, strip) = window, heights
    bands[:] = 0
    for index in range(len(frames)):
        frame, start = frames[index, top:bottom], 0
        while start < len(frame):  # Over the rows that share a band and a strip.
            stop = min(start + step - start % step, start + strip - start % strip)
            rows, band = frame[start:stop], bands[index, start // step]
            if shortest_run:
                peak = peaks[index, start // strip]
                for x in range(0 if start % strip else right - left):
                    peak[x] = rows[0, left + x]
                _add(rows, left, band, peak, shortest_run, runs[index, start:stop])
            else:
                _add(rows, left, band, None, 0, None)
            start = stop


@jit
def _add(
    rows: Frame,
    left: int,
    band: Frame,
    peak: Frame | None,
    shortest_run: int,
    runs: Frame | None,
) -> None:
    """Four distant rows at a time keep the memory busier than one."""
    gap = len(rows) // 4
    for row in range(gap):
        a, b = rows[row, left:], rows[row + gap, left:]
        c, d = rows[row + 2 * gap, left:], rows[row + 3 * gap, left:]
        for x in range(len(band)):
            band[x] = band[x] + a[x] + b[x] + c[x] + d[x]
            if peak is not None:
                peak[x] = max(peak[x], max(a[x], b[x]), max(c[x], d[x]))
        if runs is not None:  # While these rows are in the processor's cache.
            for each in range(row, 4 * gap, gap):
                runs[each] = _count_runs(rows[each, left:], len(band), shortest_run)
    for row in range(4 * gap, len(rows)):
        a = rows[row, left:]
        for x in range(len(band)):
            band[x] += a[x]
            if peak is not None:
                peak[x] = max(peak[x], a[x])
        if runs is not None:
            runs[row] = _count_runs(a, len(band), shortest_run)


@jit(inline="always")
def _count_runs(line: Frame, width: int, length: int) -> int:
    """Look at four neighbours now and then, so often that no run is stepped over."""
    count, x, end = 0, np.uint64(0), np.uint64(width)  # Unsigned indices are quicker.
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
    while x + three < end:
        at, first = line[x], x
        if (at == line[x + one]) & (at == line[x + two]) & (at == line[x + three]):
            while first and line[first - one] == at:
                first -= one
            while x + one < end and line[x + one] == at:
                x += one
            count += max(int(x - first) + 2 - length, 0)
        x += np.uint64(length - 3)
    return count


@jit(fastmath={"contract"})
def compose(
    means: Frame, weights: Frame, coarse: Frame, factor: int, out: Frame
) -> None:
    wide, first, second = np.empty(coarse.shape[1] * factor), weights[0], weights[1]
    for row in range(len(out)):
        for block in range(0 if row % factor else coarse.shape[1]):
            for x in range(block * factor, (block + 1) * factor):
                wide[x] = coarse[row // factor, block]
        line, a, b = out[row], means[0, row], means[1, row]
        for x in range(len(line)):
            line[x] = wide[x] + first * a[x] + second * b[x]
