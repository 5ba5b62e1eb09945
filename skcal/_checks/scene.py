"""Checks on what the frames show: repeats, background, and the clouds' regions."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from skcal._calibration.cost import Problem, shares_of
from skcal._calibration.curve import error_of_sum
from skcal._calibration.failed_shots import find_empty
from skcal._checks.rule import LEAST_COST, LEAST_SHOTS, SIGMAS, cost_of_factor
from skcal._findings import Finding, Message, Option
from skcal._frames.clouds import IGNORED, Clouds
from skcal._frames.shapes import find_repeats, is_picture, panel_columns, shape_spread
from skcal._statistics import Floats, LineFit, Mask, median, robust_std
from skcal.exceptions import (
    BackgroundWarning,
    DamagedFrameWarning,
    DividingLineWarning,
    ResponseWarning,
)

if TYPE_CHECKING:
    from skcal._calibration.interface import MeasuredShots

_EMPTY_CLOUD = 0.005  # No cloud is judged as having a smaller share of all counts.
_CORNER_SIGMAS = 1.3  # So much of a superpixel's noise is taken off the corners.
# Twice what alpha="auto" allows, so it is met only by a forced or a hopeless fit.
_FAINT_EXCESS = 0.04
# A Gaussian cloud is at this share of its peak 2 widths out, beyond which lie 2%.
_DENSITY_AT_LINE = 0.13
# Two clouds on fewer superpixels show no gap, and on twice as many show it clearly.
_LEAST_ACROSS = 6
_AROUND = np.array([[1.0, 1, 1], [1, 0, 1], [1, 1, 1]])

_SAME_SHARES = 0.01  # In the logarithm of their ratio.
_STEADY = 0.03  # Shots whose share scatters by less were prepared alike.
# One camera sees two regions alike to within this factor, and rarely twice as far off.
_ALIKE = np.log(1.26)
# A share of unsqueezed atoms scatters by 0.22/√N if the total is taken for ↓, and by
# 0.44/√N between two detectors whose gains differ twofold.
_TOO_QUIET = 0.33
_STILL = 0.2  # Through a scan the total changes by less than this share of ↑'s change.


def check_repeats(
    counts: Floats, clouds: Clouds, spread: Floats | None = None
) -> Finding | None:
    """Find ``(shots, cells)`` that repeat. ``spread`` is the calibration's, if any."""
    if not (repeats := find_repeats(counts, clouds, spread)).any():
        return None
    return Finding(
        "repeated_shots",
        DamagedFrameWarning,
        "{n_repeats} of {n_shots} shots are identical to an earlier one: {shots}. Real "
        "frames never repeat exactly, so the camera has handed back an old picture or "
        "a file was copied. Repeats add no information and can pass for squeezing.",
        "Check the camera's buffer and trigger, and drop the repeated shots. To count "
        "a shot twice on purpose, use sample_weight.",
        tuple(np.flatnonzero(repeats)),
        {"n_repeats": int(repeats.sum()), "n_shots": len(repeats)},
    )


def background_in(shots: "MeasuredShots") -> Finding | None:
    """Find background in measured shots, or too much of it taken off."""
    counts, clouds, mean = shots.counts, shots.clouds, shots.counts.mean(axis=0)
    spread = shape_spread(counts, clouds, mean)
    return check_background(mean.reshape(clouds.grid), clouds, spread, len(counts))


def _pedestal(mean_map: Floats, used: Mask, noise: Floats) -> float:
    """Return the level that surely lies under the clouds, of either sign.

    A pedestal shows as a plateau among the dimmest superpixels, whereas the tails of
    clouds fall on towards zero. ``noise`` is the error of each superpixel's mean.
    """
    # The dark ones are chosen by their neighbours, so that their own noise has no say.
    around = ndimage.correlate(mean_map, _AROUND, mode="mirror")
    maps = np.array([np.where(used, mean_map, np.nan), around, noise])
    maps = maps[:, used.any(axis=1)][..., used.any(axis=0)]
    # The last row and column may be remainders, smaller than the other blocks.
    full = maps[:, *(slice(-1 if n > 4 else None) for n in maps[0].shape)]
    values, around, noise = full[:, ~np.isnan(full[0])]
    if len(values) < 2 * _LEAST_ACROSS or any(1 < n <= 4 for n in maps[0].shape):
        return 0.0  # So coarse a grid has no superpixel without atoms.
    dark = np.argsort(around)[: len(values) // 4]
    error = np.sort(noise[dark])[len(dark) // 4]  # Without the jitter of any tails.
    dimmest, dim = _dim_levels(values)
    low, high = dimmest - (dim - dimmest) / 4 - 2 * error, dim + 3 * error
    # With few atoms that is too coarse. A plateau that is as flat as its noise allows
    # can be averaged, but for the noise that all its superpixels share.
    scatter = robust_std(values[dark]) ** 2
    if scatter < 2 * error**2:
        shared = max(error**2 - 2 * scatter, 0)
        doubt = SIGMAS * np.sqrt(error**2 / len(dark) + shared / 2)
        level = median(values[dark])
        low, high = max(low, level - doubt), min(high, level + doubt)
    for grid in (maps[0], full[0]) if min(full[0].shape) > _LEAST_ACROSS else ():
        # A slope is judged by its corners, less what they would lose in one more step.
        corners = grid[:: len(grid) - 1, :: grid.shape[1] - 1]
        inner = grid[1 :: len(grid) - 3, 1 :: grid.shape[1] - 3]
        flat = np.fmax(corners - np.abs(inner - corners), 0).mean()
        low = max(low, flat - _CORNER_SIGMAS * error)
    return float(high if high < 0 else max(low, 0))


def _dim_levels(values: Floats) -> Floats:
    """Return the levels under which lie a twentieth and a quarter of the values."""
    return np.sort(values, axis=None)[[values.size // 20, values.size // 4]]


def check_background(
    mean_map: Floats, clouds: Clouds, spread: Floats, n_shots: int
) -> Finding | None:
    """Find background in the counts, or too much of it taken off, in any panel."""
    signed = clouds.totals(mean_map.ravel())
    if not ((total := np.abs(signed).sum()) and is_picture(mean_map, clouds)):
        return None
    noise, levels = spread.reshape(clouds.grid) / n_shots**0.5, np.empty(clouds.grid)
    for panel in panel_columns(clouds):
        used = clouds.labels[panel] != IGNORED
        levels[panel] = _pedestal(mean_map[panel], used, noise[panel])
    # These are less their errors already. Counts that are no atoms flatten the slope.
    pedestals = clouds.totals(levels.ravel())
    over, under = (float((sign * pedestals).clip(0).sum() / total) for sign in (1, -1))
    if cost_of_factor(1 - over) > LEAST_COST:
        return Finding(
            "background",
            BackgroundWarning,
            "At least {share:.0%} of the counts look like background. It inflates N, "
            "so Δθ reads too small: squeezing that is not there.",
            "Subtract it: give signal and background pairs, or "
            "SuperpixelBinner(background=...).",
            numbers={"share": over},
        )
    if cost_of_factor(1 + under) > LEAST_COST:
        return Finding(
            "negative_background",
            BackgroundWarning,
            "The superpixels without atoms are below zero, by {share:.0%} of all "
            "counts. That biases N and Δθ.",
            "Check that the background is subtracted only once, and that the signal "
            "frame comes first in each pair.",
            numbers={"share": under},
        )
    # A pedestal that is little of all counts may be much of one cloud's, and what is
    # below zero may outweigh a faint one. A cloud's noise limit goes as its root.
    several = clouds.count > 2 or clouds.panels > 1
    below = -clouds.totals((mean_map + SIGMAS * noise).clip(max=0).ravel())
    shares = np.maximum(np.abs(pedestals) * several, below * (below > signed))
    shares /= np.abs(signed).clip(_EMPTY_CLOUD * total)
    if not cost_of_factor(np.sqrt(1 + shares.max())) > LEAST_COST:
        return None
    return Finding(
        "cloud_background",
        BackgroundWarning,
        "The counts of cloud {cloud} are off by at least {share:.0%}, because "
        "background was left in or too much was subtracted. That biases its share, and "
        "can pass for squeezing.",
        "Subtract the background in full and no more, or give tighter labels.",
        numbers={"share": float(shares.max()), "cloud": int(shares.argmax())},
    )


def check_faint_excess(share: float) -> Finding | None:
    """Find a map that takes its atom number from where there are few atoms."""
    if not share > _FAINT_EXCESS:
        return None
    return Finding(
        "map_counts_background",
        BackgroundWarning,
        "The map draws an extra {share:.0%} of N from the faintest superpixels. It has "
        "probably learned to count leftover background, which fakes squeezing.",
        "Subtract the background more fully, or raise alpha.",
        numbers={"share": share},
    )


def check_dividing_line(mean_map: Floats, clouds: Clouds) -> Finding | None:
    """Find many atoms where the regions of two clouds meet."""
    low, dim = _dim_levels(mean_map)
    # Noise reaches about as far above the empty field as it does below zero.
    density = (mean_map - max(dim, 0) - 2 * max(min(dim, 0) - low, 0)).clip(0)
    worst = max(
        _density_at_line(turn(density[panel]), turn(clouds.labels[panel]))
        for panel in panel_columns(clouds)
        for turn in (np.asarray, np.transpose)
    )
    if not (worst and is_picture(mean_map, clouds)):
        return None
    return Finding(
        "dividing_line",
        DividingLineWarning,
        "The dividing line cuts through a cloud: the density there is {density:.0%} of "
        "the peak. Atoms are counted on the wrong side, which weakens the response to "
        "Jz.",
        Message(
            "Use ",
            Option("regions", "auto"),
            " or another side, centre the ",
            Option("roi"),
            " on the gap, or let the clouds fly further apart.",
        )
        if clouds.count == 2
        else "Check the labels, or separate the clouds more.",
        numbers={"density": float(worst)},
    )


def _density_at_line(density: Floats, labels: NDArray[np.intp]) -> float:
    """Return the worst share of their peak where one cloud's rows meet another's."""
    # Two regions touch, or have one ignored row between them.
    gap = labels[1:-1] == IGNORED
    first = np.concatenate([labels[:-1], np.where(gap, labels[:-2], IGNORED)])
    second = np.concatenate([labels[1:], labels[2:]])
    found = np.concatenate([np.sqrt(density[:-1] * density[1:]), density[1:-1]])
    meet, worst = (first != second) & (np.minimum(first, second) != IGNORED), 0.0
    for a, b in set(zip(first[meet].tolist(), second[meet].tolist(), strict=True)):
        both = (labels == a) | (labels == b)
        across = len(labels) if labels.max() == 1 else both.any(axis=1).sum()
        share = found[(first == a) & (second == b)].max() / (
            density[both].max() or np.inf
        )
        # Coarse blocks carry the clouds' tails up to the line.
        limit = _DENSITY_AT_LINE * max(2 * _LEAST_ACROSS / across, 1)
        worst = max(worst, share * (across >= _LEAST_ACROSS and share > limit))
    return worst


def check_readout(shots: Problem, coef: Floats, atom_number: float) -> Finding | None:
    """Find two regions that hold something else than the ``readout`` says."""
    clouds, two_clouds = shots.clouds, shots.clouds.readout == "down_up"
    regions = clouds.totals(shots.counts)
    used = ~find_empty(regions.sum(axis=1)) & (shots.weights > 0)
    if clouds.count != 2 or used.sum() < LEAST_SHOTS or not atom_number > 0:
        return None
    share = shares_of(regions[used])[:, 1]
    # The scatter is taken far out, since most shots of a decaying flop are alike too.
    scatter = np.sort(np.abs(share - median(share)))[-2 - len(share) // LEAST_SHOTS] / 2
    if scatter > _STEADY:
        wrong = two_clouds and _one_region_stays(regions[used], share)
    else:
        up = median((shots.shares[:, 1] + shots.reference / atom_number)[used])
        up, usual = np.clip([up, median(share)], _SAME_SHARES, 1 - _SAME_SHARES)
        # The regions' ratio: of two clouds, of ↑ to all atoms, and of those swapped.
        off = np.abs(np.log(np.array([up / (1 - up), up, 1 / up]) * (1 / usual - 1)))
        # Detectors and panels have gains of their own, so there the noise must tell.
        quiet = two_clouds * _TOO_QUIET / atom_number**0.5
        telling = scatter < quiet or (
            clouds.panels == 1 and is_picture(shots.mean_counts(), clouds)
        )
        wrong = telling and off.min() < _ALIKE and off[1 - two_clouds] > 2 * _ALIKE
        if off[0] < _SAME_SHARES and not shots.reference.any():
            # The shares are plain counting's own, so only two to one and quiet tells.
            mapped = shares_of(clouds.totals(shots.counts[used] * coef))[:, 1]
            two_to_one = abs(abs(np.log2(1 / usual - 1)) - 1) < 2 * _ALIKE
            wrong = two_to_one and mapped.std() < quiet
    if not wrong:
        return None
    return Finding(
        "other_readout",
        ResponseWarning,
        "One region seems to hold all atoms, and the other ↑. Taken for two clouds, "
        "unsqueezed atoms then show up to 6 dB of squeezing."
        if two_clouds
        else "The regions do not seem to hold all atoms and ↑, in that order.",
        Message(
            "Give ",
            Option("readout", "up_total"),
            " if, and only if, one region holds all atoms, and set ",
            Option("regions"),
            " to the side of ↑.",
        ),
    )


def _one_region_stays(regions: Floats, share: Floats) -> bool:
    """Say whether one of ``(shots, 2)`` stays as the share changes, as a total does.

    Atoms that leave one cloud arrive in the other. A slow change of N could make up for
    them, so none counts.
    """
    slow = np.linspace(-1, 1, len(share)) ** np.array([[1], [2]])
    lines = [LineFit(one, share, np.ones(len(share)), slow) for one in regions.T]
    slopes, mean = np.abs([line.slope for line in lines]), regions.mean(axis=0)
    # N may wander from shot to shot, which a line's own error does not allow for.
    errors = [
        error_of_sum(line.miss * line.expected * line.slope) / np.sum(line.expected**2)
        for line in lines
        if abs(line.slope) > 0
    ]
    limits = _STILL * slopes[::-1] * mean.min() / mean[::-1].clip(np.finfo(float).tiny)
    return len(errors) < 2 or bool((slopes + SIGMAS * np.array(errors) < limits).any())
