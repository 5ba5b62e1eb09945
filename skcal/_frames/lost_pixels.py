"""Runs of one value that a frame's noise cannot explain, as a lost packet leaves."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from skcal._frames.absorption import is_set_value
from skcal._frames.blocks import Frame
from skcal._frames.clipping import BY_CHANCE
from skcal._frames.one_look import (
    ROWS_SAMPLED,
    SHORTEST_RUN,
    is_noisy,
    sampling,
    some_rows,
)

Runs = NDArray[np.int64]
"""Start and stop of each run, ``(runs, 2)``. Pixels are counted along the rows, and
then once more down the columns."""

_FLANK = 32
# A fill is a value that the pixels on either side of it seldom take.
_COMMON_SHARE = 0.2
_MOST_EXPLAINED = 64

NO_RUNS: Runs = np.empty((0, 2), dtype=np.int64)


def find_fills(
    frame: Frame, lines: list[NDArray[np.intp]], plateau: Any
) -> tuple[Runs, Runs, float]:
    """Return the fills in these rows and columns, then other runs and their share."""
    fills, others, share = [NO_RUNS], [NO_RUNS], 0.0
    for axis, (image, rows) in enumerate(zip([frame, frame.T], lines, strict=True)):
        if not len(rows):
            continue
        # With the lines next to them, which hold the flanks and the ends of runs.
        rows = np.unique(np.clip([rows - 1, rows, rows + 1], 0, len(image) - 1))
        pixels, width = image[rows].ravel(), image.shape[1]
        runs = _long_runs(pixels, width)
        is_fill = _are_fills(pixels, runs, frame.size)
        is_fill &= is_noisy(some_rows(frame)) or is_noisy(pixels[None])
        is_fill &= (pixels[runs[:, 0]] != plateau) & ~is_set_value(pixels[runs[:, 0]])
        lengths = np.diff(runs[~is_fill]).ravel()
        share = max(share, lengths.sum() / frame.size)
        line, place = np.divmod(runs - [0, 1], width)
        runs = rows[line] * width + place + [0, 1] + axis * frame.size
        fills.append(runs[is_fill])
        others.append(runs[~is_fill][np.sort(np.argsort(lengths)[-_MOST_EXPLAINED:])])
    return np.concatenate(fills), np.concatenate(others), float(share)


def _long_runs(pixels: Frame, width: int) -> Runs:
    """Return the runs that no sample of their lines can miss, so that none flickers."""
    repeats = np.concatenate([[False], pixels[1:] == pixels[:-1], [False]])
    runs = np.flatnonzero(repeats[1:] != repeats[:-1]).reshape(-1, 2) + np.array([0, 1])
    shortest = max(3 * sampling(width), SHORTEST_RUN)
    runs = runs[runs[:, 1] - runs[:, 0] >= shortest]
    length, to_end = runs[:, 1] - runs[:, 0], width - runs[:, 0] % width
    return runs[np.maximum(to_end, length - to_end) >= shortest]


def _are_fills(pixels: Frame, runs: Runs, n_pixels: int) -> NDArray[np.bool_]:
    """Mark the runs whose flanks seldom take the run's value, or repeat another."""
    is_fill = np.zeros(len(runs), dtype=bool)
    starts, stops = runs.T
    # The flanks before and after each run reach no further than the next run.
    room = np.append(starts, len(pixels)) - np.append(0, stops)
    steps = np.arange(_FLANK)
    places = np.stack([starts[:, None] - 1 - steps, stops[:, None] + steps], axis=1)
    free = steps < np.column_stack([room[:-1], room[1:]])[..., None]
    flanks = np.where(free, pixels.take(places, mode="clip"), np.nan)
    roomy = free.sum(axis=2).max(axis=1, initial=0) >= SHORTEST_RUN // 2
    values, counts = np.unique(pixels[starts], return_counts=True)
    for value in values[np.argsort(-counts)[:ROWS_SAMPLED]]:
        own = pixels[starts] == value
        around = flanks[own].reshape(-1, _FLANK)
        seen = np.count_nonzero(free[own])
        repeats = (around == value).sum(), (around[:, 1:] == around[:, :-1]).sum()
        share = (max(repeats) + 1) / (seen + 2)
        if share < _COMMON_SHARE:
            chance = n_pixels * share ** (stops - starts - 1.0)
            is_fill |= own & roomy & (chance < BY_CHANCE)
    return is_fill


def longest_uncovered(runs: Runs, cover: Runs) -> int:
    """Return the length of the longest run, less what lies under ``cover``."""
    if not len(runs):
        return 0
    lengths = np.diff(runs).ravel()
    if len(cover):
        before = np.cumsum(np.diff(cover).ravel())
        ramp = np.column_stack([np.append(0, before[:-1]), before]).ravel()
        lengths = lengths - np.diff(np.interp(runs, cover.ravel(), ramp)).ravel()
    return int(lengths.max())


def shared_runs(each: list[Runs], needed: int) -> Runs:
    """Return the pixels that lie in at least ``needed`` of these sets of runs."""
    edges = np.concatenate(each)
    places, where = np.unique(edges.ravel(), return_inverse=True)
    depth = np.cumsum(np.bincount(where, np.tile([1, -1], len(edges))))
    return places[np.diff(depth >= needed, prepend=False)].reshape(-1, 2)
