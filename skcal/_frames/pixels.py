"""Signs in one frame that its pixels do not measure light.

All rest on noise. Noisy pixels neither pile up at their highest value nor repeat for
long, so a frame without noise is never faulted.
"""

from typing import NamedTuple

import numpy as np

from skcal._frames.blocks import Frame, Window
from skcal._frames.clipping import find_overflow
from skcal._frames.lost_pixels import NO_RUNS, Runs, find_fills
from skcal._frames.one_look import Scan, Scanner, is_noisy, some_rows


class Inspection(NamedTuple):
    """What one frame shows."""

    peak: float
    clipped: int = 0  # The number of pixels.
    level: float = 0.0  # Where they are clipped.
    wrap: int = 0  # The range by which counts wrap around.
    fills: Runs = NO_RUNS  # Constant runs that the noise around them cannot explain.
    explained: Runs = NO_RUNS  # The longest of those that it may.
    flat_share: float = 0.0  # The share of the frame in all of those.


def inspect_frame(whole: Frame, window: Window, scan: Scan | None = None) -> Inspection:
    """Look for clipping, wrapped counts and constant fill within the window."""
    if scan and scan.cleared:
        return Inspection(scan.peak)
    top, bottom, left, right = window
    frame = whole[top:bottom, left:right]
    if frame.dtype.kind == "b":
        return Inspection(float(frame.max()), flat_share=1.0)
    # The scan goes through memory in order, along whichever axis that is.
    turned = whole.flags.f_contiguous and not whole.flags.c_contiguous
    if turned:
        whole, window = whole.T, (left, right, top, bottom)
    stored = frame.T if turned else frame
    peak, cleared, peaks, flat, flat_columns, brightest = scan or Scanner()(
        whole, window
    )
    if cleared or not np.isfinite(peak):  # Whoever sums a NaN refuses it.
        return Inspection(peak)
    if len(flat) > len(peaks) / 2 and not is_noisy(some_rows(stored)):
        if _is_blank(frame, peak):
            return Inspection(peak, fills=np.array([[0, 2 * frame.size]]))
        if not is_noisy(some_rows(stored, np.delete(np.arange(len(peaks)), flat))):
            return Inspection(peak, flat_share=len(flat) / len(peaks))
    clipped, level, wrap = find_overflow(stored, peaks, brightest)
    if not (len(flat) or len(flat_columns)):
        return Inspection(peak, clipped, level, wrap)
    lines = [flat, flat_columns][:: -1 if turned else 1]
    fills = find_fills(frame, lines, level if clipped else None)
    return Inspection(peak, clipped, level, wrap, *fills)


def _is_blank(frame: Frame, peak: float) -> bool:
    """Say whether all bits are 0, or all 1. Other constant frames are made up."""
    full = 0 if frame.dtype.kind == "f" else float(np.iinfo(frame.dtype).max)
    return bool(peak in (0, full) and frame.min() == peak)
