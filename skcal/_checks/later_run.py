"""Checks on shots that a calibration measures: do they still suit it?

`check_later_run` is the one comparison of a run with its calibration. `compare_run`
gives it alone, and `check_evaluated` adds what a figure of merit needs besides.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, special

from skcal._calibration.calibration import Calibration
from skcal._calibration.cost import shares_of
from skcal._calibration.failed_shots import (
    empty_shots,
    find_empty,
    stand_out,
    unknown_shape,
)
from skcal._calibration.reference import Reference
from skcal._checks.drift import check_drift, check_offset
from skcal._checks.rule import LEAST_SHOTS, as_sigmas, cost_of_share, matters
from skcal._checks.scene import background_in, check_dividing_line, check_repeats
from skcal._findings import Finding, Message, Option
from skcal._frames.clouds import Clouds, plain_populations
from skcal._frames.shapes import (
    bright_cells,
    cloud_moments,
    is_picture,
    noise_terms,
    panel_columns,
    shape_changes,
    shape_spread,
)
from skcal._statistics import ROUNDING, Floats, Mask
from skcal.exceptions import ChangedRunWarning, MirroredFramesWarning

if TYPE_CHECKING:
    from skcal._calibration.interface import MeasuredShots

# What a camera may have done to a frame, and how to undo it.
_UNDO: dict[str, Callable[[Floats], Floats]] = {
    "mirrored left to right": np.fliplr,
    "mirrored top to bottom": np.flipud,
    "rotated by 180°": np.flip,
    "transposed": np.transpose,
    "transposed about the other diagonal": lambda frame: np.flip(frame).T,
    "rotated by 90° clockwise": np.rot90,
    "rotated by 90° anticlockwise": lambda frame: np.rot90(frame, -1),
}
_CELLS_FOR_ALIGNING = 8  # With fewer for each cloud, any frame can be made to fit.
# Aligning may leave this misfit by itself, and a run that is turned back must fit so
# many times better. Clouds that cover few superpixels need four times either.
_LEAST_MISFIT, _TIMES_BETTER, _CELLS_FOR_SHAPE = 0.01, 3.0, 5.0
# Of the jitter in a mean frame, about this share is no motion of all clouds together.
_OWN_JITTER = 0.15
# A day with 40% fewer atoms is ordinary. A camera's gain changes in steps of 2.
_ATOM_NUMBER_FACTOR = 1.85
# Between runs at one gain, the noise per atom does not change by this much.
_GAIN_FACTOR = 1.25
# A map that was learned from n shots leaves this over n of the variance to the jitter.
_SHOTS_FOR_JITTER = 8
_TIMES_CHANCE = 5.0  # The mean frames of sound runs seldom differ by more.
_PLAIN_LOSS = 1.0  # In dB.
_STEADY = 0.02  # Radians. More noise is a signal, with which the clouds may swell.

_RECALIBRATE = Message(
    Option("skcal.recalibrate"), " corrects the map from ten or more of these shots."
)


def check_evaluated(
    measured: "MeasuredShots",
    reference: Reference,
    angles: Floats,
    failed: Mask,
    *,
    numbers: NDArray[np.intp],
    mapped: Floats,
    reported: float | None = None,
    later: bool = True,
    atom_number_known: bool = False,
) -> list[Finding | None]:
    """Return what is wrong with the shots behind a figure of merit.

    ``angles`` are their ``(shots, R)`` errors against the reference, in radians, and
    ``numbers`` their places in the run. ``mapped`` holds their populations without the
    steps between folds, which only the ``reported`` Δθ includes. Shots that were held
    out in folds are not ``later`` than the calibration. If the figure does not rest on
    the map's N, the ``atom_number_known`` may be any.
    """
    changes = check_later_run(measured, angles, atom_number_known) if later else []
    found, good = [*_check_scene(measured), *changes], ~failed
    if good.sum() < 2:
        return found
    plain = plain_populations(measured.counts, measured.clouds, mapped)
    fault = reference.check(plain, mapped, good)
    atom_number, jz = measured.atom_number[good], reference.jz[good]
    signal = reference.shares[good, reference.shares.std(axis=0).argmax()]
    signal = reference.shares[good, 1] + jz / atom_number if jz.any() else signal
    for column in angles[good].T:
        fault = fault or check_drift(column, numbers[good], reported, signal)
        fault = fault or check_offset(column, atom_number, jz)
    return [*found, fault]


def check_frames(measured: "MeasuredShots") -> list[Finding | None]:
    """Return what is wrong with the frames of a run whose N varies on purpose."""
    return _check_scene(measured) + check_camera(measured.counts, measured.calibration)


def _check_scene(measured: "MeasuredShots") -> list[Finding | None]:
    counts, clouds = measured.counts, measured.clouds
    return [
        check_repeats(counts, clouds, measured.calibration.count_spread),
        background_in(measured),
        check_dividing_line(counts.mean(axis=0).reshape(clouds.grid), clouds),
    ]


def check_later_run(
    measured: "MeasuredShots",
    angles: Floats | None = None,
    atom_number_known: bool = False,
) -> list[Finding | None]:
    """Return what has changed since the calibration: in the clouds, and in the gain.

    ``(shots, R)`` errors of the ``angles`` against a reference show an aged map far
    sooner than the shares alone, which hold the atoms' own noise.
    """
    learned = measured.calibration
    lit = _with_atoms(measured.counts, measured.calibration)
    turned, gain = check_camera(measured.counts, learned)
    if not (gain or atom_number_known):
        gain = _check_atom_number(measured.counts, lit, learned)
    if turned or not lit.any():
        return [turned, gain]
    changed = _check_in_range(measured.counts[lit], learned, angles is not None)
    angles = 2 * shares_of(measured.populations) if angles is None else angles
    return [changed or _check_aged(measured[lit], angles[lit]), gain]


def _with_atoms(counts: Floats, learned: Calibration) -> Mask:
    """Mark the shots with atoms. A run that is dim throughout is its own standard."""
    totals, usual = (
        one @ learned.clouds.in_total for one in (counts, learned.mean_counts)
    )
    return ~find_empty(totals, min(float(usual), np.quantile(totals, 0.9))) & (
        totals > 0
    )


def check_camera(counts: Floats, learned: Calibration) -> list[Finding | None]:
    """Return the findings on the orientation and the gain of ``(shots, cells)``."""
    counts = counts[_with_atoms(counts, learned)]
    if not (len(counts) and is_picture(learned.mean_counts, learned.clouds)):
        return [None, None]
    return [_check_orientation(counts, learned), _check_gain(counts, learned)]


def _check_orientation(counts: Floats, learned: Calibration) -> Finding | None:
    """Find shots whose mean fits the calibration's better if it is turned."""
    clouds, usual = learned.clouds, learned.mean_counts
    mean = counts.mean(axis=0).reshape(clouds.grid)
    coarse = (
        1 if usual.sum() ** 2 > _CELLS_FOR_SHAPE * clouds.count * usual @ usual else 4
    )
    as_given = np.sum(_unexplained(mean, usual, clouds) ** 2)
    few_cells = clouds.used.sum() < _CELLS_FOR_ALIGNING * clouds.count
    if few_cells or as_given < (coarse * _LEAST_MISFIT) ** 2:
        return None
    # Each panel turns by itself, and only a square one can have been transposed.
    panels = [mean[panel] for panel in panel_columns(clouds)]
    turned, how = min(
        (
            np.sum(_unexplained(np.hstack([*map(undo, panels)]), usual, clouds) ** 2),
            name,
        )
        for name, undo in _UNDO.items()
        if undo(panels[0]).shape == panels[0].shape
    )
    jitter = np.sum(learned.count_spread**2) / (usual @ usual or np.inf)
    chance = _OWN_JITTER * jitter * (1 / len(counts) + 1 / learned.n_shots)
    if as_given <= coarse * _TIMES_BETTER * turned + chance:
        return None
    return Finding(
        "mirrored_frames",
        MirroredFramesWarning,
        "The frames look {how}: they differ from the calibration's by {as_given:.1%}, "
        "and by {turned:.1%} when turned back. The weights then lie on the wrong "
        "pixels, and the clouds may be swapped.",
        "Restore the camera's or the file's orientation, or calibrate again.",
        numbers={"how": how, "as_given": as_given**0.5, "turned": turned**0.5},
    )


def _unexplained(counts: Floats, usual: Floats, clouds: Clouds) -> Floats:
    """Return what ``usual`` leaves of each shot, over the norm of their mean.

    Each cloud may have any number of atoms, and all may move and swell together.
    """
    shapes = (clouds.members * usual).reshape(-1, *clouds.grid)
    counts = counts.reshape(-1, usual.size)[:, clouds.used]
    target, shift = counts.mean(axis=0), np.zeros(2)
    amounts = np.linalg.lstsq((clouds.members * usual).T[clouds.used], target, None)[0]
    for _ in range(3):  # Each step aligns them by up to one superpixel.
        moved = [ndimage.shift(shape, shift, mode="nearest") for shape in shapes]
        slopes = [_derivative(np.tensordot(amounts, moved, axes=1), k) for k in (0, 1)]
        swelling = [_derivative(slopes[k], k) for k in (0, 1)]
        basis = np.reshape([*slopes, *swelling, *moved], (-1, usual.size))[
            :, clouds.used
        ]
        fit = counts @ np.linalg.pinv(basis)
        shift, amounts = shift - fit.mean(axis=0)[:2].clip(-1, 1), fit.mean(axis=0)[4:]
    return (counts - fit @ basis) / (np.linalg.norm(target) or np.inf)


def _derivative(frame: Floats, axis: int) -> Floats:
    """Differentiate to fourth order, as clouds are only a few superpixels wide."""
    stencil = np.array([1, -8, 0, 8, -1]) / 12
    return ndimage.correlate1d(frame, stencil, axis, mode="nearest")


def _jitter(counts: Floats, learned: Calibration) -> Floats:
    """Return the relative variance of the clouds' shape, in training and now."""
    mean, usual = counts.mean(axis=0), learned.mean_counts
    spreads = np.array(
        [learned.count_spread, shape_spread(counts, learned.clouds, mean)]
    )
    return np.sum(spreads**2, axis=1) / [usual @ usual or np.nan, mean @ mean]


def _check_gain(counts: Floats, learned: Calibration) -> Finding | None:
    """Find another gain, from the noise of ``(shots, cells)`` that all hold atoms.

    Fewer atoms leave the noise per atom as it was. Another gain changes it, and either
    the counts by as much, or the noise of empty superpixels the same way.
    """
    if learned.noise_terms is None:
        return None
    clouds, limit = learned.clouds, np.log(_GAIN_FACTOR)
    logs = np.log(noise_terms(counts, clouds) / learned.noise_terms)
    # Panels have their own gains. One camera's is the mean over its clouds.
    known = clouds.in_panels @ clouds.members.T * np.isfinite(logs).all(axis=1)
    logs = known @ np.nan_to_num(logs) / known.sum(axis=1, keepdims=True).clip(1)
    dark, gain = logs[np.abs(logs[:, 1]).argmax()]
    expected, seen = (
        np.array([np.exp(gain) * learned.mean_counts, counts.mean(axis=0)])
        @ clouds.in_total
    )
    jitter = _jitter(counts, learned)  # Far more of it raises both noises too.
    in_dark = dark * np.sign(gain) > limit and jitter.max() < 4 * jitter.min()
    if not (abs(gain) > limit and (in_dark or abs(expected - seen) < limit / 2 * seen)):
        return None
    return Finding(
        "other_gain",
        ChangedRunWarning,
        "Judging by the noise, an atom now gives about {gain:.2g} times the counts "
        "that it gave in the calibration. N and Jz are off by that factor, and so the "
        "squeezing is wrong.",
        "Restore the gain, the exposure and the imaging light, or calibrate again.",
        numbers={"gain": float(np.exp(gain)), "dark_variance": float(np.exp(dark))},
    )


def _check_atom_number(
    counts: Floats, lit: Mask, learned: Calibration
) -> Finding | None:
    """Find a run whose ``lit`` shots have an N far from that of the training shots."""
    counted = (
        lit @ counts * learned.clouds.in_total @ learned.weights / max(lit.sum(), 1)
    )
    ratio = counted / (learned.atom_number or np.nan)
    if (
        not learned.atom_number > 0
        or 1 / _ATOM_NUMBER_FACTOR < ratio < _ATOM_NUMBER_FACTOR
    ):
        return None
    empty = empty_shots(counts, learned).all()
    return Finding(
        "run_without_atoms" if empty else "other_atom_number",
        ChangedRunWarning,
        "N is {ratio:.2g} times the calibration's. "
        + "These frames may hold no atoms at all. " * bool(empty)
        + "If the gain, the exposure or the imaging light has changed, N, Jz and the "
        "squeezing are wrong.",
        "Check that the signal frame comes before the background. "
        * bool(empty)
        + "Restore the calibration's settings, or calibrate again. If only the number "
        "of atoms has changed, the results stand.",
        numbers={"ratio": float(ratio)} | ({"n_shots": len(lit)} if empty else {}),
    )


def _check_in_range(
    counts: Floats, learned: Calibration, with_figure: bool
) -> Finding | None:
    """Find a run in which over a quarter of the shots lie outside the training range.

    Clouds that only jitter more add noise, which a figure shows by itself. So
    ``with_figure`` the mean frame must lie outside too.
    """
    means = np.array([learned.mean_counts, counts.mean(axis=0)])
    judged = not with_figure or unknown_shape(means, learned)[1]
    if not judged or (outside := unknown_shape(counts, learned)).mean() <= 1 / 4:
        return None
    totals, centres, widths = cloud_moments(means, learned.clouds)
    changes = np.abs([centres[1] - centres[0], widths[1] - widths[0]]) / widths[0]
    seen = (totals.min(axis=0) > totals.max() / 100) & is_picture(
        means[0], learned.clouds
    )
    moved, resized = np.fmax.reduce(changes[:, seen], axis=(1, 2), initial=0).tolist()
    return Finding(
        "run_out_of_range",
        ChangedRunWarning,
        "{n_outside} of {n_shots} shots are unlike any that the map was learned from, "
        "so it may count them wrongly."
        + " The clouds have moved by up to {moved:.2f} of their width, and changed in "
        "size by up to {resized:.0%}." * bool(moved),
        Message(
            "Look at the frames for stray light or damage. If the change is to stay, ",
            _RECALIBRATE,
        ),
        numbers={
            "n_outside": int(outside.sum()),
            "n_shots": len(outside),
            "moved": moved,
            "resized": resized,
        },
    )


def _check_aged(run: "MeasuredShots", angles: Floats) -> Finding | None:
    """Find ``(shots, R)`` angles that follow the jitter, which the map should cancel.

    It may always have done so. So the map must have been learned, and the mean frame
    must have changed by more than a move of the clouds.
    """
    learned, clouds, total = run.calibration, run.clouds, run.atom_number
    usual, weights = learned.mean_counts, learned.weights[clouds.used]
    flat = np.ptp(weights) < np.abs(weights).max() / 100
    enough = len(total) >= 2 * LEAST_SHOTS and total.min() > 0
    if flat or not (enough and is_picture(usual, clouds)):
        return None
    good = ~stand_out(angles, total)
    counts, y = run.counts[good], angles[good] - angles[good].mean(axis=0)
    bright = bright_cells(mean := counts.mean(axis=0), clouds)
    x = shape_changes(counts * bright, clouds, mean * bright).reshape(len(y), -1)
    x = np.c_[np.ones(len(y)), x / total[good, None]]
    fit, _, n_terms, _ = np.linalg.lstsq(x, y, rcond=ROUNDING)
    freedom = len(y) - n_terms
    if not (0 < y.std() < _STEADY and 1 < n_terms <= freedom):
        return None
    left = (y - x @ fit).var() / y.var()
    share = 1 - left * (len(y) - 1) / freedom
    sigmas = as_sigmas(special.betainc(freedom / 2, (n_terms - 1) / 2, left))
    # A map's own errors grow with the noise of the shots that it was learned from.
    trained = np.fmax(4 * learned.floor**2 / learned.atom_number / y.var(), 1)
    n_trained = learned.n_shots_fitted or learned.n_shots
    cost = cost_of_share(share - trained * min(_SHOTS_FOR_JITTER / n_trained, 1 / 3))
    if not matters(sigmas, 1, cost):
        return None
    (before, now), odd = _jitter(counts, learned), _unexplained(counts, usual, clouds)
    # Two mean frames differ by chance, and more jitter also blurs one.
    chance = odd.var(axis=0).sum() * (
        1 / len(y) + max(before / now, 1) / learned.n_shots
    )
    chance += (_OWN_JITTER * max(now - before, 0)) ** 2
    # A map that was tuned on a reference did cancel such jitter, so a large loss tells.
    tuned = learned.floor > 0 and learned.had_reference
    proved = tuned and now < 2 * before and cost > _PLAIN_LOSS
    if not (proved or np.sum(odd.mean(axis=0) ** 2) > _TIMES_CHANCE * chance):
        return None
    return Finding(
        "aged_map",
        ChangedRunWarning,
        "The map has aged: it no longer cancels the jitter of the clouds, which now "
        "makes up {share:.0%} of the variance of these shots. The camera's efficiency "
        "has changed, or the clouds have moved, so the mean is probably off too.",
        _RECALIBRATE,
        numbers={"share": float(share)},
    )
