"""Guards on whether the frames follow the reference: in order, in sign and in size."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from skcal._calibration.failed_shots import Screening
from skcal._calibration.line_fit import LAGS, Pairing
from skcal._findings import Finding, Message, Option, renumber
from skcal._statistics import Floats, Mask, median
from skcal.exceptions import (
    ResponseWarning,
    SwappedRegionsWarning,
    UnrelatedReferenceWarning,
)

# Student's t of the frames against the reference.
_SHIFTED_T, _SWAPPED_T = 4.0, -3.0
_RELATED_T, _RELATED_T_OF_FEW, _FEW_SHOTS = 2.5, 1.5, 40
# A slip must be e to this power times likelier than none. By chance each of the 12
# kinds of slip gets there at most once in 5000 runs, wherever it may start.
_SLIP_EVIDENCE = 8.5
# And this much likelier than a shift of the whole run, which is the simpler story.
_PARTWAY_EVIDENCE = 4.0
# Shots that keep this many times the others' variance when mended may be merely noisy.
_BURST_VARIANCE = 3.0
_LEAST_SLIPPED, _LEAST_HEALED = 3, 10  # Shots. Some few of a burst always fit.
# Readings whose steps are this even, against their spread, are sorted. A slip is then a
# mere offset, which the data cannot tell from a drift.
_SORTED = 0.15
_FIXED_T, _FIXED_FREEDOM = 10.0, 150  # The line is then known to a tenth.
# This many shots that fit no reading of their own, but a neighbour's, are a slip too.
_LEAST_SET_ASIDE, _FITS_SIGMAS = 6, 4.0
# Just beyond the 17% by which the paper's estimator is low when used as published.
_RESPONSE_TOLERANCE = 0.22


def check_reference_fit(
    screening: Screening, shots: NDArray[np.intp], atom_number: float
) -> Finding | None:
    """Return the likeliest fault of a reference. ``shots`` numbers them as in X."""
    if finding := _check_pairing(screening.pairing):
        return renumber(finding, shots)
    evidence = "The mean atom number comes out as {atom_number:.3g}"
    return None if atom_number > 0 else _swapped(evidence, atom_number=atom_number)


def _check_pairing(pairing: Pairing | None) -> Finding | None:
    """Find a reference that slips, is shifted, has the wrong sign or is unrelated."""
    if pairing is None or np.isnan(t := pairing.line.t):
        return None
    if misaligned := check_order(pairing):
        return misaligned
    if t < _SWAPPED_T:
        return _swapped("The frames fall when the reference rises (t = {t:.1f})", t=t)
    if t < (_RELATED_T if len(pairing.used) >= _FEW_SHOTS else _RELATED_T_OF_FEW):
        return Finding(
            "unrelated_reference",
            UnrelatedReferenceWarning,
            "The reference looks unrelated to the frames (t = {t:.1f}), so the "
            "calibration means nothing.",
            Message(
                "Check that it is this run's Jz, in the order of the shots, and that ",
                Option("regions"),
                " separates the clouds; or take more shots.",
            ),
            numbers={"t": t},
        )
    return None


def check_order(pairing: Pairing, most_left: float | None = None) -> Finding | None:
    """Find a reference that is some shots off, throughout or for a stretch of the run.

    Any smooth misfit of a sorted scan looks a little like a slip, and its phase may
    wander and return. So a scan gives ``most_left``: the slip must then reach an end of
    the run, and mending it must leave no more than that share of the misfit.
    """
    if not pairing.freedom > 0 or np.isnan(pairing.line.t):
        return None
    (slope, _, _, miss), readings, used = pairing.line, pairing.readings, pairing.used
    fitted = readings[used]
    if not most_left and np.diff(fitted).std() < _SORTED * fitted.std():
        return None
    tame = (readings >= fitted.min()) & (readings <= fitted.max())
    steady = np.where(tame, readings, median(fitted))
    if most_left:
        return _check_to_end(pairing, steady, most_left)

    # The log likelihood that the shots up to each one gain, on the line as it is.
    others = steady.take(LAGS[:, None] + np.arange(len(used)), mode="wrap")
    change = slope * pairing.gain * (readings - others)
    gains = np.cumsum(
        change * (change / 2 + miss) * (used / -(miss[used].var() + 1e-99)), axis=1
    )
    # A well-fixed line hardly moves when a slip is mended, which spares a search.
    settled = pairing.line.t > _FIXED_T and pairing.freedom > _FIXED_FREEDOM
    settled &= max(gains.max(), (gains[:, -1:] - gains).max()) < _PARTWAY_EVIDENCE
    found = None if settled else _check_to_end(pairing, steady, 1)
    return found or _check_left_out(pairing) or _check_healed(pairing, steady, gains)


def _check_to_end(pairing: Pairing, steady: Floats, most_left: float) -> Finding | None:
    """Find a slip that reaches one end of the run, or both."""
    aligned, freedom, used = pairing.line.t, pairing.freedom, pairing.used
    r = pairing.spliced(steady)
    t = r * np.sqrt(freedom / np.maximum(1 - r**2, 1e-18))
    whole, inner = t[0, :, 0], np.abs(t[..., _LEAST_SLIPPED - 1 : 1 - _LEAST_SLIPPED])
    best = np.abs(whole).argmax()
    # The log likelihood of each pairing, against no relation at all.
    given, shifted, partway = (
        freedom
        / 2
        * np.log1p(np.square([aligned, whole[best], inner.max(initial=0)]) / freedom)
    )
    if partway > max(given + _SLIP_EVIDENCE, shifted + _PARTWAY_EVIDENCE):
        before, lag, shot = np.unravel_index(inner.argmax(), inner.shape)
        start = int(shot + before) + _LEAST_SLIPPED - 1
        slipped = (np.arange(len(used)) < start) == before
        needed = -freedom / 2 * np.log(most_left)
        if _mending(pairing, steady, LAGS[lag], slipped) > needed:
            return _slip(int(LAGS[lag]), start, bool(before))
    if abs(whole[best]) > max(_SHIFTED_T, 1.25 * abs(aligned) + 1):
        return _shift(int(LAGS[best]), float(whole[best]), aligned)
    return None


def _mending(pairing: Pairing, steady: Floats, lag: int, slipped: Mask) -> float:
    """Return the log likelihood that the ``slipped`` shots gain from reading i + lag.

    It is 0 for a burst of noisy shots, which some other readings fit by chance.
    """
    readings = np.where(slipped, np.roll(steady, -lag), pairing.readings)
    used, rows = pairing.used, np.arange(len(steady)) + lag
    paired = slipped & (rows >= 0) & (rows < len(steady))
    line = replace(pairing, readings=readings).line
    undone = line.miss + line.slope * (readings - pairing.readings) * pairing.gain
    after, before = line.miss**2 + 1e-99, undone**2 + 1e-99
    if (rest := after[used & ~slipped]).size and paired.any():
        # Failed shots belong to a burst too, but one of them must not make it.
        most = _FITS_SIGMAS**2 * rest.mean()
        left, given = (x[paired].clip(max=most).mean() for x in (after, before))
        own = paired.sum() / 2 * np.log(given / left)
        if left > _BURST_VARIANCE * rest.mean() and own < _SLIP_EVIDENCE:
            return 0.0
    gained = np.mean(pairing.line.miss[used] ** 2 + 1e-99) / after[used].mean()
    return float(pairing.freedom / 2 * np.log(gained))


def _check_healed(pairing: Pairing, steady: Floats, gains: Floats) -> Finding | None:
    """Find a slip that a second one undoes, as a lost frame and a lost row do."""
    rises = gains - np.minimum.accumulate(gains, axis=1)
    lag, end = divmod(int(rises.argmax()), rises.shape[1])
    start, shots = int(gains[lag, : end + 1].argmin()), np.arange(len(steady))
    # Its free end gives chance as many more tries as there are shots.
    needed, slipped = (
        _SLIP_EVIDENCE + np.log(len(shots)),
        (shots > start) & (shots <= end),
    )
    found = (
        end - start >= _LEAST_HEALED
        and rises[lag, end] > needed / 2  # A quick first look.
        and _mending(pairing, steady, LAGS[lag], slipped) > needed
    )
    return (
        _slip(int(LAGS[lag]), start + 1, False, length=end - start) if found else None
    )


def _check_left_out(pairing: Pairing) -> Finding | None:
    """Find a slip whose shots look failed, as a strong signal makes them."""
    slope, _, _, miss = pairing.line
    far = np.abs(miss) > (limit := _FITS_SIGMAS * miss[pairing.used].std())
    for lag in LAGS.tolist() if far.sum() >= _LEAST_SET_ASIDE else ():
        change = (pairing.readings - np.roll(pairing.readings, -lag)) * pairing.gain
        fits = np.abs(miss + slope * change) < limit
        if len(mended := np.flatnonzero(far & fits)) >= _LEAST_SET_ASIDE:
            stretch = slice(mended[0], mended[-1] + 1)
            if far[stretch].mean() > 0.5 and fits[stretch].mean() > 0.8:
                before = bool(2 * mended[0] < len(mended))
                return _slip(lag, mended[-1] if before else mended[0], before)
    return None


def _shots(lag: int) -> str:
    return f"{abs(lag)} shot{'s' * (abs(lag) > 1)}"


def _slip(lag: int, shot: int, before: bool, **healed: int) -> Finding:
    return Finding(
        "slipped_reference",
        UnrelatedReferenceWarning,
        f"The reference slips by {_shots(lag)} at about {{shots}}: "
        f"{'before' if before else 'from'} there, frame i matches row i{{lag:+d}} of "
        "the reference and not row i. That spoils the map and inflates Δθ."
        + " It is back in step about {length} shots later."
        * len(healed),
        "Look for a dropped or doubled frame or row there and mend the numbering, or "
        "leave out the shots that slipped.",
        (shot,),
        {"lag": lag, "before": before, **healed},
    )


def _shift(lag: int, t: float, aligned: float) -> Finding:
    pair = f"X[:-{lag}] with y[{lag}:]" if lag > 0 else f"X[{-lag}:] with y[:{lag}]"
    return Finding(
        "shifted_reference",
        UnrelatedReferenceWarning,
        f"The reference seems shifted by {_shots(lag)}: frame i matches its row "
        "i{lag:+d} (t = {t:.1f}) better than row i (t = {aligned:.1f}).",
        f"Look for a dropped frame or row, or pair {pair}.",
        numbers={"lag": lag, "t": t, "aligned": aligned},
    )


def _swapped(evidence: str, **numbers: float) -> Finding:
    """Describe a Jz whose sign is the wrong way round."""
    return Finding(
        "swapped_regions",
        SwappedRegionsWarning,
        evidence + ": ↑ and ↓ are probably swapped.",
        Message(
            "Set ",
            Option("regions"),
            " to the side of the ↑ cloud, or change the sign of the reference.",
        ),
        numbers=numbers,
    )


def check_response(response: float, error: float, expected: float) -> Finding | None:
    """Find a slope of Jz on the reference that the calibration does not account for.

    ``expected`` is the map's N over the true one, as far as training could tell.
    """
    if not abs(response / expected - 1) > _RESPONSE_TOLERANCE + 2 * error / expected:
        return None
    return Finding(
        "response",
        ResponseWarning,
        "Jz responds to the reference with slope {response:.2f} ± {error:.2f}, not "
        "{expected:.2f}, so N is biased by about that ratio, and the QPN limit and the "
        "squeezing are in doubt.",
        Message(
            "Check the reference's units and order, the camera's gain and any ",
            Option("atom_number"),
            " that you gave.",
        ),
        numbers={"response": response, "error": error, "expected": expected},
    )
