"""Checks on whether the frames follow the reference: in order, in sign and in size."""

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

from skcal._calibration.cost import shares_of
from skcal._calibration.failed_shots import Screening
from skcal._calibration.smoothing import SmoothedFit
from skcal._checks.rule import LEAST_SHOTS, SIGMAS, matters
from skcal._findings import Finding, Message, Option, renumber
from skcal._frames.shapes import counting_noise, is_picture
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

# No camera sees one cloud this many times better than another. Twice as much is
# believed of clouds that have proved their shares.
_MOST_GAIN_RATIO = 2.0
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
    lag, start, stop = _likeliest_slip(line)
    # The stretch may also reach either end. Ends of its own give chance more tries.
    tries = {(start, stop): n, (start, n): 2, (0, stop): 2, (0, n): 1}
    mended = {stretch: _mend(line, lag, *stretch) for stretch in tries}
    evidence = {one: mended[one][0] - np.log(tries[one] * len(LAGS)) for one in tries}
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
            numbers={"lag": lag, "t": mended[0, n][1].t, "aligned": line.t},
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


def _likeliest_slip(line: LineFit) -> tuple[int, int, int]:
    """Return the lag, and the start and stop of the stretch, that mend most misses."""
    weights, rows = line.weights, np.r_[0, LAGS][:, None] + np.arange(len(line.used))
    x = line.readings.take(rows, mode="clip") * line.gain
    x -= (x @ weights / weights.sum())[:, None]
    # What the slipped shots took from the slope shows as a slope on the other reading.
    sound = x * line.used.take(rows, mode="clip") * weights
    lost = sound @ line.miss / np.sum(sound * x, axis=1).clip(np.finfo(float).tiny)
    y, slopes = line.miss + line.slope * x[0], line.slope + lost[1:, None]
    squares = np.square([y - slopes * x[0], y - slopes * x[1:]])
    own, other = squares.clip(max=_MOST_SIGMAS**2 * line.miss[line.used].var())
    sums = np.cumsum(np.c_[0 * slopes, (own - other) * _say(line)], axis=1)
    rises = sums - np.minimum.accumulate(sums, axis=1)
    best, stop = divmod(int(rises.argmax()), rises.shape[1])
    return int(LAGS[best]), int(sums[best, : stop + 1].argmin()), stop


def _say(line: LineFit) -> Floats:
    """Return each shot's weight. Those set aside count: they may only have slipped."""
    return np.where(line.used, line.weights.clip(max=1), 1)


def _mend(line: LineFit, lag: int, start: int, stop: int) -> tuple[float, LineFit]:
    """Return the log likelihood gained, and the line, with a stretch moved by lag."""
    rows = np.arange(len(line.used))
    rows[start:stop] += lag
    paired, rows = rows == rows.clip(0, len(rows) - 1), rows.clip(0, len(rows) - 1)
    sound = paired & line.used[rows]
    weights = line.weights * (sound if sound[line.used].mean() > 0.5 else 1)
    new = LineFit(line.measured, line.readings[rows], weights, line.nuisance, line.gain)
    sigma = MAD_TO_SIGMA * median(np.abs(new.miss[new.used]))
    sigma += ROUNDING * line.measured[line.used].std()
    # A shot that was set aside may be an ordinary frame with a false reading.
    given = np.abs([line.miss, line.miss + line.expected * ~line.used]).min(axis=0)
    scores = (np.abs([given, new.miss]) / sigma).clip(ROUNDING, _MOST_SIGMAS)
    before, after = _say(line) * paired * scores**2
    # One frame of the stretch may have lost its row, and so fit none.
    left = np.sort(after[start:stop][paired[start:stop]])[:-1]
    burst = left.sum() >= _BURST_VARIANCE * after.mean() * len(left)
    return 0 if burst else line.freedom / 2 * np.log(before.sum() / after.sum()), new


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
    seen, told = (one - expected[good].mean() for one in (measured, expected))
    line = LineFit(gain * seen, told, good, misfits.round(12), gain)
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
        lines = [
            LineFit(*pair, good[good]) for pair in zip(counted.T, told.T, strict=True)
        ]
        # A cloud has proved its share if it follows it twice as far as it misses.
        limit *= 1 + all(line.t > 2 * len(told) ** 0.5 for line in lines)
        followed = (
            not lines[most].slope + SIGMAS * lines[most].error < 1 / _MOST_GAIN_RATIO
        )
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
    # Each cloud is set against each column of the shares.
    costs = np.subtract.outer(seen.mean(axis=0), expected.mean(axis=0)) ** 2
    least = 2 * _GAIN_SPREAD**2 * (_ORDER_EVIDENCE + special.gammaln(len(costs) + 1))
    if len(seen) >= LEAST_SHOTS and np.ptp(shares, axis=0).any():
        # Changes tell far more than means, which uneven light moves.
        changes = np.var(seen[:, :, None] - expected[:, None], axis=0)
        costs, least = changes + costs / len(seen), least / len(seen)
    rows, order = optimize.linear_sum_assignment(costs)
    best = costs[rows, order].sum()
    if not costs.trace() > max(_TIMES_BETTER * best, best + least):
        return None
    return Finding(
        "shares_order",
        UnrelatedReferenceWarning,
        "The shares seem to be in another order than the clouds, which match their "
        "columns {order}. What is learned or measured with them is wrong.",
        f"Reorder the shares. {_ORDER}",
        numbers={"order": order.tolist()},
    )


def check_scatter(choice: SmoothedFit, atom_number: float | None) -> Finding | None:
    """Find shares that scatter far more than counting the atoms can explain."""
    shots = choice.problem
    scatter = float(2 * choice.residuals.var(axis=0).mean() ** 0.5 / shots.fixed_total)
    if len(shots) < LEAST_SHOTS or not scatter > _MOST_SCATTER:
        return None
    counting = max(counting_noise(shots), (atom_number or np.inf) ** -0.5)
    # Neighbouring samples of a trace share their noise, so it hides from a chessboard.
    wide = shots.clouds.members.sum(axis=1).min() >= _LEAST_CELLS
    known = atom_number or (wide and is_picture(shots.mean_counts(), shots.clouds))
    least = _TIMES_COUNTING * counting
    error = counting * (2 / choice.residuals.size) ** 0.5
    if not (known and scatter > least and matters(scatter - least, error)):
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
