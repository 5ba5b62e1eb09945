"""Checks on whether the frames follow the reference: in order, in sign and in size."""

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

from skcal._calibration.cost import Problem, share_errors, shares_of
from skcal._calibration.failed_shots import Screening
from skcal._calibration.smoothing import Choice
from skcal._checks.rule import LEAST_SHOTS, SIGMAS, matters
from skcal._findings import Finding, Message, Option, renumber
from skcal._frames.shapes import is_picture, leftover
from skcal._statistics import MAD_TO_SIGMA, ROUNDING, Floats, LineFit, Mask, median
from skcal.exceptions import (
    SwappedRegionsWarning,
    UnrelatedReferenceWarning,
)

LAGS = np.array([1, -1, 2, -2, 3, -3])  # By how many shots a log may have slipped.
# Here the burden is the other way round: a reference must show that it is related, by
# this Student's t. One less is asked of a few shots.
_RELATED_T = 2.5
# In judging a slip, no shot counts as further out than this, since it may have failed.
_MOST_SIGMAS = 4.0
# Shots that keep this many times the usual variance when mended were merely noisy.
_BURST_VARIANCE = 3.0
# A slip partway must be e to this power times likelier than a shift of the whole run.
_PARTWAY_EVIDENCE = 4.0
# Readings whose steps are this even, against their spread, are sorted. A slip is then a
# mere offset, which the data cannot tell from a drift.
_SORTED = 0.15

# No camera sees one cloud this many times better than another, unless each cloud has
# followed its share with the last correlation.
_MOST_GAIN_RATIO, _MOST_PROVED_RATIO, _PROVED_CORRELATION = 2.0, 4.0, 0.9
_TINY_SHARE = 0.01  # Added to each, so that the ratio of two tiny shares is about 1.
# Gains usually differ by this much. Another order of the shares is believed if that
# makes it e to this power times likelier than all orders, and fits this much better.
_GAIN_SPREAD, _ORDER_EVIDENCE, _TIMES_BETTER = 0.1, 3.0, 4.0
# The camera's uneven light adds a few mrad. A true scatter of this many radians buries
# that, but counts as a fault only at this many times the noise of counting.
_MOST_SCATTER, _TIMES_COUNTING = 0.02, 2.0
_LEAST_CELLS = 4  # A cloud on fewer superpixels does not show its counting noise.

_ORDER = "The clouds are numbered from the left, from the top, or row by row."


def check_reference_fit(
    screening: Screening, shots: NDArray[np.intp], atom_number: float
) -> Finding | None:
    """Find a reference Jz that slips, has the wrong sign or is unrelated.

    ``shots`` numbers the screened shots as in X.
    """
    line = screening.line
    if line and (slip := check_order(line)):
        return renumber(slip, shots)
    t = line.t if line else np.nan
    falls = t < 0 and matters(t, 1)
    if line and not falls and t < _RELATED_T - (line.used.sum() < 2 * LEAST_SHOTS):
        return Finding(
            "unrelated_reference",
            UnrelatedReferenceWarning,
            "The reference looks unrelated to the frames: their imbalance follows it "
            "by only {t:.1f} standard errors. The calibration then means nothing.",
            Message(
                "Check that it is this run's Jz, in the order of the shots, and that ",
                Option("regions"),
                " separates the clouds; or take more shots.",
            ),
            numbers={"t": t},
        )
    if atom_number > 0 and not falls:
        return None
    return Finding(
        "swapped_regions",
        SwappedRegionsWarning,
        "The frames' imbalance falls when the reference rises, or the atom number "
        "comes out negative (it is {atom_number:.3g}). ↑ and ↓ are probably swapped.",
        Message(
            "Set ",
            Option("regions"),
            " to the side of the ↑ cloud, or change the sign of the reference.",
        ),
        numbers={"t": t, "atom_number": atom_number},
    )


def check_order(line: LineFit, *, may_be_sorted: bool = False) -> Finding | None:
    """Find a log that is some shots out of step, throughout or for a stretch.

    Take the lag and the stretch that suit the frames best, and fit the line again with
    those readings. A slip must make the frames far likelier than chance would.
    """
    fitted, n = line.readings[line.used], len(line.used)
    is_sorted = np.diff(fitted).std() < _SORTED * fitted.std() and not may_be_sorted
    if not np.isfinite(line.t) or is_sorted:
        return None
    # Shots that were set aside count in full, as they may only have slipped.
    say = np.where(line.used, line.weights.clip(max=1), 1)
    lag, start, stop = _likeliest_slip(line, say)
    # The stretch may also reach either end. Ends of its own give chance more tries.
    tries = {(start, stop): n, (start, n): 2, (0, stop): 2, (0, n): 1}
    evidence = {
        stretch: _mending(line, say, lag, *stretch) - np.log(count * len(LAGS))
        for stretch, count in tries.items()
    }
    start, stop = max(evidence, key=evidence.__getitem__)
    if not evidence[start, stop] > SIGMAS**2 / 2:
        return None
    shots = f"{abs(lag)} shot{'s' * (abs(lag) > 1)}"
    if evidence[start, stop] < evidence[0, n] + _PARTWAY_EVIDENCE:
        pair = f"X[:-{lag}] with y[{lag}:]" if lag > 0 else f"X[{-lag}:] with y[:{lag}]"
        return Finding(
            "shifted_reference",
            UnrelatedReferenceWarning,
            f"The reference seems shifted by {shots}: frame i matches row i{{lag:+d}} "
            "of the reference far better than row i.",
            f"Look for a dropped frame or row, or pair {pair}.",
            numbers={"lag": lag, "t": _mended(line, lag, 0, n).t, "aligned": line.t},
        )
    healed = {"length": stop - start} if start and stop < n else {}
    return Finding(
        "slipped_reference",
        UnrelatedReferenceWarning,
        f"The reference slips by {shots} at about {{shots}}: "
        f"{'from' if start else 'before'} there, frame i matches row i{{lag:+d}} of "
        "the reference and not row i. That spoils the map and inflates Δθ."
        + " It is back in step about {length} shots later."
        * len(healed),
        "Look for a dropped or doubled frame or row there and mend the numbering, or "
        "leave out the shots that slipped.",
        (start or stop,),
        {"lag": lag, "before": not start, **healed},
    )


def _likeliest_slip(line: LineFit, say: Floats) -> tuple[int, int, int]:
    """Return the lag, and the start and stop of the stretch, that mend most misses."""
    weights, rows = line.weights, np.r_[0, LAGS][:, None] + np.arange(len(say))
    x = line.readings.take(rows, mode="clip") * line.gain
    x -= (x @ weights / weights.sum())[:, None]
    # What the slipped shots took from the slope shows as a slope on the other reading.
    y, others = (
        line.miss + line.slope * x[0],
        x[1:] * line.used.take(rows[1:], mode="clip"),
    )
    leverage = (others**2 @ weights).clip(np.finfo(float).tiny)
    slopes = line.slope + others @ (weights * line.miss) / leverage
    most = (_MOST_SIGMAS * line.miss[line.used].std()) ** 2
    own, other = (
        ((y - slopes[:, None] * one) ** 2).clip(max=most) for one in (x[0], x[1:])
    )
    sums = np.cumsum(np.c_[0 * slopes, (own - other) * say], axis=1)
    rises = sums - np.minimum.accumulate(sums, axis=1)
    best, stop = divmod(int(rises.argmax()), len(say) + 1)
    return int(LAGS[best]), int(sums[best, : stop + 1].argmin()), stop


def _mended(line: LineFit, lag: int, start: int, stop: int) -> LineFit:
    """Fit the line again, with reading i + lag for the shots from start to stop."""
    rows = np.arange(len(line.used))
    rows[start:stop] += lag
    paired = (rows >= 0) & (rows < len(rows)) & line.used.take(rows, mode="clip")
    weights = line.weights * (paired if paired[line.used].mean() > 0.5 else 1)
    readings = line.readings.take(rows, mode="clip")
    return LineFit(line.measured, readings, weights, line.nuisance, line.gain)


def _mending(line: LineFit, say: Floats, lag: int, start: int, stop: int) -> float:
    """Return the log likelihood that the frames gain from a `_mended` line."""
    mended, shots = _mended(line, lag, start, stop), np.arange(len(say))
    sigma = MAD_TO_SIGMA * median(np.abs(mended.miss[mended.used]))
    sigma = max(sigma, ROUNDING * line.measured[line.used].std())
    # A shot that was set aside may be an ordinary frame with a false reading.
    given = np.abs([line.miss, line.miss + line.expected * ~line.used]).min(axis=0)
    squares = (np.array([given, mended.miss]) / sigma) ** 2
    slipped = (shots >= start) & (shots < stop)
    paired = ~slipped | ((shots + lag >= 0) & (shots + lag < len(say)))
    before, after = say * paired * squares.clip(ROUNDING, _MOST_SIGMAS**2)
    left = np.sort(after[slipped & paired])[:-1]  # One frame may have lost its row.
    if left.sum() >= _BURST_VARIANCE * after.mean() * len(left):
        return 0.0
    return float(line.freedom / 2 * np.log(before.sum() / after.sum()))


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
    straight = gain * np.array([expected**0, expected])
    misfits = gain * np.vstack([expected**2, expected**3, *smooth])
    # A slip has a known size, so those terms must leave the slope alone.
    misfits -= misfits[:, good] @ np.linalg.pinv(straight[:, good]) @ straight
    misfits[np.abs(misfits) < ROUNDING**2] = 0
    seen, told = (one - expected[good].mean() for one in (measured, expected))
    line = LineFit(gain * seen, told, good, misfits, gain)
    return check_order(line, may_be_sorted=True)


def check_shares(
    plain: Floats, mapped: Floats, shares: Floats, good: Mask
) -> Finding | None:
    """Find expected shares that the clouds do not follow. All are ``(shots, K)``.

    ``plain`` holds the clouds' plain sums, and ``mapped`` what the map makes of them.
    """
    counted, told = shares_of(plain)[good], shares[good]
    seen, expected = counted.mean(axis=0), told.mean(axis=0)
    found, most = _check_cloud_order(counted, told), told.std(axis=0).argmax()
    followed, limit = True, _MOST_GAIN_RATIO
    if len(told) >= LEAST_SHOTS and np.ptp(told[:, most]):
        found = found or check_slip(shares_of(mapped)[:, most], shares[:, most], good)
        together = np.mean((counted - seen) * (told - expected), axis=0)
        proved = together > _PROVED_CORRELATION * counted.std(axis=0) * told.std(axis=0)
        limit = _MOST_PROVED_RATIO if proved.all() else limit
        line = LineFit(counted[:, most], told[:, most], good[good])
        followed = not line.slope + SIGMAS * line.error < 1 / _MOST_GAIN_RATIO
    # A cloud below zero is a fault of the background, and tells nothing of its gain.
    gains = (np.where(seen < 0, expected, seen) + _TINY_SHARE) / (
        expected + _TINY_SHARE
    )
    if found or (followed and gains.max() < limit * gains.min()):
        return found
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


def _check_cloud_order(counted: Floats, shares: Floats) -> Finding | None:
    """Find columns of shares that suit other clouds, in mean or in their changes."""
    seen, expected = (np.log(s.clip(0) + _TINY_SHARE) for s in (counted, shares))
    gains = seen.mean(axis=0)[:, None] - expected.mean(axis=0)
    chance = special.gammaln(len(gains) + 1)
    order = _better_order(gains**2, 2 * _GAIN_SPREAD**2 * (_ORDER_EVIDENCE + chance))
    if len(seen) >= LEAST_SHOTS and np.ptp(shares, axis=0).any():
        seen, expected = seen - seen.mean(axis=0), expected - expected.mean(axis=0)
        misses = (seen**2).sum(axis=0)[:, None] + (expected**2).sum(axis=0)
        misses = misses - 2 * seen.T @ expected
        if order and misses[:, order].trace() > _TIMES_BETTER * misses.trace():
            order = None  # The changes overrule the means, which uneven light moves.
        order = _better_order(misses, ROUNDING) or order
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
    shots = choice.problem
    scatter = float(2 * choice.residuals.var(axis=0).mean() ** 0.5 / shots.fixed_total)
    if len(shots) < LEAST_SHOTS or not scatter > _MOST_SCATTER:
        return None
    counting = max(counting_noise(shots), (atom_number or np.inf) ** -0.5)
    # Neighbouring samples of a trace share their noise, so it hides from a chessboard.
    wide = shots.clouds.members.sum(axis=1).min() >= _LEAST_CELLS
    known = atom_number or (wide and is_picture(shots.mean_counts(), shots.clouds))
    excess = np.log(max(scatter / (_TIMES_COUNTING * counting or np.nan), 1))
    if not (known and matters(excess, (len(shots) * shots.n_contrasts) ** -0.5)):
        return None
    return Finding(
        "unlike_shots",
        UnrelatedReferenceWarning,
        "The clouds' shares really scatter from shot to shot: by {scatter_mrad:.0f} "
        "mrad as an angle, where the noise of counting explains {counting_mrad:.1f}. "
        "The fit takes that for an error of the camera and tries to cancel it, so the "
        "map can count worse than plain sums.",
        "Calibrate on shots that are all prepared alike, or give each shot's shares. "
        "For sites that are loaded at random, sum a box around each instead.",
        numbers={"scatter_mrad": 1e3 * scatter, "counting_mrad": 1e3 * counting},
    )


def counting_noise(shots: Problem) -> float:
    """Return the shares' shot noise as an angle, from the frames alone.

    Added with the signs of a chessboard, a cloud's superpixels keep the noise of their
    sum, and lose its signal.
    """
    clouds, mean = shots.clouds, shots.mean_counts()
    board = (-1.0) ** np.indices(clouds.grid).sum(axis=0).ravel()
    usual = clouds.populations(mean)
    usual = usual.clip(ROUNDING * np.abs(usual).sum())  # A faint cloud may be below 0.
    noisy = usual + clouds.populations(leftover(shots.counts, clouds, mean)[0] * board)
    errors = share_errors(noisy, np.broadcast_to(usual / usual.sum(), noisy.shape))
    return float(np.sqrt(np.mean(errors**2)))
