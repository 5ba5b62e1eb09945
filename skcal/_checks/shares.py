"""Guards on whether K clouds have the shares that they are expected to have."""

import numpy as np
from scipy import optimize, special

from skcal._calibration.cost import Problem, share_errors, shares_of
from skcal._calibration.failed_shots import (
    LEAST_SHOTS,
    Screening,
    screen_frames,
    stand_out,
)
from skcal._calibration.line_fit import Pairing
from skcal._calibration.smoothing import Choice
from skcal._checks.reference import check_order
from skcal._findings import Finding
from skcal._frames.shapes import is_picture, leftover
from skcal._statistics import Floats, Mask
from skcal.exceptions import UnrelatedReferenceWarning

# No camera sees one cloud this many times better than another. The slack keeps the
# ratio of two tiny shares from counting.
_MOST_GAIN_RATIO, _SHARE_SLACK = 2.0, 0.01
# Clouds that each follow their share this closely have proved it, and may differ more.
_PROVED_CORRELATION, _MOST_PROVED_RATIO = 0.9, 4.0
# Gains usually differ by this much. Another order of the shares is believed if that
# makes it e to this power times likelier than all orders, and fits this much better.
_GAIN_SPREAD, _ORDER_EVIDENCE, _TIMES_BETTER = 0.1, 3.0, 4.0
# The camera's uneven light adds a few mrad. A true scatter of this many radians buries
# that, but counts as a fault only at this many times the noise of counting.
_MOST_SCATTER, _TIMES_COUNTING = 0.02, 4.0
_LEAST_CELLS = 4  # A cloud on fewer superpixels does not show its counting noise.
# Any smooth misfit of a sorted scan looks a little like a slip. So only this share of
# its variance may outlast the mending: on the good shots, and with the failed ones.
_UNMENDED, _UNMENDED_ALL = 0.88, 0.3

_ORDER = "The clouds are numbered from the left, from the top, or row by row."


def screen_shares(shots: Problem) -> Screening:
    """Find the empty shots and, of shots prepared alike, those far from the rest."""
    empty, populations = (
        screen_frames(shots).empty,
        shots.clouds.populations(shots.counts),
    )
    totals, far = populations.sum(axis=1), empty.copy()
    if (lit := ~empty & (totals > 0)).any() and not np.ptp(shots.shares, axis=0).any():
        far[lit] = stand_out(shares_of(populations)[lit], totals[lit])
    return Screening(empty, far, far)


def check_shares(
    plain: Floats, mapped: Floats, shares: Floats, good: Mask
) -> Finding | None:
    """Find expected shares that the clouds do not follow. All are ``(shots, K)``.

    ``plain`` holds the clouds' plain sums, and ``mapped`` what the map makes of them.
    """
    counted, told = shares_of(plain)[good], shares[good]
    if reordered := _check_cloud_order(counted, told):
        return reordered
    seen, expected = counted.mean(axis=0), told.mean(axis=0)
    followed, most, limit = True, told.std(axis=0).argmax(), _MOST_GAIN_RATIO
    if len(told) >= LEAST_SHOTS and np.ptp(told[:, most]):
        if slip := check_slip(shares_of(mapped)[:, most], shares[:, most], good):
            return slip
        together = np.mean((counted - seen) * (told - expected), axis=0)
        if (
            together > _PROVED_CORRELATION * counted.std(axis=0) * told.std(axis=0)
        ).all():
            limit = _MOST_PROVED_RATIO
        slope, error, *_ = Pairing(counted[:, most], told[:, most], good[good]).line
        followed = not slope + 3 * error < 1 / _MOST_GAIN_RATIO
    gains = (seen + _SHARE_SLACK) / (expected + _SHARE_SLACK)
    if followed and gains.max() < limit * gains.min():
        return None
    return Finding(
        "unrelated_shares",
        UnrelatedReferenceWarning,
        "The clouds do not follow the expected shares, whose means are {expected} "
        "where plain counting gives {seen}. What is learned or measured with them is "
        "wrong.",
        f"Check that the shares are this run's, in the order of the shots. {_ORDER}",
        numbers={
            "expected": expected.round(3).tolist(),
            "seen": seen.round(3).tolist(),
        },
    )


def check_slip(
    measured: Floats,
    expected: Floats,
    good: Mask,
    smooth: Floats | tuple[()] = (),
    gain: Floats | float = 1.0,
) -> Finding | None:
    """Find expected shares of one cloud that are out of step with the measured ones.

    ``smooth`` holds ``(terms, shots)`` of misfit that is no slip, and ``gain`` is one
    over each shot's noise. Unequal or non-linear gains are allowed for.
    """
    line = gain * np.array([expected**0, expected])
    misfits = gain * np.vstack([expected**2, expected**3, *smooth])
    # A slip has a known size, so those terms must leave the slope alone.
    misfits -= misfits[:, good] @ np.linalg.pinv(line[:, good]) @ line
    seen, told = (one - expected[good].mean() for one in (measured, expected))
    weighted = Pairing(gain * seen, told, good, misfits.round(12), gain)
    if (slip := check_order(weighted, _UNMENDED)) or good.all():
        return slip
    # In a shuffled scan the shots that slipped have been taken for failed ones.
    return check_order(
        Pairing(measured, expected, measured != 0, smooth), _UNMENDED_ALL
    )


def _check_cloud_order(counted: Floats, shares: Floats) -> Finding | None:
    """Find columns of shares that suit other clouds, in mean or in their changes."""
    seen, expected = (np.log(s.clip(0) + _SHARE_SLACK) for s in (counted, shares))
    gains = seen.mean(axis=0)[:, None] - expected.mean(axis=0)
    chance = special.gammaln(len(gains) + 1)
    order = _better_order(gains**2, 2 * _GAIN_SPREAD**2 * (_ORDER_EVIDENCE + chance))
    if len(seen) >= LEAST_SHOTS and np.ptp(shares, axis=0).any():
        seen, expected = seen - seen.mean(axis=0), expected - expected.mean(axis=0)
        misses = (seen**2).sum(axis=0)[:, None] + (expected**2).sum(axis=0)
        misses = misses - 2 * seen.T @ expected
        if order and misses[:, order].trace() > _TIMES_BETTER * misses.trace():
            order = None  # The changes overrule the means, which uneven light moves.
        order = _better_order(misses, 1e-9) or order
    if order is None:
        return None
    return Finding(
        "shares_order",
        UnrelatedReferenceWarning,
        "The shares seem to be in another order than the clouds, which match their "
        "columns {order}. What is learned or measured with them is wrong.",
        f"Reorder the shares. {_ORDER}",
        numbers={"order": order},
    )


def _better_order(costs: Floats, least_gain: float) -> list[int] | None:
    """Return a column for each row of ``costs``, if they far undercut its diagonal."""
    rows, columns = optimize.linear_sum_assignment(costs)
    best, given = costs[rows, columns].sum(), np.trace(costs)
    clear = given > max(_TIMES_BETTER * best, best + least_gain)
    return columns.tolist() if clear else None


def check_scatter(choice: Choice, atom_number: float | None) -> Finding | None:
    """Find shares that scatter far more than counting the atoms can explain."""
    shots, scatter = choice.problem, float(choice.curve[choice.chosen])
    if len(shots) < LEAST_SHOTS or not scatter > _MOST_SCATTER:
        return None
    counting = max(counting_noise(shots), (atom_number or np.inf) ** -0.5)
    # Neighbouring samples of a trace share their noise, so it hides from a chessboard.
    shown = shots.clouds.members.sum(axis=1).min() >= _LEAST_CELLS and is_picture(
        shots.mean_counts(), shots.clouds
    )
    if not ((atom_number or shown) and scatter > _TIMES_COUNTING * counting):
        return None
    return Finding(
        "unlike_shots",
        UnrelatedReferenceWarning,
        "The shares scatter about the expected ones by {scatter_mrad:.0f} mrad, where "
        "counting explains {counting_mrad:.1f}. The map tries to cancel that true "
        "change, and can count worse than plain sums.",
        "Calibrate on shots that are all prepared alike, or give each shot's shares.",
        numbers={"scatter_mrad": 1e3 * scatter, "counting_mrad": 1e3 * counting},
    )


def counting_noise(shots: Problem) -> float:
    """Return the shares' shot noise as an angle, from the frames alone.

    Added with the signs of a chessboard, a cloud's superpixels keep the noise of their
    sum, and lose its signal.
    """
    clouds, mean = shots.clouds, shots.mean_counts()
    board = (-1.0) ** np.indices(clouds.grid).sum(axis=0).ravel()
    usual = clouds.populations(mean).clip(1e-300)
    noisy = usual + clouds.populations(leftover(shots.counts, clouds, mean)[0] * board)
    errors = share_errors(noisy, np.broadcast_to(usual / usual.sum(), noisy.shape))
    return float(np.sqrt(np.mean(errors**2)))
