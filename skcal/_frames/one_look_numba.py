"""The compiled twin of the loop in scan.py, for integers."""

from typing import Any

import numpy as np

from skcal._frames.blocks import Frame, Window
from skcal._frames.clipping_numba import in_range
from skcal._frames.compiled import jit
from skcal._frames.one_look import ROWS_ERODED


@jit
def bin_and_scan(
    frame: Frame, window: Window, step: int, bands: Frame, strides: tuple[int, int]
) -> tuple[Any, ...]:
    top, bottom, left, right = window
    frame, run = frame[top:bottom], 3 * strides[1]
    peaks, flat = np.empty(len(frame), frame.dtype), np.ones(len(frame), np.bool_)
    tall, down, sampled = np.zeros(right - left, np.bool_), 3 * strides[0], 0
    for index, start in enumerate(range(0, len(frame), step)):
        band = bands[index] if len(bands) else np.zeros(right - left, bands.dtype)
        stop = start + step
        _add_band(
            frame[start:stop], left, run, band, peaks[start:stop], flat[start:stop]
        )
        while sampled + 4 <= min(stop, len(frame)):  # While the band is in the cache.
            _mark_columns(frame, sampled, left, down, tall)
            sampled += down - 3
    for row in flat.nonzero()[0]:
        flat[row] = False
        for x in range(left, right - 3, run - 3):
            if frame[row, x] == frame[row, x + 3] and not flat[row]:
                flat[row] = _run_length(frame[row, left:right], x - left) >= run
    rows, columns = flat.nonzero()[0], tall.nonzero()[0]
    place = _brightest(frame, left, right, peaks)
    cleared = not len(rows) + len(columns) and in_range(
        frame, left, right, peaks, place
    )
    return float(peaks.max()), cleared, peaks, rows, columns, place


@jit
def _add_band(
    rows: Frame, left: int, run: int, band: Frame, peaks: Frame, flat: Frame
) -> None:
    """Add up the rows, find their peaks, and clear ``flat`` where no run can lie.

    Four distant rows at a time keep the memory busier than one.
    """
    gap = len(rows) // 4
    for row in range(gap):
        a, b = rows[row, left:], rows[row + gap, left:]
        c, d = rows[row + 2 * gap, left:], rows[row + 3 * gap, left:]
        p, q, r, s = a[0], b[0], c[0], d[0]
        for x in range(len(band)):
            band[x] = band[x] + a[x] + b[x] + c[x] + d[x]
            p, q, r, s = max(p, a[x]), max(q, b[x]), max(r, c[x]), max(s, d[x])
        # One loop without a branch for all four costs next to nothing.
        at, hit = np.uint64(0), False
        while at + np.uint64(3) < np.uint64(len(band)):
            hit |= _ties(a, at) | _ties(b, at) | _ties(c, at) | _ties(d, at)
            at += np.uint64(run - 3)
        peaks[row], peaks[row + gap], peaks[row + 2 * gap], peaks[row + 3 * gap] = (
            p,
            q,
            r,
            s,
        )
        flat[row] = flat[row + gap] = flat[row + 2 * gap] = flat[row + 3 * gap] = hit
    for row in range(4 * gap, len(rows)):
        peaks[row] = rows[row, left]
        for x in range(len(band)):
            band[x] += rows[row, left + x]
            peaks[row] = max(peaks[row], rows[row, left + x])


@jit(inline="always")
def _ties(line: Frame, at: Any) -> Any:
    """Compare 4 pixels. Such samples are ``run - 3`` apart, so a run holds one."""
    one, two = np.uint64(1), np.uint64(2)  # Unsigned indices spare a test of the sign.
    a, b, c, d = line[at], line[at + one], line[at + two], line[at + one + two]
    return (a ^ b) | (a ^ c) | (a ^ d) == 0


@jit
def _mark_columns(frame: Frame, row: int, left: int, run: int, tall: Frame) -> None:
    """Mark the columns in which a run passes through four rows from this one."""
    a, b = frame[row, left:], frame[row + 1, left:]
    c, d, found = frame[row + 2, left:], frame[row + 3, left:], False
    for x in range(len(tall)):
        found |= (a[x] == b[x]) & (a[x] == c[x]) & (a[x] == d[x])
    for x in range(len(tall) if found else 0):
        if (a[x] ^ b[x]) | (a[x] ^ c[x]) | (a[x] ^ d[x]) == 0 and not tall[x]:
            tall[x] = _run_length(frame[:, left + x], row) >= run


@jit
def _run_length(line: Frame, x: int) -> int:
    first = last = x
    while first and line[first - 1] == line[x]:
        first -= 1
    while last < len(line) and line[last] == line[x]:
        last += 1
    return last - first


@jit
def _brightest(frame: Frame, left: int, right: int, peaks: Frame) -> tuple[int, int]:
    floor, hottest = frame[0, left:right].min(), peaks.max()
    best, place = floor, (0, 0)
    for sweep in range(3):
        (rows,) = (peaks[:-1] > best if sweep else peaks[:-1] == hottest).nonzero()
        for row in rows[:: 1 + len(rows) // ROWS_ERODED]:
            a, b = frame[row, left : max(right - 3, 0)], frame[row, left + 3 :]
            c, top, x = frame[row + 1, left + 1 :], best, 0
            for at in range(len(a)):
                top = max(top, min(a[at], b[at], c[at]))
            if top > best:
                while min(a[x], b[x], c[x]) < top:
                    x += 1
                best, place = top, (row, x)
        if hottest - best < (best - floor) / 64:  # The peak is no hot pixel.
            break
    return place
