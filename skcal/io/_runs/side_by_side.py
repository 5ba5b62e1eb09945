"""Join states that were imaged one after another, shot by shot."""

import re
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from skcal._findings import Finding, announce
from skcal._frames.panels import split_panels
from skcal._frames.stack import ShotStack, join_stacks, shots_of
from skcal._frames.steps import about_shots, as_frames, as_stack
from skcal.exceptions import SkippedShotWarning

_MISPAIRED = Finding(
    "mispaired_states",
    SkippedShotWarning,
    "The states are joined in their order, but the files' numbers pair them otherwise "
    "in {shots}. If one state lacks a shot, those after it are mixed up.",
    "Give each state the same shots, unless they are numbered by different counters.",
)


def side_by_side(*stacks: Any) -> ShotStack:
    """Join states that were imaged one after another, as a lattice clock's are.

    Each state becomes a panel of one wide frame, and keeps its own background, probe
    and dark frames. No superpixel straddles a seam, and no penalty reaches across one.
    A ``roi`` applies within each panel. A mask or a background may have the shape of
    one panel, or of all.

    Parameters
    ----------
    stacks : ShotStack or array-like
        The same shots of each state, from left to right: ↓ and then ↑, with the
        default ``regions``. All have one shape, ``(shots, [exposures,] height,
        width)``, or ``(shots, samples)`` for traces. A shot that one of them has
        skipped is left out of all.

    Returns
    -------
    ShotStack
        Lazy. Its shots have the names and the positions of the first state's.

    Examples
    --------
    >>> down, up = np.zeros((5, 2, 4, 3)), np.ones((5, 2, 4, 3))
    >>> both = side_by_side(down, up)
    >>> both.shape, both.panels
    ((5, 2, 4, 6), 2)
    """
    states = [
        as_stack(panel[:, None] if panel.ndim == 2 else panel)
        for X in stacks
        for panel in split_panels(as_frames(X), getattr(X, "panels", 1))
    ]
    shapes = [state.shape for state in states]
    if len(states) < 2 or len({shape[1:] for shape in shapes}) > 1 or not shapes[0][2:]:
        raise ValueError(
            "side_by_side takes two or more states, each as an argument of its own, "
            "with the same exposures and the same size of frame; got the shapes "
            f"{shapes}. Crop them alike, and give each its background."
        )
    if any(state.skipped for state in states):
        # A shot that only one state has skipped must not shift the pairs after it.
        common = reduce(np.intersect1d, [state.positions for state in states])
        states = [state[np.isin(state.positions, common)] for state in states]
    if len({len(state) for state in states}) > 1 or not len(states[0]):
        raise ValueError(
            f"The states have {[len(state) for state in states]} shots that are known "
            "to belong together. Give the same shots of each. If shots were skipped, "
            "open each state as a run of its own, or repair the files."
        )
    announce(_check_numbers(states[0], other) for other in states[1:])
    return join_stacks(states)


def _check_numbers(first: ShotStack, other: ShotStack) -> Finding | None:
    """Find shots whose number the other state has too, but in another place."""
    place = {number: index for index, number in enumerate(_numbers(other))}
    moved = [place.get(number, i) != i for i, number in enumerate(_numbers(first))]
    return about_shots(_MISPAIRED, first, np.array(moved, dtype=bool))


def _numbers(state: ShotStack) -> Sequence[int]:
    """Return the last number in the files' names that tells all shots apart."""
    each = [map(int, re.findall(r"\d+", s.name)) for s in shots_of(state) if s.path]
    counters = [n for n in zip(*each, strict=False) if len(set(n)) == len(state) > 1]
    return counters[-1] if counters else ()
