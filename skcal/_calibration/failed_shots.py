"""Every rule that calls a shot failed: no atoms, a cosmic ray or a false reading.

`screen` judges the shots before any map is learned, `fit_good_shots` by their held-out
residuals, `find_failed` when a model is evaluated, and `out_of_range` one by one. A σ
here is a robust standard deviation, which the failed shots themselves cannot inflate.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import ndimage

from skcal._calibration.calibration import Calibration
from skcal._calibration.cost import Problem, Solution, shares_of
from skcal._calibration.smoothing import SmoothedFit
from skcal._checks.rule import LEAST_SHOTS, threshold
from skcal._findings import Finding, FindingError
from skcal._frames.clouds import Clouds
from skcal._frames.shapes import (
    displacements,
    find_repeats,
    is_picture,
    leftover,
    shape_changes,
)
from skcal._statistics import (
    MAD_TO_SIGMA,
    ROUNDING,
    Floats,
    LineFit,
    Mask,
    deviations,
    least_deviations,
    median,
    slabs,
)
from skcal.exceptions import FailedShotWarning

if TYPE_CHECKING:
    from skcal._calibration.interface import MeasuredShots

_MOST_FAILED = 0.4  # A rule that marks more has met the run's nature, not failures.
_MOST_PASSES = 5

# No atoms: under this share of the usual counts, unless such shots are common.
_EMPTY_SHARE, _MOST_EMPTY = 0.05, 0.3
# With background left in, or a steady atom number, a dim shot far out is empty too.
# Below that share, a shot's noise is the camera's and falls no further.
_DIM_SHARE = 0.25
# A cosmic ray: one superpixel this far out, and this many times its neighbours.
_SPIKE_SIGMAS, _SPIKE_OVER_NEIGHBOURS = 15.0, 6.0

_EXTREME_SIGMAS = 5.0  # An imbalance or reading this far out must prove itself.
_SUSPECT_SIGMAS = 7.0  # Plain counting is coarse, so it condemns only beyond this.
_OUTLIER_SIGMAS = 4.5  # Held-out residuals: one good shot in 150,000 goes beyond.
_EVALUATION_SIGMAS = 6.0  # These shots are only named, so the limit is cautious.
_FEW_SHOTS_SIGMAS = 40.0  # Over the number of shots: added, as σ is then uncertain.
_MOST_MISSED = 0.3  # Frames that miss a large reading by a smaller share confirm it.
# Beyond this many widths, a map's errors grow as the square of a cloud's displacement.
# A damaged frame looks displaced too, so none counts as over twice the run's usual.
_FAR_MOVE = 0.15
# A shot is out of the training range if one superpixel is so many spreads out.
_RANGE_SPREADS = 8.0
_SHOTS_IN_FLOOR = 10  # An old model's noise tells as much of σ as so many new shots.

# False readings that are too mild to stand out: see `_lost_response`.
_ORDINARY_SIGMAS, _FAR_SIGMAS = 2.0, 2.5
_LEAST_ORDINARY_SHOTS, _LEAST_LOST_RESPONSE = 10, 0.05
_LEAST_FREEDOM = 8  # Of the plain regression.


class Screening(NamedTuple):
    """A first look at the shots, which needs no learned map."""

    empty: Mask  # No atoms.
    extreme: Mask  # The imbalance or the reference is far out.
    suspect: Mask  # Empty, or the two disagree by far.
    line: LineFit | None = None  # Of the plain imbalance on the reference.


def failed_finding(kind: str, shots: Mask, fate: str, remedy: str) -> Finding | None:
    """Describe the marked shots, if there are any. ``fate`` is what became of them."""
    if not shots.any():
        return None
    return Finding(
        kind,
        FailedShotWarning,
        "{n_failed} of {n_shots} shots look failed (lost lock, no atoms or a cosmic "
        "ray): {shots}. " + fate,
        remedy,
        tuple(np.flatnonzero(shots)),
        {"n_failed": int(shots.sum()), "n_shots": len(shots)},
    )


def find_empty(totals: Floats, usual: float | None = None) -> Mask:
    """Mark the shots without atoms, by their counts or their N.

    They have under a twentieth of the ``usual``, such as a calibration's. Without one
    the run is its own standard, provided that most of its shots have plenty.
    """
    if usual is not None:
        return totals < _EMPTY_SHARE * usual
    usual = median(totals)
    empty = find_empty(totals, usual) & (not _lost_in_noise(totals))
    dim = (totals < _DIM_SHARE * usual) & (deviations(totals) > _EXTREME_SIGMAS)
    return (empty | dim) & (usual > 0 and empty.mean() <= _MOST_EMPTY)


def _lost_in_noise(totals: Floats) -> bool:
    """Say whether the camera's noise takes ordinary shots below zero."""
    below = totals < -_EMPTY_SHARE * median(totals)
    return bool(below.any() and deviations(totals)[below].min() < _EXTREME_SIGMAS)


def find_spikes(counts: Floats, clouds: Clouds) -> Mask:
    """Mark the shots in which one superpixel stands far out and its neighbours do not.

    Jitter moves whole regions together; a cosmic ray does not.
    """
    some = counts[:: max(1, len(counts) // 60)]  # Enough for medians, and quicker.
    usual = np.sort(some, axis=0)[len(some) // 2]
    sizes = np.abs(leftover(some, clouds, usual)[0])
    sigma = MAD_TO_SIGMA * np.sort(sizes, axis=0)[len(some) // 2]
    # Sparse counts have no median spread: a share of the largest stands in.
    sigma = np.maximum(sigma, max(median(sigma), 0.02 * sigma.max()))
    spiked = np.zeros(len(counts), dtype=bool)
    if sigma.min() <= ROUNDING**2 * np.abs(usual).max():
        return spiked
    for rows in slabs(counts.shape):
        left, scales = leftover(counts[rows], clouds, usual)
        scores = left / (sigma * clouds.paint(scales).clip(1))  # Fuller jitters more.
        for shot in np.flatnonzero(scores.max(axis=1) > _SPIKE_SIGMAS):
            score, change = (one[shot].reshape(clouds.grid) for one in (scores, left))
            around = ndimage.median_filter(np.abs(score), size=3, mode="mirror")
            spike = score > np.maximum(_SPIKE_SIGMAS, _SPIKE_OVER_NEIGHBOURS * around)
            # A cloud that moved far lights its wing, but changes more beside it.
            spike &= change >= ndimage.maximum_filter(np.abs(change), size=3)
            spiked[rows.start + shot] = spike.any()
    return spiked


def screen_frames(shots: Problem) -> Screening:
    """Find the empty shots, where there is no reference Jz to compare with."""
    empty = find_empty(shots.counts @ shots.clouds.in_total)
    return Screening(empty, empty, empty)


def screen(shots: Problem, left_out: Mask | bool = False) -> Screening:
    """Compare the plain imbalance of two clouds with the reference, shot by shot."""
    down, up = shots.clouds.populations(shots.counts).T
    empty = find_empty(totals := down + up)
    if (lit := ~empty & (totals > 0)).sum() < LEAST_SHOTS:
        return Screening(empty, empty, empty)

    totals = np.where(lit, totals, median(totals[lit]))
    shift = shots.shares[:, 1] - shots.shares[:, 0]
    imbalance = (up - down) / totals - shift
    far = np.maximum(deviations(shots.reference), deviations(imbalance))
    used = lit & (far <= _EXTREME_SIGMAS) & np.logical_not(left_out)
    # A map with hundreds of weights can fit any reference. With about ten terms for the
    # clouds' motion this can be tested like any regression, and nothing shrinks it.
    changes = shape_changes(shots.counts, shots.clouds, used @ shots.counts)
    changes = changes[..., : 4 if used.sum() >= 2 * LEAST_SHOTS else 2]  # Widths too.
    # The shift is in both imbalance and reading, even of an unrelated run.
    nuisance = np.vstack(
        [
            changes.reshape(len(used), -1).T / totals,
            shift / (shift[used].std() or np.inf),
        ]
    )
    weights = used * shots.weights
    line = LineFit(imbalance, shots.reference, weights, nuisance, 1 / totals)
    if line.freedom < _LEAST_FREEDOM:
        return Screening(empty, empty, empty)

    noise, telling = _relative_noise(totals, shots.weights)
    scores, n_used = np.abs(line.miss) * totals / noise, np.sum(used & telling)
    sigma = MAD_TO_SIGMA * median(scores[used & telling]) * n_used
    sigma /= max(n_used - len(nuisance) - 2, 1)
    suspect = (scores > _SUSPECT_SIGMAS * sigma) & _unconfirmed(
        line.miss, line.expected
    )
    suspect = empty | (lit & suspect)
    if 0 < (suspect & used).sum() < line.freedom:
        weights = weights * ~suspect
        line = LineFit(imbalance, shots.reference, weights, nuisance, 1 / totals)
    return Screening(empty, ~used, suspect, line)


def screen_shares(shots: Problem) -> Screening:
    """Find the empty shots and, of shots prepared alike, those far from the rest."""
    empty, plain = screen_frames(shots).empty, shots.clouds.populations(shots.counts)
    totals, far = plain.sum(axis=1), empty.copy()
    if (lit := ~empty & (totals > 0)).any() and not np.ptp(shots.shares, axis=0).any():
        far[lit] = stand_out(shares_of(plain)[lit], totals[lit])
    return Screening(empty, far, far)


def stand_out(angles: Floats, atom_number: Floats, moved: Floats | float = 0.0) -> Mask:
    """Mark the evaluated shots that are empty, or far out in ``(shots, R)`` angles.

    ``moved`` says by how many widths each shot's clouds are displaced.
    """
    failed, usual_move = find_empty(atom_number), max(np.median(moved), _FAR_MOVE)
    if len(failed) < LEAST_SHOTS:
        return failed
    limit = _EVALUATION_SIGMAS + _FEW_SHOTS_SIGMAS / len(failed)
    limit *= (np.clip(moved, usual_move, 2 * usual_move) / _FAR_MOVE) ** 2
    # Fewer atoms have a noisier angle.
    root = np.sqrt((atom_number / median(atom_number)).clip(_DIM_SHARE, 1))
    sigmas = np.array([deviations((one - median(one)) * root) for one in angles.T])
    return failed | (sigmas > limit).any(axis=0)


def fit_good_shots(
    shots: Problem,
    fit: Callable[[Problem], SmoothedFit],
    screening: Screening,
    sound: Mask | bool = False,
) -> tuple[SmoothedFit, Mask]:
    """Fit without every doubtful shot, then take back those that the fit explains.

    Failed shots in a fit would hide one another, hence the cautious start. Those marked
    as ``sound`` stay, unless they are empty or hold a cosmic ray. Returns the last fit,
    and the shots that it left out.
    """

    def leaves_enough(failed: Mask) -> bool:
        signal = not shots.free_scale or np.unique(shots.reference[~failed]).size > 1
        return bool(failed.mean() <= _MOST_FAILED and signal)

    certain = np.zeros(len(shots), dtype=bool)
    if len(shots) < LEAST_SHOTS:
        return fit(shots), certain
    for marked in screening.empty, find_spikes(shots.counts, shots.clouds):
        certain = certain | marked if leaves_enough(certain | marked) else certain
    judged = np.logical_not(sound)
    doubtful = certain | (screening.extreme | screening.suspect) & judged
    failed = doubtful if leaves_enough(doubtful) else certain

    totals = shots.counts @ shots.clouds.in_total
    (noise, telling), mild_failures = _relative_noise(totals, shots.weights), False
    for passes_left in reversed(range(_MOST_PASSES)):
        choice, fitted = fit(shots.select(~failed)), ~failed & telling
        residuals, unfitted_share = held_out_residuals(shots, choice, failed)
        expected = choice.solution.scale * (shots.reference - median(shots.reference))
        if shots.free_scale and (lost := _lost_response(residuals, expected, fitted)):
            mild_failures = True  # From here on, a far reading must prove itself.
            residuals = residuals - lost * expected[:, None]
            expected = (1 + lost) * expected
        # An unusual shot is predicted less well, but only so much.
        scores = (
            np.abs(residuals) * np.sqrt(unfitted_share.clip(1 / 4)) / noise[:, None]
        )
        sigma = MAD_TO_SIGMA * np.median(np.nan_to_num(scores[fitted]), axis=0)
        found = (scores > _outlier_limit(fitted.sum(), len(sigma)) * sigma).any(axis=1)
        if mild_failures:
            found |= _looks_ordinary(residuals[:, 0], expected, fitted)
        found &= judged & _unconfirmed(np.abs(residuals).max(axis=1), expected)
        found |= certain
        if (found == failed).all() or not leaves_enough(found) or not passes_left:
            break
        failed = found
    return choice, failed


def held_out_residuals(
    shots: Problem, choice: SmoothedFit, left_out: Mask
) -> tuple[Floats, Floats]:
    """Return residuals and 1 − leverage as ``(shots, R)``, for left-out shots too."""
    residuals, unfitted_share = np.empty((2, len(shots), shots.n_combinations))
    residuals[~left_out] = choice.residuals
    unfitted_share[~left_out] = choice.unfitted_share
    residuals[left_out] = shots.residuals(choice.solution)[left_out]
    unfitted_share[left_out] = median(choice.unfitted_share.ravel())
    return residuals, unfitted_share


def _relative_noise(totals: Floats, weights: Floats) -> tuple[Floats, Mask]:
    """Return each shot's noise over the usual shot's, and which shots tell of σ.

    Projection noise grows as √N and jitter as N, and a light weight declares noise. A
    shot of next to no weight tells nothing.
    """
    least = 1 if _lost_in_noise(totals) else _DIM_SHARE
    size = (totals / (median(totals) or np.inf)).clip(least)
    telling = weights > np.sort(weights)[-1 - len(weights) // 10] / 100
    weight = np.minimum(weights / median(weights[telling]), 1)
    return np.sqrt(size * np.maximum(1, (1 + size) / 2) / weight), telling


def _outlier_limit(n_shots: float, n_residuals: int) -> float:
    """Return the σ beyond which a shot has failed. Each residual of it is a chance."""
    sigmas = np.hypot(_OUTLIER_SIGMAS, np.sqrt(2 * np.log(n_residuals)))
    return float(sigmas + _FEW_SHOTS_SIGMAS / n_shots)


def _unconfirmed(miss: Floats, expected: Floats) -> Mask:
    """Mark the readings that the frames miss by a good part of their size."""
    least = ROUNDING * np.abs(expected).max() + ROUNDING**2
    return np.abs(miss) > np.maximum(_MOST_MISSED * np.abs(expected), least)


def _lost_response(residuals: Floats, expected: Floats, fitted: Mask) -> float:
    """Return the share by which the ordinary shots respond more than the fit expects.

    False readings that stay in a fit lower its response until they look like noise.
    The result is 0 unless it is significant.
    """
    core = fitted & (deviations(expected) < _ORDINARY_SIGMAS)
    if core.sum() < _LEAST_ORDINARY_SHOTS:
        return 0.0
    line = LineFit(residuals[:, 0], expected, core)
    return line.slope if line.slope > max(2 * line.error, _LEAST_LOST_RESPONSE) else 0.0


def _looks_ordinary(residuals: Floats, expected: Floats, fitted: Mask) -> Mask:
    """Mark the far readings whose frames look more like an ordinary shot's."""
    distance = deviations(expected)
    core = fitted & (distance < _ORDINARY_SIGMAS)
    miss, signal = (
        np.abs(v - median(v[core])) for v in (residuals, residuals + expected)
    )
    nearer = miss * median(signal[core]) > signal * median(miss[core])
    return (distance > _FAR_SIGMAS) & nearer


def find_failed(measured: "MeasuredShots", angles: Floats) -> Mask:
    """Mark the evaluated shots that look failed, by their ``(shots, R)`` angles."""
    picture = is_picture(measured.calibration.mean_counts, measured.clouds)
    moved = displacements(
        measured.counts, measured.clouds, measured.counts.mean(axis=0)
    )
    return stand_out(angles, measured.atom_number, moved * picture)


def empty_shots(counts: Floats, learned: Calibration) -> Mask:
    """Mark the shots that hold next to nothing of the training shots' counts."""
    in_total = learned.clouds.in_total
    return find_empty(counts @ in_total, float(learned.mean_counts @ in_total))


def out_of_range(counts: Floats, learned: Calibration) -> Mask:
    """Mark the shots that are empty, repeated, or of a shape unknown to training."""
    repeated = find_repeats(counts, learned.clouds, learned.count_spread)
    return empty_shots(counts, learned) | repeated | unknown_shape(counts, learned)


def unknown_shape(counts: Floats, learned: Calibration) -> Mask:
    """Mark the shots with a superpixel far beyond its spread in the training shots."""
    clouds, mean, spread = learned.clouds, learned.mean_counts, learned.count_spread
    left, scales = leftover(counts, clouds, mean)
    # The dimmest superpixels show the noise that does not scale with the atoms. The
    # rest grows as N² (jitter), and shrinks no faster than N (shot noise).
    floor = median(spread[clouds.used]) ** 2 + (ROUNDING * np.abs(mean).max()) ** 2
    scale = clouds.paint(scales).clip(0)
    variance = floor * np.maximum(scale, 1) + spread**2 * np.maximum(scale, scale**2)
    # Spreads from few shots are uncertain, and each superpixel is a try.
    limit = threshold(max(learned.n_shots - 1, 1), clouds.used.sum())
    beyond = left**2 > max(_RANGE_SPREADS, limit) ** 2 * variance
    return beyond[:, clouds.used].any(axis=1)


def failed_in_recalibration(shots: Problem, old: Calibration, floor: float) -> Mask:
    """Mark the shots that are empty, damaged, or far from the others by the old map.

    ``floor`` is the old model's noise over √N, or NaN. Too few good shots are refused.
    """
    failed, odd = empty_shots(shots.counts, old), unknown_shape(shots.counts, old)
    failed |= odd & (np.mean(odd & ~failed) <= _MOST_EMPTY)  # More are a true change.
    least = 3 + shots.offsets.shape[1]
    if (~failed).sum() >= least:
        lit = shots.select(~failed)
        atoms = np.abs(lit.counts * lit.clouds.in_total @ old.weights)[:, None]
        unchanged = Solution(old.weights, np.zeros(lit.offsets.shape[1]), 1.0)
        misses = lit.residuals(unchanged) / np.sqrt(atoms)
        # Age has given the old map an offset, which is no failure of a shot.
        terms = np.c_[atoms, lit.offsets] / np.sqrt(atoms)
        sizes = np.abs([one - terms @ least_deviations(terms, one) for one in misses.T])
        free = np.sort(sizes)[:, terms.shape[1] :]  # Each term has put one miss to 0.
        n_telling = free.shape[1] + _SHOTS_IN_FLOOR * np.isfinite(floor)
        sigma = np.fmax(MAD_TO_SIGMA * np.median(free, axis=1), floor) + ROUNDING
        failed[~failed] = (_outlier_limit(n_telling, len(sigma)) * sigma < sizes.T).any(
            axis=1
        )
    if (n_good := int((~failed).sum())) >= least:
        return failed
    raise FindingError(
        Finding(
            "too_few_shots",
            FailedShotWarning,
            f"A recalibration needs at least {least} good shots that differ, but got "
            "{n_good}." + f" Another {failed.sum()} look failed." * bool(failed.any()),
            "Take ten or more with atoms, as the calibration's were taken.",
            numbers={"n_good": n_good, "n_shots": len(shots)},
        )
    )
